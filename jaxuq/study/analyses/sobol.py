"""The [sobol] table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import plot
from ...inputs import Inputs
from ...sensitivity import SobolIndices, sobol
from .._analysis import Analysis, Finding, Job
from .._schema import Positive
from .._section import Section
from .._share_sections import GroupTable, bars, common_figures, share_sections
from .._words import percent

_FAMILY_NOTE = "A change of family redraws its parameters, so its total holds part of their share."


class SobolTable(GroupTable):
    second_order: bool = False
    convergence: bool = False
    target_error: Positive | None = None


class SobolAnalysis(Analysis):
    name, table, order = "sobol", SobolTable, 50

    def run(self, table: SobolTable, job: Job) -> Any:
        return job.call(sobol, **table.arguments())

    def sentences(self, finding: Finding) -> Iterator[str]:
        output = finding.output + " (over all its elements)" * bool(finding.result.mean.ndim)
        whole = finding.result.aggregated
        yield from _sentences(output, whole, finding.table.by, finding.inputs)
        if finding.table.second_order:
            yield from _pair_sentence(whole)

    def sections(self, finding: Finding) -> Iterator[Section]:
        return _sections(finding.result, finding.table)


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
    # Such an error changes sign from place to place, which a first-order index averages away.
    for name in (name for name in total if name.endswith(".surrogate")):
        yield f"The surrogate's error ({name}) has a total share of {percent(total[name])}"


def _sections(indices: SobolIndices, table: SobolTable) -> Iterator[Section]:
    yield from share_sections(
        indices,
        "Variance shares",
        "A first-order index is the share of the variance that would go, on average, if that "
        "source were known exactly. A total index adds its interactions with the others.",
        ["first", "total"],
        lambda own: [bars(plot.sobol, own, len(own.names)), *common_figures(own, table)],
        [_FAMILY_NOTE] * any(name.endswith(".family") for name in indices.names),
    )
    if table.second_order:
        yield from share_sections(
            indices,
            "Interactions",
            "A second-order index is the share of the variance that a pair explains beyond what "
            "its members do alone.",
            ["second"],
            lambda own: [bars(plot.sensitivity, own, len(own.second), measures="second")],
        )


def _pair_sentence(indices: SobolIndices) -> Iterator[str]:
    pair = indices.ranking("second")[0]
    if indices.second_interval[pair][0] > 0.005:
        share = percent(indices.second[pair])
        yield f"The strongest interaction is that of {pair[0]} and {pair[1]}, with {share}"
