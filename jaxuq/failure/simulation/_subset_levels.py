"""The levels of subset simulation, with the adaptive conditional sampling of Papaioannou (2015).

A chain proposes z' = sqrt(1 - sigma^2) z + sigma * noise, which leaves the standard normal
invariant, and accepts if z' is inside the level. The step size sigma adapts to the acceptance rate.

A random key cannot be moved a little. So the moves take turns: one holds the keys, and the next
draws new keys and holds the rest.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine import float32_normals, materialized
from ...kernels import Kernel, brief_jit
from ...numerics import array_module, default_float, normal_cdf, word_type
from ...runtime import select, shard, while_loop
from ..limit_state._limit_state import LimitState, Margins, scales_of
from ..limit_state._method import RunTally, comparison_flag
from ..limit_state._systems import Events

SMALLEST_PROBABILITY = 1e-16
_TARGET_ACCEPTANCE = 0.38
"""Within the range of 0.3 to 0.5 in which the chains mix best (Zuev and others 2012)."""
_ENOUGH_TO_RANK = 500
# Each use of a key draws from a random stream of its own number.
_MOVE_STREAM, _FIRST_OFFSET_STREAM = 3, 16


class Population(NamedTuple):
    """Points along the last axis, with the first-level sample from which each descends.

    `z` is in float32, which is fine enough for a chain and twice as fast to move. `onsets` is the
    first time index at which each point has failed, for an output that is a history.
    """

    z: Array
    margins: Array
    onsets: Array
    ancestors: Array


class Levels(NamedTuple):
    """`current` is a sample of a level of probability `mass`; `previous` is the one before."""

    current: Population
    previous: Population | None
    """Only a gradient needs it, so an eager run does not keep it."""
    mass: Array
    previous_mass: Array
    threshold: Array
    """The threshold of the current level."""
    level: Array
    step_size: Array
    scales: Array
    """Of each component's margin, which makes the components of a system comparable."""
    tally: RunTally
    masses: Array
    """The probability of each level so far, and then NaN."""
    status: Array

    @property
    def failed(self) -> Array:
        return self.current.margins <= 0

    @property
    def probability(self) -> Array:
        return self.mass * self.failed.mean(dtype=default_float())


class LevelPlan(NamedTuple):
    """The size of every level. `chain_length` is 1 / p0, for the level probability p0."""

    num_chains: int
    chain_length: int

    @property
    def num_points(self) -> int:
        return self.num_chains * self.chain_length

    @property
    def max_levels(self) -> int:
        return math.ceil(math.log(SMALLEST_PROBABILITY) / -math.log(self.chain_length))


def _count(flags: Any) -> Any:
    is_numpy = isinstance(flags, np.ndarray)
    return np.int32(np.count_nonzero(flags)) if is_numpy else flags.sum(dtype=np.int32)


