"""The overview that opens a credibility assessment."""

from collections.abc import Sequence

from ...results import Table
from .._section import Section


def assessment_section(findings: Sequence[tuple[str, str]]) -> Section:
    """`findings` are pairs of a question and its answer, in the order of the evidence."""
    return Section(
        "Can this prediction be trusted?",
        "Each step builds on those above it. The sections below give the evidence in that order.",
        table=Table(("Question", "Finding"), findings),
        notes=[
            "Not assessed here: whether the code solves the intended equations, and whether the "
            "tests resemble the conditions of the prediction."
        ],
    )
