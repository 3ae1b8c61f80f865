"""The manual's page of published examples says what the code gives, and that is right."""

import numpy as np
import pytest

from scripts.published_table import PAGE, TOPICS, rows_of, table_in


def numbers(cell):
    """With one unit in the last digit of each."""
    words = cell.partition(" ± ")[0].split(", ")
    return np.array([(float(own), 10.0 ** -len(own.partition(".")[2])) for own in words]).T


@pytest.mark.slow
@pytest.mark.parametrize("topic", TOPICS)
def test_the_page_has_todays_values_and_they_are_the_recomputed_ones(topic):
    lines = table_in(PAGE.read_text("utf-8"), topic)[1].splitlines()[2:]
    for row, line in zip(rows_of(topic), lines, strict=True):
        *words, shown, why = (cell.strip() for cell in line.split("|")[1:-1])
        assert (*words, why) == (row.quantity, row.printed, row.recomputed, row.why)
        value, error = np.ravel(row.value), np.ravel(row.error)
        exact, unit = numbers(row.recomputed)
        reach = 4.5 * error + np.abs(exact) * row.slack + unit / 2
        assert np.all(np.abs(value - exact) <= reach), row
        # Another processor's rounding can turn a sampler's step, which moves a value by little.
        assert np.all(np.abs(value - numbers(shown)[0]) <= unit + error), (
            "Run `python -m scripts.published_table`."
        )
