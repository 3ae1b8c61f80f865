"""The [inverse_sensitivity] table, which runs the four inverse analyses on one set of data."""

import dataclasses
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from ... import plot
from ... import plot as figures
from ...calibration import Experiment, Noise
from ...design import (
    SUBJECTIVITY,
    DataSensitivity,
    InverseSobol,
    MarginalPosterior,
    bayes_marginals,
    cut_posterior,
    data_sensitivity,
    inverse_sobol,
    only,
)
from .._analysis import Analysis, Finding, Job
from .._calibrate import _stated as stated
from .._inputs import InputBuilder
from .._schema import Count, StudyError, Texts, as_tables, read_keys
from .._section import Section, draw_figure
from .._share_sections import bars, leader, share_sections
from .._submodels import OwnModel, own_model
from .._test_data import TestsTable, read_tests
from .._words import percent

_KEY = "inverse_sensitivity"
_Part = Literal["cut_posterior", "bayes_marginals", "inverse_sobol", "data_sensitivity"]
_FOR_DATA = ("posterior", "new_points", "vary", "num_added", "num_bootstraps")


class _InverseExperimentTable(TestsTable, OwnModel):
    name: str | None = None


class InverseTable(TestsTable):
    parameters: Texts
    experiments: Annotated[list[dict[str, Any]], BeforeValidator(as_tables)] = []
    analyses: list[_Part] = [
        "cut_posterior",
        "bayes_marginals",
        "inverse_sobol",
        "data_sensitivity",
    ]
    num_samples: Count | None = None
    num_nodes: Count | None = None
    posterior: Literal["cut", "bayes"] = "cut"
    new_points: Literal["resampled", "predictive"] = "resampled"
    vary: Texts = []
    num_added: Count = 4
    num_bootstraps: Count = 200


@dataclasses.dataclass(frozen=True)
class InverseResults:
    cut: MarginalPosterior | None
    bayes: MarginalPosterior | None
    sobol: InverseSobol | None
    data: list[DataSensitivity]

    @property
    def warnings(self) -> list[str]:
        each = (self.cut, self.bayes, self.sobol, *self.data)
        return [text for own in each if own is not None for text in own.warnings]

    def to_dict(self) -> dict[str, Any]:
        parts = {
            "cut_posterior": self.cut,
            "bayes_marginals": self.bayes,
            "inverse_sobol": self.sobol,
        }
        found = {name: own.to_dict() for name, own in parts.items() if own is not None}
        return found | {"data_sensitivity": {own.parameter: own.to_dict() for own in self.data}}


def _experiments(table: InverseTable, job: Job) -> list[Experiment]:
    builder, found = InputBuilder.of(job), []
    levels: list[Any] = [(_KEY, table)] * (table.data is not None or table.y is not None)
    for k, entry in enumerate(table.experiments):
        key = f"{_KEY}.experiments[{k}]"
        levels.append((key, read_keys(_InverseExperimentTable, entry, f"{key}.")))
    for key, own in levels or [(_KEY, table)]:
        for word in own.model_fields_set & {"specimen", "times", "discrepancy"}:
            raise StudyError(
                f"{key}.{word}: rows must be independent here. This is for [calibrate]."
            )
        model = (
            None if own is table else own_model(key, own, [*job.inputs, *own.x, *own.columns], job)
        )
        names = [
            n
            for n in (*job.inputs, *own.x, *own.columns)
            if (model or job.model).arguments.takes(n)
        ]
        x, y, _ = read_tests(key, own, job.files, names)
        y = next(iter(y.values())) if own.data is not None and isinstance(own.outputs, str) else y
        noise = table.noise if own.noise is None else own.noise
        noise = stated(
            f"{key}.noise", noise, Noise, builder, list(y) if isinstance(y, dict) else []
        )
        name = "tests" if own is table else own.name
        found.append(Experiment(x=x, y=y, noise=noise, model=model, name=name))
    return found


