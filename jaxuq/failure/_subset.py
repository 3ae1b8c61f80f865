"""Subset simulation (Au and Beck 2001), with the chains of Papaioannou et al. (2015)."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiling import brief_jit, hot_jit
from .._errors import UQError, check_count
from .._progress import Progress
from .._results import Status
from .._tracing import is_eager
from ..engine import default_count, flag, stored
from ..numerics import as_float, default_float, word_type
from ..propagation import FEW_HITS
from ._estimate import (
    Z_95,
    Convergence,
    Estimate,
    Method,
    Tally,
    bandwidth,
    comparison_flag,
    index_of,
    kernel,
    num_shown,
    shares_of_shift,
    slope_of,
    wilson,
)
from ._limit import Limit, normal_points, scales_of

SMALLEST_PROBABILITY = 1e-16
_ACCEPTANCE = 0.38
_MAX_FLOATS = 2**28
_LEAST_ANCESTORS = 4


class Population(NamedTuple):
    """Points along the last axis, with the first-level sample from which each descends."""

    z: Array
    margins: Array
    onsets: Array
    ancestors: Array


class Levels(NamedTuple):
    """`current` is drawn given an event of probability `mass`, and so is `previous` for its own."""

    current: Population
    previous: Population
    mass: Array
    previous_mass: Array
    threshold: Array
    """Of the current level."""
    following: Array
    """Of the next."""
    level: Array
    stride: Array
    scales: Array
    tally: Tally
    masses: Array
    is_done: Array
    status: Array

    @property
    def failed(self) -> Array:
        return self.current.margins <= 0

    @property
    def probability(self) -> Array:
        return self.mass * self.failed.mean(dtype=default_float())


class Plan(NamedTuple):
    num_chains: int
    length: int

    @property
    def num_points(self) -> int:
        return self.num_chains * self.length

    @property
    def max_levels(self) -> int:
        return math.ceil(math.log(SMALLEST_PROBABILITY) / -math.log(self.length))


def _threshold(margins: Array, count: int) -> Array:
    """A value with `count` margins at or below it, or a few more; zero if so many have failed.

    It bisects on the bits, which is many times faster on a CPU than sorting.
    """
    bits = lax.bitcast_convert_type(jnp.where(margins > 0, margins, 0), word_type())

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, inside = state
        middle = low + (high - low) // 2
        own = (bits <= middle).sum(dtype=np.int32)
        is_enough = own >= count
        low, high = jnp.where(is_enough, low, middle + 1), jnp.where(is_enough, middle, high)
        return low, high, jnp.where(is_enough, own, inside)

    start = jnp.zeros((), word_type()), bits.max(), jnp.int32(margins.size)
    _, high, inside = lax.while_loop(lambda s: (s[0] < s[1]) & (s[2] > count * 1.02), halve, start)
    # Where most margins tie, the next level lies strictly below them.
    below = (bits < high).sum(dtype=np.int32)
    high = jnp.where(
        (2 * inside > margins.size) & (below > 0) & (inside > 2 * count), high - 1, high
    )
    return lax.bitcast_convert_type(high, margins.dtype)


def _judged(levels: Levels, plan: Plan) -> Levels:
    margins = levels.current.margins
    following = _threshold(margins, plan.num_chains)
    is_flat = (margins <= following).all()
    has_arrived = levels.failed.sum() >= plan.num_chains
    return levels._replace(
        following=following,
        masses=levels.masses.at[levels.level].set(levels.mass),
        is_done=has_arrived | is_flat | (levels.level >= plan.max_levels),
    )


def _first_level(limit: Limit, event: Array, key: Array, plan: Plan) -> Levels:
    points = stored(event, lambda: normal_points(key, 1, limit.size, 0, plan.num_points))
    assessed, one, zero = (
        stored(event, lambda: limit.assess(points, True)),
        as_float(1.0),
        jnp.int32(0),
    )
    scales = scales_of(assessed.components)
    first = Population(
        points.score,
        limit.margin(assessed, scales, event),
        limit.events.combine(assessed.onsets, event),
        jnp.arange(plan.num_points, dtype=np.int32),
    )
    tally = Tally.empty(limit.size).add(first.z, True, assessed.crashed)
    masses, top = jnp.full(plan.max_levels + 1, jnp.nan, one.dtype), one * jnp.inf
    status = comparison_flag(assessed.components[np.flatnonzero(limit.events.used)])
    levels = Levels(
        first,
        first,
        one,
        0 * one,
        top,
        top,
        zero,
        0.6 * one,
        scales,
        tally,
        masses,
        zero > 0,
        status,
    )
    return _judged(levels, plan)


def _next_level(limit: Limit, event: Array, key: Array, plan: Plan, levels: Levels) -> Levels:
    threshold, needed = levels.following, ~levels.is_done
    ranks = jnp.cumsum(levels.current.margins <= threshold, dtype=np.int32)
    wanted = (jnp.arange(plan.num_chains) + 0.5) * (as_float(ranks[-1]) / plan.num_chains)
    chosen = jnp.searchsorted(ranks, jnp.minimum(wanted.astype(np.int32) + 1, ranks[-1]))
    seeds = jax.tree.map(lambda x: x[..., chosen], levels.current)

    def move(state: tuple[Population, Array, Tally], step: Array) -> Any:
        chains, stride, tally = state
        first = (levels.level * plan.length + step).astype(np.uint32) * np.uint32(plan.num_chains)

        def propose() -> Array:
            noise = normal_points(key, 3, limit.size, first, plan.num_chains).score
            return jnp.sqrt(1 - stride**2) * chains.z + stride * noise

        z = stored(step, propose)
        assessed = stored(step, lambda: limit.assess(z, needed))
        margins = limit.margin(assessed, levels.scales, event)
        trial = Population(
            z, margins, limit.events.combine(assessed.onsets, event), chains.ancestors
        )
        is_taken = margins <= threshold
        chains = jax.tree.map(lambda new, old: jnp.where(is_taken, new, old), trial, chains)
        stride = jnp.clip(stride * jnp.exp(is_taken.mean(dtype=z.dtype) - _ACCEPTANCE), 1e-4, 1)
        return (chains, stride, tally.add(z, needed, assessed.crashed)), chains

    steps = jnp.arange(plan.length - 1, dtype=np.int32)
    (_, stride, tally), moved = lax.scan(move, (seeds, levels.stride, levels.tally), steps)
    joined = jax.tree.map(
        lambda seed, rest: jnp.concatenate(
            [seed, jnp.moveaxis(rest, 0, -2).reshape(*seed.shape[:-1], -1)], -1
        ),
        seeds,
        moved,
    )
    deeper = levels._replace(
        current=joined,
        previous=levels.current,
        mass=levels.mass * ranks[-1] / plan.num_points,
        previous_mass=levels.mass,
        threshold=threshold,
        level=levels.level + 1,
        stride=stride,
        tally=tally,
    )
    return _judged(deeper, plan)


_BRIEF = brief_jit(_first_level), brief_jit(_next_level)
_HOT = hot_jit(_first_level), hot_jit(_next_level)


def descend(limit: Limit, event: Any, key: Array, plan: Plan, progress: bool | None) -> Levels:
    """Level by level, until failures are common, the margins tie, or the levels run out."""
    if (limit.size + limit.width) * plan.num_points > _MAX_FLOATS:
        raise UQError(f"{plan.num_points:,} samples a level would not fit in memory. Use fewer.")
    first_level, next_level = _HOT if plan.num_points * limit.width > 2**17 else _BRIEF
    if not is_eager():
        limit = limit.frozen()
        return lax.while_loop(
            lambda levels: ~levels.is_done,
            lambda levels: next_level(limit, event, key, plan, levels),
            first_level(limit, event, key, plan),
        )
    with Progress("subset levels", plan.max_levels, progress, "levels") as bar:
        levels = first_level(limit, event, key, plan)
        while not levels.is_done:
            bar.update(int(levels.level) + 1)
            levels = next_level(limit, event, key, plan, levels)
    return levels


def _crossing(limit: Limit, event: Array, levels: Levels) -> Array:
    """Has the derivative of the probability: the flow of the points across the limit state."""
    # The last level holds what lies below its threshold, and the one before it the rest.
    both = jax.tree.map(lambda x, y: jnp.concatenate([x, y], -1), levels.current, levels.previous)
    rest = (levels.previous.margins > levels.threshold) * (levels.previous_mass / levels.mass)
    weights = jnp.concatenate([jnp.ones_like(rest), rest]) / rest.size
    weights *= kernel(both.margins, bandwidth(both.margins, weights))
    margins = limit.margin(limit.assess(both.z, weights != 0), levels.scales, event)
    return -levels.mass * jnp.where(weights != 0, weights * margins, 0).sum()


def _relative_variance(weights: Array, ancestors: Array) -> tuple[Array, Array]:
    """From the shares of the first-level ancestors (Chan and Lai 2013), and its degrees of freedom.

    Unlike the usual sum over the levels, this includes their correlation.
    """
    shares = jnp.zeros_like(weights).at[ancestors].add(weights / jnp.maximum(weights.sum(), 1))
    squares = jnp.square(shares)
    variance = jnp.maximum(squares.sum() - 1 / weights.size, 0)
    return variance, jnp.maximum(squares.sum() ** 2 / (jnp.square(squares).sum() + 1e-30), 1)


def _log_interval(estimate: Array, variance: Array, freedom: Array) -> tuple[Array, Array]:
    factor = Z_95 + (2.372 + (2.823 + 5.55 / freedom**1.4) / freedom) / freedom
    spread = jnp.log1p(variance)
    reach = factor * jnp.sqrt(spread)
    low, high = (estimate * jnp.exp(spread / 2 + sign * reach) for sign in (-1, 1))
    return jnp.minimum(low, estimate), jnp.minimum(high, 1)


@brief_jit
def summarize(limit: Limit, levels: Levels, plan: Plan) -> Estimate:
    last, failed = levels.current, as_float(levels.failed)
    probability, hits, is_first = levels.probability, failed.sum(), levels.level == 0
    variance, freedom = _relative_variance(jnp.where(hits > 0, failed, 1), last.ancestors)
    # With no failure, the chains stand for as many independent trials.
    unseen = _log_interval(levels.mass, variance, freedom)[1] * wilson(0.0, plan.num_chains, Z_95)
    low, high = _log_interval(probability, variance, freedom)
    low = jnp.where(is_first, wilson(probability, plan.num_points, -Z_95), low)
    high = jnp.where(hits > 0, high, unseen)
    high = jnp.where(is_first, wilson(probability, plan.num_points, Z_95), high)
    error = probability * jnp.sqrt(variance)
    onsets = (
        jnp.zeros(limit.events.num_times, failed.dtype).at[last.onsets].add(failed, mode="drop")
    )
    passed = jnp.cumsum(onsets)
    passage = levels.mass * passed / plan.num_points
    # An earlier time has fewer of the failures, which come from correlated chains.
    extra = (1 / jnp.maximum(passed, 1) - 1 / jnp.maximum(hits, 1)) * jnp.where(
        is_first, 1, plan.length
    )
    places = jnp.arange(plan.max_levels + 2)
    is_end, masses = places == levels.level + 1, jnp.append(levels.masses, jnp.nan)
    spent = plan.num_points + jnp.minimum(places - 1, levels.level) * (
        plan.num_points - plan.num_chains
    )
    history = (
        jnp.where(is_end, x, y) for x, y in ((probability, masses), (low, jnp.nan), (high, jnp.nan))
    )
    some = np.linspace(0, plan.num_points - 1, min(num_shown(limit), plan.num_points)).astype(int)
    is_narrow = (hits > 0) & ~is_first & (variance > 1 / _LEAST_ANCESTORS)
    return Estimate(
        probability=probability,
        beta=index_of(probability),
        error=error,
        low=low,
        high=high,
        status=levels.status | flag(Status.FEW_FAILURES, (hits < FEW_HITS) | is_narrow),
        tally=levels.tally,
        importance=shares_of_shift((jnp.square(last.z) * failed).sum(1) / hits),
        passage=(passage, passage * jnp.sqrt(variance + extra)),
        convergence=Convergence(as_float(jnp.where(places > 0, spent, 0)), *history),
        shown=(last.z[:, some], levels.failed[some]),
    )


class SubsetSimulation(Method):
    """A small probability as a product of larger ones, each from Markov chains.

    It needs no gradient, and its cost does not grow with the number of inputs.

    Args:
        num_samples: at each level; 20,000 by default.
        level_probability: of each level given the last. It is rounded to one over a whole number.
    """

    num_samples: int | None = eqx.field(static=True)
    level_probability: float = eqx.field(static=True)
    name: ClassVar[str] = "subset simulation"

    def __init__(self, num_samples: int | None = None, *, level_probability: float = 0.1) -> None:
        if not (isinstance(level_probability, float) and 0.01 <= level_probability <= 0.5):
            raise UQError(f"level_probability must be from 0.01 to 0.5, not {level_probability!r}.")
        if num_samples is not None:
            least = 10 * round(1 / level_probability)
            num_samples = check_count("num_samples", num_samples, 2**25, least=least)
        self.num_samples, self.level_probability = num_samples, level_probability

    def estimate(self, limit: Limit, event: Any, key: Array, progress: bool | None) -> Estimate:
        count = self.num_samples or max(
            default_count(limit.problem, "num_samples", None, 20_000), 1000
        )
        length = round(1 / self.level_probability)
        plan = Plan(-(-count // length), length)
        levels = descend(limit, event, key, plan, progress)
        if is_eager():
            return summarize(limit, levels, plan)
        estimate = summarize(limit.frozen(), levels, plan)
        probability = estimate.probability
        probability += slope_of(_crossing, probability, limit, jnp.asarray(event), levels)
        return estimate._replace(probability=probability, beta=index_of(probability))

    def typical_cost(self, limit: Limit) -> int:
        return 5 * (self.num_samples or 20_000)

    def lighter(self) -> Self:
        count = self.num_samples or 20_000
        return type(self)(
            max(count // 4, min(count, 2000)), level_probability=self.level_probability
        )
