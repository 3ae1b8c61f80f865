"""Active learning: running a costly model only where the sign of its margin is in doubt."""

import dataclasses
import math
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine import Problem
from ...errors import EvaluationError, UQError, check_choice, check_count
from ...inference import generator_of
from ...kernels import brief_jit
from ...numerics import NUM_REPLICATES, default_float
from ...propagation import one_net
from ...results import Status
from ...runtime import Progress, is_eager
from ...surrogates import GrowingProcess
from ..limit_state._limit_state import ModelLimit, normal_block
from ..limit_state._method import EstimateHistory, EventEstimate, RunTally
from ..simulation._importance_sampling import adapt
from ._learning_functions import SURE, changes_by_draw, with_sampling_error
from ._surrogate_limit_state import Crashes, Learned, covariances, draw_pool, flatten, survey

MAX_COLUMNS = 64
MAX_RUNS = 2048
_POOL = 2**14
_NUM_SEARCH = 1000
_NUM_DRAWS = 2000
_FIRST_SPREAD = 2.0
_REFIT_GROWTH = 1.25


def varying_inputs(problem: Problem) -> tuple[tuple[str, ...], int]:
    """The uncertain inputs that the model takes, and how many numbers those are."""
    arguments, inputs = problem.model.arguments, problem.inputs
    taken = {*arguments.required, *arguments.optional, *problem.model.own_inputs}
    names, count = [], 0
    for part in (part for part in inputs.parts if part.blocks):
        own = [name for name in part.names if arguments.takes_any or name in taken]
        names += own
        count += math.prod(part.quantity.value_shape) // len(part.names) * len(own)
    return tuple(names), count


@brief_jit
def _first_design(key: Array, size: int, count: int) -> Array:
    """The centre, and points that reach twice as far as the inputs do."""
    scores = one_net([normal_block(size)], key, count, stream=8)[0].score
    return jnp.clip(_FIRST_SPREAD * scores, -5, 5).at[:, 0].set(0)


@brief_jit
def _run(limit: ModelLimit, z: Array, needed: Array, columns: tuple[str, ...]) -> Any:
    assessed = limit.assess(z, needed)
    x = jax.vmap(lambda z: flatten(limit.values(z), columns), 1)(z)
    return x, assessed.components[np.flatnonzero(limit.events.used)].T, assessed.crashed


class LearningRuns(NamedTuple):
    """One row for each run. `y` holds the margins of the components."""

    z: np.ndarray
    x: np.ndarray
    y: np.ndarray
    crashed: np.ndarray

    def tally(self) -> RunTally:
        counts = np.zeros((2, NUM_REPLICATES), np.uint32)
        counts[:, 0] = len(self.z), self.crashed.sum()
        culprit = self.z[self.crashed.argmax()] * (1 if self.crashed.any() else np.nan)
        return RunTally(counts[0], counts[1], culprit)  # pyright: ignore[reportArgumentType]


class Lesson(NamedTuple):
    """What was learned. `history` holds (runs, low, estimate, high) for each round and event."""

    model: Learned | None
    runs: LearningRuns
    history: np.ndarray
    is_reached: np.ndarray

    def standing_in(self, limit: ModelLimit, caution: Any = None) -> ModelLimit:
        assert self.model is not None
        return dataclasses.replace(self.model, caution=caution).in_place_of(limit)

    def widen(self, limit: ModelLimit, event: int, estimate: EventEstimate, key: Array) -> Any:
        """The estimate from the mean, with the error of the surrogate added; and draws of it."""
        cautious, rng = self.standing_in(limit, np.asarray(SURE)), generator_of(key)
        index, model = np.asarray(event, np.int32), cautious.problem.model
        proposal = adapt(cautious, index, key, _NUM_SEARCH, False).proposal
        pools = [
            draw_pool(cautious, proposal, key, np.asarray(k * _POOL, np.uint32), _POOL)
            for k in range(4)
        ]
        x = np.concatenate([pool.x for pool in pools])
        weights, means, sds = (
            np.concatenate([p[k] for p in pools], -1, dtype=float) for k in (2, 3, 4)
        )

        def matrices(rows: np.ndarray) -> np.ndarray:
            padded = x[np.resize(rows, 1024)]
            return np.asarray(covariances(model, padded), float)[:, : len(rows), : len(rows)]  # pyright: ignore

        def combine(values: np.ndarray) -> Any:
            return cautious.events.combine(values, event, np)

        value, error = float(estimate.probability), float(estimate.error)
        changes = changes_by_draw(
            means, sds, weights / len(pools), matrices, combine, rng, _NUM_DRAWS
        )
        surrogate = np.clip(value + changes, 0, 1)
        both = (
            with_sampling_error(surrogate, value * (1 - value) / error**2, rng)
            if error > 0
            else surrogate
        )
        low, high = np.quantile(both, [0.025, 0.975])
        own = min(event, len(self.is_reached) - 1)
        counts, lows, middles, highs = self.history[:, own].T
        is_short = event == own and not self.is_reached[own]
        widened = estimate._replace(
            error=both.std(),
            low=np.minimum(low, estimate.low),
            high=np.maximum(high, estimate.high),
            status=estimate.status | np.int32(Status.TARGET_NOT_REACHED * is_short),
            convergence=EstimateHistory(counts, middles, lows, highs) if event == own else None,
            shown=(self.runs.z.T, (combine(self.runs.y.T) <= 0) & ~self.runs.crashed),
        )
        return widened, (surrogate, both)


