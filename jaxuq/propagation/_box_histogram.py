"""The streaming histograms of a double loop: one CDF for each outer point, without the model."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine import NUM_REPLICATES, Chunk, FirstFailure, Problem, flag_if, masked, precision_flag
from ..errors import UQError
from ..numerics import (
    BinnedCDFs,
    Binning,
    Histogram,
    accumulate,
    add_drift,
    as_float,
    default_float,
    safe_sqrt,
    tally,
)
from ..results import Cost, Status
from ..runtime import PlainModule, on_cpu
from ._box import PBox
from ._gradients import guard_boolean_output
from ._moments import Moments

VECTOR_LANES = 16
_TABLE_BYTES = 2**27
_MAX_TABLE_BYTES = 2**31
_NUM_AUDITED = 128
_PILOT_SIZE = 1024


class BoxState(NamedTuple):
    histogram: Histogram
    audit: Array
    least: Array
    greatest: Array
    moments: Moments | None
    witness: Array
    failure: FirstFailure
    drift: Array | None
    shared: Any = None
    """The values of the inner points of a tile, and the first of those points."""


class Tiling(PlainModule):
    """How the (outer, inner) points are cut into tiles, with the outer tile changing fastest.

    The counts are Python numbers in a long run. In a short one they are arrays, so that the same
    kernels serve any `num_outer` and `num_inner`.
    """

    num_curves: Any
    num_inner: Any
    tile: tuple[int, int] = eqx.field(static=True)

    @property
    def num_outer_tiles(self) -> Any:
        return -(-self.num_curves // self.tile[0])

    @property
    def inner_axis(self) -> int:
        """The tile axis of the inner points.

        Outer points run fastest if they fill a SIMD vector, since their counts are then adjacent.
        """
        return -2 if self.tile[0] >= VECTOR_LANES else -1

    def indices(self, xp: Any, step: Any) -> tuple[Any, Any]:
        """The indices of the outer and of the inner points of a step."""
        inner_tile, outer_tile = divmod(step, self.num_outer_tiles)
        return (
            outer_tile * self.tile[0] + xp.arange(self.tile[0], dtype=np.int32),
            inner_tile * self.tile[1] + xp.arange(self.tile[1], dtype=np.int32),
        )

    def across(self, outer: Array, inner: Array) -> tuple[Array, Array]:
        """Values by outer and by inner point, shaped to broadcast over a tile."""
        return jnp.expand_dims(outer, self.inner_axis), jnp.expand_dims(inner, -3 - self.inner_axis)

    def needed(self, step: Array) -> Array:
        columns, draws = self.across(*self.indices(jnp, step))
        return (columns < self.num_curves) & (draws < self.num_inner)

    def over_tile(self, function: Any) -> Any:
        """Vectorizes `function(outer, inner, needed)`, of one point, over a tile."""
        over_inner, over_outer = (None, -1, 0), (-1, None, 0)
        slow, fast = (over_inner, over_outer) if self.inner_axis == -2 else (over_outer, over_inner)
        return jax.vmap(jax.vmap(function, fast, -1), slow, -2)


class BoxCounter(PlainModule):
    """Accumulates a histogram of the outputs, with one column of counts for each outer point.

    The first few outer points are audited: they are also counted by inner replicate, which gives
    the error of the inner loop. There may be more columns than outer points; `trimmed` drops those.
    """

    tiling: Tiling
    thresholds: Array
    num_outputs: int = eqx.field(static=True)
    num_columns: int = eqx.field(static=True)
    resolution: int = eqx.field(static=True)
    count_type: type = eqx.field(static=True)
    sums_moments: bool = eqx.field(static=True)
    is_traced: bool = eqx.field(static=True)

    @property
    def num_audited(self) -> int:
        return min(self.num_columns, _NUM_AUDITED)

    def blank(self) -> BoxState:
        thresholds, width = as_float(self.thresholds), self.tiling.tile[0]
        shape = (self.num_outputs, -(-self.num_columns // width) * width)
        histogram = Histogram.empty(thresholds, self.resolution, self.num_columns, self.count_type)
        audited = (*histogram.counts.shape[:2], self.num_audited * NUM_REPLICATES)
        return BoxState(
            histogram,
            jnp.zeros(audited, self.count_type),
            jnp.full(shape, jnp.inf, default_float()),
            jnp.full(shape, -jnp.inf, default_float()),
            Moments.none(shape) if self.sums_moments else None,
            jnp.zeros((), default_float()),
            FirstFailure.none(),
            jnp.zeros(histogram.counts.shape, default_float()) if self.is_traced else None,
        )

    def reduce(self, state: BoxState, index: Array, outputs: Array) -> BoxState:
        tiling = self.tiling
        (outer, inner), needed = tiling.indices(jnp, index), tiling.needed(index)
        chunk, (columns, draws) = Chunk(outputs, needed), tiling.across(outer, inner)
        frozen = lax.stop_gradient(chunk.outputs)
        binning = lax.cond(index == 0, lambda: self._pilot(frozen), lambda: state.histogram.binning)
        histogram, cells = state.histogram.with_binning(binning).locate(frozen, needed, columns)

        def count_by_replicate(audit: Array) -> Array:
            column = columns * NUM_REPLICATES + draws % NUM_REPLICATES
            audit_cells = cells // self.num_columns * audit.shape[-1] + column
            return tally(audit, jnp.where(columns < self.num_audited, audit_cells, audit.size))

        lows, highs = chunk.folded(tiling.inner_axis)

        axis, unit = tiling.inner_axis, _output_scale(binning)

        def reduction(usable: Array | None) -> tuple[Array, Array, Any, FirstFailure]:
            if usable is None:
                least, greatest, failure = lows.min(axis), highs.max(axis), state.failure
            else:
                least = masked(usable, frozen, jnp.inf).min(axis)
                greatest = masked(usable, frozen, -jnp.inf).max(axis)
                failure = state.failure.note(index, chunk.failed)
            moments = state.moments and Moments.of(chunk.outputs, usable, axis, least, unit)
            return least, greatest, moments, failure

        def update_extremes(extremes: Array, better: Any, new: Array) -> Array:
            old = lax.dynamic_slice_in_dim(extremes, outer[0], tiling.tile[0], axis=1)
            return lax.dynamic_update_slice_in_dim(extremes, better(old, new), outer[0], axis=1)

        is_full = (outer[-1] < tiling.num_curves) & (inner[-1] < tiling.num_inner)
        least, greatest, moments, failure = chunk.reduce(is_full, reduction, lows, highs)
        return BoxState(
            histogram.count(cells),
            lax.cond(outer[0] < self.num_audited, count_by_replicate, lambda x: x, state.audit),
            update_extremes(state.least, jnp.minimum, least),
            update_extremes(state.greatest, jnp.maximum, greatest),
            state.moments and state.moments.add(moments, outer[0], unit),
            chunk.outputs[0, 0, 0],
            failure,
            None if state.drift is None else add_drift(state.drift, cells, chunk.outputs),
            state.shared,
        )

    def fork(self, state: BoxState) -> BoxState:
        return state._replace(
            histogram=state.histogram.emptied(),
            audit=jnp.zeros_like(state.audit),
            moments=state.moments and Moments.none(state.least.shape),
            failure=FirstFailure.none(),
            drift=jax.tree.map(jnp.zeros_like, state.drift),
        )

    def merge(self, state: BoxState, later: BoxState) -> BoxState:
        return state._replace(
            histogram=state.histogram.merge(later.histogram),
            audit=state.audit + later.audit,
            least=jnp.minimum(state.least, later.least),
            greatest=jnp.maximum(state.greatest, later.greatest),
            moments=state.moments
            and later.moments
            and state.moments.merge(later.moments, _output_scale(state.histogram.binning)),
            failure=state.failure.merge(later.failure),
            drift=jax.tree.map(jnp.add, state.drift, later.drift),
        )

    def _pilot(self, outputs: Array) -> Binning:
        """Fits the bins to a diagonal of the first tile, which meets every outer point in it."""
        usable = Chunk(outputs, self.tiling.needed(jnp.int32(0))).usable
        size = max(min(_PILOT_SIZE, usable.size), 4)
        count = np.arange(size)
        rows = count % usable.shape[0]
        columns = (count + count // math.lcm(*usable.shape)) % usable.shape[1]
        chosen = usable[rows, columns] & (count < usable.size)
        return Binning.fit(
            outputs[:, rows, columns], chosen, as_float(self.thresholds), self.resolution
        )

    def finish(self, state: BoxState, problem: Problem, traits: "BoxTraits") -> Any:
        failed = state.failure.step >= 0
        cumulative = accumulate(state.histogram.counts)
        per_curve = jnp.ones(self.num_columns, np.uint32)
        num_inner = jnp.asarray(self.tiling.num_inner, np.uint32)
        cost = Cost(per_curve, num_inner - cumulative[0, -1].astype(np.uint32), traits.num_inner)
        least, greatest = (x[:, : self.num_columns] for x in (state.least, state.greatest))
        ranges = state.histogram.ranges(least.min(-1), greatest.max(-1))
        curves = BinnedCDFs(*ranges, cumulative, least, greatest)
        audit = accumulate(state.audit)
        is_invalid = failed & (not traits.skip_failures)

        moments = None
        if state.moments is not None:
            count, mean, variance = (x[:, : self.num_columns] for x in state.moments)
            sd = _output_scale(state.histogram.binning) * safe_sqrt(variance)
            moments = jnp.stack([mean, jnp.where(greatest > least, sd, 0)], 1)
            moments = jnp.where(is_invalid | (count[:, None] == 0), jnp.nan, moments)

        def build(k: int, of_output: tuple[BinnedCDFs, Array, Array, Array, Any]) -> PBox:
            curves, audit, moments, thresholds, drift = of_output
            low, high = curves.least.min(-1), curves.greatest.max(-1)
            rounded = precision_flag(high, (high - low) / 4) * traits.is_random
            return PBox(
                status=flag_if(Status.FAILED_EVALUATIONS, failed) | rounded,
                cost=cost,
                thresholds=thresholds.reshape(low.size, -1)[0, : traits.num_thresholds[k]],
                _curves=curves,
                _audit=audit,
                _moments=guard_boolean_output(problem, k, moments),
                margin=None,
                _locator=None,
                _is_invalid=is_invalid,
                _witness=guard_boolean_output(problem, k, state.witness),
                _drift=drift,
                outer_shape=traits.outer_shape,
                num_inner=traits.num_inner,
                _has_free_bounds=traits.has_free_bounds,
                has_beliefs=traits.has_beliefs,
                has_variability=traits.has_variability,
                is_inner_estimate=traits.has_intervals,
            )

        arrays = curves, audit, moments, as_float(self.thresholds), state.drift
        return problem.layout.results(arrays, build, cost)


@dataclasses.dataclass(frozen=True)
class BoxTraits:
    """What a finished box records about its run, besides the counts."""

    outer_shape: tuple[int, int]
    num_inner: int
    num_thresholds: tuple[int, ...]
    skip_failures: bool
    has_free_bounds: bool
    has_beliefs: bool
    has_variability: bool
    has_intervals: bool

    @property
    def is_random(self) -> bool:
        return self.has_beliefs or self.has_variability or self.has_intervals


def trimmed(box: PBox, traits: BoxTraits) -> PBox:
    """`box` with the sizes of its run, and without the columns that were only padding."""
    count = math.prod(traits.outer_shape)

    def first(array: Any, length: int = count) -> Any:
        is_unpadded = array is None or array.shape[-1] == length
        return array if is_unpadded else jax.device_put(np.asarray(array)[..., :length])

    low, high = box._curves.low, box._curves.high
    columns = box._curves.cumulative, box._curves.least, box._curves.greatest
    return dataclasses.replace(
        box,
        cost=Cost(first(box.cost.points), first(box.cost.failures), traits.num_inner),
        _curves=BinnedCDFs(low, high, *map(first, columns)),
        _audit=first(box._audit, min(count, _NUM_AUDITED) * NUM_REPLICATES),
        _moments=first(box._moments),
        outer_shape=traits.outer_shape,
        num_inner=traits.num_inner,
    )


def _output_scale(binning: Binning) -> Array:
    """Roughly the range of each output, as a column."""
    return binning.anchors[:, -1:] - binning.anchors[:, :1] + 1 / binning.inverse_widths[:, :1]


def count_type_for(num_inner: int) -> type:
    return np.uint16 if num_inner < 2**16 and on_cpu() else np.uint32


def resolution_for(num_curves: int, num_outputs: int, num_inner: int, num_thresholds: int) -> int:
    """The count of bins: many while they are cheap, and few only where memory demands it."""
    columns = num_curves + min(num_curves, _NUM_AUDITED) * NUM_REPLICATES
    bytes_per_bin = columns * num_outputs * np.dtype(count_type_for(num_inner)).itemsize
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
