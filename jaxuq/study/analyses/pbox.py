"""The [pbox] table."""

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import Field

from ... import plot
from ...numerics import binomial_upper_bound
from ...propagation import FEW_HITS, PBox, pbox
from .._analysis import Analysis, Finding, Job
from .._schema import Count, Sampling, Thresholds
from .._section import Section, cost_notes, curve_figures, element_rows
from .._words import MAX_SPOKEN_THRESHOLDS, chance, numbers, odds

_NOISY = 0.1


class PBoxTable(Sampling):
    num_outer: Count | None = None
    num_inner: Count | None = None
    num_interval_points: Count | None = None
    thresholds: Thresholds = []
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95


class PBoxAnalysis(Analysis):
    name, table, order = "pbox", PBoxTable, 20

    def run(self, table: PBoxTable, job: Job) -> Any:
        return job.call(pbox, **table.arguments("level"))

    def sentences(self, finding: Finding) -> Iterator[str]:
        if finding.result.curves.low.ndim == 1:
            yield from _sentences(finding.output, finding.result, finding.table.level)

    def sections(self, finding: Finding) -> Iterator[Section]:
        yield _section(finding.output, finding.result, finding.table.level)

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
        yield f"{event} {_range(low, high, box.num_inner)}"
        error = float(box.probability_error(value, level=level)[1])
        if high * box.num_inner >= FEW_HITS and _NOISY * high < error < high:
            yield (
                f"Sampling leaves that high bound uncertain by about {2 * error:.1g}; raise "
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


def _range(low: float, high: float, count: int) -> str:
    resolved = FEW_HITS / count
    blind = f"{count:,} inner samples cannot resolve"
    if high < resolved:
        hits = 0 if high == binomial_upper_bound(0, count) else high * count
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


def _section(output: str, box: PBox, level: float | None) -> Section:
    content, shape = box.to_dict(level=level), box.curves.low.shape[:-1]
    main, envelope = content["credible"] or content["envelope"], content["envelope"]
    labels = [f"Probability of {row['value']:g} or less" for row in main["thresholds"]]
    labels += [f"{100 * row['probability']:g}% quantile" for row in main["quantiles"]]
    own, outer = ([*part["thresholds"], *part["quantiles"]] for part in (main, envelope))
    rows = [
        (label, *((x, 5) for x in row["bounds"]), *((x, 2) for x in row["errors"]))
        + tuple((x, 5) for x in wide["bounds"]) * box.has_beliefs
        for label, row, wide in zip(labels, own, outer, strict=True)
    ]
    title = f"{100 * level:g}% box" if box.has_beliefs and level else "Envelope"
    header = ("", f"{title}, low", "high", "Standard error, low", "high")
    notes = cost_notes(box, shape, len(rows))
    notes.append(f"Probabilities come in steps of 1 in {box.num_inner:,}.")
    if box.is_inner_estimate:
        notes.append(
            f"Intervals were tried at {box.outer_shape[1]:,} points, corners first, so the true "
            "bounds may be wider if an extreme lies inside them."
        )
    tail = 1 if shape else min((row["bounds"][1] for row in main["thresholds"]), default=1)
    return Section(
        "Probability box",
        "Each thing that the unknowns might be gives one CDF. The slope of the box is variability, "
        "which stays. Its width is lack of knowledge, which data can narrow.",
        [] if shape else curve_figures(plot.pbox, box, tail, level=level, label=output),
        header + ("Envelope, low", "high") * box.has_beliefs,
        element_rows(shape, rows),
        notes,
    )
