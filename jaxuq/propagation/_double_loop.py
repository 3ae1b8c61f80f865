"""Nested Monte Carlo: epistemic samples in the outer loop, aleatory ones in the inner loop."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine import (
    Points,
    SeparateSteps,
    Sweep,
    chunk_points,
    is_short,
    materialized,
    replicate_sizes,
    run_sweep,
)
from ..kernels import remembers_points
from ..numerics import Tails, as_float
from ..runtime import is_eager
from ._box_histogram import (
    VECTOR_LANES,
    BoxCounter,
    BoxState,
    BoxTraits,
    Tiling,
    count_type_for,
    resolution_for,
    trimmed,
)
from ._loops import Loops
from ._outer import IntervalPoints
from ._short_box import separate_steps

_MAX_SHORT_RUN = 2**22
"""A run with up to this many evaluations takes its steps as separate kernels."""
_MAX_PADDED_CURVES = 2**12
"""The most outer points of a short run, whose table of counts is padded to a power of two."""


class _Tables(NamedTuple):
    beliefs: Points
    inner: Points


class _DoubleLoop(Sweep):
    held: tuple[Array, ...] | None
    places: IntervalPoints
    chosen: Array | None
    """The outer points to run, if not all."""
    counter: BoxCounter
    traits: BoxTraits = eqx.field(static=True)
    sampler: str = eqx.field(static=True)
    is_padded: bool = eqx.field(static=True)
    label: ClassVar[str] = "pbox"

    @property
    def loops(self) -> Loops:
        return Loops(self.problem, self.held, self.traits.has_free_bounds)

    def start(self) -> tuple[_Tables, BoxState]:
        sizes = jnp.asarray(replicate_sizes(self.traits.num_inner))
        tables = _Tables(
            self.loops.beliefs(self.sampler, self.key, self.places.searched.shape[1]),
            Points.create(self.loops.blocks("aleatory"), self.sampler, self.key, sizes),
        )
        inner = jnp.zeros(self.counter.tiling.tile[1], np.int32)
        shared = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._share_inner, tables, inner))
        return tables, self.counter.blank()._replace(shared=(shared, jnp.full((), -1, np.int32)))

    def _outer(self, tables: _Tables, outer: Array) -> tuple[list[Tails], Array]:
        outer = jnp.minimum(outer, self.counter.tiling.num_curves - 1)
        outer = outer if self.chosen is None else jnp.asarray(self.chosen)[outer]
        places = jax.tree.map(as_float, self.places)
        return tables.beliefs.at(outer // places.count), places.at(jnp, outer)

    def _share_inner(self, tables: _Tables, inner: Array) -> list[Any]:
        return self.loops.share_inner(tables.inner.at(inner), inner.size)

    def step(self, tables: _Tables, state: BoxState, index: Array) -> BoxState:
        tiling, (cached, cached_from) = self.counter.tiling, state.shared
        (outer, inner), needed = tiling.indices(jnp, index), tiling.needed(index)
        is_stale = cached_from != inner[0]
        shared = lax.cond(is_stale, lambda: self._share_inner(tables, inner), lambda: cached)
        share_outer = jax.vmap(self.loops.share_outer, -1, -1)
        point = materialized(index, lambda: share_outer(*self._outer(tables, outer)))
        outputs = materialized(
            index, lambda: tiling.over_tile(self.loops.outputs)(point, shared, needed)
        )
        return self.counter.reduce(state._replace(shared=(shared, inner[0])), index, outputs)

    def fork(self, state: BoxState) -> BoxState:
        return self.counter.fork(state)

    def merge(self, state: BoxState, later: BoxState) -> BoxState:
        return self.counter.merge(state, later)

    def finish(self, state: BoxState) -> Any:
        return self.counter.finish(state, self.problem, self.traits)

    def point(self, tables: _Tables, step: Array, index: Array) -> list[Tails]:
        tiling = self.counter.tiling
        tile = jnp.broadcast_arrays(*tiling.across(*tiling.indices(jnp, step)))
        outer, inner = (indices.ravel()[index] for indices in tile)
        beliefs, interval_point = self._outer(tables, outer)
        unknown = jax.tree.map(
            lambda x: jnp.where(jnp.isnan(x), 0.5, x),
            self.loops.outer_point(beliefs, interval_point),
        )
        sources = {"epistemic": iter(unknown), "aleatory": iter(tables.inner.at(inner))}
        return [next(sources[block.kind]) for block in self.problem.inputs.blocks]

    def reducer(self) -> "_DoubleLoop":
        traits = dataclasses.replace(self.traits, outer_shape=(0, 0), num_inner=0)
        nothing = dict.fromkeys(("key", "held", "places", "chosen"))
        return dataclasses.replace(
            self, problem=self.problem.outline(), traits=traits, sampler="", **nothing
        )

    def restored(self, result: Any) -> Any:
        return self.problem.layout.renamed(result, lambda box: trimmed(box, self.traits))

    @property
    def is_short(self) -> bool:
        return self.is_padded

    def separate_steps(self) -> SeparateSteps:
        return separate_steps(
            self.loops, self.places, self.chosen, self.counter, self.sampler, self.key
        )


def _balanced_tile_size(count: int, most: int) -> int:
    """The tile size of at most `most` that covers `count` with the least padding."""
    return -(-count // -(-count // max(most, 1)))


def _square_tile(num_curves: int, num_inner: int, points: int) -> tuple[int, int]:
    """A roughly square tile, so that the pilot sees many outer and many inner points."""
    outer = min(num_curves, max(math.isqrt(points // 4), points // num_inner))
    inner = _balanced_tile_size(num_inner, points // outer)
    outer = _balanced_tile_size(num_curves, max(outer, points // inner))
    return (-(-outer // VECTOR_LANES) * VECTOR_LANES if outer > 4 * VECTOR_LANES else outer), inner


def _power_of_two(count: int, least: int) -> int:
    return max(1 << (count - 1).bit_length(), least)


def _power_of_two_tile(num_columns: int, num_inner: int, points: int) -> tuple[int, int]:
    """A tile whose sides are powers of two, with fewer inner points where that saves padding."""
    inner = 1 if num_inner == 1 else _power_of_two(num_inner, 64)
    while inner > 128 and -num_inner % inner > num_inner // 8:
        inner //= 2
    outer = min(num_columns, max(math.isqrt(points // 4), points // inner))
    outer = 1 << (outer.bit_length() - 1)
    return outer, min(inner, points // outer)


def double_loop(
    loops: Loops,
    places: IntervalPoints,
    *,
    key: Array,
    sampler: str,
    num_inner: int,
    thresholds: tuple[Any, tuple[int, ...]],
    sums_moments: bool,
    skip_failures: bool,
    chunk_size: int | None,
    progress: bool | None,
    chosen: Any = None,
) -> Any:
    """Count `num_inner` outputs at every outer point, or at those `chosen`."""
    layout, (table, num_thresholds) = loops.problem.layout, thresholds
    shape = (places.searched.shape[1], places.count) if chosen is None else (1, len(chosen))
    num_curves = math.prod(shape)
    width = (layout.widest + layout.size) * (layout.size if loops.has_free_bounds else 1)
    points, blocks = chunk_points(width, chunk_size, cpu_points=2**16), loops.problem.inputs.blocks
    is_padded = (
        is_eager()
        and not (loops.has_free_bounds or remembers_points(loops))
        and num_curves <= _MAX_PADDED_CURVES
        and num_curves * layout.size <= 4 * _MAX_PADDED_CURVES
        and is_short(loops.problem.inputs, num_curves * num_inner / _MAX_SHORT_RUN)
    )
    if is_padded:
        num_columns = _power_of_two(
            num_curves, VECTOR_LANES if num_curves > VECTOR_LANES // 2 else 1
        )
        tile = _power_of_two_tile(num_columns, num_inner, points)
        tiling = Tiling(np.int32(num_curves), np.int32(num_inner), tile)
    else:
        num_columns, tile = num_curves, _square_tile(num_curves, num_inner, points)
        tiling = Tiling(num_curves, num_inner, tile)
    counter = BoxCounter(
        tiling,
        table,
        num_outputs=layout.size,
        num_columns=num_columns,
        resolution=resolution_for(num_curves, layout.size, num_inner, table.shape[1]),
        count_type=count_type_for(num_inner),
        sums_moments=sums_moments,
        is_traced=not is_eager(),
    )
    traits = BoxTraits(
        outer_shape=shape,
        num_inner=num_inner,
        num_thresholds=num_thresholds,
        skip_failures=skip_failures,
        has_free_bounds=loops.has_free_bounds,
        has_beliefs=any(block.kind == "epistemic" and not block.is_interval for block in blocks),
        has_variability=any(block.kind == "aleatory" for block in blocks),
        has_intervals=any(block.is_interval for block in blocks),
    )
    sweep = _DoubleLoop(
        problem=loops.problem,
        key=key,
        skip_failures=skip_failures,
        held=loops.held,
        places=places,
        chosen=chosen,
        counter=counter,
        traits=traits,
        sampler=sampler,
        is_padded=is_padded,
    )
    num_steps = -(-num_curves // tile[0]) * -(-num_inner // tile[1])
    return run_sweep(
        sweep, num_steps=num_steps, num_evaluations=num_curves * num_inner, progress=progress
    )
