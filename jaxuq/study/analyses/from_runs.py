"""The [sensitivity_from_runs] table."""

from collections.abc import Iterator
from typing import Any, Literal

from ... import plot
from ...errors import UQError
from ...sensitivity import sensitivity_from_runs
from .._analysis import Analysis, Finding, Job
from .._files import FileOptions
from .._schema import Count
from .._section import Section
from .._share_sections import bars, leader, share_sections
from .._words import percent

_OPTIONS = ("by", "num_bins", "on_failure")


class RunsTable(FileOptions):
    data: str
    y: str | list[str]
    x: list[str] | None = None
    by: Literal["input"] | dict[str, list[str]] = "input"
    num_bins: Count | None = None
    on_failure: Literal["raise", "skip"] = "raise"


class RunsAnalysis(Analysis):
    name, table, order = "sensitivity_from_runs", RunsTable, 55
    takes_any_model = False

    def _columns(self, table: RunsTable, job: Job) -> tuple[dict[str, Any], dict[str, Any]]:
        outputs = [table.y] if isinstance(table.y, str) else table.y
        names = table.x or [name for part in job.inputs.parts if part.blocks for name in part.names]
        if both := set(names) & set(outputs):
            raise UQError(f"{both.pop()!r} is both in x and in y. Leave it out of one.")
        options = table.arguments("data", "y", "x", *_OPTIONS)
        columns = job.files.read_runs(table.data, columns=[*names, *outputs], **options)
        return {name: columns[name] for name in names}, {name: columns[name] for name in outputs}

    def check(self, table: RunsTable, job: Job) -> None:
        self._columns(table, job)

    def run(self, table: RunsTable, job: Job) -> Any:
        options: Any = {name: getattr(table, name) for name in _OPTIONS} | {
            "progress": job.progress
        }
        return sensitivity_from_runs(*self._columns(table, job), key=job.key, **options)

    def sentences(self, finding: Finding) -> Iterator[str]:
        result = finding.result
        if (found := leader(result, "first")) and result.first_interval[found[0]][0] > 0:
            name, share, remark = found
            yield (
                f"In the {result.num_samples:,} runs on file, {name} explains the most variance of "
                f"{finding.output}, {percent(share)}{remark}"
            )

    def sections(self, finding: Finding) -> Iterator[Section]:
        measures = ["first", "delta", "pawn", "pawn_floor"]
        return share_sections(
            finding.result,
            "Sensitivity from existing runs",
            "The first-order index is a share of the variance. Delta and PAWN say how far knowing "
            "an input moves the output's density and its CDF. An input with no effect would get "
            "the PAWN floor.",
            measures,
            lambda own: [bars(plot.sensitivity, own, 2 * len(own.names), measures=measures)],
        )
