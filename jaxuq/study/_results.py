"""What a study gave, and the files that hold it."""

import dataclasses
import json
import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from .._files import make_folder, replacing
from .._results import Outputs
from .._version import __version__
from ..distributions import describe
from ..inputs import Inputs
from ..simulators import Simulator
from ._analysis import Finding
from ._answer import answer_sentences, as_sentence
from ._families import FamilyAnswer
from ._inputs import Made
from ._study import STEPS, Study
from .analyses import ANALYSES

RESULTS_FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class StudyResults:
    """The fits and analyses of one study.

    Attributes:
        analysed: the inputs that the steps left for the analyses, with the model's own.
        made: what was fitted or built, by its key under [inputs].
        by_family: the analyses again, for each family of a list taken alone.
        steps: by table, such as "surrogate".
        analyses: by table, such as "pbox".
        digests: the SHA-256 of every file that was read, by its path from the study file.
    """

    study: Study
    file_name: str
    text: str
    digests: dict[str, str]
    precision: str
    inputs: Inputs
    analysed: Inputs
    simulator: Simulator | None
    made: dict[str, Made]
    by_family: list[FamilyAnswer]
    steps: dict[str, Any]
    analyses: dict[str, Any]
    warnings: list[str]

    @property
    def fits(self) -> dict[str, Any]:
        """What was fitted to data or to judgements, by input."""
        return {key: own.result for key, own in self.made.items() if hasattr(own.result, "to_dict")}

    @property
    def level(self) -> float | None:
        return getattr(self.study.tables.get("pbox"), "level", None)

    @property
    def by_output(self) -> dict[str, dict[str, Any]]:
        """For each output of the model, its result from each analysis."""
        found: dict[str, dict[str, Any]] = {}
        for name, result in self.analyses.items():
            each = (
                result.items() if isinstance(result, Outputs) else [(self.study.model.name, result)]
            )
            for output, own in each:
                found.setdefault(output, {})[name] = own
        return found

    @property
    def findings(self) -> dict[str, dict[str, Finding]]:
        """`by_output`, with what each analysis needs to report it."""
        tables = self.study.tables
        return {
            output: {n: Finding(output, x, tables[n], self.analysed, own) for n, x in own.items()}
            for output, own in self.by_output.items()
        }

    def families_of(self, output: str) -> dict[str, list[FamilyAnswer]]:
        """`by_family` for one output, grouped by input."""
        groups: dict[str, list[FamilyAnswer]] = {}
        for answer in self.by_family:
            groups.setdefault(answer.input, []).append(answer.of_output(output))
        return groups

    @property
    def answer(self) -> list[str]:
        """The findings in plain sentences, the main one first."""
        tailless = {name: own.data.num_observations for name, own in self.made.items() if own.data}
        found = [
            sentence
            for output, findings in self.findings.items()
            for sentence in answer_sentences(findings, self.families_of(output), tailless)
        ]
        tables, output = self.study.steps, self.study.model.name
        return found + [
            as_sentence(text)
            for name, result in self.steps.items()
            for text in STEPS[name].sentences(tables[name], result, output)
        ]

    @property
    def described_inputs(self) -> dict[str, str]:
        """One line for each input, and for each correlated group."""
        own = {str(name): describe(value) for name, value in self.inputs.items()}
        own |= {name: fit.summary() for name, fit in self.fits.items() if name in self.study.inputs}
        own |= {"+".join(group.names): repr(group) for group in self.inputs.correlations}
        for name, entry in self.study.inputs.items():
            if name in self.fits and entry.keys() & {"epistemic", "truncate"}:
                own[name] = own[name].partition("\n")[0] + ", then changed as the study says"
        return {name: text.partition("\n")[0] for name, text in own.items()}

    @property
    def environment(self) -> dict[str, str]:
        versions = {name: metadata.version(name) for name in ("jax", "numpyro")}
        machine = {"python": platform.python_version(), "backend": jax.default_backend()}
        return {"jaxuq": __version__, **versions, **machine, "precision": self.precision}

    def to_dict(self) -> dict[str, Any]:
        """The content of results.json."""
        tables = self.study.tables
        return {
            "format": "jaxuq.results",
            "format_version": RESULTS_FORMAT_VERSION,
            "title": self.study.title,
            "seed": self.study.seed,
            "answer": self.answer,
            "warnings": self.warnings,
            **{n: ANALYSES[n].to_dict(tables[n], x) for n, x in self.analyses.items()},
            **{n: STEPS[n].to_dict(self.study.steps[n], x) for n, x in self.steps.items()},
            **({"simulator": self.simulator.to_dict()} if self.simulator else {}),
            "fits": {name: result.to_dict() for name, result in self.fits.items()},
            "by_family": [answer.to_dict(self.level) for answer in self.by_family],
            "inputs": self.described_inputs,
            "study": {"file": self.file_name, "text": self.text, "sha256": self.digests},
            "environment": self.environment,
        }

    def write(self, folder: str | os.PathLike[str]) -> Path:
        """Write results.json and report.html into `folder`, and return the report's path."""
        from ._report import render_report

        folder = make_folder(folder)
        content = json.dumps(self.to_dict(), indent=1, ensure_ascii=False, allow_nan=False)
        _replace(folder / "results.json", content + "\n")
        _replace(folder / "report.html", render_report(self))
        return folder / "report.html"


def _replace(path: Path, content: str) -> None:
    with replacing(path) as file:
        file.write(content.encode())
