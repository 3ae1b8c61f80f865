"""Running a method for every event, with the rule for crashes and the outer loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine import Problem
from ..errors import EvaluationError
from ..inputs import change_uncorrelated
from ..kernels import brief_jit, compiling_ahead
from ..results import Status
from ..runtime import is_eager
from ._physical_points import describe
from .epistemic._outer_loop import beliefs_of, conditional, extreme_places, held_at, outer_rows
from .epistemic._spread import Spread, centred, make_spread
from .form._form import FORM
from .limit_state._discrete_scores import squared_scores
from .limit_state._limit_state import ModelLimit
from .limit_state._method import EventEstimate, Method, RunTally, index_of, row_of


def raise_on_crash(limit: ModelLimit, tally: RunTally) -> None:
    """For a tally of any shape."""
    evaluations, crashes, culprits = (np.asarray(x) for x in tally)
    culprits = culprits.reshape(-1, culprits.shape[-1])
    for culprit in culprits[~np.isnan(culprits).any(1)][:1]:
        problem = limit.problem
        where = problem.describe(limit.point(jnp.asarray(culprit)))
        raise EvaluationError(
            f"The model gave NaN or infinity at {crashes.sum(dtype=int):,} of "
            f"{evaluations.sum(dtype=int):,} points. One of them: "
            f"{where}.{problem.model.explain_failure()} "
            'For bounds that count them as safe and as failed, pass on_failure="skip".'
        )


def _has_crashed(tally: RunTally) -> bool:
    return not is_eager() or not np.isnan(np.asarray(tally.culprit)).all()


@brief_jit
def _with_crashes(safe: EventEstimate, failing: EventEstimate | None) -> EventEstimate:
    """With crashes as failures, and an interval that reaches down to their being safe."""
    if failing is None:
        assert safe.with_crashes is not None
        most, high = safe.with_crashes
        probability = safe.probability + jax.lax.stop_gradient(most - safe.probability)
        status = jnp.where(
            most > safe.probability, safe.status & ~np.int32(Status.FEW_FAILURES), safe.status
        )
        return safe._replace(
            probability=probability, beta=index_of(probability), high=high, status=status
        )
    return failing._replace(
        low=jnp.minimum(safe.low, failing.low), tally=safe.tally.merge(failing.tally)
    )


class SolvedEvent(NamedTuple):
    """For one event. `safe` is the probability with crashes as safe, if they are skipped."""

    limit: ModelLimit
    estimate: EventEstimate
    safe: Array | None
    draws: tuple[Any, Any] = (None, None)


@dataclasses.dataclass
class MethodRun:
    """Runs a method, with the rule for crashes, and keeps count of the evaluations."""

    method: Method
    key: Array
    skips: bool
    progress: bool | None
    is_learned: bool = False
    costs: list[Any] = dataclasses.field(default_factory=list)

    def _pooled(self, problem: Problem) -> Problem:
        """A fit's stored draws hold too few of the wide spreads that make a rare failure."""
        if not self.is_learned:
            inputs = change_uncorrelated(problem.inputs, lambda given: given.for_rare_events())
            problem = Problem(problem.model, inputs, problem.layout)
        return self.method.ready(problem)

    def reported(self, limit: ModelLimit) -> ModelLimit:
        """For an estimate whose importance factors are shown."""
        problem = self._pooled(limit.problem)
        can_score = is_eager() and not problem.inputs.is_costly
        picks = squared_scores(problem.inputs) if can_score else ()
        return dataclasses.replace(limit, problem=problem, picks=picks or None)

    def both_ways(self, limit: ModelLimit, solve: Callable[[Any], Any]) -> tuple[Any, Any]:
        """With crashes as safe, and as failures if that is wanted and needs a run of its own."""
        safe, failing = solve(limit), None
        is_free = getattr(safe, "with_crashes", None) is not None
        if self.skips and _has_crashed(safe.tally) and not is_free:
            failing = solve(limit.with_crashes_failing())
        self.costs += [own.tally for own in (safe, failing) if own is not None]
        return safe, failing

    def _found(
        self, limit: ModelLimit, safe: EventEstimate, failing: EventEstimate | None
    ) -> SolvedEvent:
        if not self.skips:
            if is_eager():
                raise_on_crash(limit, safe.tally)
            return SolvedEvent(limit, safe, None)
        has_both = failing is not None or safe.with_crashes is not None
        return SolvedEvent(
            limit, _with_crashes(safe, failing) if has_both else safe, safe.probability
        )

    def every_event(self, limit: ModelLimit) -> list[SolvedEvent]:
        limit = self.reported(limit)

        def estimates(own: ModelLimit) -> EventEstimate:
            return self.method.estimates(own, self.key, self.progress)

        with compiling_ahead(lambda: describe(limit, row_of(estimates(limit), 0), 0)):
            both = self.both_ways(limit, estimates)
        if is_eager() and not self.skips:
            raise_on_crash(limit, both[0].tally)
        return [self._found(limit, *row_of(both, k)) for k in range(len(limit.events.events))]

    def at_place(self, limit: ModelLimit, event: int, place: Array) -> SolvedEvent:
        """For a limit that is already `reported`."""
        limit = dataclasses.replace(limit, place=place)
        index = np.asarray(event, np.int32)

        def estimate(own: ModelLimit) -> EventEstimate:
            return self.method.estimate(own, index, self.key, self.progress)

        with compiling_ahead(lambda: estimate(limit)):
            both = self.both_ways(limit, estimate)
        return self._found(limit, *both)

    def places(self, limit: ModelLimit, event: int) -> Array:
        limit = dataclasses.replace(
            limit, problem=self._pooled(limit.problem), events=limit.events.main()
        )
        key = jax.random.fold_in(self.key, 1)
        places, spent = extreme_places(limit, self.method, np.asarray(event, np.int32), key)  # pyright: ignore
        self.costs.append(spent)
        return np.asarray(places) if is_eager() else places  # pyright: ignore[reportReturnType]

    def spread(
        self, limit: ModelLimit, event: int, num_outer: int, places: Any, ends: Any
    ) -> Spread:
        problem = self.method.ready(limit.problem, pools=False)
        main = dataclasses.replace(limit, problem=problem, events=limit.events.main())
        limit = main if is_eager() else main.frozen()  # pyright: ignore[reportAssignmentType]
        key, index = jax.random.fold_in(self.key, 2), np.asarray(event, np.int32)
        rows, safe, failing = outer_rows(limit, places, num_outer, key), None, None
        if len(rows.points.lower):
            lighter = self.method.lighter()
            safe, failing = self.both_ways(
                limit, lambda own: conditional(own, lighter, index, rows.points, key, self.progress)
            )
            if is_eager() and not self.skips and _has_crashed(safe.tally):
                row = int(np.isnan(np.asarray(safe.tally.culprit)).any(1).argmin())
                raise_on_crash(held_at(limit, row_of(rows.points, row)), safe.tally)
        return make_spread(limit, rows, safe, failing or safe, places, ends)


