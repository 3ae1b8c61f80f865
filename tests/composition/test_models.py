import pytest

from jaxuq.kernels import make_room
from tests.composition.checks import check
from tests.composition.schedule import beyond_the_usual, cases, others


@pytest.mark.parametrize("cell", cases(others() + beyond_the_usual()))
def test_the_cell_is_right_or_refused(cell):
    make_room(0.55)
    check(cell)