class InverseAnalysis(Analysis):
    name, table, order = _KEY, InverseTable, 7
    takes_any_model = False

    def check(self, table: InverseTable, job: Job) -> None:
        if not table.analyses:
            raise StudyError(f"{_KEY}.analyses: the list is empty. Leave it out for all four.")
        _experiments(table, job)

    def run(self, table: InverseTable, job: Job) -> InverseResults:
        levels, given = _experiments(table, job), table.arguments()

        def is_open(name: str) -> bool:
            return any(
                (own.model or job.model).arguments.takes(name) and name not in own.x
                for own in levels
            )

        def call(function: Any, *words: str, **options: Any) -> Any:
            if function.__name__ not in table.analyses:
                return None
            options |= {w: given[w] for w in ("num_samples", "num_nodes", *words) if w in given}
            options |= {"key": job.key, "experiments": levels, "progress": job.progress}
            return function(job.model, only(job.inputs, is_open), **options)

        whole = (
            call(f, parameters=table.parameters)
            for f in (cut_posterior, bayes_marginals, inverse_sobol)
        )
        cut, bayes, shares = whole
        each = (call(data_sensitivity, *_FOR_DATA, parameter=name) for name in table.parameters)
        return InverseResults(cut, bayes, shares, [own for own in each if own is not None])

    def sentences(self, finding: Finding) -> Iterator[str]:
        found: InverseResults = finding.result
        for name in finding.table.parameters:
            kinds = (("Bayes", found.bayes), ("cut", found.cut))
            laws = [
                f"{own.mean[name]:.4g} ± {own.sd[name]:.2g} in the {word} posterior"
                for word, own in kinds
                if own
            ]
            if laws:
                yield f"The mean and sd of {name} are {', and '.join(laws)}"
            if found.sobol is not None and (first := leader(found.sobol[name], "first")):
                source = "the noise of the data" if first[0] == SUBJECTIVITY else first[0]
                yield (
                    f"The largest share of the cut variance of {name}, {percent(first[1])}, comes "
                    f"from {source}{first[2]}"
                )
        for own in found.data:
            best = min(own.names, key=lambda name, own=own: own.added[name][-1])
            yield (
                f"With {len(own.added[best])} more points in {best!r}, the variance of "
                f"{own.parameter} would be {100 * own.added[best][-1]:.1f}% of what it is"
            )

    def sections(self, finding: Finding) -> Iterator[Section]:
        found: InverseResults = finding.result
        if both := [own for own in (found.cut, found.bayes) if own is not None]:
            yield Section(
                "Posteriors of the parameters",
                "In the cut posterior the data inform one parameter at a time, and the other "
                "inputs keep their priors. In the Bayes posterior the data inform them all.",
                [
                    draw_figure(figures.marginal_posterior, both, (7, 3.2), name=name)
                    for name in both[0].names
                ],
                ("", "Posterior", *(word.capitalize() for word in both[0]._rows()[0][1:])),
                [
                    (name, own.kind.capitalize(), *cells)
                    for own in both
                    for name, *cells in own._rows()[1]
                ],
                [],
            )
        for name, shares in found.sobol.items() if found.sobol is not None else ():
            yield from share_sections(
                shares,
                f"Inverse Sobol indices of {name}",
                "Shares of the cut posterior's variance. Subjectivity is what would remain if all "
                "other inputs were known, and only more data reduce it.",
                ["first", "total"],
                lambda own: [bars(plot.sobol, own, len(own.names))],
            )
        for own in found.data:
            header, rows = own._rows()
            yield Section(
                f"Sensitivity of {own.parameter} to the data",
                "The variance after more points, as a share of the present one, and how it "
                "scatters when the points are resampled.",
                [draw_figure(figures.data_sensitivity, own, (7, 3.4))],
                tuple(word.capitalize() for word in header),
                rows,
                [own._title],
            )