def solve(
    job: MethodRun, limit: ModelLimit, is_bounded: bool, num_outer: int
) -> tuple[list[SolvedEvent], list[Any]]:
    """For every event its estimate, and for each main one its spread."""
    events, main = limit.events, range(limit.events.num_main)
    if not is_bounded:
        found = job.every_event(limit)
        if not num_outer:
            return found, [None] * len(main)
        spreads = [job.spread(limit, k, num_outer, None, None) for k in main]
        if isinstance(job.method, FORM):
            return found, spreads
        pooled = [(own.estimate.probability, own.estimate.error) for own in found]
        return found, list(map(centred, spreads, pooled))
    limit = dataclasses.replace(limit, frees=any(b.is_free for b in limit.problem.inputs.blocks))
    places = [job.places(limit, k) for k in main]
    shown = job.reported(limit)
    found = [job.at_place(shown, k, places[min(k, main[-1])][1]) for k in range(len(events.events))]
    if not num_outer:
        return found, [None] * len(main)
    spreads = []
    for k in main:
        ends = None
        if not beliefs_of(limit):
            best = job.at_place(shown, k, places[k][0])
            least = best.estimate.probability if best.safe is None else best.safe
            worst = found[k].estimate
            ends = least, worst.probability, worst.high, worst.error
        spreads.append(job.spread(limit, k, num_outer, places[k], ends))
    return found, spreads
