import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxuq as uq
from jaxuq.distributions import RandomField
from jaxuq.plot._dependence import field, scatter
from tests.helpers import KEY, assert_within

UNIT = uq.Normal(0, 1)


def test_a_scatter_shows_the_dependence_in_the_order_asked():
    inputs = uq.Inputs(a=UNIT, b=uq.Normal(5, 1), c=2).correlate({("a", "b"): -0.8})
    ax = scatter(inputs, ("b", "a"), key=KEY, ax=Figure().subplots())
    x, y = np.asarray(ax.collections[0].get_offsets()).T
    assert_within([x.mean(), np.corrcoef(x, y)[0, 1]], [5, -0.8], np.array([1, 0.36]) / 2000**0.5)
    assert (ax.get_xlabel(), ax.get_title("right")) == ("b", "")
    with pytest.raises(uq.UQError, match="'c' is fixed"):
        scatter(inputs, ("a", "c"), key=KEY)


def test_a_field_on_a_line_has_its_band_and_owns_up_to_intervals():
    process = RandomField([0, 1, 0.3, 0.5], UNIT, length=uq.Interval(0.2, 0.4))
    ax = field(process, key=KEY, ax=Figure().subplots(), num_realizations=3)
    assert [line.get_xdata().tolist() for line in ax.lines] == [[0, 0.3, 0.5, 1]] * 4
    assert_within(np.abs(ax.collections[0].get_paths()[0].vertices[:, 1]), 1.96, 0.06)
    assert "uniform" in ax.get_title("right")


@pytest.mark.parametrize("shape", [(4, 3, 2), (12, 2)])
def test_a_field_in_a_plane_shows_one_realization(shape):
    points = np.stack(np.meshgrid(np.arange(3), np.arange(4)), axis=-1).reshape(shape)
    ax = field(RandomField(points, uq.Uniform(2, 3), length=1), key=KEY, ax=Figure().subplots())
    values = ax.collections[0].get_array()
    assert values.size == 12
    assert 2 < values.min() < values.max() < 3
