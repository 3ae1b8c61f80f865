"""Markov chains that descend from level to level, by the moves of Papaioannou et al. (2015)."""

import functools
import itertools
import math
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._devices import spread
from .._errors import UQError
from .._progress import Progress
from .._tracing import is_eager
from ..engine import quick_normals, stored
from ..kernels import brief_jit, is_ahead, large_jit
from ..numerics import as_float, default_float, word_type
from ._estimate import (
    RunTally,
    comparison_flag,
)
from ._limit import Limit, scales_of

SMALLEST_PROBABILITY = 1e-16
_ACCEPTANCE = 0.38
_MAX_FLOATS = 2**28
_ENOUGH_TO_RANK = 500
_SEGMENT_SECONDS = 0.25


class Population(NamedTuple):
    """Points along the last axis, with the first-level sample from which each descends.

    `z` is in float32, which is fine enough for a chain and twice as fast to move.
    """

    z: Array
    margins: Array
    onsets: Array
    ancestors: Array


class Levels(NamedTuple):
    """`current` is drawn given an event of probability `mass`, and so is `previous` for its own."""

    current: Population
    previous: Population | None
    """Only a gradient needs it, so an eager run does not keep it."""
    mass: Array
    previous_mass: Array
    threshold: Array
    """Of the current level."""
    following: Array
    """Of the next."""
    level: Array
    stride: Array
    scales: Array
    tally: RunTally
    masses: Array
    is_done: Array
    status: Array

    @property
    def failed(self) -> Array:
        return self.current.margins <= 0

    @property
    def probability(self) -> Array:
        return self.mass * self.failed.mean(dtype=default_float())


class LevelPlan(NamedTuple):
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


