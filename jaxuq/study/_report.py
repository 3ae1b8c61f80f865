"""The report: one HTML file that needs nothing else."""

import shlex
from collections.abc import Iterator
from importlib import resources
from typing import Any

import jinja2

from ..results import Table
from ._assessment import assessment_section, headline, is_assessment
from ._input_sections import family_sections, input_sections
from ._results import StudyResults
from ._section import Section
from ._simulator import simulator_sections
from ._study import STEPS
from .analyses import ANALYSES


def _analysis_sections(results: StudyResults) -> Iterator[Section]:
    findings = results._findings
    for name in results.analyses:
        each = [own[name] for own in findings.values() if name in own]
        for finding in each:
            suffix = f": {finding.output}" if each[1:] else ""
            for section in ANALYSES[name].sections(finding):
                yield section._replace(heading=section.heading + suffix)


def _step_sections(results: StudyResults) -> Iterator[Section]:
    study = results._study
    for name, result in results.steps.items():
        yield from STEPS[name].sections(study.steps[name], result, study.model.name)


def render_report(results: StudyResults) -> str:
    source = resources.files("jaxuq.study").joinpath("report.html.jinja").read_text("utf-8")
    options: Any = {"undefined": jinja2.StrictUndefined, "trim_blocks": True, "lstrip_blocks": True}
    file = ("./" if results._file_name.startswith("-") else "") + results._file_name
    command = ["jaxuq", "run", file, "--seed", str(results._study.seed), "--out", "results"]
    command += ["--float32"] * (results._precision == "float32")
    template = jinja2.Environment(autoescape=True, **options).from_string(source)
    found = [*_analysis_sections(results), *family_sections(results)]
    steps = list(_step_sections(results))
    sections = [
        # A reviewer follows the evidence to the prediction. Other readers want that first.
        *(
            [assessment_section(results), *steps, *found]
            if is_assessment(results)
            else found + steps
        ),
        *(simulator_sections(results.simulator) if results.simulator else ()),
        *input_sections(results),
    ]
    return template.render(
        answer=headline(results) if is_assessment(results) else results.answer,
        results=results,
        sections=sections,
        command=shlex.join(command),
        word_columns=lambda section: Table(section.header, section.rows).word_columns(),
    )
