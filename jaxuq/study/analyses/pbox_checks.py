"""The [refine], [pinch] and [swap_kinds] tables, which each run several p-boxes."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from pydantic import FiniteFloat

from ... import plot
from ...propagation import pinch, refine, swap_kinds, swapped_parts
from ...results import Outputs
from .._analysis import Analysis, Finding, Job
from .._schema import Count, Thresholds
from .._section import Section, cost_notes, draw_figure, element_rows
from .._words import percent
from .pbox import DoubleLoop, check_output, range_in_words


def _options(table: DoubleLoop) -> dict[str, Any]:
    return table.arguments() | {"level": table.level}


class RefineTable(DoubleLoop):
    threshold: FiniteFloat
    num_first: Count | None = None
    output: str | None = None


class RefineAnalysis(Analysis):
    name, table, order = "refine", RefineTable, 22

    def check(self, table: RefineTable, job: Job) -> None:
        check_output("refine.output", table.output, job)

    def run(self, table: RefineTable, job: Job) -> Any:
        result = job.call(refine, **_options(table))
        if table.output is None:
            return result
        return Outputs(result.status, result.cost, (table.output,), (result,))

    def sentences(self, finding: Finding) -> Iterator[str]:
        result = finding.result
        sure = f"With {100 * result.level:g}% credibility, the" if result.level else "The"
        event = f"{sure} refined probability that {finding.output} is at or below"
        low, high = result.probability
        bounds = range_in_words(low, high, result.num_inner)
        yield f"{event} {result.threshold:g} {bounds}"

    def sections(self, finding: Finding) -> Iterator[Section]:
        result = finding.result
        cells = (*((x, 5) for x in result.probability), *((x, 2) for x in result.probability_error))
        yield Section(
            "Refined probability",
            f"The {result.num_refined:,} outer points nearest to the bounds were run again, with "
            f"{result.num_inner:,} samples each. These bounds are not widened.",
            [],
            ("", "Low", "high", "Standard error, low", "high"),
            element_rows((), [(f"Probability of {result.threshold:g} or less", *cells)]),
            cost_notes(result, (), 1),
        )


class PinchTable(DoubleLoop):
    by: Literal["input", "source"] = "input"
    num_values: Count = 3


class PinchAnalysis(Analysis):
    name, table, order = "pinch", PinchTable, 24

    def run(self, table: PinchTable, job: Job) -> Any:
        return job.call(pinch, **_options(table))

    def sentences(self, finding: Finding) -> Iterator[str]:
        result = finding.result
        if np.ndim(result.area) == 0 and (share := result.reduction[result.ranking()[0]]) > 0:
            yield (
                f"Settling what is unknown about {result.ranking()[0]} would narrow the box of "
                f"{finding.output} most, by about {percent(share)}"
            )

    def sections(self, finding: Finding) -> Iterator[Section]:
        result, shape = finding.result, np.shape(finding.result.area)
        rows = [
            (name, *((x, 3) for x in (result.reduction[name], *result.reduction_range[name])))
            for name in result.ranking()
        ]
        yield Section(
            "What is worth knowing",
            "Each unknown in turn is fixed, at several values that it might have. The box then "
            "loses this share of its area. The shares need not add up to 1.",
            [] if shape else [draw_figure(plot.pinch, result, (7, 1.4 + 0.3 * min(len(rows), 20)))],
            ("If known", "Share of area removed", "Least", "Most"),
            element_rows(shape, rows),
            cost_notes(result, shape, len(rows)),
        )


class SwapTable(DoubleLoop):
    names: list[str] | None = None
    thresholds: Thresholds = []


class SwapAnalysis(Analysis):
    name, table, order = "swap_kinds", SwapTable, 26

    def check(self, table: SwapTable, job: Job) -> None:
        swapped_parts(job.inputs, table.names)

    def run(self, table: SwapTable, job: Job) -> Any:
        return job.call(swap_kinds, **_options(table))

    def sentences(self, finding: Finding) -> Iterator[str]:
        result = finding.result
        given, *areas = (box.area(level=result.level) for box in result.boxes.values())
        if areas and np.ndim(given) == 0:
            k = int(np.abs(np.array(areas) - given).argmax())
            kind = "variability" if result.kinds[k] == "aleatory" else "one unknown value"
            yield (
                f"Taking {result.names[k]} as {kind} would move the box most, from a mean width "
                f"of {given:.3g} to {areas[k]:.3g}"
            )

    def sections(self, finding: Finding) -> Iterator[Section]:
        result, shape = finding.result, finding.result.given._curves.low.shape[:-1]
        rows = [
            (label, (row["area"], 4), *((x, 5) for x in row["median"]))
            for label, row in result.to_dict()["boxes"].items()
        ]
        yield Section(
            "If the kinds were otherwise",
            "Each input in turn keeps its distribution, but changes from variability (aleatory) "
            "to one unknown value (epistemic), or the other way.",
            [] if shape else [draw_figure(plot.boxes, result, (7, 4), label=finding.output)],
            ("", "Area", "Median, low", "high"),
            element_rows(shape, rows),
            cost_notes(result, shape, len(rows)),
        )
