"""The table is whole, the usual run covers what it claims to, and the manual says what it does."""

import itertools
import re

import pytest

from tests.composition import checks, inputs, models
from tests.composition.schedule import BUNDLES, others, remaining_pairs, usual, whole
from tests.composition.table import ANALYSES, EVERY_CELL, INPUTS, MODELS, REFUSALS, TAKE_BOUNDS
from tests.helpers import ROOT

PAGE = (ROOT / "docs" / "combinations.md").read_text()
USUAL = [*itertools.chain(*map(usual, BUNDLES)), *others()]


def rows(heading):
    section = PAGE.split(heading + "\n")[1].split("\n#")[0]
    return [line[2:-2].split(" | ") for line in re.findall(r"^\|.*", section, re.MULTILINE)[2:]]


def titles(trait):
    kinds = (*INPUTS.values(), *MODELS.values())
    return "; ".join(own.title for own in kinds if trait in own.traits.split())


def pairs(cells):
    return {pair for cell in cells for pair in cell.pairs}


def test_every_row_and_column_can_be_run():
    assert set(inputs.BUILDERS) == set(INPUTS) == set(itertools.chain(*BUNDLES.values()))
    assert set(models.BUILDERS) == set(MODELS)
    assert all(hasattr(checks.Run, analysis) for analysis in ANALYSES)


def test_the_usual_run_has_every_input_with_every_model_and_analysis():
    answered = pairs(cell for cell in USUAL if cell.refusal is None)
    possible = pairs(cell for cell in EVERY_CELL if cell.refusal is None)
    assert {pair for pair in possible if pair[0] in INPUTS} <= answered
    assert set(itertools.product(INPUTS, ANALYSES)) <= pairs(USUAL)
    assert {cell.refusal for cell in USUAL} == {None, *REFUSALS}
    assert possible <= pairs(own for own in USUAL + remaining_pairs() if own.refusal is None)


def test_the_whole_run_has_every_cell_once_with_its_own_outcome():
    held = [(cell, run.refusal) for run in whole() for cell in run.parts]
    assert sorted(cell for cell, _ in held) == sorted(EVERY_CELL)
    assert all(cell.refusal == refusal for cell, refusal in held)


def test_the_manual_lists_the_rows_and_columns():
    assert dict(rows("# What works with what")) == {
        "Inputs": "; ".join(own.title for own in INPUTS.values()),
        "Models": "; ".join(own.title for own in MODELS.values()),
        "Analyses": ", ".join(f"`{name}`" for name in ANALYSES),
    }
    assert f"has {len(EVERY_CELL):,} cells" in PAGE


def test_the_manual_lists_each_refusal():
    def refused(rule):
        if rule.model_trait:
            return f"{titles(rule.trait)}, with {titles(rule.model_trait)}"
        return titles(rule.trait) or "Inputs and a model with nothing unknown"

    expected = [
        [f"`{rule.analysis}`" if rule.analysis else "All", refused(rule)] for rule in REFUSALS
    ]
    assert [row[:2] for row in rows("## Refusals")] == expected


def test_the_manual_says_what_becomes_of_bounds():
    assert f"bare interval: {titles('bounds')}." in PAGE
    for names, text in rows("## Bounds are not distributions"):
        analyses = set(re.findall(r"\w+", names))
        assert analyses.isdisjoint(TAKE_BOUNDS) == ('intervals="uniform"' in text)


def test_a_wrong_number_fails_its_check():
    with pytest.raises(AssertionError):
        checks.close(0.30, 0.25, 0.005)
    with pytest.raises(AssertionError, match="shows nothing"):
        checks.close(0.25, 0.25, 0.5)
