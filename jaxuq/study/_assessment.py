"""A study as a credibility assessment: its questions, and the tables that answer them."""

from collections.abc import Iterator

from ..report import as_sentence
from ._findings import Findings
from .analyses import ANALYSES

_QUESTIONS = {
    "verify": ("Are the equations solved well?", "Not assessed. Add [verify] if there is a mesh."),
    "surrogate": ("Does the surrogate follow the model?", ""),
    "calibrate": ("Where do the parameters come from?", "They are as stated in [inputs]."),
    "errors": ("Which other errors are known?", ""),
    "validate": ("Does the model predict other tests?", "Not assessed. Add [validate]."),
    "roll_up": (
        "What if the model is wrong?",
        "Not assessed: the results take it to be right.",
    ),
}
"""By step, its question, and the answer if the study lacks that step. An empty one drops it."""


def is_assessment(findings: Findings) -> bool:
    return not findings.steps.keys().isdisjoint(("verify", "validate", "roll_up"))


def questions_and_answers(findings: Findings) -> Iterator[tuple[str, str]]:
    roll_up = findings.study.steps.get("roll_up")
    roll_up_calibrates = roll_up is not None and bool(roll_up.levels)
    for name, (question, fallback) in _QUESTIONS.items():
        if name in findings.steps:
            yield question, " ".join(findings.step_sentences(name))
        elif fallback and not (name == "calibrate" and roll_up_calibrates):
            yield question, fallback
    budgets = [
        by_table["error_budget"]
        for by_table in findings.by_output.values()
        if "error_budget" in by_table
    ]
    texts = [text for budget in budgets for text in ANALYSES["error_budget"].sentences(budget)]
    fallback = "See the error budget below." if budgets else "Not assessed. Add [error_budget]."
    yield "Which source matters most?", " ".join(map(as_sentence, texts)) or fallback


def headline(findings: Findings, answer: list[str]) -> list[str]:
    """The answer without what the assessment repeats, except for the verdict of the validation."""
    repeated = " ".join(
        text
        for question, text in questions_and_answers(findings)
        if question != _QUESTIONS["validate"][0]
    )
    return [sentence for sentence in answer if sentence not in repeated] or answer
