"""Active learning (EGRA and AK-MCS): running a costly model only where its sign is uncertain."""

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
from ...inference import numpy_generator
from ...kernels import brief_jit
from ...numerics import NUM_REPLICATES, default_float
from ...propagation import single_sobol_net
from ...results import Status
from ...runtime import Progress, is_eager
from ...surrogates import GrowingProcess
from ..limit_state._limit_state import ModelLimitState, normal_block, refuse_keys
from ..limit_state._method import EstimateHistory, EventEstimate, RunTally
from ..simulation._importance_sampling import adapt_proposal
from ._learning_functions import CERTAIN_SIGN_SDS, changes_by_draw, with_sampling_error
from ._surrogate_limit_state import (
    CrashClassifier,
    GaussianProcessMargins,
    bounds_and_next_runs,
    covariances,
    draw_pool,
    flatten,
)

MAX_COLUMNS = 64
MAX_RUNS = 2048
_POOL_SIZE = 2**14
_NUM_SEARCH = 1000
_NUM_DRAWS = 2000
_INITIAL_DESIGN_SCALE = 2.0
_REFIT_GROWTH = 1.25


def varying_inputs(problem: Problem) -> tuple[tuple[str, ...], int]:
    """The uncertain inputs that the model takes, and how many numbers those are."""
    arguments, inputs = problem.model.arguments, problem.inputs
    taken = {*arguments.required, *arguments.optional, *problem.model.own_inputs}
    names, count = [], 0
    for part in (part for part in inputs.parts if part.blocks):
        used = [name for name in part.names if arguments.takes_any or name in taken]
        names += used
        count += math.prod(part.quantity.value_shape) // len(part.names) * len(used)
    return tuple(names), count


@brief_jit
def _initial_design(key: Array, size: int, count: int) -> Array:
    """The origin, and Sobol' points with twice the spread of the inputs in normal space."""
    scores = single_sobol_net([normal_block(size)], key, count, stream=8)[0].score
    return jnp.clip(_INITIAL_DESIGN_SCALE * scores, -5, 5).at[:, 0].set(0)


@brief_jit
def _run(limit: ModelLimitState, z: Array, needed: Array, columns: tuple[str, ...]) -> Any:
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
        crash_point = self.z[self.crashed.argmax()] * (1 if self.crashed.any() else np.nan)
        return RunTally(counts[0], counts[1], crash_point)  # pyright: ignore[reportArgumentType]


