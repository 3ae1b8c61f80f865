"""The first section of a credibility assessment: each question, and what the study says to it."""

from collections.abc import Iterator

from ._answer import as_sentence
from ._results import StudyResults
from ._section import Section
from ._study import STEPS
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


def is_assessment(results: StudyResults) -> bool:
    return not results.steps.keys().isdisjoint(("verify", "validate", "roll_up"))


def _rows(results: StudyResults) -> Iterator[tuple[str, str]]:
    study = results._study
    for name, (question, otherwise) in _QUESTIONS.items():
        if name in results.steps:
            texts = STEPS[name].sentences(study.steps[name], results.steps[name], study.model.name)
            yield question, " ".join(map(as_sentence, texts))
        elif otherwise and not (
            name == "calibrate" and getattr(study.steps.get("roll_up"), "levels", 0)
        ):
            yield question, otherwise
    budgets = [own["error_budget"] for own in results._findings.values() if "error_budget" in own]
    texts = [text for own in budgets for text in ANALYSES["error_budget"].sentences(own)]
    otherwise = "See the error budget below." if budgets else "Not assessed. Add [error_budget]."
    yield "Which source matters most?", " ".join(map(as_sentence, texts)) or otherwise


def assessment_section(results: StudyResults) -> Section:
    return Section(
        "Can this prediction be trusted?",
        "Each step builds on those above it. The sections below give the evidence in that order.",
        [],
        ("Question", "Finding"),
        list(_rows(results)),
        [
            "Not assessed here: whether the code solves the intended equations, and whether the "
            "tests resemble the conditions of the prediction."
        ],
    )


def headline(results: StudyResults) -> list[str]:
    """The answer without what the assessment repeats, but for the verdict of the validation."""
    told = " ".join(text for asked, text in _rows(results) if asked != _QUESTIONS["validate"][0])
    return [sentence for sentence in results.answer if sentence not in told] or results.answer
