import pytest

from jaxuq.kernels import free_memory_maps
from tests.composition.checks import check
from tests.composition.schedule import beyond_the_usual, cases, others


@pytest.mark.parametrize("cell", cases(others() + beyond_the_usual()))
def test_the_cell_is_right_or_refused(cell):
    free_memory_maps(0.55)
    check(cell)