class Training(NamedTuple):
    """The trained surrogate. `history` holds (runs, low, estimate, high) by round and event."""

    model: GaussianProcessMargins | None
    runs: LearningRuns
    history: np.ndarray
    is_reached: np.ndarray

    def surrogate_limit_state(self, limit: ModelLimitState, caution: Any = None) -> ModelLimitState:
        assert self.model is not None
        return dataclasses.replace(self.model, caution=caution).in_place_of(limit)

    def widen(self, limit: ModelLimitState, event: int, estimate: EventEstimate, key: Array) -> Any:
        """The posterior mean's estimate with the surrogate's error added, and draws of it."""
        cautious, rng = (
            self.surrogate_limit_state(limit, np.asarray(CERTAIN_SIGN_SDS)),
            numpy_generator(key),
        )
        index, model = np.asarray(event, np.int32), cautious.problem.model
        proposal = adapt_proposal(cautious, index, key, _NUM_SEARCH, False).proposal
        pools = [
            draw_pool(cautious, proposal, key, np.asarray(k * _POOL_SIZE, np.uint32), _POOL_SIZE)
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
        main_event = min(event, len(self.is_reached) - 1)
        counts, lows, middles, highs = self.history[:, main_event].T
        is_short = event == main_event and not self.is_reached[main_event]
        widened = estimate._replace(
            error=both.std(),
            low=np.minimum(low, estimate.low),
            high=np.maximum(high, estimate.high),
            status=estimate.status | np.int32(Status.TARGET_NOT_REACHED * is_short),
            convergence=EstimateHistory(counts, middles, lows, highs)
            if event == main_event
            else None,
            plotted=(self.runs.z.T, (combine(self.runs.y.T) <= 0) & ~self.runs.crashed),
        )
        return widened, (surrogate, both)


class ActiveLearning(eqx.Module):
    """A Gaussian process for each component, refined only where its sign is uncertain.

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
    """The share of the probability by which the uncertainty of the margins may move it."""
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

    def _learn(
        self, limit: ModelLimitState, key: Array, skips: bool, progress: bool | None
    ) -> Training:
        """The enrichment loop. Unless it `skips` crashes, it stops at the first, with no model."""
        if not is_eager():
            raise UQError(
                "Active learning runs on the host. Call it outside jit, vmap and grad, or use "
                "ImportanceSampling on a surrogate from fit_adaptive."
            )
        refuse_keys(
            limit.problem,
            "ActiveLearning",
            "Use ImportanceSampling: on the model, or on a surrogate from fit_adaptive or fit_gp, "
            "which carries the scatter.",
        )
        columns, width = varying_inputs(limit.problem)
        if not 0 < width <= MAX_COLUMNS:
            raise UQError(
                f"Active learning takes 1 to {MAX_COLUMNS} uncertain numbers, but the model has "
                f"{width}. Use ImportanceSampling, or fix the inputs that matter least."
            )
        count = min(self.num_initial or 4 * width + 8, self.max_runs)
        learner, num_main = _Learner(self, limit, columns, key), limit.events.num_main
        history, num_precise_rounds = [], np.zeros(num_main, int)
        with Progress("active learning", self.max_runs, progress, "runs") as bar:
            bar.update(0)
            learner.run(_initial_design(key, limit.size, count), count)
            while skips or not learner.runs.crashed.any():
                count = len(learner.runs.z)
                bar.update(count)
                training = Training(learner.fit(), learner.runs, np.empty(0), num_precise_rounds)
                bounds, batches = zip(
                    *(learner.assess(training, k) for k in range(num_main)), strict=True
                )
                low, middle, high = np.array(bounds, float).T
                history.append(np.stack([0 * low + count, low, middle, high], axis=1))
                num_precise_rounds = np.where(
                    high - low <= 2 * self.tolerance * middle, num_precise_rounds + 1, 0
                )
                # Until a run has failed, the processes may simply not have looked far enough.
                has_failed = (
                    training.surrogate_limit_state(limit).events.combine(
                        learner.usable_margins.T, None, np
                    )
                    <= 0
                ).any(1)
                is_reached = num_precise_rounds >= np.where(has_failed[:num_main], 2, 6)
                if is_reached.all() or count == self.max_runs:
                    return training._replace(
                        history=np.array(history), is_reached=is_reached | (num_precise_rounds > 1)
                    )
                relative_width = np.where(is_reached, -1, (high - low) / np.maximum(high, 1e-300))
                learner.run(batches[int(relative_width.argmax())], self.max_runs - count)
        return Training(None, learner.runs, np.empty(0), num_precise_rounds)


class _Learner:
    """The runs so far, and the processes that were fitted to them."""

    def __init__(
        self, method: ActiveLearning, limit: ModelLimitState, columns: tuple[str, ...], key: Array
    ) -> None:
        self.method, self.limit, self.columns, self.key = method, limit, columns, key
        self.batches: list[LearningRuns] = []
        self.processes: list[GrowingProcess] = []
        self.num_searched = 0

    @property
    def runs(self) -> LearningRuns:
        return LearningRuns(*map(np.concatenate, zip(*self.batches, strict=True)))

    @property
    def usable_margins(self) -> np.ndarray:
        return self.runs.y[~self.runs.crashed]

    def run(self, z: Array, max_count: int) -> None:
        needed = np.arange(z.shape[1]) < max_count
        evaluated = jax.device_get(_run(self.limit, z, needed, self.columns))  # pyright: ignore
        self.batches.append(LearningRuns(*(x[needed] for x in (np.asarray(z).T, *evaluated))))

    def fit(self) -> GaussianProcessMargins:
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
            self.processes = [GrowingProcess.start(x, margins, **options) for margins in y.T]
            self.num_searched = len(x)
        elif (known := len(self.processes[0].y)) < len(x):
            pairs = zip(self.processes, y.T, strict=True)
            self.processes = [process.add(x[known:], margins[known:]) for process, margins in pairs]
        crashes = None
        if runs.crashed.any():
            rows = np.resize(np.flatnonzero(np.isfinite(runs.x).all(1)), capacity)
            spread = np.where(x.std(0) > 0, x.std(0), 1).astype(default_float())
            crashes = CrashClassifier(runs.x[rows] / spread, runs.crashed[rows], spread)
        events = self.limit.events
        names = tuple(name for name, used in zip(events.names, events.used, strict=True) if used)
        predictors = tuple(process.predictor for process in self.processes)
        return GaussianProcessMargins(predictors, crashes, None, self.columns, names)

    def assess(self, training: Training, event: int) -> tuple[Array, Array]:
        """The bounds on an event's probability under the current surrogate, and its next runs."""
        cautious, index = (
            training.surrogate_limit_state(self.limit, np.asarray(CERTAIN_SIGN_SDS)),
            np.asarray(event, np.int32),
        )
        key = jax.random.fold_in(self.key, len(self.batches))
        proposal = adapt_proposal(cautious, index, key, _NUM_SEARCH, False).proposal
        pool = draw_pool(cautious, proposal, key, np.zeros((), np.uint32), _POOL_SIZE)  # pyright: ignore
        criterion, batch_size = self.method.criterion, self.method.batch_size
        return bounds_and_next_runs(cautious, index, pool, criterion, batch_size)  # pyright: ignore
