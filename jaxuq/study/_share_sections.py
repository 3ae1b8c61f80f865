"""What the tables and report sections of all sensitivity analyses share."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import numpy as np

from .. import plot
from ..sensitivity import Measures, name_text, rounded_reach, rounded_share
from ._schema import Count, Sampling
from ._section import Section, cost_notes, draw_figure, element_rows


class GroupTable(Sampling):
    num_samples: Count | None = None
    by: Literal["input", "source", "kind"] | dict[str, list[str]] = "input"
    intervals: Literal["uniform"] | None = None


def bars(draw: Callable[..., Any], result: Any, num_rows: int, **options: Any) -> str:
    return draw_figure(draw, result, (7, 1.2 + 0.36 * min(max(num_rows, 2), 20)), **options)


def share_sections(
    result: Measures,
    heading: str,
    explanation: str,
    measures: Sequence[str],
    figures: Callable[[Any], list[str]],
    notes: Sequence[str] = (),
) -> Iterator[Section]:
    """A table of `measures`. `figures` draws a scalar result, and an array gets curves."""
    shape = result.mean.shape
    shares = [name for name in measures if name in result._shares]
    if shares and (whole := result._aggregated) is not None:
        text = f"{explanation} Here the variances of all elements are added up."
        if shares == list(measures):
            drawn = figures(whole)
        else:
            drawn = [bars(plot.sensitivity, whole, len(whole.names), measures=shares)]
        yield _section(whole, f"{heading}, over all elements", text, shares, drawn, notes)
    drawn = [] if shape else figures(result)
    if len(shape) == 1:
        drawn = [draw_figure(plot.sensitivity_over_time, result, (7, 3.6), measure=measures[0])]
    yield _section(result, heading, explanation, measures, drawn, notes)


def _section(
    result: Measures,
    heading: str,
    explanation: str,
    measures: Sequence[str],
    figures: list[str],
    notes: Sequence[str],
) -> Section:
    header, columns, shape = [""], [], result.mean.shape
    for measure in measures:
        values, ends = getattr(result, measure), getattr(result, f"{measure}_interval")
        title = result._titles[measure]
        header += [title if title.startswith(("mu", "sigma")) else title[0].upper() + title[1:]]
        header += ["± (95%)"]
        is_share = measure in result._shares
        shown, reach = (rounded_share, rounded_reach) if is_share else (np.asarray, np.asarray)
        columns += [{name: (shown(x), 4) for name, x in values.items()}]
        columns += [{name: (reach(ends[name][1] - x), 2) for name, x in values.items()}]
    leading = getattr(result, "total" if "total" in measures else measures[0])
    names = sorted(leading, key=lambda name: -np.abs(np.nan_to_num(leading[name])).sum())
    rows = [(name_text(name), *(column[name] for column in columns)) for name in names]
    notes = [*cost_notes(result, shape, len(rows)), *notes]
    return Section(heading, explanation, figures, tuple(header), element_rows(shape, rows), notes)


def common_figures(result: Any, table: Any) -> list[str]:
    """Shares stacked by source, and convergence, where the table asked for what they need."""
    figures = []
    inputs = {name.rpartition(".")[0] for name in result.names}
    if table.by == "source" and len(inputs) < len(result.names):
        figures.append(bars(plot.sources, result, len(inputs)))
    if table.convergence:
        figures.append(draw_figure(plot.sensitivity_convergence, result, (7, 3.4)))
    return figures


def leader(result: Any, measure: str) -> tuple[str, float, str] | None:
    """The name with the largest value, that value, and a remark if the next may be as large."""
    values, ends = getattr(result, measure), getattr(result, f"{measure}_interval")
    if np.ndim(result.mean) or result.is_constant:
        return None
    names = [name for name in result.ranking(measure) if np.isfinite(values[name])]
    if not names:
        return None
    is_close = names[1:] and ends[names[1]][1] >= ends[names[0]][0]
    remark = f", though the samples cannot tell it from {names[1]}" if is_close else ""
    return names[0], float(values[names[0]]), remark