class ActiveLearning(eqx.Module):
    """A Gaussian process for each component, taught only where its sign is in doubt.

    The candidates are importance samples of the processes, so that the probability may be tiny.
    It runs on the host, outside `jit`.

    Args:
        max_runs: the budget, crashed runs included. If it ends the learning, there is a warning.
        batch_size: the runs between fits, which can go in parallel.
        tolerance: stop once moving every margin by 2 sd moves the probability by at most this
            share of it, in two rounds running.
        criterion: "feasibility" is the expected feasibility, and "u" the chance of a wrong sign.
        num_initial: the runs of the first design; by default 4 for each input, plus 8.
        kernel: as in `fit_gp`.
    """

    max_runs: int = eqx.field(static=True)
    """The budget, crashed runs included."""
    batch_size: int = eqx.field(static=True)
    """The runs between fits."""
    tolerance: float = eqx.field(static=True)
    """The share of the probability by which the doubt about the margins may move it."""
    criterion: str = eqx.field(static=True)
    """How the next runs are chosen."""
    num_initial: int | None = eqx.field(static=True)
    """The runs of the first design, or None for the default."""
    kernel: Any
    """Of the Gaussian processes, as in `fit_gp`."""
    name: ClassVar[str] = "active learning"
    needs_key: ClassVar[bool] = True

    def __init__(
        self,
        max_runs: int = 300,
        *,
        batch_size: int = 4,
        tolerance: float = 0.05,
        criterion: Literal["feasibility", "u"] = "feasibility",
        num_initial: int | None = None,
        kernel: Any = None,
    ) -> None:
        check_choice("criterion", criterion, ["feasibility", "u"])
        if not (isinstance(tolerance, float) and 0 < tolerance < 1):
            raise UQError(f"tolerance is a share, such as 0.05, but got {tolerance!r}.")
        self.max_runs = check_count("max_runs", max_runs, MAX_RUNS, least=4)
        self.batch_size = check_count("batch_size", batch_size, 256)
        self.num_initial = num_initial and check_count(
            "num_initial", num_initial, self.max_runs, least=4
        )
        self.tolerance, self.criterion, self.kernel = tolerance, criterion, kernel

    def _learn(self, limit: ModelLimit, key: Array, skips: bool, progress: bool | None) -> Lesson:
        """It stops at the first crash unless it `skips`, and the lesson then has no model."""
        if not is_eager():
            raise UQError(
                "Active learning runs on the host. Call it outside jit, vmap and grad, or use "
                "ImportanceSampling on a surrogate from fit_adaptive."
            )
        columns, width = varying_inputs(limit.problem)
        if not 0 < width <= MAX_COLUMNS:
            raise UQError(
                f"Active learning takes 1 to {MAX_COLUMNS} uncertain numbers, but the model has "
                f"{width}. Use ImportanceSampling, or fix the inputs that matter least."
            )
        count = min(self.num_initial or 4 * width + 8, self.max_runs)
        learner, num_main = _Learner(self, limit, columns, key), limit.events.num_main
        history, calm = [], np.zeros(num_main, int)
        with Progress("active learning", self.max_runs, progress, "runs") as bar:
            bar.update(0)
            learner.run(_first_design(key, limit.size, count), count)
            while skips or not learner.runs.crashed.any():
                count = len(learner.runs.z)
                bar.update(count)
                lesson = Lesson(learner.fit(), learner.runs, np.empty(0), calm)
                bounds, batches = zip(
                    *(learner.look(lesson, k) for k in range(num_main)), strict=True
                )
                low, middle, high = np.array(bounds, float).T
                history.append(np.stack([0 * low + count, low, middle, high], axis=1))
                calm = np.where(high - low <= 2 * self.tolerance * middle, calm + 1, 0)
                # Until a run has failed, the processes may simply not have looked far enough.
                has_failed = (
                    lesson.standing_in(limit).events.combine(learner.working.T, None, np) <= 0
                ).any(1)
                is_reached = calm >= np.where(has_failed[:num_main], 2, 6)
                if is_reached.all() or count == self.max_runs:
                    return lesson._replace(
                        history=np.array(history), is_reached=is_reached | (calm > 1)
                    )
                doubt = np.where(is_reached, -1, (high - low) / np.maximum(high, 1e-300))
                learner.run(batches[int(doubt.argmax())], self.max_runs - count)
        return Lesson(None, learner.runs, np.empty(0), calm)


