"""The results of `optimize` and `pareto`."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from ..results import Result, Status, Summary, Table, attributes, format_number, jsonable
from ..sensitivity import flat_columns

SIGNIFICANT = 3.5
"""Standard errors past which a check contradicts the search."""
_NOTABLE = 0.02
_MAX_ROWS = 30


class CheckedStatistic(eqx.Module):
    """A statistic at the chosen design."""

    name: str = eqx.field(static=True)
    """The statistic or the constraint, in words."""
    value: Any
    """Its value on the fresh samples of the check."""
    error: Any
    """The standard error of `value`."""
    searched: Any
    """Its value on the samples that the search saw."""
    searched_error: Any
    """The standard error of `searched`; 0 where FORM gave it."""
    limit: float | None = eqx.field(static=True)
    """The limit of a constraint; None for an objective."""
    sign: int = eqx.field(static=True)
    """1 for "at most", -1 for "at least", and 0 for an objective."""
    is_active: Any
    """Whether the constraint holds the design back."""

    @property
    def _allowed_difference(self) -> Any:
        rounding = 1e-5 * np.abs(self.value)
        return SIGNIFICANT * np.hypot(self.error, self.searched_error) + rounding

    @property
    def is_met(self) -> bool:
        """False if the check passes the limit by more than both samples' noise explains."""
        if self.limit is None:
            return True
        return bool(np.all(self.sign * (self.value - self.limit) <= self._allowed_difference))

    @property
    def agrees(self) -> bool:
        """Whether `value` and `searched` differ by no more than their noise, or than 2%."""
        difference = np.abs(self.value - self.searched)
        return bool(
            np.all(
                difference <= np.maximum(self._allowed_difference, _NOTABLE * np.abs(self.value))
            )
        )

    @property
    def _worst(self) -> tuple[float, float, float]:
        """The searched value, the checked one and its error, at the element nearest the limit."""
        k = np.argmax(self.sign * np.ravel(self.value))
        searched, value, error = (
            float(np.ravel(x)[k]) for x in (self.searched, self.value, self.error)
        )
        return searched, value, error

    @property
    def verdict(self) -> str:
        """ "minimized" for an objective; "active", "slack" or "VIOLATED" for a constraint."""
        if self.limit is None:
            return "minimized"
        return "VIOLATED" if not self.is_met else "active" if np.any(self.is_active) else "slack"

    def to_dict(self) -> dict[str, Any]:
        names = ("name", "value", "error", "searched", "searched_error")
        if self.limit is not None:
            names += ("limit", "is_active", "is_met")
        return jsonable({name: getattr(self, name) for name in names})


class Optimum(Result):
    """The best design that was found, and its check on fresh samples."""

    design: dict[str, Any]
    """The value of each design variable."""
    objectives: tuple[CheckedStatistic, ...]
    """The check of each objective."""
    constraints: tuple[CheckedStatistic, ...]
    """The check of each constraint."""
    at_bounds: tuple[str, ...] = eqx.field(static=True)
    """The variables with an element on one of its bounds."""
    starts: tuple[dict[str, Any], ...]
    """The design that each start led to, the best first."""
    start_objectives: Any
    """The objective at each of those; NaN where it was not feasible."""
    histories: tuple[Any, ...]
    """For each start, the objective and the distance from feasibility at each step."""
    num_designs: int = eqx.field(static=True)
    """The designs that were evaluated, each with `num_samples`."""
    basis: str = eqx.field(static=True)
    """How lack of knowledge was treated, and what the check ran on."""
    _notes: tuple[str, ...] = eqx.field(static=True)

    @property
    def objective(self) -> Any:
        """The objective on the fresh samples, so that the search has not flattered it."""
        return self.objectives[0].value

    @property
    def objective_error(self) -> Any:
        """The standard error of `objective`."""
        return self.objectives[0].error

    @property
    def is_feasible(self) -> bool:
        """Whether the search met the constraints, and the check does not contradict that."""
        is_reached = not self._has(Status.TARGET_NOT_REACHED)
        return is_reached and all(constraint.is_met for constraint in self.constraints)

    def _run_warnings(self) -> Iterator[str]:
        if self._has(Status.FAILED_EVALUATIONS):
            yield (
                "The model gave NaN or infinity at some designs, which the search avoided. If "
                "better ones lie among those, mend the model; otherwise narrow the bounds."
            )

    def _own_warnings(self) -> Iterator[str]:
        yield from self._notes
        if self._has(Status.NOT_CONVERGED):
            yield "The search was still moving when it stopped. Raise max_steps or num_samples."
        if self._has(Status.TARGET_NOT_REACHED):
            yield (
                "No design was found that meets the constraints, and this one comes nearest. Widen "
                "the bounds, relax a constraint, or raise num_starts."
            )
            return
        remedy = "Leave out FORM, improve the surrogate there, or raise num_samples."
        for statistic in self.constraints:
            if not statistic.is_met:
                _, value, error = statistic._worst
                checked = f"{value:.4g} ± {error:.2g}"
                yield f"The check violates {statistic.name}: it gives {checked}. {remedy}"
        for statistic in self.objectives:
            if not statistic.agrees:
                searched, value, _ = statistic._worst
                yield (
                    f"The search saw {searched:.4g} for {statistic.name}, but the check gives "
                    f"{value:.4g}. {remedy}"
                )

    def _design_rows(self) -> list[tuple[str, str, str]]:
        return [
            (name, format_number(value, 6), "at a bound" if name in self.at_bounds else "")
            for name, value in self.design.items()
        ]

    def _check_rows(self) -> list[tuple[str, ...]]:
        return [
            (
                statistic.name,
                *(format_number(x, n) for x, n in zip(statistic._worst, (6, 6, 2), strict=True)),
                statistic.verdict,
            )
            for statistic in (*self.objectives, *self.constraints)
        ]

    def _summary(self) -> Summary:
        lines = [Table(("design", "value", ""), self._design_rows())]
        lines += [Table(("", "search", "check", "standard error", ""), self._check_rows())]
        note = f"{self.basis} {len(self.starts)} starts took {self.num_designs:,} designs."
        return [*lines, note, *self._footer()]

    def _main_table(self) -> Table:
        parts = {"design": Table.by_column("name", {"value": self.design})}
        for part, each in attributes(self, "objectives constraints").items():
            parts[part] = Table.by_row(
                "name", {x.name: attributes(x, "value error limit") for x in each}
            )
        return Table.stacked("part", parts)

    def to_dict(self) -> dict[str, Any]:
        names = "design", "is_feasible", "at_bounds", "starts", "start_objectives", "num_designs"
        fields = jsonable({name: getattr(self, name) for name in (*names, "basis")})
        fields["objectives"] = [x.to_dict() for x in self.objectives]
        fields["constraints"] = [x.to_dict() for x in self.constraints]
        return fields | self._common()


