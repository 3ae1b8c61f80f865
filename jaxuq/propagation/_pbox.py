"""The double loop: lack of knowledge outside, variability inside."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiling import on_cpu
from .._errors import UQError, check_choice, check_count
from .._results import Cost, Status
from .._tracing import check_key
from ..engine import (
    NUM_REPLICATES,
    ON_FAILURE,
    SAMPLERS,
    Chunk,
    FirstFailure,
    Points,
    Sweep,
    chunk_points,
    flag,
    keep,
    make_problem,
    precision_flag,
    replicate_sizes,
    run,
    stored,
)
from ..inputs import Inputs, join
from ..numerics import Binning, Curves, Histogram, Tails, accumulate, as_float, default_float, tally
from ._box import PBox
from ._outer import OuterPoints, default_interval_points

MAX_CURVES = 2**22
_TABLE_BYTES = 2**27
_MAX_TABLE_BYTES = 2**31
_NUM_AUDITED = 128
_PILOT_SIZE = 1024
_LANES = 16


class _Tables(NamedTuple):
    outer: OuterPoints
    inner: Points


class _State(NamedTuple):
    histogram: Histogram
    audit: Array
    least: Array
    greatest: Array
    witness: Array
    failure: FirstFailure
    shared: Any
    shared_from: Array
    """The first inner point of the tile that `shared` belongs to."""


class _DoubleLoop(Sweep):
    """Works through tiles of (outer, inner) points, with the outer tile changing fastest.

    Each outer point has a column of counts. The first few are also counted by inner replicate,
    from which the error of the inner loop is estimated.
    """

    thresholds: Array
    num_thresholds: tuple[int, ...] = eqx.field(static=True)
    sampler: str = eqx.field(static=True)
    outer_shape: tuple[int, int] = eqx.field(static=True)
    num_inner: int = eqx.field(static=True)
    tile: tuple[int, int] = eqx.field(static=True)
    resolution: int = eqx.field(static=True)
    label: ClassVar[str] = "pbox"

    @property
    def num_curves(self) -> int:
        return math.prod(self.outer_shape)

    @property
    def num_audited(self) -> int:
        return min(self.num_curves, _NUM_AUDITED)

    @property
    def num_outer_tiles(self) -> int:
        return -(-self.num_curves // self.tile[0])

    def start(self) -> tuple[_Tables, _State]:
        blocks = self.problem.inputs.blocks
        outer, inner = ([b for b in blocks if b.kind == kind] for kind in ("epistemic", "aleatory"))
        tables = _Tables(
            OuterPoints.create(outer, self.sampler, self.key, self.outer_shape),
            Points.create(
                inner, self.sampler, self.key, jnp.asarray(replicate_sizes(self.num_inner))
            ),
        )
        thresholds, count_type = as_float(self.thresholds), _count_type(self.num_inner)
        shape = (self.problem.layout.size, self.num_outer_tiles * self.tile[0])
        shared = jax.eval_shape(self._share_inner, tables, jnp.zeros(self.tile[1], np.int32))
        histogram = Histogram.empty(thresholds, self.resolution, self.num_curves, count_type)
        return tables, _State(
            histogram,
            jnp.zeros((*histogram.counts.shape[:2], self.num_audited * NUM_REPLICATES), count_type),
            jnp.full(shape, jnp.inf, default_float()),
            jnp.full(shape, -jnp.inf, default_float()),
            jnp.zeros((), default_float()),
            FirstFailure.none(),
            jax.tree.map(jnp.zeros_like, shared),
            jnp.full((), -1, np.int32),
        )

    def _indices(self, step: Array) -> tuple[Array, Array]:
        inner_tile, outer_tile = jnp.divmod(step, self.num_outer_tiles)
        return (
            outer_tile * self.tile[0] + jnp.arange(self.tile[0], dtype=np.int32),
            inner_tile * self.tile[1] + jnp.arange(self.tile[1], dtype=np.int32),
        )

    def _share(self, points: Iterator[Tails], kind: str) -> list[Any]:
        """For each part, its values at these points of one loop if they suffice, or the points."""
        shared = []
        for part in self.problem.inputs.parts:
            own = [next(points) for block in part.blocks if block.kind == kind]
            is_complete = 0 < len(own) == len(part.blocks)
            shared.append(jax.vmap(part.realize, -1, -1)(own) if is_complete else own)
        return shared

    def _outer_points(self, tables: _Tables, outer: Array) -> Iterator[Tails]:
        beliefs, intervals = map(iter, tables.outer.at(outer))
        blocks = (block for block in self.problem.inputs.blocks if block.kind == "epistemic")
        return (next(intervals if block.is_interval else beliefs) for block in blocks)

    def _share_inner(self, tables: _Tables, inner: Array) -> list[Any]:
        return self._share(iter(tables.inner.at(inner)), "aleatory")

    def _realize(self, outer: list[Any], inner: list[Any]) -> Any:
        pieces = []
        for part, *both in zip(self.problem.inputs.parts, outer, inner, strict=True):
            piece = next((own for own in both if not isinstance(own, list)), None)
            if piece is None:
                sources = {"epistemic": iter(both[0]), "aleatory": iter(both[1])}
                piece = part.realize([next(sources[block.kind]) for block in part.blocks])
            pieces.append(piece)
        return join(pieces)

    @property
    def inner_axis(self) -> int:
        """Outer points run fastest if they can fill a vector: their counts are then neighbours."""
        return -2 if self.tile[0] >= _LANES else -1

    def _across(self, outer: Array, inner: Array) -> tuple[Array, Array]:
        """Values by outer and by inner point, shaped to broadcast over a tile."""
        return jnp.expand_dims(outer, self.inner_axis), jnp.expand_dims(inner, -3 - self.inner_axis)

    def _evaluate(self, point: Any, shared: list[Any], needed: Array) -> Array:
        def one(point: Any, shared: list[Any], needed: Array) -> Array:
            values, valid = self._realize(point, shared)
            return self.problem.outputs(values, valid, needed)

        over_inner, over_outer = (None, -1, 0), (-1, None, 0)
        slow, fast = (over_inner, over_outer) if self.inner_axis == -2 else (over_outer, over_inner)
        return jax.vmap(jax.vmap(one, fast, -1), slow, -2)(point, shared, needed)

    def step(self, tables: _Tables, state: _State, index: Array) -> _State:
        outer, inner = self._indices(index)
        is_stale = state.shared_from != inner[0]
        shared = lax.cond(is_stale, lambda: self._share_inner(tables, inner), lambda: state.shared)
        columns, draws = self._across(outer, inner)
        needed = (columns < self.num_curves) & (draws < self.num_inner)
        point = stored(index, lambda: self._share(self._outer_points(tables, outer), "epistemic"))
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

        def reduction(usable: Array | None) -> tuple[Array, Array, FirstFailure]:
            if usable is None:
                return lows.min(self.inner_axis), highs.max(self.inner_axis), state.failure
            return (
                keep(usable, frozen, jnp.inf).min(self.inner_axis),
                keep(usable, frozen, -jnp.inf).max(self.inner_axis),
                state.failure.note(index, chunk.failed),
            )

        def extend(extremes: Array, better: Any, found: Array) -> Array:
            known = lax.dynamic_slice_in_dim(extremes, outer[0], self.tile[0], axis=1)
            return lax.dynamic_update_slice_in_dim(extremes, better(known, found), outer[0], axis=1)

        is_full = (outer[-1] < self.num_curves) & (inner[-1] < self.num_inner)
        least, greatest, failure = chunk.reduce(is_full, reduction, lows, highs)
        return _State(
            histogram.count(cells),
            lax.cond(outer[0] < self.num_audited, count_by_replicate, lambda x: x, state.audit),
            extend(state.least, jnp.minimum, least),
            extend(state.greatest, jnp.maximum, greatest),
            chunk.outputs[0, 0, 0],
            failure,
            shared,
            inner[0],
        )

    def fork(self, state: _State) -> _State:
        return state._replace(
            histogram=state.histogram.emptied(),
            audit=jnp.zeros_like(state.audit),
            failure=FirstFailure.none(),
        )

    def merge(self, state: _State, later: _State) -> _State:
        return state._replace(
            histogram=state.histogram.merge(later.histogram),
            audit=state.audit + later.audit,
            least=jnp.minimum(state.least, later.least),
            greatest=jnp.maximum(state.greatest, later.greatest),
            failure=state.failure.merge(later.failure),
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
        sources = {
            "epistemic": self._outer_points(tables, outer),
            "aleatory": iter(tables.inner.at(inner)),
        }
        return [next(sources[block.kind]) for block in self.problem.inputs.blocks]

    def finish(self, state: _State) -> Any:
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

        def build(k: int, own: tuple[Curves, Array, Array]) -> PBox:
            curves, audit, thresholds = own
            low, high = curves.least.min(-1), curves.greatest.max(-1)
            rounded = precision_flag(high, (high - low) / 4) * bool(blocks)
            return PBox(
                status=flag(Status.FAILED_EVALUATIONS, failed) | rounded,
                cost=cost,
                thresholds=thresholds.reshape(low.size, -1)[0, : self.num_thresholds[k]],
                curves=curves,
                audit=audit,
                void=void,
                witness=state.witness,
                outer_shape=self.outer_shape,
                has_beliefs=any(b.kind == "epistemic" and not b.is_interval for b in blocks),
                has_variability=any(block.kind == "aleatory" for block in blocks),
                is_inner_estimate=any(block.is_interval for block in blocks),
            )

        return self.problem.layout.results((curves, audit, as_float(self.thresholds)), build, cost)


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


def _resolution(num_curves: int, num_outputs: int, num_inner: int, num_thresholds: int) -> int:
    columns = num_curves + min(num_curves, _NUM_AUDITED) * NUM_REPLICATES
    bytes_per_bin = columns * num_outputs * np.dtype(_count_type(num_inner)).itemsize
    wanted = 128 if num_inner <= 1024 else 1024
    resolution = int(np.clip(_TABLE_BYTES // bytes_per_bin, 16, wanted))
    if bytes_per_bin * Binning.count_bins(resolution, num_thresholds) >= _MAX_TABLE_BYTES:
        raise UQError(
            f"The counts for {num_curves:,} outer points and {num_outputs:,} outputs would pass "
            "the limit of 2 GB. Lower num_outer, or use fewer outputs or thresholds."
        )
    return resolution


def pbox(
    model: Callable[..., Any] | Any,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    num_outer: int = 1024,
    num_inner: int = 4096,
    thresholds: Any = (),
    num_interval_points: int | None = None,
    sampler: Literal["sobol", "lhs", "random"] = "sobol",
    on_failure: Literal["raise", "skip"] = "raise",
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Any:
    """A probability box: one CDF of the output for each thing the unknowns might be.

    This is the double loop of Roy and Oberkampf (2011). All outer points share their inner
    points, so noise in the inner loop does not widen the box.

    Args:
        model: a function of one sample, whose arguments are named like the inputs.
        inputs: an `Inputs`, or a dict for one.
        key: a JAX key. The same key gives the same points.
        num_outer: draws of the beliefs; with intervals alone, points of the intervals.
        num_inner: draws of the variability, for each outer point.
        thresholds: values at which probabilities are exact counts; or a dict of lists, by output.
        num_interval_points: with both beliefs and intervals, the points of the intervals at which
            each draw of the beliefs is run. By default 8 for one interval, 16 for two, 32 for
            three and 64 for more. It multiplies the cost.
        sampler: scrambled Sobol' points, Latin hypercubes or pseudo-random points.
        on_failure: "skip" leaves out points where the model gives NaN or infinity, and warns.
        chunk_size: points evaluated at once. It changes no point.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `PBox`; for a model that returns a dict, one per output, as `result[name]`.
    """
    check_key(key)
    check_choice("sampler", sampler, SAMPLERS)
    check_choice("on_failure", on_failure, ON_FAILURE)
    num_outer = check_count("num_outer", num_outer, MAX_CURVES)
    num_inner = check_count("num_inner", num_inner, 2**30)
    if num_interval_points is not None:
        num_interval_points = check_count("num_interval_points", num_interval_points, MAX_CURVES)
    problem = make_problem(model, inputs, intervals="bounds")
    blocks, layout = problem.inputs.blocks, problem.layout
    num_intervals = sum(block.size for block in blocks if block.is_interval)
    if any(block.kind == "epistemic" and not block.is_interval for block in blocks):
        places = num_interval_points or default_interval_points(num_intervals)
        outer_shape = (num_outer, places if num_intervals else 1)
    else:
        outer_shape = (1, (num_interval_points or num_outer) if num_intervals else 1)
    num_curves = check_count(
        "num_outer times num_interval_points", math.prod(outer_shape), MAX_CURVES
    )
    if not any(block.kind == "aleatory" for block in blocks):
        num_inner = 1
    table, num_thresholds = layout.thresholds(thresholds)
    points = chunk_points(layout.widest + layout.size, chunk_size, cpu_points=2**16)
    tile = _tile(num_curves, num_inner, points)
    sweep = _DoubleLoop(
        problem=problem,
        key=key,
        skip_failures=on_failure == "skip",
        thresholds=table,
        num_thresholds=num_thresholds,
        sampler=sampler,
        outer_shape=outer_shape,
        num_inner=num_inner,
        tile=tile,
        resolution=_resolution(num_curves, layout.size, num_inner, table.shape[1]),
    )
    num_steps = sweep.num_outer_tiles * -(-num_inner // tile[1])
    return run(
        sweep, num_steps=num_steps, num_evaluations=num_curves * num_inner, progress=progress
    )
