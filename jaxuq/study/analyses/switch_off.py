"""The [switch_off] table."""

from collections.abc import Iterator
from typing import Any

import pydantic

from ... import plot
from ...sensitivity import switch_off
from .._analysis import Analysis, Finding, Job
from .._schema import Count
from .._section import Section
from .._share_sections import GroupTable, bars, leader, share_sections
from .._words import percent


class SwitchOffTable(GroupTable):
    at: dict[str, pydantic.FiniteFloat | list[pydantic.FiniteFloat]] | None = None
    num_bins: Count | None = None


class SwitchOffAnalysis(Analysis):
    name, table, order = "switch_off", SwitchOffTable, 54

    def run(self, table: SwitchOffTable, job: Job) -> Any:
        return job.call(switch_off, **table.arguments())

    def sentences(self, finding: Finding) -> Iterator[str]:
        whole = finding.result.aggregated
        if (found := leader(whole, "share")) and whole.share_interval[found[0]][0] > 0:
            name, share, remark = found
            yield (
                f"Switching off {name} lowers the variance of {finding.output} the most, by "
                f"{percent(share)}{remark}"
            )

    def sections(self, finding: Finding) -> Iterator[Section]:
        return share_sections(
            finding.result,
            "Switching sources off",
            "Each source in turn is held at its nominal value. The variance falls by this much, "
            "and the KL divergence measures the change of the whole distribution.",
            ["share", "variance_change", "kl"],
            lambda own: [
                bars(plot.sensitivity, own, len(own.names), measures=measure)
                for measure in ("share", "kl")
            ],
        )
