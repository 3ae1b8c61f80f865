"""What a study gave, and the files that hold it."""

import dataclasses
import json
import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from .._version import __version__
from ..distributions import describe
from ..inputs import Inputs
from ..results import Outputs, Summary, summary_html, summary_text, warning_lines
from ..runtime import make_folder, replacing
from ..simulators import Simulator
from ._analysis import Finding
from ._answer import answer_sentences, as_sentence, asked_for_probability
from ._families import FamilyAnswer
from ._inputs import Made
from ._study import STEPS, Study
from ._validate import is_rejected
from .analyses import ANALYSES

RESULTS_FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True, repr=False)
class StudyResults:
    """The fits and analyses of one study. It prints as its answer and its warnings."""

    inputs: Inputs
    """As the study states them, with the fits made."""
    steps: dict[str, Any]
    """The result of each table that ran before the analyses, such as "surrogate"."""
    analyses: dict[str, Any]
    """The result of each analysis, by its table, such as "pbox"."""
    warnings: list[str]
    """Of all fits, steps and analyses."""
    simulator: Simulator | None
    """The model if it is one, or else its only discipline that is."""
    _study: Study
    _file_name: str
    _text: str
    _digests: dict[str, str]
    _precision: str
    _num_devices: int
    _analysed: Inputs
    """The inputs that the steps left for the analyses, with the model's own."""
    _made: dict[str, Made]
    _by_family: list[FamilyAnswer]

    def _summary(self) -> Summary:
        return [self._study.title, *self.answer, *warning_lines(self.warnings)]

    def __repr__(self) -> str:
        return summary_text(self._summary())

    def _repr_html_(self) -> str:
        return summary_html(self._summary())

    @property
    def fits(self) -> dict[str, Any]:
        """What was fitted to data or to judgements, by input."""
        return {
            key: own.result for key, own in self._made.items() if hasattr(own.result, "to_dict")
        }

    @property
    def _level(self) -> float | None:
        return getattr(self._study.tables.get("pbox"), "level", None)

    @property
    def _by_output(self) -> dict[str, dict[str, Any]]:
        """For each output of the model, its result from each analysis."""
        found: dict[str, dict[str, Any]] = {}
        for name, result in self.analyses.items():
            each = (
                result.items()
                if isinstance(result, Outputs)
                else [(self._study.model.name, result)]
            )
            for output, own in each:
                found.setdefault(output, {})[name] = own
        return found

    @property
    def _findings(self) -> dict[str, dict[str, Finding]]:
        """`by_output`, with what each analysis needs to report it."""
        tables = self._study.tables
        return {
            output: {n: Finding(output, x, tables[n], self._analysed, own) for n, x in own.items()}
            for output, own in self._by_output.items()
        }

    def _families_of(self, output: str) -> dict[str, list[FamilyAnswer]]:
        """`by_family` for one output, grouped by input."""
        groups: dict[str, list[FamilyAnswer]] = {}
        for answer in self._by_family:
            groups.setdefault(answer.input, []).append(answer.of_output(output))
        return groups

    @property
    def answer(self) -> list[str]:
        """The findings in plain sentences, the main one first."""
        tailless = {name: own.data.num_observations for name, own in self._made.items() if own.data}
        outputs = sorted(self._findings.items(), key=lambda own: not asked_for_probability(own[1]))
        found = [
            sentence
            for output, findings in outputs
            for sentence in answer_sentences(findings, self._families_of(output), tailless)
        ]
        tables, output = self._study.steps, self._study.model.name
        check = None if "roll_up" in self.steps else self.steps.get("validate")
        if found and check is not None and is_rejected(check):
            found.insert(0, "The model fails its validation, so do not rely on what it predicts.")
        found += [
            as_sentence(text)
            for name, result in self.steps.items()
            for text in STEPS[name].sentences(tables[name], result, output)
        ]
        tested = check.names if check is not None and any(check.names) else self._by_output
        if untested := [name for name in self._by_output if name not in tested]:
            found.append(f"Those tests bear on {', '.join(untested)} only through the model.")
        return found

    @property
    def _described_inputs(self) -> dict[str, str]:
        """One line for each input, and for each correlated group."""
        own = {str(name): describe(value) for name, value in self.inputs.items()}
        own |= {
            name: fit.summary() for name, fit in self.fits.items() if name in self._study.inputs
        }
        own |= {"+".join(group.names): repr(group) for group in self.inputs.correlations}
        for name, entry in self._study.inputs.items():
            if name in self.fits and entry.keys() & {"epistemic", "truncate"}:
                own[name] = own[name].partition("\n")[0] + ", then changed as the study says"
        return {name: text.partition("\n")[0] for name, text in own.items()}

    @property
    def _environment(self) -> dict[str, Any]:
        versions = {name: metadata.version(name) for name in ("jax", "numpyro")}
        machine = {"python": platform.python_version(), "backend": jax.default_backend()}
        used = {"devices": self._num_devices, "precision": self._precision}
        return {"jaxuq": __version__, **versions, **machine, **used}

    def to_dict(self) -> dict[str, Any]:
        """The content of results.json."""
        tables = self._study.tables
        return {
            "format": "jaxuq.results",
            "format_version": RESULTS_FORMAT_VERSION,
            "title": self._study.title,
            "seed": self._study.seed,
            "answer": self.answer,
            "warnings": self.warnings,
            **{n: ANALYSES[n].to_dict(tables[n], x) for n, x in self.analyses.items()},
            **{n: STEPS[n].to_dict(self._study.steps[n], x) for n, x in self.steps.items()},
            **({"simulator": self.simulator.to_dict()} if self.simulator else {}),
            "fits": {name: result.to_dict() for name, result in self.fits.items()},
            "by_family": [answer.to_dict(self._level) for answer in self._by_family],
            "inputs": self._described_inputs,
            "study": {"file": self._file_name, "text": self._text, "sha256": self._digests},
            "environment": self._environment,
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
