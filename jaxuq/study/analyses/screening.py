"""The [morris] and [derivative_measures] tables, which find the inputs that do not matter."""

from collections.abc import Iterator
from typing import Any

from ... import plot
from ...sensitivity import derivative_measures, morris
from .._analysis import Analysis, Finding, Job
from .._schema import Count
from .._section import Section, draw_figure
from .._share_sections import GroupTable, bars, leader, share_sections

_NEGLIGIBLE = 0.01
_MAX_NAMED = 6


def _listed(names: list[str]) -> str:
    rest = len(names) - _MAX_NAMED
    return ", ".join(names[:_MAX_NAMED]) + f" and {rest} more" * (rest > 0)


class MorrisTable(GroupTable):
    num_levels: Count | None = None


class MorrisAnalysis(Analysis):
    name, table, order = "morris", MorrisTable, 52

    def run(self, table: MorrisTable, job: Job) -> Any:
        return job.call(morris, **table.arguments())

    def sentences(self, finding: Finding) -> Iterator[str]:
        if found := leader(finding.result, "mu_star"):
            name, size, remark = found
            ends = finding.result.mu_star_interval
            slight = [own for own, (_, high) in ends.items() if high < size / 10]
            rest = f"; under a tenth of that comes from {_listed(slight)}" * bool(slight)
            yield f"In screening, {name} has the largest effect on {finding.output}{remark}{rest}"

    def sections(self, finding: Finding) -> Iterator[Section]:
        return share_sections(
            finding.result,
            "Morris screening",
            "An elementary effect is the change of the output over a long step in one input's "
            "cumulative probability. mu* is their mean size. A large sigma means that the input "
            "acts nonlinearly, or together with others.",
            ["mu_star", "mu", "sigma"],
            lambda own: [draw_figure(plot.morris, own, (7, 3.8))],
        )


class DerivativeAnalysis(Analysis):
    name, table, order = "derivative_measures", GroupTable, 53

    def run(self, table: GroupTable, job: Job) -> Any:
        return job.call(derivative_measures, **table.arguments())

    def sentences(self, finding: Finding) -> Iterator[str]:
        ends = finding.result.aggregated.bound_interval
        slight = [name for name, (_, high) in ends.items() if high < _NEGLIGIBLE]
        if slight and not finding.result.has_unseen_jumps:
            yield (
                f"If the model has no jumps, its derivatives leave under {_NEGLIGIBLE:.0%} of the "
                f"variance of {finding.output} to {'each of ' * (len(slight) > 1)}{_listed(slight)}"
            )

    def sections(self, finding: Finding) -> Iterator[Section]:
        yield from share_sections(
            finding.result,
            "Bounds from derivatives",
            "If the model has no jumps, a source's total share of the variance is at most this.",
            ["bound"],
            lambda own: [bars(plot.sensitivity, own, len(own.names))],
        )
        yield from share_sections(
            finding.result,
            "Derivatives",
            "The mean and the root mean square of the derivative, in the output's unit over the "
            "input's.",
            ["slope", "rms"],
            lambda _: [],
        )
