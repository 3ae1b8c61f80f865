"""The [sobol] table."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from ... import plot
from ...inputs import Inputs
from ...sensitivity import SobolIndices, sobol
from .._analysis import Analysis, Finding, Job
from .._schema import Count, Positive, Sampling
from .._section import Section, cost_notes, draw_figure, element_rows
from .._words import percent

_FAMILY_NOTE = "A change of family redraws its parameters, so its total holds part of their share."


class SobolTable(Sampling):
    num_samples: Count | None = None
    by: Literal["input", "source", "kind"] | dict[str, list[str]] = "input"
    intervals: Literal["uniform"] | None = None
    target_error: Positive | None = None


class SobolAnalysis(Analysis):
    name, table, order = "sobol", SobolTable, 50

    def run(self, table: SobolTable, job: Job) -> Any:
        return job.call(sobol, **table.arguments())

    def sentences(self, finding: Finding) -> Iterator[str]:
        if finding.result.mean.ndim == 0:
            yield from _sentences(finding.output, finding.result, finding.table.by, finding.inputs)

    def sections(self, finding: Finding) -> Iterator[Section]:
        yield _section(finding.result)


def _sentences(output: str, indices: SobolIndices, by: Any, inputs: Inputs) -> Iterator[str]:
    if np.any(indices.is_constant):
        yield f"There is no variance in {output} to share out"
        return
    first, total = indices.first, indices.total
    unknown = [
        b.label if by == "source" else b.kind for b in inputs.blocks if b.kind == "epistemic"
    ]
    unknown = list(dict.fromkeys(unknown)) if by in ("source", "kind") else []
    if unknown:
        # What the group explains alone lies between the sums of its first-order and total indices.
        least = sum(first[name] for name in unknown)
        most = least if len(unknown) == 1 else sum(total[name] for name in unknown)
        ends = " to ".join(dict.fromkeys(map(percent, sorted((least, most)))))
        main = max(unknown, key=lambda name: first[name])
        detail = f", the largest part being {main} ({percent(first[main])})" if unknown[1:] else ""
        yield f"More knowledge could remove {ends} of the variance of {output}{detail}"
    if not unknown or by == "source":
        main = max(first, key=lambda name: total[name])
        subject = "its variance" if unknown else f"the variance of {output}"
        opening = "The" if isinstance(by, str) else "Of the groups listed, the"
        yield (
            f"{opening} largest share of {subject} comes from {main}: "
            f"{percent(first[main])} alone, and {percent(total[main])} with interactions"
        )


def _section(indices: SobolIndices) -> Section:
    def cells(estimate: Any, interval: tuple[Any, Any]) -> tuple[Any, Any]:
        return (np.round(estimate, 4) + 0.0, 4), (np.round(interval[1] - estimate, 4), 2)

    first, total, shape = indices.first, indices.total, indices.mean.shape
    intervals = indices.first_interval, indices.total_interval
    names = sorted(first, key=lambda name: -np.nan_to_num(total[name]).sum())
    rows = [
        (n, *cells(first[n], intervals[0][n]), *cells(total[n], intervals[1][n])) for n in names
    ]
    return Section(
        "Variance shares",
        "A first-order index is the share of the variance that would go, on average, if that "
        "source were known exactly. A total index adds its interactions with the others.",
        [] if shape else [draw_figure(plot.sobol, indices, (7, 1.2 + 0.36 * min(len(names), 20)))],
        ("", "First-order", "± (95%)", "Total", "± (95%)"),
        element_rows(shape, rows),
        cost_notes(indices, shape, len(rows))
        + [_FAMILY_NOTE] * any(n.endswith(".family") for n in names),
    )
