"""A study's answer: the sentences of all its tables, in order of importance."""

from collections.abc import Mapping

from .. import report
from ..results import Result
from ._findings import Findings
from .analyses import ANALYSES
from .analyses._analysis import Finding


def answer_sentences(findings: Findings) -> list[str]:
    """Outputs with a threshold or a limit come first, then the other outputs, then the steps."""
    by_output = findings.by_output
    outputs = sorted(by_output, key=lambda output: not _probability_analyses(by_output[output]))
    texts = [text for output in outputs for text in _output_sentences(findings, output)]
    # A roll-up allows for the model being invalid, so its validation needs no caveat.
    validation = None if "roll_up" in findings.steps else findings.steps.get("validate")
    if texts and validation is not None and report.fails_validation(validation):
        texts.insert(0, report.FAILED_VALIDATION)
    sentences = list(map(report.as_sentence, texts))
    for name in findings.steps:
        sentences += findings.step_sentences(name)
    tested = validation.names if validation is not None and any(validation.names) else by_output
    if untested := [output for output in by_output if output not in tested]:
        sentences.append(report.as_sentence(report.untested_outputs_sentence(untested)))
    return sentences


def _probability_analyses(by_table: Mapping[str, Finding]) -> list[str]:
    """Those of one output's analyses that have a threshold or a limit."""
    names = [
        name
        for name in ("pbox", "propagate")
        if name in by_table and by_table[name].result.thresholds.size
    ]
    return [*names, "reliability"] if "reliability" in by_table else names


def _output_sentences(findings: Findings, output: str) -> list[str]:
    by_table = findings.by_output[output]
    # An analysis that was asked for a probability has the main answer.
    main = _probability_analyses(by_table)
    names = sorted(by_table, key=lambda name: name not in main)
    texts = {name: list(ANALYSES[name].sentences(by_table[name])) for name in names}
    if not any(texts.values()):
        return [report.array_output_sentence(output)]
    if compared := [name for name in names if name in ("pbox", "propagate") and texts[name]]:
        for answers in findings.families_of(output):
            texts[compared[-1]] += report.family_sentences(answers, output, findings.pbox_level)
    for name in names:
        result = by_table[name].result
        # Reliability counts failed runs both ways, and says so itself.
        if texts[name] and name != "reliability" and isinstance(result, Result):
            texts[name][0] += report.failed_runs_clause(result)
    sentences = [text for name in names for text in texts[name]]
    for name, derived in findings.derived.items():
        if main and derived.data:
            count = derived.data.num_observations
            sentences.insert(1, report.nonparametric_tail_sentence(name, count))
    return sentences
