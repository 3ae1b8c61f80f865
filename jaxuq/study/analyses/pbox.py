"""The [pbox] table."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from ... import plot
from ...engine import make_problem
from ...numerics import binomial_upper_bound
from ...propagation import FEW_HITS, PBox, area_metric, pbox
from ...results import Outputs, format_number
from .._analysis import Analysis, Finding, Job
from .._schema import Count, Sampling, StudyError, Table, Thresholds
from .._section import Section, cost_notes, curve_figures, draw_figure, element_rows
from .._simulator import is_simulator
from .._words import MAX_SPOKEN_THRESHOLDS, chance, numbers, odds

_NOISY = 0.1
_MAX_PLACES = 12

Level = Annotated[float, Field(gt=0, lt=1)]
Distance = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class DoubleLoop(Sampling):
    """The keys of every table that runs p-boxes."""

    num_outer: Count | None = None
    num_inner: Count | None = None
    num_interval_points: Count | None = None
    search: bool | Literal["derivative_free"] = True
    level: Level = 0.95


class Widening(Table):
    output: str | None = None
    numerical: Distance = 0
    model_form: Distance = 0
    observations: dict[str, Any] | None = None


class PBoxTable(DoubleLoop):
    thresholds: Thresholds = []
    quantiles: list[Level] = []
    moments: bool | None = None
    widen: Widening | None = None


def _check_name(key: str, output: str | None, names: tuple[str, ...] | None) -> None:
    if output not in (names or [None]):
        remedy = f"Name one of {', '.join(names)}." if names else "Leave it out."
        raise StudyError(f"{key}: this picks one of a model's several outputs. {remedy}")


def check_output(key: str, output: str | None, job: Job) -> None:
    """A simulator's outputs are not known until it has run."""
    if not (is_simulator(job.model) or job.model.is_costly):
        layout = make_problem(job.model, job.inputs, intervals="bounds").layout
        _check_name(key, output, layout.names)


class PBoxAnalysis(Analysis):
    name, table, order = "pbox", PBoxTable, 20

    def check(self, table: PBoxTable, job: Job) -> None:
        if table.widen is not None:
            check_output("pbox.widen.output", table.widen.output, job)
            if table.widen.observations is not None:
                job.files.data("pbox.widen.observations", table.widen.observations)

    def run(self, table: PBoxTable, job: Job) -> Any:
        result, widening = job.call(pbox, **table.arguments("level", "widen")), table.widen
        if widening is None:
            return result

        def widened(box: PBox) -> PBox:
            wider = box.widen(widening.numerical, widening.model_form)
            if widening.observations is None:
                return wider
            data = job.files.data("pbox.widen.observations", widening.observations)
            return wider.widen(model_form=area_metric(box, data, level=table.level))

        if not isinstance(result, Outputs):
            return widened(result)
        _check_name("pbox.widen.output", widening.output, result.names)
        boxes = (widened(box) if name == widening.output else box for name, box in result.items())
        return dataclasses.replace(result, results=tuple(boxes))

    def sentences(self, finding: Finding) -> Iterator[str]:
        if finding.result._curves.low.ndim == 1:
            yield from _sentences(finding.output, finding.result, finding.table.level)
            if finding.result.margin is not None:
                margin = format_number(finding.result.margin, 3)
                yield f"Those bounds allow for an error of {margin} in the model, to each side"

    def sections(self, finding: Finding) -> Iterator[Section]:
        content = finding.result.to_dict(level=finding.table.level)
        yield _section(finding.output, finding.result, content, finding.table.level)
        yield from _places(finding.result, content["credible"] or content["envelope"])

    def to_dict(self, table: PBoxTable, result: Any) -> dict[str, Any]:
        return result.to_dict(level=table.level)


def _sentences(output: str, box: PBox, level: float) -> Iterator[str]:
    sure = f"With {100 * level:g}% credibility, the" if box.has_beliefs else "The"
    if not box.has_variability:
        ends = [float(x[0]) for x in box.quantile([0.5], level=level)]
        low, high = numbers(*ends, spread=ends[1] - ends[0])
        yield f"{sure} value of {output} lies between {low} and {high}; it has no variability"
        return
    for value in box.thresholds.tolist()[:MAX_SPOKEN_THRESHOLDS]:
        low, high = (float(x[0]) for x in box.probability([value], level=level))
        event = f"{sure} probability that {output} is at or below {value:g}"
        above = range_in_words(1 - high, 1 - low, box.num_inner) if low > 0.5 else ""
        above = f"; the probability that it is above {above}" if above else ""
        yield f"{event} {range_in_words(low, high, box.num_inner)}{above}"
        error = float(box.probability_error(value, level=level)[1])
        if high * box.num_inner >= FEW_HITS and _NOISY * high < error < high:
            yield (
                f"Sampling leaves that high bound uncertain by about {2 * error:.1g}, two standard "
                "errors; raise "
                f"{'num_outer and ' * box.has_beliefs}num_inner to sharpen it"
            )
    if not box.thresholds.size:
        lows, highs = box.quantile([0.05, 0.5, 0.95], level=level)
        gap = highs[1] - lows[1]
        low, high, least, most = numbers(
            lows[1], highs[1], lows[0], highs[2], spread=gap or highs[2] - lows[0]
        )
        median = f"lies between {low} and {high}" if gap else f"is {low}"
        yield f"{sure} median of {output} {median}"
        yield f"Its 5% quantile is at least {least}, and its 95% quantile at most {most}"


