"""The [shapley] table."""

from collections.abc import Iterator
from typing import Any

from ... import plot
from ...sensitivity import shapley
from .._analysis import Analysis, Finding, Job
from .._schema import Positive
from .._section import Section
from .._share_sections import GroupTable, bars, common_figures, leader, share_sections
from .._words import percent


class ShapleyTable(GroupTable):
    convergence: bool = False
    target_error: Positive | None = None


class ShapleyAnalysis(Analysis):
    name, table, order = "shapley", ShapleyTable, 51

    def run(self, table: ShapleyTable, job: Job) -> Any:
        return job.call(shapley, **table.arguments())

    def sentences(self, finding: Finding) -> Iterator[str]:
        if found := leader(finding.result.aggregated, "share"):
            name, share, remark = found
            yield (
                f"With interactions and correlations shared out, {name} accounts for the most "
                f"variance of {finding.output}, {percent(share)}{remark}"
            )

    def sections(self, finding: Finding) -> Iterator[Section]:
        return share_sections(
            finding.result,
            "Shapley effects",
            "These shares of the variance add up to 1. What inputs explain together, by "
            "interaction or by correlation, is divided among them.",
            ["share"],
            lambda own: [
                bars(plot.sensitivity, own, len(own.names)),
                *common_figures(own, finding.table),
            ],
        )
