"""The double loop: lack of knowledge outside, variability inside."""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiling import on_cpu
from .._errors import UQError
from .._results import Cost, Status
from .._tracing import is_eager
from ..engine import (
    NUM_REPLICATES,
    Chunk,
    FirstFailure,
    Points,
    Sweep,
    chunk_points,
    flag,
    keep,
    precision_flag,
    replicate_sizes,
    run,
    stored,
)
from ..numerics import (
    Binning,
    Curves,
    Histogram,
    Tails,
    accumulate,
    add_drift,
    as_float,
    default_float,
    safe_sqrt,
    tally,
)
from ._box import PBox
from ._gradients import guard_comparison
from ._loops import Loops
from ._moments import Moments
from ._outer import Places

_TABLE_BYTES = 2**27
_MAX_TABLE_BYTES = 2**31
_NUM_AUDITED = 128
_PILOT_SIZE = 1024
_LANES = 16


class _Tables(NamedTuple):
    beliefs: Points
    inner: Points


class _BoxState(NamedTuple):
    histogram: Histogram
    audit: Array
    least: Array
    greatest: Array
    moments: Moments | None
    witness: Array
    failure: FirstFailure
    shared: Any
    shared_from: Array
    """The first inner point of the tile that `shared` belongs to."""
    drift: Array | None


