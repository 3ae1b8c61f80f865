"""The [optimize] and [pareto] tables."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from ... import plot as figures
from ...design import Optimum, ParetoFront, Placing, Space, optimize, pareto
from ...results import format_number
from .._analysis import Analysis, Finding, Job
from .._schema import Count, Positive, Table, Texts, as_tables, at_key
from .._section import Section, draw_figure
from .._statistics import read_constraint, read_objective
from .._words import counted, numbers

_MAX_SPOKEN = 4


class _DesignTable(Table):
    design: dict[str, list[Any]]
    constraints: Texts = []
    start: Annotated[list[dict[str, Any]], BeforeValidator(as_tables)] = []
    num_starts: Count = 4
    num_samples: Count | None = None
    level: Annotated[float, Field(gt=0, le=1)] | None = None
    num_outer: Count | None = None
    search: bool | Literal["derivative_free"] = True
    num_checks: Count | None = None
    step: Positive | None = None
    max_steps: Count = 200


class OptimizeTable(_DesignTable):
    objective: str


class ParetoTable(_DesignTable):
    objectives: list[str]
    method: Literal["epsilon", "weights"] | None = None
    num_points: Count = 11
    weights: list[float] | list[list[float]] | None = None


def _arguments(name: str, table: Any, job: Job) -> dict[str, Any]:
    options = table.arguments()
    for word, read in (("objectives", read_objective), ("constraints", read_constraint)):
        if word in options:
            with at_key(f"{name}.{word}"):
                options[word] = [read(text) for text in options[word]]
    if "objective" in options:
        with at_key(f"{name}.objective"):
            options["objective"] = read_objective(table.objective)
    if "surrogate" in job.earlier and "calibrate" not in job.earlier:
        options["true_model"] = job.written
    return options


def _check(name: str, table: Any, job: Job) -> None:
    _arguments(name, table, job)
    space = Space.of(table.design)
    for start in table.start:
        space.place(start)
    Placing.of(job.inputs, space)


def _in_words(design: dict[str, Any]) -> str:
    words = [f"{name} = {format_number(value, 4)}" for name, value in design.items()]
    return ", ".join(words[:_MAX_SPOKEN]) + " and more" * (len(words) > _MAX_SPOKEN)


class OptimizeAnalysis(Analysis):
    name, table, order = "optimize", OptimizeTable, 4

    def check(self, table: OptimizeTable, job: Job) -> None:
        _check(self.name, table, job)

    def run(self, table: OptimizeTable, job: Job) -> Any:
        return job.call(optimize, **_arguments(self.name, table, job))

    def sentences(self, finding: Finding) -> Iterator[str]:
        best: Optimum = finding.result
        if not best.is_feasible:
            broken = "; ".join(own.name for own in best.constraints if not own.is_met)
            yield (
                f"No design was confirmed to meet the constraints. The nearest, "
                f"{_in_words(best.design)}, misses {broken or 'them narrowly'}"
            )
            return
        (value,) = numbers(float(best.objective), spread=0)
        active = "; ".join(own.name for own in best.constraints if np.any(own.is_active))
        yield (
            f"The best design found is {_in_words(best.design)}, where "
            f"{best.objectives[0].name} is {value}"
            + f". It is held back by {active}"
            * bool(active)
        )

    def sections(self, finding: Finding) -> Iterator[Section]:
        best: Optimum = finding.result
        yield Section(
            "Best design",
            "For an uncertain input, the value is its mean.",
            [draw_figure(figures.optimization, best, (7, 3.4))],
            ("Variable", "Value", ""),
            list(best._design_rows()),
            [
                f"{counted(len(best.starts), 'start')}, {best.num_designs:,} designs and "
                f"{best.num_evaluations:,} evaluations."
            ],
        )
        yield Section(
            "Check of the design",
            "An active constraint lies on its limit, so noise puts its check on either side.",
            [],
            ("", "Search", "Check", "Standard error", ""),
            best._check_rows(),
            [best.basis],
        )


class ParetoAnalysis(Analysis):
    name, table, order = "pareto", ParetoTable, 5

    def check(self, table: ParetoTable, job: Job) -> None:
        _check(self.name, table, job)

    def run(self, table: ParetoTable, job: Job) -> Any:
        return job.call(pareto, **_arguments(self.name, table, job))

    def sentences(self, finding: Finding) -> Iterator[str]:
        front: ParetoFront = finding.result
        if not (values := front.objectives[front.is_efficient]).size:
            yield "No design on the front was confirmed to meet the constraints"
            return
        first, last = values[values[:, 0].argmin()], values[values[:, 0].argmax()]
        moves = [
            f"{name} from {a:.4g} to {b:.4g}"
            for name, a, b in zip(front.names, first, last, strict=True)
        ]
        yield f"Along the Pareto front, taking {moves[0]} takes {' and '.join(moves[1:])}"

    def sections(self, finding: Finding) -> Iterator[Section]:
        front: ParetoFront = finding.result
        yield Section(
            "Pareto front",
            "At each of these designs, no objective can fall unless another rises.",
            [draw_figure(figures.pareto, front, (7, 3.8))],
            *front._rows(),
            [front[0].basis, f"{front.num_evaluations:,} evaluations."],
        )