def range_in_words(low: float, high: float, count: int) -> str:
    resolved = FEW_HITS / count
    blind = f"{count:,} inner samples cannot resolve"
    if high < resolved:
        hits = 0 if math.isclose(high, binomial_upper_bound(0, count)) else high * count
        return f"is under {odds(binomial_upper_bound(hits, count))}; {blind} it further"
    if low > 1 - resolved:
        misses = 0 if low == 1 - binomial_upper_bound(0, count) else (1 - low) * count
        return f"is over {chance(1 - binomial_upper_bound(misses, count))}; {blind} it further"
    if low < resolved and high > 1 - resolved:
        return "could be anything from nearly 0 to nearly 1"
    if low < resolved:
        return f"is at most {odds(high)}, and may be under {chance(resolved)}"
    if chance(low) == chance(high):
        return f"is {odds(high)}"
    return f"lies between {odds(low)} and {odds(high)}"


def _labelled(part: dict[str, Any]) -> dict[str, Any]:
    rows = {
        f"Probability of {row['value']} or less".replace(".0 ", " "): row
        for row in part["thresholds"]
    }
    rows |= {f"{100 * row['probability']:g}% quantile": row for row in part["quantiles"]}
    moments = {"Mean": part["mean"], "Standard deviation": part["sd"]}
    return rows | {label: row for label, row in moments.items() if row}


def _places(box: PBox, part: dict[str, Any]) -> Iterator[Section]:
    labelled, names = _labelled(part), tuple((part["mean"]["where"] or [()])[0])
    if not names or box._curves.low.ndim > 1:
        return
    shown = (
        list(labelled.items())[:_MAX_PLACES] if box.has_variability else [("Value", part["mean"])]
    )
    rows = [
        (
            f"{label}, {side}",
            ", ".join(f"{n} = {format_number(np.asarray(x), 4)}" for n, x in place.items()),
        )
        for label, row in shown
        for side, place in zip(("low", "high"), row["where"], strict=True)
    ]
    explanation = "The values within the intervals at which each bound is reached."
    yield Section("Worst cases", explanation, [], ("Bound", "Reached at"), rows, [])


def _section(output: str, box: PBox, content: dict[str, Any], level: float | None) -> Section:
    shape = box._curves.low.shape[:-1]
    main, envelope = content["credible"] or content["envelope"], content["envelope"]
    labels = list(_labelled(main))
    own, outer = (_labelled(part).values() for part in (main, envelope))
    rows = [
        (label, *((x, 5) for x in row["bounds"]), *((x, 2) for x in row["errors"]))
        + tuple((x, 5) for x in wide["bounds"]) * box.has_beliefs
        for label, row, wide in zip(labels, own, outer, strict=True)
    ]
    title = f"{100 * level:g}% box" if box.has_beliefs and level else "Envelope"
    header = ("", f"{title}, low", "high", "Standard error, low", "high")
    notes = cost_notes(box, shape, len(rows))
    notes.append(f"Probabilities come in steps of 1 in {box.num_inner:,}.")
    notes += box.notes
    tail = 1 if shape else min((row["bounds"][1] for row in main["thresholds"]), default=1)
    figures = [] if shape else curve_figures(plot.pbox, box, tail, level=level, label=output)
    if not shape and box.has_beliefs and box.has_variability:
        options = {"level": level, "label": output}
        figures += [
            draw_figure(plot.probability_slice, box, (7, 3.4), value=value, **options)
            for value in box.thresholds.tolist()[:1]
        ]
    return Section(
        "Probability box",
        "Each thing that the unknowns might be gives one CDF. The slope of the box is variability, "
        "which stays. Its width is lack of knowledge, which data can narrow.",
        figures,
        header + ("Envelope, low", "high") * box.has_beliefs,
        element_rows(shape, rows),
        notes,
    )