def _judged(levels: Levels, plan: LevelPlan) -> Levels:
    margins, count = levels.current.margins, plan.num_chains
    # Any threshold is valid, so in a large level the ends of the chains suffice to place it.
    is_large = count >= _ENOUGH_TO_RANK * plan.length
    some, count = (margins[-count:], count // plan.length) if is_large else (margins, count)
    following = _threshold(some, count)
    is_flat = (margins <= following).all()
    has_arrived = levels.failed.sum(dtype=np.int32) >= plan.num_chains
    return levels._replace(
        following=following,
        masses=levels.masses.at[levels.level].set(levels.mass),
        is_done=has_arrived | is_flat | (levels.level >= plan.max_levels),
    )


class _Run(NamedTuple):
    limit: Limit
    event: Array
    key: Array
    plan: LevelPlan
    keeps_previous: bool


def _assess(limit: Limit, z: Array, needed: Any) -> Any:
    shared = z if limit.problem.layout.calls_host else spread(z, -1)
    return limit.assess(shared.astype(default_float()), needed)


def _first_level(run: _Run) -> Levels:
    limit, event, key, plan, keeps_previous = run
    z = quick_normals(key, 1, jnp.int32(0) * event, (limit.size, plan.num_points))
    assessed = stored(event, lambda: _assess(limit, z, True))
    scales, one = scales_of(assessed.components), as_float(1.0)
    first = Population(
        z,
        limit.margin(assessed, scales, event),
        limit.events.combine(assessed.onsets, event),
        jnp.arange(plan.num_points, dtype=np.int32),
    )
    levels = Levels(
        current=first,
        previous=first if keeps_previous else None,
        mass=one,
        previous_mass=0 * one,
        threshold=one * jnp.inf,
        following=one * jnp.inf,
        level=jnp.int32(0),
        stride=0.6 * one,
        scales=scales,
        tally=RunTally.empty(limit.size).add(z, True, assessed.crashed),
        masses=jnp.full(plan.max_levels + 1, jnp.nan, one.dtype),
        is_done=jnp.asarray(False),
        status=comparison_flag(assessed.components[np.flatnonzero(limit.events.used)]),
    )
    return _judged(levels, plan)


def _seeds(is_inside: Array, plan: LevelPlan) -> tuple[Array, Array]:
    """The index of a seed for each chain, evenly from the points inside; and their count."""
    rows = list(is_inside.reshape(plan.length, -1).astype(np.int32))
    ranks = jnp.stack(list(itertools.accumulate(rows)))
    ends = jnp.cumsum(ranks[-1], dtype=np.int32)
    # Seed j has the rank ceil((j + 1/2) k / n). Counting where the chains end avoids a search.
    spacing, slots = as_float(ends[-1]) / plan.num_chains, jnp.arange(plan.num_chains)
    passed = jnp.floor(ends[:-1] / spacing + 0.5).astype(np.int32)
    chain = jnp.cumsum(jnp.zeros_like(ends).at[passed].add(1, mode="drop"), dtype=np.int32)
    wanted = jnp.ceil((slots + 0.5) * spacing).astype(np.int32)
    own = ranks[:, chain]
    step = (own < jnp.clip(wanted - ends[chain] + own[-1], 1, own[-1])).sum(0, dtype=np.int32)
    return step * plan.num_chains + chain, ends[-1]


def _next_level(run: _Run, levels: Levels) -> Levels:
    limit, event, key, plan, keeps_previous = run
    threshold, needed, count = levels.following, ~levels.is_done, plan.num_chains
    chosen, num_inside = _seeds(levels.current.margins <= threshold, plan)
    seeds = jax.tree.map(lambda x: x[..., chosen], levels.current)

    def record(table: Population, chains: Population, step: Array) -> Population:
        return jax.tree.map(
            lambda x, own: lax.dynamic_update_slice_in_dim(x, own, step * count, -1), table, chains
        )

    def move(step: Array, state: tuple[Population, Population, Array, RunTally]) -> Any:
        table, chains, stride, tally = state
        # The two halves of the chains take opposite steps, which halves the cost of drawing them.
        noise = quick_normals(
            key, 3, levels.level * plan.length + step, (limit.size, -(-count // 2))
        )
        noise, span = jnp.concatenate([noise, -noise], 1)[:, :count], stride.astype(np.float32)
        z = stored(step, lambda: jnp.sqrt(1 - span**2) * chains.z + span * noise)
        assessed = stored(step, lambda: _assess(limit, z, needed))
        margins = limit.margin(assessed, levels.scales, event)
        onsets = limit.events.combine(assessed.onsets, event)
        is_taken = stored(step, lambda: margins <= threshold)
        trial = Population(z, margins, onsets, chains.ancestors)
        chains = jax.tree.map(lambda new, old: jnp.where(is_taken, new, old), trial, chains)
        taken = is_taken.sum(dtype=np.int32).astype(stride.dtype) / count
        stride = jnp.clip(stride * jnp.exp(taken - _ACCEPTANCE), 1e-4, 1)
        return record(table, chains, step), chains, stride, tally.add(z, needed, assessed.crashed)

    first = record(levels.current, seeds, jnp.int32(0)), seeds, levels.stride, levels.tally
    table, _, stride, tally = lax.fori_loop(np.int32(1), np.int32(plan.length), move, first)
    deeper = levels._replace(
        current=table,
        previous=levels.current if keeps_previous else None,
        mass=levels.mass * num_inside / plan.num_points,
        previous_mass=levels.mass,
        threshold=threshold,
        level=levels.level + 1,
        stride=stride,
        tally=tally,
    )
    return _judged(deeper, plan)


def _advance(run: _Run, levels: Levels, last: Any) -> Levels:
    return lax.while_loop(
        lambda own: ~own.is_done & (own.level < last), functools.partial(_next_level, run), levels
    )


_BRIEF = brief_jit(_first_level), brief_jit(_advance)
_LARGE = large_jit(_first_level), large_jit(_advance)


def descend(limit: Limit, event: Any, key: Array, plan: LevelPlan, progress: bool | None) -> Levels:
    """Level by level, until failures are common, the margins tie, or the levels run out."""
    if (limit.size + limit.width) * plan.num_points > _MAX_FLOATS:
        raise UQError(f"{plan.num_points:,} samples a level would not fit in memory. Use fewer.")
    if not is_eager():
        run = _Run(limit.frozen(), jnp.asarray(event), key, plan, True)
        return _advance(run, _first_level(run), jnp.int32(plan.max_levels))
    first_level, advance = _LARGE if plan.num_points * limit.width > 2**17 else _BRIEF
    run = _Run(limit, event, key, plan, False)
    if is_ahead():
        return advance(run, first_level(run), np.zeros((), np.int32))
    with Progress("subset levels", plan.max_levels, progress, "levels") as bar:
        levels, began = first_level(run), time.monotonic()
        while not levels.is_done:
            # As many levels at a time as leave the bar moving and Ctrl-C heard.
            count = int(levels.level) + 1
            bar.update(count)
            more = max(
                1, min(int(count * _SEGMENT_SECONDS / (time.monotonic() - began + 1e-6)), 99)
            )
            levels = advance(run, levels, np.asarray(count - 1 + more, np.int32))
    return levels
