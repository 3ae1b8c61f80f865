import pytest

from tests.composition.checks import check
from tests.composition.schedule import cases, usual


@pytest.mark.parametrize("cell", cases(usual("stochastic")))
def test_the_cell_is_right_or_refused(cell):
    check(cell)
