"""Design under uncertainty: one optimum, or a Pareto front, checked on fresh samples."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from ..distributions import as_number
from ..engine import MAX_SAMPLES, make_problem
from ..errors import UQError, check_choice, check_count, collecting_warnings
from ..inference import check_options, issue_warnings, quietly
from ..inputs import Inputs
from ..propagation import FEW_HITS
from ..results import Status, analysis
from ..runtime import Progress, check_key, is_eager
from ._descent import NEAR, Descent
from ._gauge import Gauge, GaugeSettings
from ._optimum import CheckedStatistic, Optimum, ParetoFront
from ._search import DesignSearch, sum_of
from ._space import Space
from ._statistics import Constraint, Statistic, number
from ._views import View, cost_of

MAX_POINTS = 1000
_TIE_BREAK = 1e-4
"""The weight of the other objectives, which keeps a point from being only weakly efficient."""
_DOUBTS = {
    Status.NOT_CONVERGED: "a search inside an analysis did not converge",
    Status.SEVERAL_DESIGN_POINTS: "a limit state has several design points",
    Status.HEAVY_TAIL: "an output has a heavy tail",
}
DesignInputs = Inputs | Mapping[str, Any] | Callable[..., Any]


def _listed(given: Any, kind: type, what: str, example: str) -> list[Any]:
    each = list(given) if isinstance(given, list | tuple) else [given]
    for own in each:
        if not isinstance(own, kind):
            raise UQError(f"{what} must be such as {example}, but got {own!r}.")
    return each


class DesignTask:
    """The checked arguments of `optimize` and `pareto`."""

    def __init__(
        self,
        model: Any,
        inputs: Any,
        objectives: Any,
        *,
        key: Array,
        design: Any,
        constraints: Any = (),
        start: Any = None,
        num_starts: int = 4,
        num_samples: int | None = None,
        level: float | None = None,
        num_outer: int | None = None,
        search: Any = True,
        true_model: Any = None,
        true_inputs: Any = None,
        num_checks: int | None = None,
        step: float | None = None,
        max_steps: int = 200,
        progress: bool | None = None,
    ) -> None:
        if not is_eager():
            raise UQError(
                "The search runs on the host. Call it outside jit, or write an Optax loop."
            )
        check_key(key)
        objectives = _listed(objectives, Statistic, "An objective", 'mean_of("cost")')
        example = 'probability_of("margin", below=0) <= 1e-3'
        constraints = _listed(constraints, Constraint, "A constraint", example)
        if level is not None and not 0 < number(level, "level") <= 1:
            raise UQError(f"level must be such as 0.95, or 1 for the envelope, but got {level!r}.")
        if step is not None and not 0 < number(step, "step") <= 0.25:
            raise UQError(f"step is a share of each variable's range, such as 0.01, not {step!r}.")
        counts = {"num_samples": num_samples, "num_outer": num_outer, "num_checks": num_checks}
        num_samples, num_outer, num_checks = (
            x if x is None else check_count(name, x, MAX_SAMPLES) for name, x in counts.items()
        )
        self.num_starts = check_count("num_starts", num_starts, 1000)
        self.max_steps, self.progress = check_count("max_steps", max_steps, 10**5), progress
        space, settings = Space.of(design), GaugeSettings(num_samples, num_outer, level, search)
        starts = [] if start is None else start if isinstance(start, list | tuple) else [start]
        self.given = [space.place(own) for own in starts]
        statistics = (*objectives, *(own.statistic for own in constraints))
        terms = [term for own in statistics for _, term in own._terms]
        gauge = Gauge.of(model, inputs, space, settings, terms)
        self.search = DesignSearch(gauge, objectives, constraints, key, step)
        self.fresh_key = jax.random.fold_in(key, 1)
        self.is_true = true_model is None and true_inputs is None
        if not self.is_true or num_checks is not None:
            true = (x if y is None else y for x, y in ((model, true_model), (inputs, true_inputs)))
            model, inputs = true
            gauge = Gauge.of(model, inputs, space, settings._replace(num_samples=num_checks), terms)
        self._prepare_check(gauge, objectives, constraints)

    def _prepare_check(self, gauge: Gauge, objectives: list[Any], constraints: list[Any]) -> None:
        """Where it can, the check runs the kernel of the search, with another key."""
        own = self.search
        if gauge.settings == own.gauge.settings and self.is_true:
            self.checker, self.check_sums = own.gauge, own.reports
        else:
            resolved = (c if gauge.model.is_costly else own.resolved(gauge, c) for c in constraints)
            self.check_sums = [sum_of(gauge, x, 1) for x in objectives]
            self.check_sums += [sum_of(gauge, c.statistic, c.sign) for c in resolved]
            readings = dict.fromkeys(r for each in self.check_sums for _, r in each.parts)
            self.checker = dataclasses.replace(gauge, reported=tuple(readings))
        sampled = self.checker.by_sampling()
        self.swaps = dict(zip(self.checker.reported, sampled.reported, strict=True))
        self.checker = self.checker if sampled.reported == self.checker.reported else sampled

    @property
    def basis(self) -> str:
        gauge, words = self.search.gauge, []
        if gauge.has_beliefs:
            level = gauge.settings.level
            held = f"at the worse end of their central {100 * (level or 0):g}%"
            words.append(f"Beliefs are {held if level else 'averaged over'}.")
        if any(b.is_interval for b in gauge.placing.at(gauge.space.design(0.5)).blocks):
            words.append("Intervals are at their worst.")
        model = "the same model" if self.is_true else "the true model"
        return " ".join([*words, f"The check used fresh samples of {model}."])

    def _check(self, place: np.ndarray) -> tuple[Any, list[str]]:
        """The analyses on fresh samples, and the warnings of the model about this design."""
        search, gauge = self.search, self.search.gauge
        with collecting_warnings() as notes:
            inputs = gauge.placing.at(gauge.space.design(place))
            make_problem(View(gauge.model), inputs, intervals="bounds")
        if self.checker is gauge:
            rows, _, results = search.run(place, self.fresh_key)
            if np.isfinite(rows).all():
                return results, notes
        with quietly():
            results = self.checker.results(place, self.fresh_key, self.progress)
        search.spend(results)
        return results, notes

    def _read(self, gauge: Gauge, results: Any, sums: list[Any], swaps: Any) -> list[Any]:
        """Each sum and its error. The errors of terms add, which errs wide."""
        found = []
        with quietly():
            for parts, constant in sums:
                value, error = np.float64(constant), np.float64(0)
                for weight, reading in parts:
                    own = (
                        gauge.read(results, swaps.get(reading, reading), x) for x in ("", "_error")
                    )
                    estimate, doubt = (np.asarray(x, float) for x in own)
                    value = value + weight * estimate
                    error = error + abs(weight) * np.where(np.isnan(doubt), 0, doubt)
                found.append((value, error))
        return found

    def _thin_tails(self, searched: list[Any]) -> list[str]:
        """Of statistics that rest on too few samples, in the search or in the check."""
        search, notes = self.search, []
        limits = [None] * len(search.objectives) + [
            x._chance and x.limit for x in search.constraints
        ]
        runs = (
            (search.gauge, search.reports, "num_samples"),
            (self.checker, self.check_sums, "num_checks"),
        )
        for gauge, sums, option in runs[: 1 + (self.checker is not search.gauge)]:
            for own, limit, (value, _) in zip(sums, limits, searched, strict=True):
                for weight, (term, *_) in own.parts if gauge.has_variability else ():
                    share = 0.5 if term.kind in ("mean", "sd") or term.method else term.argument
                    if term.kind == "probability" and not term.method:
                        is_alone = len(own.parts) == 1 and weight
                        share = limit or ((value - own.constant) / weight if is_alone else 0.5)
                    if min(share, 1 - share) * (gauge.settings.num_samples or 0) < FEW_HITS:
                        notes.append(
                            f"Fewer than {FEW_HITS} samples resolve {term}. Raise {option}"
                            + ", or give it a method" * (term.kind == "probability")
                            + "."
                        )
        return notes

    def conclude(self, descents: list[Descent]) -> Optimum:
        search, best, space = self.search, descents[0], self.search.gauge.space
        seen = search.run(best.place, search.key)[2]
        fresh, notes = self._check(best.place)
        before = self._read(search.gauge, seen, search.reports, {})
        after = self._read(self.checker, fresh, self.check_sums, self.swaps)
        count = len(search.objectives)
        distances = search.program(np.zeros(count)).distances(best.place)
        edges = [0] * count + np.split(distances > -2 * NEAR, np.cumsum(search.sizes[count:]))
        stated = [(repr(x), None, 0) for x in search.objectives]
        stated += [(repr(x), x.limit, x.sign) for x in search.constraints]
        checked = [
            CheckedStatistic(
                name,
                new[0],
                new[1],
                old[0],
                old[1],
                limit,
                sign,
                np.resize(edge, np.shape(new[0])) > 0,
            )
            for (name, limit, sign), new, old, edge in zip(
                stated, after, before, edges, strict=False
            )
        ]
        inner = [int(x.status) for own in (seen, fresh) for x in (own[0], *own[1]) if x is not None]
        notes += [
            f"At this design {text}. Run the analysis there by itself to see more."
            for flag, text in _DOUBTS.items()
            if any(status & flag for status in inner)
        ]
        notes += self._thin_tails(before)
        flags = {
            Status.FAILED_EVALUATIONS: search.num_failed > 0,
            Status.TARGET_NOT_REACHED: best.violation > NEAR,
            Status.NOT_CONVERGED: not best.is_settled and best.violation <= NEAR,
            Status.POOR_APPROXIMATION: best.violation <= NEAR
            and not all(x.agrees if x.limit is None else x.is_met for x in checked),
        }
        on_bound = space.named(np.minimum(best.place, 1 - best.place) < 1e-6)
        return Optimum(
            status=np.asarray(sum(flag for flag, is_set in flags.items() if is_set), np.int32),  # pyright: ignore[reportArgumentType]
            cost=cost_of(search.num_evaluations, search.num_failed),
            design=space.design(best.place),
            objectives=tuple(checked[:count]),
            constraints=tuple(checked[count:]),
            at_bounds=tuple(name for name, own in on_bound.items() if np.any(own)),
            starts=tuple(space.design(own.place) for own in descents),
            start_objectives=np.array([np.nan if x.rank[0] else x.objective for x in descents]),
            histories=tuple(own.history for own in descents),
            num_designs=search.num_designs,
            basis=self.basis,
            _notes=(*search.notes, *notes),
        )

    @functools.cached_property
    def pool(self) -> list[np.ndarray]:
        return self.search.candidates(self.num_starts, self.given)

    def solve(
        self, weights: Any, limits: Any = None, near: Any = None, bar: Progress | None = None
    ) -> list[Descent]:
        """With `near`, the places of neighbours on a front, fewer other starts are taken."""
        search, program = self.search, self.search.program(weights, limits)
        if near is None:
            starts = self.given + search.starts(
                program, self.pool, self.num_starts - len(self.given)
            )
        else:
            starts = search.starts(program, self.pool + near, -(-self.num_starts // 2))
        found = search.descents(program, starts, self.max_steps, bar)
        if near is None:
            found[0] = search.confirmed(program, found[0], self.max_steps)
        return found


@analysis
def optimize(
    model: Callable[..., Any] | Any,
    inputs: DesignInputs,
    *,
    key: Array,
    design: Mapping[str, Any],
    objective: Statistic,
    constraints: Sequence[Constraint] | Constraint = (),
    start: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    num_starts: int = 4,
    num_samples: int | None = None,
    level: float | None = None,
    num_outer: int | None = None,
    search: bool | Literal["derivative_free"] = True,
    true_model: Any = None,
    true_inputs: DesignInputs | None = None,
    num_checks: int | None = None,
    step: float | None = None,
    max_steps: int = 200,
    progress: bool | None = None,
) -> Optimum:
    """The design with the least `objective` that meets the `constraints`, under uncertainty.

    The search sees one set of samples. Its answer is then checked on fresh ones.

    Args:
        inputs: as for any analysis; or a function of design variables that returns them.
        design: (low, high) by name, for numbers or arrays. For a name that is an uncertain input,
            these bound its mean, and its scatter about that stays.
        objective: such as `mean_of("cost") + 2 * sd_of("cost")`. Negate it to maximize.
        constraints: such as `probability_of("margin", below=0) <= 1e-4`.
        start: a design, or several, to start from.
        num_starts: in all. Those not given are chosen from four times as many spread designs.
        num_samples: of the variability at each design: 2**16, or 2**12 with an outer loop.
        level: take each statistic at the worse end of this share of the beliefs, or with 1 at the
            worst of `num_outer` draws. By default beliefs are averaged over; but intervals are
            always taken at their worst, and beliefs beside them at 0.95.
        num_outer, search: as for `pbox`. The first is 256, or 64 with intervals alone.
        true_model, true_inputs: for the check, if `model` is a surrogate.
        num_checks: the samples of the check.
        step: take differences of this share of each range. By default that is done, with 0.01,
            only if the model has no gradient.
        max_steps: from each start.
        progress: show a bar. By default one appears in a terminal after two seconds.
    """
    options = {
        name: x for name, x in locals().items() if name not in ("model", "inputs", "objective")
    }
    if isinstance(objective, list | tuple):
        raise UQError("optimize takes one objective. Add them with weights, or use pareto.")
    task = DesignTask(model, inputs, objective, **options)
    with Progress("optimize", max(task.num_starts, len(task.given)), progress, "starts") as bar:
        result = task.conclude(task.solve(np.ones(1), bar=bar))
    return issue_warnings(result)


def _lattice(size: int, count: int) -> np.ndarray:
    """The finest even grid of at most `count` rows of `size` shares that add up to 1."""
    rows = np.eye(size)
    for parts in itertools.count(2):
        picks = list(itertools.combinations_with_replacement(range(size), parts))
        if len(picks) > count:
            break
        rows = np.array([np.bincount(own, minlength=size) for own in picks]) / parts
    return rows


def _checked_weights(weights: Any, count: int) -> np.ndarray:
    rows = as_number(weights, "weights")
    rows = np.stack([rows, 1 - rows], 1) if rows.ndim == 1 and count == 2 else rows
    is_sound = rows.shape[1:] == (count,) and 0 < len(rows) <= MAX_POINTS
    if not (is_sound and np.all(np.isfinite(rows) & (rows >= 0)) and np.all(rows.sum(1) > 0)):
        raise UQError(
            f"weights needs 1 to {MAX_POINTS:,} rows of {count} numbers, none negative and not all "
            "zero. For two objectives, a list of the first one's weights from 0 to 1 will do."
        )
    return rows


@analysis
def pareto(
    model: Callable[..., Any] | Any,
    inputs: DesignInputs,
    *,
    key: Array,
    design: Mapping[str, Any],
    objectives: Sequence[Statistic],
    method: Literal["epsilon", "weights"] | None = None,
    num_points: int = 11,
    weights: Any = None,
    **options: Any,
) -> ParetoFront:
    """The designs at which no objective can fall unless another rises.

    Args:
        objectives: two or more, all to be minimized.
        method: "epsilon" (the default) minimizes the first with limits on the others. "weights"
            minimizes weighted sums, and so misses any part of the front that is not convex.
        num_points: at most. They are spread between the best designs for each objective alone.
        weights: your own, shaped (point, objective), for the objectives as they are written.
        **options: go to `optimize`, such as `constraints` and `num_samples`. The other arguments
            are also as there.
    """
    check_options(options, optimize, but=["objective"])
    method = method or ("epsilon" if weights is None else "weights")
    check_choice("method", method, ["epsilon", "weights"])
    if not isinstance(objectives, list | tuple) or not 2 <= len(objectives) <= 8:
        raise UQError("pareto needs a list of 2 to 8 objectives. For one, use optimize.")
    if weights is not None and method != "weights":
        raise UQError('weights are for method="weights". Leave one of them out.')
    count = len(objectives)
    num_points = check_count("num_points", num_points, MAX_POINTS, least=count)
    rows = _lattice(count, num_points) if weights is None else _checked_weights(weights, count)
    task = DesignTask(model, inputs, objectives, key=key, design=design, **options)
    points, settings = [], []
    with Progress("pareto", count + len(rows), task.progress, "points") as bar:
        places = []
        for alone in np.eye(count):
            places.append(task.solve(alone)[0].place)
            bar.update(len(places))
        anchors = np.array([task.search.values(place)[:count] for place in places])
        spans = np.where(np.ptp(anchors, axis=0) > 0, np.ptp(anchors, axis=0), 1)
        for row in rows:
            if method == "weights":
                settings.append(row if weights is not None else row / spans / (row / spans).sum())
                found = task.solve(settings[-1], None, places)
            else:
                settings.append(row @ anchors[:, 1:])
                first = np.append(1, np.full(count - 1, _TIE_BREAK)) / spans
                found = task.solve(first, np.append(np.inf, settings[-1]), places)
            places.append(found[0].place)
            points.append(task.conclude(found))
            bar.update(len(places))
    status = functools.reduce(operator.or_, (point.status for point in points))
    front = ParetoFront(status, points[-1].cost, tuple(points), method, np.array(settings))
    return issue_warnings(front)