class ParetoFront(Result):
    """Designs that trade the objectives against each other. `front[k]` is one `Optimum`."""

    points: tuple[Optimum, ...]
    """The `Optimum` at each point."""
    method: str = eqx.field(static=True)
    """"epsilon" or "weights"."""
    settings: Any
    """For each point, its weights; or its limits on the objectives after the first."""

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: int) -> Optimum:
        return self.points[index]

    @property
    def names(self) -> tuple[str, ...]:
        """The objectives, in words."""
        return tuple(objective.name for objective in self.points[0].objectives)

    def _table(self, field: str) -> np.ndarray:
        return np.array([[getattr(x, field) for x in point.objectives] for point in self.points])

    @property
    def objectives(self) -> np.ndarray:
        """The objectives on the fresh samples, shaped (point, objective)."""
        return self._table("value")

    @property
    def objective_errors(self) -> np.ndarray:
        """The standard errors of `objectives`."""
        return self._table("error")

    @property
    def designs(self) -> dict[str, np.ndarray]:
        """The design variables by name, with the points along a first axis."""
        return {n: np.array([x.design[n] for x in self.points]) for n in self.points[0].design}

    @property
    def is_efficient(self) -> np.ndarray:
        """Whether each point is feasible, and not beaten in every objective by another that is."""
        values, is_feasible = (
            self._table("searched"),
            np.array([x.is_feasible for x in self.points]),
        )
        gains = (values[:, None] - values[None]) / (1e-3 * np.ptp(values, axis=0) + 1e-300)
        is_beaten = (gains > -1e-3).all(-1) & (gains > 1).any(-1) & is_feasible[None]
        return is_feasible & ~is_beaten.any(1)

    def _run_warnings(self) -> Iterator[str]:
        return self.points[-1]._run_warnings()

    def _own_warnings(self) -> Iterator[str]:
        kinds: dict[str, list[tuple[int, str]]] = {}
        for k, point in enumerate(self.points):
            for text in point._own_warnings():
                kinds.setdefault(text[:15], []).append((k, text))
        for (k, text), *others in kinds.values():
            more = f", and {len(others)} more" if others else ""
            yield f"At point {k}{more}: {text}"

    def _rows(self) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
        """A header, and a row for each point."""
        rows = [
            (
                str(k),
                *(format_number(x) for x in (*point.design.values(), *self.objectives[k])),
                "" if is_efficient else "dominated" if point.is_feasible else "infeasible",
            )
            for k, (point, is_efficient) in enumerate(
                zip(self.points, self.is_efficient, strict=True)
            )
        ]
        return ("point", *self.points[0].design, *self.names, ""), rows

    def _summary(self) -> Summary:
        header, rows = self._rows()
        lines = [Table(header, rows[:: -(-len(rows) // _MAX_ROWS)])]
        return [*lines, self.points[0].basis, *self._footer()]

    def _main_table(self) -> Table:
        columns = flat_columns(self.designs) | dict(zip(self.names, self.objectives.T, strict=True))
        return Table.by_column("point", columns | {"is_efficient": self.is_efficient})

    def to_dict(self) -> dict[str, Any]:
        names = "method", "names", "settings", "designs", "objectives", "objective_errors"
        fields = jsonable({name: getattr(self, name) for name in (*names, "is_efficient")})
        fields["constraints"] = [[x.to_dict() for x in point.constraints] for point in self.points]
        return fields | self._common()
