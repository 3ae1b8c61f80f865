"""The sections of the report on its analyses."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .. import plot
from .._results import show
from ..propagation import PBox, Propagation
from ..sensitivity import SobolIndices
from ._results import StudyResults
from ._section import Section, draw_figure

_MAX_ELEMENTS = 12
_MAX_ROWS = 60
_FAMILY_NOTE = "A change of family redraws its parameters, so its total holds part of their share."
_HEADINGS = {
    "pbox": "Probability box",
    "propagate": "Pooled distribution",
    "sobol": "Variance shares",
}


def _curves(draw: Callable[..., Any], result: Any, tail: float, **options: Any) -> list[str]:
    """The CDF, and beside it the lower tail if a threshold lies there."""
    if tail > 0.05:
        return [draw_figure(draw, result, (7, 3.8), **options)]
    return [draw_figure(draw, result, (4.6, 3.7), log=log, **options) for log in (False, True)]


def _rows(shape: tuple[int, ...], rows: list[tuple[Any, ...]]) -> list[tuple[str, ...]]:
    """Rows of a label and then (value, digits) cells, spread over the elements of an array."""
    return [
        (
            f"{list(index)} {label}" if shape else label,
            *(show(np.asarray(value, float)[index], digits) for value, digits in cells),
        )
        for index in itertools.islice(np.ndindex(shape), _MAX_ELEMENTS)
        for label, *cells in rows[:_MAX_ROWS]
    ]


def _cost(result: Any, shape: tuple[int, ...], num_rows: int) -> list[str]:
    is_cut = math.prod(shape) > _MAX_ELEMENTS or num_rows > _MAX_ROWS
    return [f"{result.num_evaluations:,} evaluations."] + is_cut * ["results.json has more rows."]


def _box(heading: str, output: str, box: PBox, level: float | None) -> Section:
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
    notes = _cost(box, shape, len(rows))
    notes.append(f"Probabilities come in steps of 1 in {box.num_inner:,}.")
    if box.is_inner_estimate:
        notes.append(
            f"Intervals were tried at {box.outer_shape[1]:,} points, corners first, so the true "
            "bounds may be wider if an extreme lies inside them."
        )
    tail = 1 if shape else min((row["bounds"][1] for row in main["thresholds"]), default=1)
    return Section(
        heading,
        "Each thing that the unknowns might be gives one CDF. The slope of the box is variability, "
        "which stays. Its width is lack of knowledge, which data can narrow.",
        [] if shape else _curves(plot.pbox, box, tail, level=level, label=output),
        header + ("Envelope, low", "high") * box.has_beliefs,
        _rows(shape, rows),
        notes,
    )


def _pooled(heading: str, output: str, result: Propagation, _: Any) -> Section:
    content, shape = result.to_dict(), result.mean.shape
    entries = [
        *(
            (f"Probability of {r['value']:g} or less", r["probability"], r["error"])
            for r in content["thresholds"]
        ),
        ("Mean", result.mean, result.mean_error),
        ("Standard deviation", result.sd, result.sd_error),
        *(
            (f"{100 * r['probability']:g}% quantile", r["value"], r["error"])
            for r in content["quantiles"]
        ),
    ]
    tail = 1 if shape else min((row["probability"] for row in content["thresholds"]), default=1)
    return Section(
        heading,
        "One distribution, with variability and lack of knowledge mixed.",
        [] if shape else _curves(plot.cdf, result, tail, label=output),
        ("", "Estimate", "Standard error"),
        _rows(shape, [(label, (value, 6), (error, 2)) for label, value, error in entries]),
        _cost(result, shape, len(entries)),
    )


def _shares(heading: str, output: str, indices: SobolIndices, _: Any) -> Section:
    def cells(estimate: Any, interval: tuple[Any, Any]) -> tuple[Any, Any]:
        return (np.round(estimate, 4) + 0.0, 4), (np.round(interval[1] - estimate, 4), 2)

    first, total, shape = indices.first, indices.total, indices.mean.shape
    intervals = indices.first_interval, indices.total_interval
    names = sorted(first, key=lambda name: -np.nan_to_num(total[name]).sum())
    rows = [
        (n, *cells(first[n], intervals[0][n]), *cells(total[n], intervals[1][n])) for n in names
    ]
    return Section(
        heading,
        "A first-order index is the share of the variance that would go, on average, if that "
        "source were known exactly. A total index adds its interactions with the others.",
        [] if shape else [draw_figure(plot.sobol, indices, (7, 1.2 + 0.36 * min(len(names), 20)))],
        ("", "First-order", "± (95%)", "Total", "± (95%)"),
        _rows(shape, rows),
        _cost(indices, shape, len(rows))
        + [_FAMILY_NOTE] * any(n.endswith(".family") for n in names),
    )


def analysis_sections(results: StudyResults) -> Iterator[Section]:
    outputs = results.by_output
    for name, build in (("pbox", _box), ("sobol", _shares), ("propagate", _pooled)):
        for output, analyses in outputs.items():
            if name in analyses:
                heading = _HEADINGS[name] + (f": {output}" if len(outputs) > 1 else "")
                yield build(heading, output, analyses[name], results.level)
