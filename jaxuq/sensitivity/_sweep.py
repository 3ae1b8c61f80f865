"""The sweep behind every sampled sensitivity measure: a few related runs for each base point."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..distributions import Block
from ..engine import (
    MAX_SAMPLES,
    NUM_REPLICATES,
    ON_FAILURE,
    ONE_SEQUENCE,
    SAMPLERS,
    SEQUENCE_IN_ROWS,
    Chunk,
    ErrorTarget,
    FirstFailure,
    OutputLayout,
    Points,
    Problem,
    Sweep,
    chunk_length,
    chunk_points,
    flag_if,
    masked,
    needed_in_chunk,
    replicate_sizes,
    resolve_sampler,
    run_sweep,
    vmap_points,
)
from ..errors import UQError, check_choice, check_count
from ..numerics import OutputFrame, RunningSum, Tails, as_float
from ..results import Cost, Outputs, Status
from ..runtime import check_key, on_cpu
from ._estimator import Estimator, Totals

By = Literal["input", "element", "source", "kind"] | Mapping[str, Sequence[str]]
Sampler = Literal["sobol", "replicated_sobol", "lhs", "random"]
OnFailure = Literal["raise", "skip"]
_MAX_SUMS = 2**26
_COSTLY_LENGTH = 16
_WIDE = 32
_WIDE_CHUNK = 2**21


class RunState(NamedTuple):
    """The sums and counts have a first axis with one stage for each doubling that is kept."""

    frame: OutputFrame
    pilot: Any
    sums: RunningSum
    usable: Array
    failures: Array
    peak: Array
    evaluated: Array
    failure: FirstFailure


class _WideChunk(Chunk):
    """Holds the outputs along its last axis, and transposes them only in a branch that asks."""

    @property
    def outputs(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return jnp.moveaxis(self[0], -1, 0)


def _is_wide(estimator: Estimator, layout: OutputLayout) -> bool:
    """A model writes many outputs side by side, and transposing them costs more than their sums."""
    return estimator.takes_outputs_last and layout.size >= _WIDE


class RunSweep(Sweep):
    """A subclass places the runs of a base point, and its estimator reduces their outputs."""

    estimator: Estimator
    sizes: Array
    target: ErrorTarget | None
    sampler: str = eqx.field(static=True)
    length: int = eqx.field(static=True)
    num_stages: int = eqx.field(static=True)
    uses_draws: bool = eqx.field(static=True)
    num_copies: ClassVar[int] = 1
    """The independent draws in a base point."""
    takes_one_sequence: ClassVar[bool] = False

    @property
    def blocks(self) -> tuple[Block, ...]:
        """Those of the inputs, and then any that the method needs for itself."""
        return self.problem.inputs.blocks

    @property
    def is_wide(self) -> bool:
        return _is_wide(self.estimator, self.problem.layout)

    @abc.abstractmethod
    def evaluate(self, points: Points, index: Array, needed: Array) -> tuple[Array, Any]:
        """The outputs (output, run, replicate, position), and what else the estimator needs."""

    @abc.abstractmethod
    def run_point(self, drawn: list[Tails], run: int) -> list[Tails]:
        """One run's points, from draws shaped (*block, copy, replicate, position)."""

    def fit_pilot(self, outputs: Array | None, usable: Array | None) -> Any:
        """What the first chunk fixes besides the output frame; with None, a blank of that shape."""
        return None

    def prepare_extra(self, extra: Any, chunk: Chunk, usable: Array | None, state: RunState) -> Any:
        """`extra` as the estimator gets it."""
        return extra

    def drawn(self, points: Points, index: Array) -> list[Tails]:
        return points.chunk(index.astype(np.uint32) * self.length, self.length)

    def outputs(self, values: Mapping[str, Array], valid: Array, needed: Array) -> Array:
        shape = (self.estimator.num_runs, *needed.shape)
        masks = (jnp.broadcast_to(x, shape) for x in (valid, needed))
        return vmap_points(self.problem.outputs, 3)(values, *masks)

    def start(self) -> tuple[Points, RunState]:
        options: Any = {"length": self.length, "copies": (self.num_copies,)}
        points = Points.create(self.blocks, self.sampler, self.key, self.sizes, **options)
        return points, self.blank()

    def blank(self) -> RunState:
        size, width = self.problem.layout.size, 2 + sum(self.estimator.widths)
        return RunState(
            OutputFrame.identity(size),
            self.fit_pilot(None, None),
            RunningSum.zeros((self.num_stages, size, width, NUM_REPLICATES)),
            jnp.zeros((self.num_stages, NUM_REPLICATES), np.uint32),
            jnp.zeros((self.num_stages, self.estimator.num_runs, NUM_REPLICATES), np.uint32),
            as_float(np.zeros(size)),
            jnp.zeros(NUM_REPLICATES, np.uint32),
            FirstFailure.none(),
        )

    def _staged(self, index: Array, term: Array) -> Array:
        """`term`, in each stage that includes this step. Stage k ends after 2**k steps."""
        if self.num_stages == 1:
            return term[None]
        stages = np.arange(self.num_stages, dtype=np.int32)
        if self.sampler == SEQUENCE_IN_ROWS:
            # Each stage cuts its own stretch of the sequence into blocks of consecutive rows.
            num_steps = jnp.minimum(1 << stages, (self.sizes[0] - 1) // self.length + 1)
            rows = NUM_REPLICATES * index + np.arange(NUM_REPLICATES, dtype=np.int32)
            belongs = jax.nn.one_hot(rows // num_steps[:, None], NUM_REPLICATES, dtype=term.dtype)
            return jnp.einsum("...r,srb->s...b", term, belongs, precision="highest")
        included = index >> stages == 0
        return jnp.where(included.reshape((-1,) + (1,) * term.ndim), term, 0)

    def step(self, tables: Points, state: RunState, index: Array) -> RunState:
        needed = needed_in_chunk(self.sizes, index, self.length)
        return self.reduce(state, index, *self.evaluate(tables, index, needed))

    def reduce(self, state: RunState, index: Array, outputs: Array, extra: Any) -> RunState:
        stop = (index.astype(np.uint32) + 1) * self.length
        needed = needed_in_chunk(self.sizes, index, self.length)
        rows = jnp.moveaxis(outputs, 0, -1)
        chunk = _WideChunk(rows, needed) if self.is_wide else Chunk(outputs, needed)

        def from_pilot() -> tuple[OutputFrame, Any]:
            first = lax.stop_gradient(chunk.outputs[:, 0]).reshape(len(outputs), -1)
            usable = chunk.usable.all(0).ravel()
            return OutputFrame.around(first, usable), self.fit_pilot(first, usable)

        frame, pilot = lax.cond(index == 0, from_pilot, lambda: (state.frame, state.pilot))
        state = state._replace(frame=frame, pilot=pilot)

        def reduction(usable: Array | None) -> RunState:
            count = jnp.full(NUM_REPLICATES, self.length, np.uint32)
            failures, failure = state.failures, state.failure
            if usable is not None:
                usable = usable.all(0)
                count = usable.sum(-1, dtype=np.uint32)
                failures += self._staged(index, chunk.failed.sum(-1, dtype=np.uint32))
                failure = failure.note(index, chunk.failed)
            if self.is_wide and usable is None:
                reduced = self.estimator.reduce(
                    (rows[None] - frame.origin) * (1 / frame.unit), None
                )
                terms, peak = jax.tree.map(lambda x: jnp.moveaxis(x[0], -1, 0), reduced)
            else:
                y = masked(usable, frame.reduce(chunk.outputs), 0)
                terms, peak = self.estimator.reduce(
                    y, self.prepare_extra(extra, chunk, usable, state)
                )
            return state._replace(
                sums=state.sums.add(self._staged(index, jnp.concatenate(terms, 1))),
                usable=state.usable + self._staged(index, count),
                failures=failures,
                peak=jnp.maximum(state.peak, peak),
                evaluated=jnp.minimum(self.sizes, stop),
                failure=failure,
            )

        # Summing without a mask first spares a pass over the outputs. It cannot be done when
        # failures are skipped, since a failed run would spoil the gradient.
        if self.estimator.sums_every_run and not (self.skip_failures or on_cpu()):
            unmasked = reduction(None)
            is_clean = (stop <= self.sizes[-1]) & jnp.isfinite(unmasked.sums.leading).all()
            return lax.cond(is_clean, lambda: unmasked, lambda: reduction(chunk.usable))
        witnesses = [lax.stop_gradient(rows)] if self.is_wide else []
        return chunk.reduce(stop <= self.sizes[-1], reduction, *witnesses)

    def fork(self, state: RunState) -> RunState:
        blank = jax.tree.map(jnp.zeros_like, state)
        return blank._replace(frame=state.frame, pilot=state.pilot, failure=FirstFailure.none())

    def merge(self, state: RunState, later: RunState) -> RunState:
        return state._replace(
            sums=state.sums.merge(later.sums),
            usable=state.usable + later.usable,
            failures=state.failures + later.failures,
            peak=jnp.maximum(state.peak, later.peak),
            evaluated=jnp.maximum(state.evaluated, later.evaluated),
            failure=state.failure.merge(later.failure),
        )

    def _totals(self, state: RunState, stage: Any) -> Totals:
        evaluated = state.evaluated
        if self.num_stages > 1:
            ends = np.minimum(self.length << np.arange(self.num_stages, dtype=np.int64), 2**32 - 1)
            evaluated = jnp.minimum(evaluated, jnp.asarray(ends.astype(np.uint32))[stage])
        cost = Cost(evaluated, state.failures[stage].ravel(), self.estimator.num_runs)
        ends = np.cumsum([1, 1, *self.estimator.widths[:-1]]).tolist()
        sums = tuple(jnp.split(state.sums.value[stage], ends, 1))
        return Totals(state.frame, sums, state.peak, state.usable[stage], cost)

    @property
    def may_stop(self) -> bool:
        return self.target is not None

    def is_precise(self, state: RunState) -> Array:
        if self.target is None:
            return jnp.asarray(False)
        values, errors = self.estimator.estimates(self._totals(state, -1), self.problem.layout)
        worst = jnp.stack([x.max() for x in errors.measures.values()]).max()
        return self.target.is_met(worst, worst) & (values.variance > 0).any()

    def point(self, tables: Points, step: Array, index: Array) -> list[Tails]:
        shape = (self.estimator.num_runs, NUM_REPLICATES, self.length)
        run, replicate, offset = np.unravel_index(index, shape)
        where = (replicate, int(step) * self.length + offset)
        drawn = tables.at_position(*(jnp.full((1, 1), x, np.uint32) for x in where))
        return jax.tree.map(lambda x: x[..., 0, 0], self.run_point(drawn, int(run)))

    def finish(self, state: RunState) -> Any:
        failed = state.failure.step >= 0
        status = flag_if(Status.FAILED_EVALUATIONS, failed)
        if self.target is not None:
            status |= flag_if(Status.TARGET_NOT_REACHED, ~self.is_precise(state))

        def at(stage: Any) -> Any:
            return self.estimator.conclude(
                self._totals(state, stage),
                self.problem.layout,
                status=status,
                void=failed & (not self.skip_failures),
                uses_draws=self.uses_draws,
            )

        if self.num_stages == 1:
            return at(0)
        history = jax.vmap(at)(jnp.arange(self.num_stages))
        if not isinstance(history, Outputs):
            return _with_history(history)
        results = tuple(map(_with_history, history.results))
        return dataclasses.replace(_last(history), results=results)


def _last(history: Any) -> Any:
    return jax.tree.map(lambda x: x[-1], history)


def _with_history(history: Any) -> Any:
    aggregated = history._aggregated and _with_history(history._aggregated)
    return dataclasses.replace(_last(history), _history=history, _aggregated=aggregated)


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments that all sampled measures take."""

    key: Array
    sampler: str
    on_failure: str
    chunk_size: int | None
    progress: bool | None

    def __post_init__(self) -> None:
        check_key(self.key)
        check_choice("sampler", self.sampler, SAMPLERS)
        check_choice("on_failure", self.on_failure, ON_FAILURE)

    def run(
        self,
        sweep_class: type[RunSweep],
        problem: Problem,
        estimator: Estimator,
        num_samples: int,
        *,
        target: ErrorTarget | None = None,
        convergence: bool = False,
        scratch: int = 0,
        **fields: Any,
    ) -> Any:
        """`scratch` counts the floats that a base point needs besides its runs."""
        num_samples = check_count("num_samples", num_samples, MAX_SAMPLES)
        layout, num_runs = problem.layout, estimator.num_runs
        width = num_runs * (layout.widest + layout.size) + 2 * problem.inputs.num_coordinates
        max_points = 2**12
        if _is_wide(estimator, layout):
            max_points = min(max_points, max(_WIDE_CHUNK // (num_runs * layout.size), 64))
        points = chunk_points(width + scratch, self.chunk_size, cpu_points=max_points)
        length = chunk_length(points, num_samples)
        if target is not None and problem.model.is_costly and self.chunk_size is None:
            # The error is first checked after one chunk, which must not cost more than needed.
            length = min(length, _COSTLY_LENGTH)
        if convergence:
            # The first stage is one chunk, so that must be a small part of the run.
            length = min(length, 1 << max(num_samples.bit_length() - 12, 1))
        num_steps = -(-num_samples // (NUM_REPLICATES * length))
        num_stages = max(2, (num_steps - 1).bit_length() + 1) if convergence else 1
        num_sums = num_stages * layout.size * sum(estimator.widths) * NUM_REPLICATES
        if num_sums > _MAX_SUMS:
            raise UQError(
                f"{layout.size:,} outputs would need {num_sums:,} running sums, which is past the "
                f"limit of {_MAX_SUMS:,}. Return fewer outputs at a time, or form groups with by=."
            )
        sampler = self.sampler
        if sweep_class.takes_one_sequence:
            sampler = resolve_sampler(problem, sampler, num_samples, may_stop=target is not None)
            sampler = SEQUENCE_IN_ROWS if convergence and sampler == ONE_SEQUENCE else sampler
        sweep = sweep_class(
            problem=problem,
            key=self.key,
            skip_failures=self.on_failure == "skip",
            estimator=estimator,
            sizes=replicate_sizes(num_samples),  # pyright: ignore[reportArgumentType]
            target=target,
            sampler=sampler,
            length=length,
            num_stages=num_stages,
            uses_draws=any(block.picks_draw for block in problem.inputs.blocks),
            **fields,
        )
        total = num_samples * num_runs
        return run_sweep(sweep, num_steps=num_steps, num_evaluations=total, progress=self.progress)
