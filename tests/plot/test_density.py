import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxuq as uq
from jaxuq.fitting.experts import linear_pool
from jaxuq.fitting.nonparametric import empirical_box
from jaxuq.plot import distribution

DATA = uq.Data([4.1, 5.6, 3.8], intervals=[(3.5, 4), (3.9, 4.1), (5, 6)])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def legend(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_pool_is_drawn_beside_its_experts_and_names_stay_text():
    ax = distribution(linear_pool({r"$\a$": uq.Normal(4, 1), "b": uq.Normal(5, 1)}), data=DATA)
    assert legend(ax) == ["linear pool", r"$\a$", "b", "points", "intervals"]
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, (stats.norm.pdf(x, 4) + stats.norm.pdf(x, 5)) / 2)


def test_many_observations_make_a_histogram_of_unit_area():
    data = uq.Data(intervals=[(0, 1), (1, 2), (2, 3)], interval_counts=[20, 60, 20])
    ax = distribution({"guess": uq.epistemic(uq.Normal(1.5, 0.7))}, data=data)
    np.testing.assert_allclose(ax.patches[0].get_data().values, [0.2, 0.6, 0.2])


def test_a_box_is_drawn_as_its_two_bounds():
    given = pyplot.subplots()[1]
    assert distribution(empirical_box(DATA), ax=given, label="$x") is given
    assert legend(given) == ["EmpiricalBox"]
    (x, low), (_, high) = (line.get_data() for line in given.lines)
    assert (low[x == 3.9], high[x == 3.9]) == (1 / 6, 1 / 2)
    with pytest.raises(uq.UQError, match="no density"):
        distribution(empirical_box(DATA), kind="pdf")
    with pytest.raises(uq.UQError, match="no one curve"):
        distribution(uq.Interval(0, 1))