class _Learner:
    """The runs so far, and the processes that were fitted to them."""

    def __init__(
        self, method: ActiveLearning, limit: ModelLimit, columns: tuple[str, ...], key: Array
    ) -> None:
        self.method, self.limit, self.columns, self.key = method, limit, columns, key
        self.batches: list[LearningRuns] = []
        self.processes: list[GrowingProcess] = []
        self.num_searched = 0

    @property
    def runs(self) -> LearningRuns:
        return LearningRuns(*map(np.concatenate, zip(*self.batches, strict=True)))

    @property
    def working(self) -> np.ndarray:
        return self.runs.y[~self.runs.crashed]

    def run(self, z: Array, most: int) -> None:
        needed = np.arange(z.shape[1]) < most
        found = jax.device_get(_run(self.limit, z, needed, self.columns))  # pyright: ignore
        self.batches.append(LearningRuns(*(x[needed] for x in (np.asarray(z).T, *found))))

    def fit(self) -> Learned:
        runs = self.runs
        x, y = runs.x[~runs.crashed], runs.y[~runs.crashed]
        if len(x) < 3:
            raise EvaluationError(
                f"Only {len(x)} of the first {len(runs.x)} runs worked."
                f"{self.limit.problem.model.explain_failure()} Check the model with evaluate."
            )
        # It depends on the runs so far alone, so that a larger budget repeats a smaller one's runs.
        capacity = max(128, 1 << (len(runs.x) - 1).bit_length())
        if len(x) >= _REFIT_GROWTH * self.num_searched or capacity > self.processes[0].capacity:
            options: Any = {"key": self.key, "capacity": capacity, "kernel": self.method.kernel}
            self.processes = [GrowingProcess.start(x, own, **options) for own in y.T]
            self.num_searched = len(x)
        elif (known := len(self.processes[0].y)) < len(x):
            pairs = zip(self.processes, y.T, strict=True)
            self.processes = [process.add(x[known:], own[known:]) for process, own in pairs]
        crashes = None
        if runs.crashed.any():
            rows = np.resize(np.flatnonzero(np.isfinite(runs.x).all(1)), capacity)
            spread = np.where(x.std(0) > 0, x.std(0), 1).astype(default_float())
            crashes = Crashes(runs.x[rows] / spread, runs.crashed[rows], spread)
        events = self.limit.events
        names = tuple(name for name, used in zip(events.names, events.used, strict=True) if used)
        predictors = tuple(process.predictor for process in self.processes)
        return Learned(predictors, crashes, None, self.columns, names)

    def look(self, lesson: Lesson, event: int) -> tuple[Array, Array]:
        cautious, index = (
            lesson.standing_in(self.limit, np.asarray(SURE)),
            np.asarray(event, np.int32),
        )
        key = jax.random.fold_in(self.key, len(self.batches))
        proposal = adapt(cautious, index, key, _NUM_SEARCH, False).proposal
        pool = draw_pool(cautious, proposal, key, np.zeros((), np.uint32), _POOL)  # pyright: ignore
        return survey(cautious, index, pool, self.method.criterion, self.method.batch_size)  # pyright: ignore