class _DoubleLoop(Sweep):
    """Works through tiles of (outer, inner) points, with the outer tile changing fastest.

    Each outer point has a column of counts. The first few are also counted by inner replicate,
    from which the error of the inner loop is estimated.
    """

    held: tuple[Array, ...] | None
    places: Places
    chosen: Array | None
    """The outer points to run, if not all."""
    thresholds: Array
    frees: bool = eqx.field(static=True)
    sums_moments: bool = eqx.field(static=True)
    num_thresholds: tuple[int, ...] = eqx.field(static=True)
    sampler: str = eqx.field(static=True)
    outer_shape: tuple[int, int] = eqx.field(static=True)
    num_inner: int = eqx.field(static=True)
    tile: tuple[int, int] = eqx.field(static=True)
    resolution: int = eqx.field(static=True)
    is_traced: bool = eqx.field(static=True)
    label: ClassVar[str] = "pbox"

    @property
    def loops(self) -> Loops:
        return Loops(self.problem, self.held, self.frees)

    @property
    def num_curves(self) -> int:
        return math.prod(self.outer_shape)

    @property
    def num_audited(self) -> int:
        return min(self.num_curves, _NUM_AUDITED)

    @property
    def num_outer_tiles(self) -> int:
        return -(-self.num_curves // self.tile[0])

    def start(self) -> tuple[_Tables, _BoxState]:
        sizes = jnp.asarray(replicate_sizes(self.num_inner))
        tables = _Tables(
            self.loops.beliefs(self.sampler, self.key, self.places.found.shape[1]),
            Points.create(self.loops.blocks("aleatory"), self.sampler, self.key, sizes),
        )
        thresholds, count_type = as_float(self.thresholds), _count_type(self.num_inner)
        shape = (self.problem.layout.size, self.num_outer_tiles * self.tile[0])
        shared = jax.eval_shape(self._share_inner, tables, jnp.zeros(self.tile[1], np.int32))
        histogram = Histogram.empty(thresholds, self.resolution, self.num_curves, count_type)
        return tables, _BoxState(
            histogram,
            jnp.zeros((*histogram.counts.shape[:2], self.num_audited * NUM_REPLICATES), count_type),
            jnp.full(shape, jnp.inf, default_float()),
            jnp.full(shape, -jnp.inf, default_float()),
            Moments.none(shape) if self.sums_moments else None,
            jnp.zeros((), default_float()),
            FirstFailure.none(),
            jax.tree.map(jnp.zeros_like, shared),
            jnp.full((), -1, np.int32),
            jnp.zeros(histogram.counts.shape, default_float()) if self.is_traced else None,
        )

    def _indices(self, step: Array) -> tuple[Array, Array]:
        inner_tile, outer_tile = jnp.divmod(step, self.num_outer_tiles)
        return (
            outer_tile * self.tile[0] + jnp.arange(self.tile[0], dtype=np.int32),
            inner_tile * self.tile[1] + jnp.arange(self.tile[1], dtype=np.int32),
        )

    def _outer(self, tables: _Tables, outer: Array) -> tuple[list[Tails], Array]:
        outer = jnp.minimum(outer, self.num_curves - 1)
        outer = outer if self.chosen is None else jnp.asarray(self.chosen)[outer]
        places = jax.tree.map(as_float, self.places)
        return tables.beliefs.at(outer // places.count), places.at(jnp, outer)

    def _share_inner(self, tables: _Tables, inner: Array) -> list[Any]:
        return self.loops.share_inner(tables.inner.at(inner), inner.size)

    @property
    def inner_axis(self) -> int:
        """Outer points run fastest if they can fill a vector: their counts are then neighbours."""
        return -2 if self.tile[0] >= _LANES else -1

    def _across(self, outer: Array, inner: Array) -> tuple[Array, Array]:
        """Values by outer and by inner point, shaped to broadcast over a tile."""
        return jnp.expand_dims(outer, self.inner_axis), jnp.expand_dims(inner, -3 - self.inner_axis)

    def _evaluate(self, point: Any, shared: list[Any], needed: Array) -> Array:
        over_inner, over_outer = (None, -1, 0), (-1, None, 0)
        slow, fast = (over_inner, over_outer) if self.inner_axis == -2 else (over_outer, over_inner)
        return jax.vmap(jax.vmap(self.loops.outputs, fast, -1), slow, -2)(point, shared, needed)

    def step(self, tables: _Tables, state: _BoxState, index: Array) -> _BoxState:
        outer, inner = self._indices(index)
        is_stale = state.shared_from != inner[0]
        shared = lax.cond(is_stale, lambda: self._share_inner(tables, inner), lambda: state.shared)
        columns, draws = self._across(outer, inner)
        needed = (columns < self.num_curves) & (draws < self.num_inner)
        share_outer = jax.vmap(self.loops.share_outer, -1, -1)
        point = stored(index, lambda: share_outer(*self._outer(tables, outer)))
        chunk = Chunk(stored(index, lambda: self._evaluate(point, shared, needed)), needed)
        frozen = lax.stop_gradient(chunk.outputs)
        binning = lax.cond(
            index == 0, lambda: self._pilot(frozen, chunk.usable), lambda: state.histogram.binning
        )
        histogram, cells = state.histogram.with_binning(binning).locate(frozen, needed, columns)

        def count_by_replicate(audit: Array) -> Array:
            place = columns * NUM_REPLICATES + draws % NUM_REPLICATES
            own = cells // self.num_curves * audit.shape[-1] + place
            return tally(audit, jnp.where(columns < self.num_audited, own, audit.size))

        lows, highs = chunk.folded(self.inner_axis)

        axis, unit = self.inner_axis, _unit(binning)

        def reduction(usable: Array | None) -> tuple[Array, Array, Any, FirstFailure]:
            if usable is None:
                least, greatest, failure = lows.min(axis), highs.max(axis), state.failure
            else:
                least = keep(usable, frozen, jnp.inf).min(axis)
                greatest = keep(usable, frozen, -jnp.inf).max(axis)
                failure = state.failure.note(index, chunk.failed)
            moments = state.moments and Moments.of(chunk.outputs, usable, axis, least, unit)
            return least, greatest, moments, failure

        def extend(extremes: Array, better: Any, found: Array) -> Array:
            known = lax.dynamic_slice_in_dim(extremes, outer[0], self.tile[0], axis=1)
            return lax.dynamic_update_slice_in_dim(extremes, better(known, found), outer[0], axis=1)

        is_full = (outer[-1] < self.num_curves) & (inner[-1] < self.num_inner)
        least, greatest, moments, failure = chunk.reduce(is_full, reduction, lows, highs)
        return _BoxState(
            histogram.count(cells),
            lax.cond(outer[0] < self.num_audited, count_by_replicate, lambda x: x, state.audit),
            extend(state.least, jnp.minimum, least),
            extend(state.greatest, jnp.maximum, greatest),
            state.moments and state.moments.add(moments, outer[0], unit),
            chunk.outputs[0, 0, 0],
            failure,
            shared,
            inner[0],
            None if state.drift is None else add_drift(state.drift, cells, chunk.outputs),
        )

    def fork(self, state: _BoxState) -> _BoxState:
        return state._replace(
            histogram=state.histogram.emptied(),
            audit=jnp.zeros_like(state.audit),
            moments=state.moments and Moments.none(state.least.shape),
            failure=FirstFailure.none(),
            drift=jax.tree.map(jnp.zeros_like, state.drift),
        )

    def merge(self, state: _BoxState, later: _BoxState) -> _BoxState:
        return state._replace(
            histogram=state.histogram.merge(later.histogram),
            audit=state.audit + later.audit,
            least=jnp.minimum(state.least, later.least),
            greatest=jnp.maximum(state.greatest, later.greatest),
            moments=state.moments
            and later.moments
            and state.moments.merge(later.moments, _unit(state.histogram.binning)),
            failure=state.failure.merge(later.failure),
            drift=jax.tree.map(jnp.add, state.drift, later.drift),
        )

    def _pilot(self, outputs: Array, usable: Array) -> Binning:
        """Bins from a diagonal of the first tile, which meets every outer point in it."""
        size = max(min(_PILOT_SIZE, usable.size), 4)
        count = np.arange(size)
        rows = count % usable.shape[0]
        columns = (count + count // math.lcm(*usable.shape)) % usable.shape[1]
        chosen = usable[rows, columns] & (count < usable.size)
        return Binning.fit(
            outputs[:, rows, columns], chosen, as_float(self.thresholds), self.resolution
        )

    def point(self, tables: _Tables, step: Array, index: Array) -> list[Tails]:
        tile = jnp.broadcast_arrays(*self._across(*self._indices(step)))
        outer, inner = (indices.ravel()[index] for indices in tile)
        beliefs, place = self._outer(tables, outer)
        unknown = jax.tree.map(
            lambda x: jnp.where(jnp.isnan(x), 0.5, x), self.loops.outer_point(beliefs, place)
        )
        sources = {"epistemic": iter(unknown), "aleatory": iter(tables.inner.at(inner))}
        return [next(sources[block.kind]) for block in self.problem.inputs.blocks]

    def finish(self, state: _BoxState) -> Any:
        failed = state.failure.step >= 0
        cumulative = accumulate(state.histogram.counts)
        per_curve = jnp.ones(self.num_curves, np.uint32)
        failures = np.uint32(self.num_inner) - cumulative[0, -1].astype(np.uint32)
        cost = Cost(per_curve, failures, self.num_inner)
        least, greatest = (x[:, : self.num_curves] for x in (state.least, state.greatest))
        ranges = state.histogram.ranges(least.min(-1), greatest.max(-1))
        curves = Curves(*ranges, cumulative, least, greatest)
        audit = accumulate(state.audit)
        void = failed & (not self.skip_failures)
        blocks = self.problem.inputs.blocks

        moments = None
        if state.moments is not None:
            count, mean, variance = (x[:, : self.num_curves] for x in state.moments)
            sd = _unit(state.histogram.binning) * safe_sqrt(variance)
            moments = jnp.stack([mean, jnp.where(greatest > least, sd, 0)], 1)
            moments = jnp.where(void | (count[:, None] == 0), jnp.nan, moments)

        def build(k: int, own: tuple[Curves, Array, Array, Array, Any]) -> PBox:
            curves, audit, moments, thresholds, drift = own
            low, high = curves.least.min(-1), curves.greatest.max(-1)
            rounded = precision_flag(high, (high - low) / 4) * bool(blocks)
            return PBox(
                status=flag(Status.FAILED_EVALUATIONS, failed) | rounded,
                cost=cost,
                thresholds=thresholds.reshape(low.size, -1)[0, : self.num_thresholds[k]],
                _curves=curves,
                _audit=audit,
                _moments=guard_comparison(self.problem, k, moments),
                margin=None,
                _whereabouts=None,
                _void=void,
                _witness=guard_comparison(self.problem, k, state.witness),
                _drift=drift,
                outer_shape=self.outer_shape,
                num_inner=self.num_inner,
                _frees=self.frees,
                has_beliefs=any(b.kind == "epistemic" and not b.is_interval for b in blocks),
                has_variability=any(block.kind == "aleatory" for block in blocks),
                is_inner_estimate=any(block.is_interval for block in blocks),
            )

        arrays = curves, audit, moments, as_float(self.thresholds), state.drift
        return self.problem.layout.results(arrays, build, cost)


def _unit(binning: Binning) -> Array:
    """About the range of each output, as a column."""
    return binning.anchors[:, -1:] - binning.anchors[:, :1] + 1 / binning.inverse_widths[:, :1]


def _count_type(num_inner: int) -> type:
    return np.uint16 if num_inner < 2**16 and on_cpu() else np.uint32


def _balanced(count: int, most: int) -> int:
    """The tile size of at most `most` that covers `count` with the least padding."""
    return -(-count // -(-count // max(most, 1)))


def _tile(num_curves: int, num_inner: int, points: int) -> tuple[int, int]:
    """About square, so that the pilot sees many outer and many inner points."""
    outer = min(num_curves, max(math.isqrt(points // 4), points // num_inner))
    inner = _balanced(num_inner, points // outer)
    outer = _balanced(num_curves, max(outer, points // inner))
    return (-(-outer // _LANES) * _LANES if outer > 4 * _LANES else outer), inner


def resolution_for(num_curves: int, num_outputs: int, num_inner: int, num_thresholds: int) -> int:
    """The count of bins: many while they are cheap, and few only where memory demands it."""
    columns = num_curves + min(num_curves, _NUM_AUDITED) * NUM_REPLICATES
    bytes_per_bin = columns * num_outputs * np.dtype(_count_type(num_inner)).itemsize
    wanted = 128 if num_inner <= 1024 else 1024
    least = np.clip(4 * _TABLE_BYTES // bytes_per_bin, 16, 128)
    resolution = int(np.clip(_TABLE_BYTES // bytes_per_bin, least, wanted))
    if bytes_per_bin * Binning.count_bins(resolution, num_thresholds) >= _MAX_TABLE_BYTES:
        raise UQError(
            f"The counts for {num_curves:,} outer points and {num_outputs:,} outputs would pass "
            "the limit of 2 GB. Lower num_outer, use fewer outputs or thresholds, or pass "
            "search=False."
        )
    return resolution


def double_loop(
    loops: Loops,
    places: Places,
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
    shape = (places.found.shape[1], places.count) if chosen is None else (1, len(chosen))
    num_curves = math.prod(shape)
    width = (layout.widest + layout.size) * (layout.size if loops.frees else 1)
    tile = _tile(num_curves, num_inner, chunk_points(width, chunk_size, cpu_points=2**16))
    sweep = _DoubleLoop(
        problem=loops.problem,
        key=key,
        skip_failures=skip_failures,
        held=loops.held,
        places=places,
        chosen=chosen,
        thresholds=table,
        frees=loops.frees,
        sums_moments=sums_moments,
        num_thresholds=num_thresholds,
        sampler=sampler,
        outer_shape=shape,
        num_inner=num_inner,
        tile=tile,
        resolution=resolution_for(num_curves, layout.size, num_inner, table.shape[1]),
        is_traced=not is_eager(),
    )
    num_steps = sweep.num_outer_tiles * -(-num_inner // tile[1])
    return run(
        sweep, num_steps=num_steps, num_evaluations=num_curves * num_inner, progress=progress
    )
