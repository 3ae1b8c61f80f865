"""The probability of failure: choosing a method, running it, and putting the answer together."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiling import brief_jit
from .._errors import EvaluationError, UQError, check_choice, check_count, warn
from .._host import host_errors
from .._results import Cost, Outputs, Status
from .._tracing import check_key, is_eager
from ..engine import ON_FAILURE, Problem, make_problem
from ..inputs import Inputs
from ._estimate import Estimate, Method, Tally, index_of, row_of
from ._importance import ImportanceSampling
from ._learning import ActiveLearning, varying_inputs
from ._limit import ModelLimit
from ._located import locate
from ._outer import beliefs_of, conditional, extreme_places, held_at, outer_rows
from ._result import Reliability, Shown
from ._spread import Spread, make_spread
from ._subset import SubsetSimulation
from ._systems import Events, System

_NUM_OUTER = 256
_MOST_LEARNED = 12
_MOST_WEIGHTED = 250


def _chosen(problem: Problem) -> Method | ActiveLearning:
    if problem.model.is_costly and is_eager() and varying_inputs(problem)[1] <= _MOST_LEARNED:
        return ActiveLearning()
    is_wide = problem.inputs.num_coordinates > _MOST_WEIGHTED
    return SubsetSimulation() if is_wide else ImportanceSampling()


def _raise_on_crash(limit: ModelLimit, tally: Tally) -> None:
    """For a tally of any shape."""
    evaluations, crashes, culprits = (np.asarray(x) for x in tally)
    culprits = culprits.reshape(-1, culprits.shape[-1])
    for culprit in culprits[~np.isnan(culprits).any(1)][:1]:
        problem = limit.problem
        raise EvaluationError(
            f"The model gave NaN or infinity at {crashes.sum(dtype=int):,} of "
            f"{evaluations.sum(dtype=int):,} points. One of them: "
            f"{problem.describe(limit.point(jnp.asarray(culprit)))}.{problem.model.explain_failure()} "
            'For bounds that count them as safe and as failed, pass on_failure="skip".'
        )


def _has_crashed(tally: Tally) -> bool:
    return not is_eager() or not np.isnan(np.asarray(tally.culprit)).all()


@brief_jit
def _with_crashes(safe: Estimate, failing: Estimate | None) -> Estimate:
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


class _Found(NamedTuple):
    """For one event. `safe` is the probability with crashes as safe, if they are skipped."""

    limit: ModelLimit
    estimate: Estimate
    safe: Array | None
    draws: tuple[Any, Any] = (None, None)


@dataclasses.dataclass
class _Job:
    """Runs a method, with the rule for crashes, and keeps count of the evaluations."""

    method: Method
    key: Array
    skips: bool
    progress: bool | None
    costs: list[Any] = dataclasses.field(default_factory=list)

    def both_ways(self, limit: ModelLimit, solve: Callable[[Any], Any]) -> tuple[Any, Any]:
        """With crashes as safe, and as failures if that is wanted and needs a run of its own."""
        safe, failing = solve(limit), None
        is_free = getattr(safe, "with_crashes", None) is not None
        if self.skips and _has_crashed(safe.tally) and not is_free:
            failing = solve(limit.with_crashes_failing())
        self.costs += [own.tally for own in (safe, failing) if own is not None]
        return safe, failing

    def _found(self, limit: ModelLimit, safe: Estimate, failing: Estimate | None) -> _Found:
        if not self.skips:
            if is_eager():
                _raise_on_crash(limit, safe.tally)
            return _Found(limit, safe, None)
        has_both = failing is not None or safe.with_crashes is not None
        return _Found(limit, _with_crashes(safe, failing) if has_both else safe, safe.probability)

    def every_event(self, limit: ModelLimit) -> list[_Found]:
        limit = dataclasses.replace(limit, problem=self.method.ready(limit.problem))
        both = self.both_ways(
            limit, lambda own: self.method.estimates(own, self.key, self.progress)
        )
        if is_eager() and not self.skips:
            _raise_on_crash(limit, both[0].tally)
        return [self._found(limit, *row_of(both, k)) for k in range(len(limit.events.events))]

    def at_place(self, limit: ModelLimit, event: int, place: Array) -> _Found:
        limit = dataclasses.replace(limit, problem=self.method.ready(limit.problem), place=place)
        index = np.asarray(event, np.int32)
        return self._found(
            limit,
            *self.both_ways(
                limit, lambda own: self.method.estimate(own, index, self.key, self.progress)
            ),
        )

    def places(self, limit: ModelLimit, event: int) -> Array:
        limit = dataclasses.replace(
            limit, problem=self.method.ready(limit.problem), events=limit.events.main()
        )
        key = jax.random.fold_in(self.key, 1)
        places, spent = extreme_places(limit, self.method, np.asarray(event, np.int32), key)  # pyright: ignore
        self.costs.append(spent)
        return np.asarray(places) if is_eager() else places  # pyright: ignore[reportReturnType]

    def spread(
        self, limit: ModelLimit, event: int, num_outer: int, places: Any, ends: Any
    ) -> Spread:
        main = dataclasses.replace(limit, events=limit.events.main())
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
                _raise_on_crash(held_at(limit, row_of(rows.points, row)), safe.tally)
        return make_spread(limit, rows, safe, failing or safe, places, ends)


def _in_words(events: Events, event: int) -> str:
    own, shape = events.events[event], events.shape_of(event)
    if isinstance(own, System):
        return own.in_words() if len(events.events) <= 7 else f"the {own.kind} system fails"
    if not shape:
        return f"{own} <= 0"
    return (
        f"{own} <= 0 at {'all' if events.needs_all else 'any'} of its {math.prod(shape)} elements"
    )


@brief_jit
def _described(limit: ModelLimit, estimate: Estimate, has_design: bool) -> tuple[Any, Shown]:
    z, betas = estimate.design if has_design and estimate.design else (None, None)
    values = jax.vmap(limit.values, 1)(estimate.shown[0])
    random = {name for part in limit.problem.inputs.parts if part.blocks for name in part.names}
    scalars = {name: x for name, x in values.items() if x.ndim == 1 and name in random}
    return locate(limit, estimate.importance, z, betas), jax.lax.stop_gradient(
        Shown(scalars, estimate.shown[1])
    )


def _result(found: _Found, words: str, cost: Cost, crashed: Any, **fields: Any) -> Reliability:
    estimate, xp = found.estimate, np if is_eager() else jnp
    location, shown = _described(
        found.limit, estimate._replace(convergence=None), fields.pop("has_design")
    )
    probability, beta, errors = (
        estimate.probability,
        estimate.beta,
        (estimate.error, estimate.low, estimate.high),
    )
    if found.safe is None and not is_eager():
        void = jnp.where(crashed, jnp.nan, 1)
        probability, beta, errors = jax.tree.map(lambda x: x * void, (probability, beta, errors))
    has_passage = fields.pop("has_passage") and estimate.passage[0].size
    has_curvatures = fields["method"] == "SORM" and location.points is not None
    return Reliability(
        status=estimate.status
        | xp.where(crashed, np.int32(Status.FAILED_EVALUATIONS), np.int32(0)),
        cost=cost,
        location=location,
        probability=probability,
        beta=beta,
        errors=errors,
        event=words,
        passage=estimate.passage if has_passage else None,
        convergence=estimate.convergence,
        samples=shown,
        curvatures=estimate.curvatures if has_curvatures else None,
        crash_bounds=None if found.safe is None else (found.safe, probability),
        surrogate_draws=found.draws[0],
        draws=found.draws[1],
        **fields,
    )


def _solve(
    job: _Job, limit: ModelLimit, is_bounded: bool, num_outer: int
) -> tuple[list[_Found], list[Any]]:
    """For every event its estimate, and for each main one its spread."""
    events, main = limit.events, range(limit.events.num_main)
    if not is_bounded:
        found = job.every_event(limit)
        return found, [
            job.spread(limit, k, num_outer, None, None) if num_outer else None for k in main
        ]
    limit = dataclasses.replace(limit, frees=any(b.is_free for b in limit.problem.inputs.blocks))
    places = [job.places(limit, k) for k in main]
    found = [job.at_place(limit, k, places[min(k, main[-1])][1]) for k in range(len(events.events))]
    if not num_outer:
        return found, [None] * len(main)
    spreads = []
    for k in main:
        ends = None
        if not beliefs_of(limit):
            best = job.at_place(limit, k, places[k][0])
            least = best.estimate.probability if best.safe is None else best.safe
            ends = least, found[k].estimate.probability, found[k].estimate.high
        spreads.append(job.spread(limit, k, num_outer, places[k], ends))
    return found, spreads


def _check_inputs(problem: Problem, intervals: str | None) -> bool:
    """Whether there are intervals to search."""
    blocks = problem.inputs.blocks
    bare = ", ".join(dict.fromkeys(block.input for block in blocks if block.is_interval))
    if bare and intervals is None:
        raise UQError(
            f'Only bounds are known for {bare}. Pass intervals="bounds" for the least and the '
            'greatest probability, or intervals="uniform" to treat each as a uniform belief.'
        )
    is_bounded = bool(bare) and intervals == "bounds"
    if all(block.is_interval and is_bounded for block in blocks):
        raise UQError(
            "No input has a distribution, so there is no probability. For a range, use pbox."
        )
    return is_bounded


def _num_outer(problem: Problem, given: Any, is_bounded: bool) -> int:
    kinds = {block.kind for block in problem.inputs.blocks}
    if given is not None:
        given = given and check_count("num_outer", given, 2**16, least=8)
    elif is_eager() and not problem.model.is_costly:
        given = _NUM_OUTER
    has_beliefs = any(b.kind == "epistemic" and not b.is_interval for b in problem.inputs.blocks)
    if given is None and is_bounded and not has_beliefs:
        given = _NUM_OUTER
    return (given or 0) * (len(kinds) == 2)


def reliability(
    g: Callable[..., Any] | Any,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array | None = None,
    method: Method | ActiveLearning | None = None,
    system: System | Literal["series", "parallel"] | None = None,
    intervals: Literal["bounds", "uniform"] | None = None,
    num_outer: int | None = None,
    on_failure: Literal["raise", "skip"] = "raise",
    progress: bool | None = None,
) -> Any:
    """The probability that `g` is at or below zero. For an array, that any element is.

    Args:
        g: a model of the margin, such as strength minus stress.
        key: a JAX key. FORM and SORM need none.
        method: `MonteCarlo()`, `FORM()`, `SORM()`, `ImportanceSampling()`, `SubsetSimulation()` or
            `ActiveLearning()`. By default it is active learning for a costly model of up to 12
            inputs, subset simulation past 250 random elements, and otherwise importance sampling.
        system: how the outputs make up one failure: "series", "parallel", or a nesting such as
            `series("a", parallel("b", "c"))`.
        intervals: "bounds" searches each `Interval` for the worst and the best case, and "uniform"
            treats it as a uniform belief. Otherwise one is refused.
        num_outer: the draws of what is not known, for `spread`; 0 for none. It is 256 by default,
            but 0 inside a JAX transformation and for a costly model without active learning.
        on_failure: "skip" goes on where the model gives NaN or infinity, counts those runs both
            as safe and as failed, and warns.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `Reliability`. For a dict of outputs with no `system`, one per output, as `result[name]`.
    """
    check_choice("on_failure", on_failure, ON_FAILURE)
    if intervals is not None:
        check_choice("intervals", intervals, ["bounds", "uniform"])
    if not isinstance(method, Method | ActiveLearning | None):
        raise UQError(f"method must be such as FORM() or ImportanceSampling(), not {method!r}.")
    key = jax.random.key(0) if key is None and method is not None and not method.needs_key else key
    check_key(key)
    assert key is not None
    problem = make_problem(g, inputs, intervals="bounds")
    is_bounded, skips = _check_inputs(problem, intervals), on_failure == "skip"
    _num_outer(problem, num_outer, is_bounded)
    events = Events.of(problem.layout, system)
    limit, solver = ModelLimit(problem, events, np.asarray(False)), method or _chosen(problem)
    named = {"method": solver.name, "is_chosen": method is None}
    with host_errors():
        lesson = None
        if isinstance(solver, ActiveLearning):
            lesson = solver.learn(limit, key, skips, progress)
            if not skips:
                _raise_on_crash(limit, lesson.runs.tally())
            limit, solver = lesson.standing_in(limit), ImportanceSampling(2**16)
        job = _Job(solver, key, skips, progress)
        found, spreads = _solve(
            job, limit, is_bounded, _num_outer(limit.problem, num_outer, is_bounded)
        )
        if lesson is not None:
            job.costs = [lesson.runs.tally()]
            for k, own in enumerate(found):
                estimate, draws = lesson.widen(own.limit, k, own.estimate, key)
                found[k] = own._replace(estimate=estimate, draws=draws)
    result = _assembled(events, problem.layout.names, found, spreads, job.costs, named)
    for text in result.warnings if is_eager() else ():
        warn(text)
    return result


def _assembled(
    events: Events,
    names: Any,
    found: list[_Found],
    spreads: list[Any],
    tallies: list[Tally],
    named: Any,
) -> Any:
    xp: Any = np if is_eager() else jnp
    counts = (xp.concatenate([xp.asarray(own[k]).ravel() for own in tallies]) for k in range(2))
    cost = Cost(*counts)
    crashed = xp.stack([(~xp.isnan(xp.asarray(own.culprit))).any() for own in tallies]).any()

    def build(k: int, **fields: Any) -> Reliability:
        shape = events.shape_of(k)
        options = {"has_design": shape is not None, "has_passage": shape != ()}
        return _result(found[k], _in_words(events, k), cost, crashed, **named, **options, **fields)

    if events.has_system:
        members = tuple(build(k) for k in range(1, len(found)))
        return build(0, outer=spreads[0], names=events.events[1:], members=members)
    results = tuple(build(k, outer=spread) for k, spread in enumerate(spreads))
    if names is None:
        return results[0]
    status = functools.reduce(xp.bitwise_or, (own.status for own in results))
    return Outputs(status, cost, names, results)