def _threshold(margins: Array, count: int) -> Array:
    """A value with `count` margins at or below it, or a few more; zero if so many have failed.

    It bisects on the bits, which is many times faster on a CPU than sorting.
    """
    xp = array_module(margins)
    bits = xp.where(margins > 0, margins, 0).view(word_type())

    def bisect(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, inside = state
        middle = low + (high - low) // 2
        below = _count(bits <= middle)
        return select(below >= count, (low, middle, below), (middle + 1, high, inside))

    start = word_type().type(0), bits.max(), xp.int32(margins.size)
    _, high, inside = while_loop(lambda s: (s[0] < s[1]) & (s[2] > count * 1.02), bisect, start)
    # Where most margins tie, the next level lies strictly below them.
    is_tie = (2 * inside > margins.size) & (bits < high).any() & (inside > 2 * count)
    return xp.where(is_tie, high - 1, high).view(margins.dtype)


class NextThreshold(NamedTuple):
    """The threshold of the next level, and whether the simulation can stop without it."""

    threshold: Array
    is_done: Array


@brief_jit
def next_threshold_of(levels: Levels, plan: LevelPlan) -> NextThreshold:
    margins, count = levels.current.margins, plan.num_chains
    # Any threshold is valid, so in a large level the ends of the chains suffice to place it.
    is_large = count >= _ENOUGH_TO_RANK * plan.chain_length
    some, count = (margins[-count:], count // plan.chain_length) if is_large else (margins, count)
    threshold = _threshold(some, count)
    is_flat = (margins <= threshold).all()
    has_arrived = _count(levels.failed) >= plan.num_chains
    return NextThreshold(threshold, has_arrived | is_flat | (levels.level >= plan.max_levels))


class LevelRun(NamedTuple):
    limit: LimitState
    event: Array
    key: Array
    plan: LevelPlan


def _assess(limit: LimitState, z: Array, needed: Any) -> Margins:
    shared = z if limit.problem.layout.calls_host else shard(z, -1)
    return limit.assess(shared.astype(default_float()), needed)


@brief_jit
def assess_points(limit: LimitState, z: Array, needed: Any, step: Array) -> Margins:
    """The first level and the trials of importance sampling share this kernel."""
    return materialized(step, lambda: _assess(limit, z, needed))


@brief_jit
def normals(key: Array, stream: Any, number: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Standard normal points, and a uniform offset that allots them to a mixture's components."""
    offset = normal_cdf(float32_normals(key, stream + _FIRST_OFFSET_STREAM, number, (1,)))
    return float32_normals(key, stream, number, shape).astype(default_float()), offset


@brief_jit
def first_level(
    events: Events, event: Array, plan: LevelPlan, z: Array, assessed: Margins
) -> Levels:
    xp, scales = array_module(assessed), scales_of(assessed.components)
    one = xp.ones((), scales.dtype)
    first = Population(
        z.astype(np.float32),
        events.margin(assessed.components, scales, event),
        events.combine(assessed.onsets, event, xp),
        xp.arange(plan.num_points, dtype=np.int32),
    )
    return Levels(
        current=first,
        previous=None,
        mass=one,
        previous_mass=0 * one,
        threshold=one * np.inf,
        level=xp.int32(0),
        step_size=0.6 * one,
        scales=scales,
        tally=RunTally.empty(len(z)).add(z, True, assessed.crashed),
        masses=xp.where(np.arange(plan.max_levels + 1) == 0, one, np.nan),
        status=comparison_flag(assessed.components[np.flatnonzero(events.used)]),
    )


def _bincount(indices: Any, size: int) -> Any:
    """How often each index below `size` occurs."""
    if isinstance(indices, np.ndarray):
        return np.bincount(np.maximum(indices, 0), minlength=size)[:size]
    return jnp.zeros(size, np.int32).at[indices].add(1, mode="drop")


def _seeds(is_inside: Array, plan: LevelPlan) -> tuple[Array, Array]:
    """Systematic resampling of the points inside: the seed of each chain, and their count."""
    xp, count, real = array_module(is_inside), plan.num_chains, default_float()
    # A chain has at most 100 points, so ranks within one fit in a byte.
    rows = list(is_inside.reshape(plan.chain_length, -1).astype(np.int8))
    ranks = xp.stack(list(itertools.accumulate(rows)))
    ends = xp.cumsum(ranks[-1], dtype=np.int32)
    # Of k points inside and n chains, seed j is the point of rank ceil((j + 1/2) k / n). Counting
    # where the chains end avoids a search.
    # XLA takes the reciprocal of a constant divisor, so NumPy must too, to break ties alike.
    spacing = ends[-1].astype(real) * (1 / real.type(count))
    passed = xp.floor(ends[:-1].astype(real) / spacing + 0.5).astype(np.int32)
    chain = xp.cumsum(_bincount(passed, count), dtype=np.int32)
    wanted = xp.ceil((xp.arange(count, dtype=real) + 0.5) * spacing).astype(np.int32)
    in_chain = xp.take(ranks, chain, 1, mode="clip")
    rank = xp.minimum(xp.maximum(wanted - ends[chain] + in_chain[-1], 1), in_chain[-1])
    step = (in_chain < rank.astype(np.int8)).sum(0, dtype=np.int8)
    return step.astype(np.int32) * count + chain, ends[-1]


class _Seeded(NamedTuple):
    """Where the chains of the next level start, and what is known of it before they move."""

    next_threshold: NextThreshold
    seeds: Population
    level: Array
    mass: Array
    masses: Array


@brief_jit
def seed_chains(levels: Levels, next_threshold: NextThreshold, plan: LevelPlan) -> _Seeded:
    chosen, num_inside = _seeds(levels.current.margins <= next_threshold.threshold, plan)
    xp = array_module(chosen)
    seeds = jax.tree.map(lambda x: xp.take(x, chosen, -1, mode="clip"), levels.current)
    level, mass = levels.level + 1, levels.mass * num_inside / plan.num_points
    masses = xp.where(np.arange(len(levels.masses)) == level, mass, levels.masses)
    return _Seeded(next_threshold, seeds, level, mass, masses)


@functools.partial(Kernel, purpose="brief", donates=(1,))
def next_level(run: LevelRun, levels: Levels, seeded: _Seeded) -> Levels:
    limit, event, key, plan = run
    (threshold, is_done), seeds, count = seeded.next_threshold, seeded.seeds, plan.num_chains
    needed = ~is_done

    def record(table: Population, chains: Population, step: Array) -> Population:
        return jax.tree.map(
            lambda x, states: lax.dynamic_update_slice_in_dim(x, states, step * count, -1),
            table,
            chains,
        )

    def move(step: Array, state: tuple[Population, Population, Array, RunTally]) -> Any:
        table, chains, step_size, tally = state
        # The two halves of the chains take opposite steps, which halves the cost of drawing them.
        noise = float32_normals(
            key, _MOVE_STREAM, levels.level * plan.chain_length + step, (limit.size, -(-count // 2))
        )
        noise, sigma = jnp.concatenate([noise, -noise], 1)[:, :count], step_size.astype(np.float32)
        redraws = None
        if limit.key_rows:
            is_key = np.isin(range(limit.size), limit.key_rows)[:, None]
            redraws = ((levels.level * (plan.chain_length - 1) + step) % 2 == 0) | is_key.all()
            sigma = jnp.where(redraws, is_key.astype(np.float32), sigma * ~is_key)
        z = materialized(step, lambda: jnp.sqrt(1 - sigma**2) * chains.z + sigma * noise)
        assessed = materialized(step, lambda: _assess(limit, z, needed))
        margins = limit.margin(assessed, levels.scales, event)
        onsets = limit.events.combine(assessed.onsets, event)
        is_taken = materialized(step, lambda: margins <= threshold)
        trial = Population(z, margins, onsets, chains.ancestors)
        chains = jax.tree.map(lambda new, old: jnp.where(is_taken, new, old), trial, chains)
        taken = is_taken.sum(dtype=np.int32).astype(step_size.dtype) / count
        taken = taken if redraws is None else jnp.where(redraws, _TARGET_ACCEPTANCE, taken)
        step_size = jnp.clip(step_size * jnp.exp(taken - _TARGET_ACCEPTANCE), 1e-4, 1)
        return (
            record(table, chains, step),
            chains,
            step_size,
            tally.add(z, needed, assessed.crashed),
        )

    first = record(levels.current, seeds, jnp.int32(0)), seeds, levels.step_size, levels.tally
    table, _, step_size, tally = lax.fori_loop(
        np.int32(1), np.int32(plan.chain_length), move, first
    )
    return levels._replace(
        current=table,
        previous=levels.previous and levels.current,
        mass=seeded.mass,
        previous_mass=levels.mass,
        threshold=threshold,
        level=seeded.level,
        step_size=step_size,
        tally=tally,
        masses=seeded.masses,
    )
