"""The sweep behind `propagate`: randomized quasi-Monte Carlo in chunks of bounded memory."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine import (
    NUM_REPLICATES,
    ONE_SEQUENCE,
    Chunk,
    ErrorTarget,
    FirstFailure,
    PartPoints,
    Points,
    Problem,
    SeparateSteps,
    SequenceBlocks,
    Sweep,
    flag_if,
    for_each_part,
    is_short,
    masked,
    materialized,
    needed_in_chunk,
    points_in_chunk,
    precision_flag,
    sums_along,
    vmap_points,
)
from ..inputs import Part, merge_values
from ..kernels import Kernel, brief_jit, hot_jit
from ..numerics import (
    BinnedCDFs,
    Binning,
    Histogram,
    OutputFrame,
    RunningSum,
    SampleCDF,
    Tails,
    accumulate,
    add_drift,
    as_float,
    default_float,
    epsilon,
    jackknife,
    safe_sqrt,
)
from ..results import Cost, Status
from ._gradients import guard_boolean_output
from ._late_binning import PILOT_LENGTH
from ._propagation import Propagation

MAX_SHORT_RUN = 2**18
"""A run with up to this many samples takes its steps as separate kernels."""


class _PooledState(NamedTuple):
    frame: OutputFrame
    histogram: Histogram | None
    power_sums: RunningSum
    least: Array
    greatest: Array
    evaluated: Array
    usable: Array
    failure: FirstFailure
    kept: Any
    drift: Array | None
    sample: Array | None


class _Moments(NamedTuple):
    mean: Array
    mean_error: Array
    sd: Array
    sd_error: Array


class MonteCarloSweep(Sweep):
    """Streams the outputs into power sums, extremes and a histogram, each by replicate."""

    sizes: Array
    thresholds: Array
    target: ErrorTarget | None
    num_thresholds: tuple[int, ...] = eqx.field(static=True)
    sampler: str = eqx.field(static=True)
    length: int = eqx.field(static=True)
    resolution: int = eqx.field(static=True)
    count_type: type = eqx.field(static=True)
    num_kept: int = eqx.field(static=True)
    is_traced: bool = eqx.field(static=True)
    is_random: bool = eqx.field(static=True)
    kept_inputs: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    """The name and the type of each input, if samples are kept."""
    sample_length: int = eqx.field(static=True)
    """The positions of a run so small that its result holds all outputs; otherwise 0."""
    label: ClassVar[str] = "propagate"

    def start(self) -> tuple[Points, _PooledState]:
        batches = self.problem.batches()
        options: Any = {"length": self.length, "numbers": batches.coordinates}
        points = Points.create(batches.blocks, self.sampler, self.key, self.sizes, **options)
        return points, self.blank()

    def blank(self) -> _PooledState:
        size = self.problem.layout.size
        shape = (size, NUM_REPLICATES)
        histogram = drift = None
        if not (self.is_traced and self.sample_length):
            thresholds = as_float(self.thresholds)
            histogram = Histogram.empty(thresholds, self.resolution, shape[1], self.count_type)
            drift = as_float(np.zeros((*histogram.counts.shape[:2], 1))) if self.is_traced else None
        return _PooledState(
            OutputFrame.identity(size),
            histogram,
            RunningSum.zeros((2, *shape)),
            jnp.full(shape, jnp.inf, default_float()),
            jnp.full(shape, -jnp.inf, default_float()),
            jnp.zeros(NUM_REPLICATES, np.uint32),
            jnp.zeros(NUM_REPLICATES, np.uint32),
            FirstFailure.none(),
            self._sample_buffers() if self.num_kept else None,
            drift,
            jnp.zeros((*shape, self.sample_length), default_float())
            if self.sample_length
            else None,
        )

    def _sample_buffers(self) -> Any:
        positions = -(-self.num_kept // (NUM_REPLICATES * self.length)) * self.length
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self._shapes(positions))

    def _shapes(self, positions: int) -> tuple[Any, dict[str, Any]]:
        """The shapes of the outputs and the kept inputs, at so many positions of each replicate."""
        outputs = jax.ShapeDtypeStruct((self.problem.layout.size,), default_float())
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((*x.shape, NUM_REPLICATES, positions), x.dtype),
            (outputs, dict(self.kept_inputs)),
        )

    def step(self, tables: Points, state: _PooledState, index: Array) -> _PooledState:
        start, needed = (
            index.astype(np.uint32) * self.length,
            needed_in_chunk(self.sizes, index, self.length),
        )
        over = functools.partial(vmap_points, num_axes=2)
        realize, outputs = self.problem.batches().realize, over(self.problem.outputs)
        # The inputs are materialized first, so that a call in the model that cannot vectorize does
        # not slow them too.
        values, valid = materialized(index, lambda: realize(tables.chunk(start, self.length), over))
        return self.reduce(
            state, index, materialized(index, lambda: outputs(values, valid, needed)), values
        )

    def reducer(self) -> "MonteCarloSweep":
        order = ONE_SEQUENCE if self.num_kept and self.sampler == ONE_SEQUENCE else ""
        return dataclasses.replace(self, problem=self.problem.outline(), key=None, sampler=order)

    def restored(self, result: Any) -> Any:
        return self.problem.layout.renamed(result)

    @property
    def is_short(self) -> bool:
        return is_short(self.problem.inputs, np.sum(self.sizes, dtype=float) / MAX_SHORT_RUN)

    def separate_steps(self) -> SeparateSteps:
        inputs, reducer, first = self.problem.inputs, self.reducer(), np.int32(0)
        start = _blank.prepare(reducer)
        reduce = _reduce.prepare(reducer, like=(start.shapes, first, *self._shapes(self.length)))
        groups = [part.blocks for part in inputs.parts]
        points = PartPoints(groups, self.sampler, self.key, self.sizes, length=self.length)
        like = points.of_chunk(0)
        parts = for_each_part(
            inputs, lambda k, part: _realize.prepare(part, self.length, like=[like[k]])
        )
        drawn = [kernel and kernel.shapes for kernel in parts]
        given = self.problem.without_random_inputs(), self.sizes, self.length, bool(self.num_kept)
        evaluate = _evaluate.prepare(*given, like=(drawn, first))

        def take(state: _PooledState, step: int) -> _PooledState:
            index = np.int32(step)
            drawn = [
                kernel and kernel(x) for kernel, x in zip(parts, points.of_chunk(step), strict=True)
            ]
            return reduce(state, index, *evaluate(drawn, index))

        return SeparateSteps(
            start, take, any(kernel.runs_alone for kernel in (evaluate, *parts) if kernel)
        )

    def _pilot(self, outputs: Array, has_bins: bool) -> tuple[OutputFrame, Binning | None]:
        first = outputs[..., :PILOT_LENGTH]
        usable = Chunk(first, needed_in_chunk(self.sizes, jnp.int32(0), first.shape[-1])).usable
        pilot, usable = first.reshape(len(first), -1), usable.ravel()
        thresholds = as_float(self.thresholds)
        binning = Binning.fit(pilot, usable, thresholds, self.resolution) if has_bins else None
        return OutputFrame.around(pilot, usable), binning

    def reduce(
        self, state: _PooledState, index: Array, outputs: Array, values: Any
    ) -> _PooledState:
        chunk = Chunk(outputs, needed_in_chunk(self.sizes, index, self.length))
        frozen = lax.stop_gradient(chunk.outputs)
        histogram, drift = state.histogram, state.drift
        frame, binning = lax.cond(
            index == 0,
            lambda: self._pilot(frozen, histogram is not None),
            lambda: (state.frame, histogram and histogram.binning),
        )

        def powers(outputs: Array, usable: Array | None) -> tuple[Array, Array]:
            reduced = masked(usable, frame.reduce(outputs), 0)
            return reduced, reduced * reduced

        def reduction(usable: Array | None) -> tuple[Array, Array, Array, Array, FirstFailure]:
            sums = jnp.stack(sums_along(powers, -1, chunk.outputs, usable))
            extremes = (
                masked(usable, frozen, jnp.inf).min(-1),
                masked(usable, frozen, -jnp.inf).max(-1),
            )
            if usable is None:
                return sums, *extremes, state.usable + self.length, state.failure
            count = state.usable + usable.sum(-1, dtype=np.uint32)
            return sums, *extremes, count, state.failure.note(index, chunk.failed)

        stop = (index.astype(np.uint32) + 1) * self.length
        sums, least, greatest, count, failure = (
            reduction(chunk.usable)  # Under a `vmap` over designs, both branches would run.
            if self.is_traced and self.sample_length
            else chunk.reduce(stop <= self.sizes[-1], reduction)
        )
        replicates = jnp.arange(NUM_REPLICATES, dtype=np.int32)[:, None]

        def stored(buffer: Array, new: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(buffer, new, index * self.length, -1)

        kept = state.kept and jax.tree.map(stored, state.kept, (chunk.outputs, values))
        if histogram is not None and binning is not None:
            histogram = histogram.with_binning(binning)
            histogram, cells = histogram.locate(frozen, chunk.needed, replicates)
            histogram = histogram.count(cells)
            if drift is not None:
                drift = add_drift(drift, cells // NUM_REPLICATES, chunk.outputs)
        return _PooledState(
            frame,
            histogram,
            state.power_sums.add(sums),
            jnp.minimum(state.least, least),
            jnp.maximum(state.greatest, greatest),
            jnp.minimum(self.sizes, stop),
            count,
            failure,
            kept,
            drift,
            None if state.sample is None else stored(state.sample, chunk.outputs),
        )

    def fork(self, state: _PooledState) -> _PooledState:
        sums, usable, kept, drift, sample = jax.tree.map(
            jnp.zeros_like, (state.power_sums, state.usable, state.kept, state.drift, state.sample)
        )
        return state._replace(
            histogram=state.histogram and state.histogram.emptied(),
            power_sums=sums,
            usable=usable,
            failure=FirstFailure.none(),
            kept=kept,
            drift=drift,
            sample=sample,
        )

    def merge(self, state: _PooledState, later: _PooledState) -> _PooledState:
        return _PooledState(
            state.frame,
            state.histogram and later.histogram and state.histogram.merge(later.histogram),
            state.power_sums.merge(later.power_sums),
            jnp.minimum(state.least, later.least),
            jnp.maximum(state.greatest, later.greatest),
            jnp.maximum(state.evaluated, later.evaluated),
            state.usable + later.usable,
            state.failure.merge(later.failure),
            jax.tree.map(jnp.add, state.kept, later.kept),
            jax.tree.map(jnp.add, state.drift, later.drift),
            jax.tree.map(jnp.add, state.sample, later.sample),
        )

    def _moments(self, state: _PooledState) -> _Moments:
        def statistic(count: Array, first: Array, second: Array) -> tuple[Array, Array]:
            return first / count, safe_sqrt(second / count - (first / count) ** 2)

        (mean, sd), errors = jackknife(statistic, state.usable, *state.power_sums.value)
        # Adding the mean's own variance removes the bias of sd**2, for any sampler.
        sd = jnp.where(jnp.isinf(errors[0]), jnp.nan, safe_sqrt(sd**2 + errors[0] ** 2))
        unit = state.frame.unit
        mean = state.frame.origin + unit * mean
        rounding = epsilon() * lax.stop_gradient(jnp.abs(mean) + unit * sd)
        mean_error, sd_error = (jnp.fmax(unit * error, rounding) for error in errors)
        # With two values, each jackknife subsample is one value, which has no spread.
        sd_error = jnp.where(as_float(state.usable).sum() > 2, sd_error, jnp.inf)
        varies = state.greatest.max(-1) > state.least.min(-1)
        return _Moments(mean, mean_error, jnp.where(varies | jnp.isnan(sd), unit * sd, 0), sd_error)

    @property
    def may_stop(self) -> bool:
        return self.target is not None

    def is_precise(self, state: _PooledState) -> Array:
        if self.target is None:
            return jnp.asarray(False)
        moments = self._moments(state)
        # Equal values so far may only mean that a rare event has not happened yet.
        return self.target.is_met(moments.mean, moments.mean_error) & (moments.sd > 0).any()

    def point(self, tables: Points, step: Array, index: Array) -> list[Tails]:
        replicate, offset = jnp.divmod(index.astype(np.uint32), self.length)
        points = Points.create(self.problem.inputs.blocks, self.sampler, self.key, self.sizes)
        return points.at_position(replicate, step.astype(np.uint32) * self.length + offset)

    def finish(self, state: _PooledState) -> Any:
        cost = Cost(state.evaluated, state.evaluated - state.usable)
        failed = (cost.failures > 0).any()
        count = as_float(state.usable).sum()
        is_invalid = (count == 0) | (failed & (not self.skip_failures))
        status = flag_if(Status.FAILED_EVALUATIONS, failed)
        if self.target is not None:
            status |= flag_if(Status.TARGET_NOT_REACHED, ~self.is_precise(state))
        moments = jax.tree.map(
            lambda x: x * jnp.where(is_invalid, jnp.nan, 1), self._moments(state)
        )
        extremes = state.least.min(-1), state.greatest.max(-1)
        curves = None
        if state.histogram is not None:
            counts = accumulate(jnp.where(is_invalid, 0, state.histogram.counts))
            ranges = state.histogram.ranges(*extremes)
            curves = BinnedCDFs(*ranges, counts, state.least, state.greatest)
        samples, values = jax.tree.map(self._in_order, state.kept) or (None, None)

        def build(k: int, of_output: tuple[Any, ...]) -> Propagation:
            (mean, _, sd, _), (least, greatest), curves, thresholds, samples, drift, sample = (
                of_output
            )
            largest_deviation = jnp.maximum(greatest - mean, mean - least)
            heavy = (count >= 1000) & (sd > 0) & (largest_deviation > jnp.sqrt(count / 5) * sd)
            output_status = (
                flag_if(Status.HEAVY_TAIL, heavy) | precision_flag(mean, sd) * self.is_random
            )
            thresholds = thresholds.reshape(mean.size, -1)[0, : self.num_thresholds[k]]
            kept = None if samples is None else (jnp.moveaxis(samples, -1, 0), input_samples)
            moments: _Moments = guard_boolean_output(self.problem, k, of_output[0])
            return Propagation(
                status | output_status, cost, *moments, thresholds, curves, kept, drift, sample
            )

        input_samples = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), values)
        arrays = moments, extremes, curves, as_float(self.thresholds), samples, state.drift
        return self.problem.layout.results((*arrays, self._sample(state, is_invalid)), build, cost)

    def _sample(self, state: _PooledState, is_invalid: Array) -> SampleCDF | None:
        if state.sample is None:
            return None
        needed = needed_in_chunk(self.sizes, jnp.int32(0), self.sample_length) & ~is_invalid
        values = jnp.where(Chunk(state.sample, needed).usable, state.sample, jnp.nan)
        totals = jnp.broadcast_to(jnp.where(is_invalid, 0, state.usable), state.least.shape)
        return SampleCDF(values, state.least, state.greatest, totals)

    def _in_order(self, buffer: Array) -> Array:
        """The kept samples in sequence order, so that the first few are those of a shorter run."""
        if self.sampler == ONE_SEQUENCE:
            slots = SequenceBlocks(self.sizes[-1]).place_of(
                jnp.arange(self.num_kept, dtype=np.uint32)
            )
            return buffer[..., slots[0], slots[1]]
        return buffer.swapaxes(-1, -2).reshape(*buffer.shape[:-2], -1)[..., : self.num_kept]


# The kernels of a short run.

_blank = brief_jit(MonteCarloSweep.blank)
_reduce = Kernel(MonteCarloSweep.reduce, "hot", donates=(1,))


@hot_jit
def _realize(part: Part, length: int, source: Any) -> Any:
    return vmap_points(part.realize, 2)(points_in_chunk(part.blocks, source, length))


@hot_jit
def _evaluate(
    problem: Problem, sizes: Array, length: int, keeps: bool, drawn: list[Any], index: Array
) -> tuple[Array, dict[str, Array]]:
    def at(drawn: list[Any], needed: Array) -> tuple[Array, dict[str, Array]]:
        pieces = zip(problem.inputs.parts, drawn, strict=True)
        values, valid = merge_values(
            [
                (part.named(realized[0]), realized[1]) if realized else part.realize(())
                for part, realized in pieces
            ]
        )
        values = dict(sorted(values.items()))
        return problem.outputs(values, valid, needed), values if keeps else {}

    return vmap_points(at, 2)(drawn, needed_in_chunk(sizes, index, length))
