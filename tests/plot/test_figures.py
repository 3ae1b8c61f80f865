import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from tests.helpers import KEY, identity

SHIFTED = {"x": uq.Normal(uq.epistemic(uq.Normal(0, 0.5)), 1)}


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


@pytest.mark.parametrize("log", [False, True])
def test_the_box_is_drawn_at_its_bounds(ax, log):
    box = uq.pbox(identity, SHIFTED, key=KEY, thresholds=[0.5])
    assert uq.plot.pbox(box, ax=ax, level=0.9, log=log, label=r"cost in $\ or $") is ax
    low, high, threshold = ax.lines[-3:]
    assert_allclose([low.get_xdata(), high.get_xdata()], box.quantile(low.get_ydata(), level=0.9))
    assert threshold.get_xdata()[0] == 0.5
    assert ax.get_yscale() == ("log" if log else "linear")


def test_the_pooled_cdf_makes_its_own_axes():
    result = uq.propagate(identity, {"x": uq.Normal(0, 1)}, key=KEY)
    ax = uq.plot.cdf(result)
    x, p = ax.lines[0].get_data()
    assert_allclose(stats.norm.cdf(x), p, atol=16 / 2**16)
    pyplot.close(ax.figure)


def test_bars_are_sorted_and_an_array_needs_an_index(ax):
    inputs = {"small": uq.Normal(0, 1), "large": uq.Normal(0, 2)}
    indices = uq.sobol(lambda small, large: [small, small + large], inputs, key=KEY)
    with pytest.raises(uq.UQError, match="index="):
        uq.plot.sobol(indices, ax=ax)
    uq.plot.sobol(indices, ax=ax, index=1)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["large", "small"]
    shown = [x[name][1] for x in (indices.first, indices.total) for name in ("large", "small")]
    assert_allclose([bar.get_width() for bar in ax.patches], shown)


def test_a_fit_is_drawn_over_the_bounds_of_its_data(ax):
    data = uq.Data([4.1, 5.6, 3.8], intervals=[(3.5, 4), (3.9, 4.1), (5, np.inf)])
    fit = uq.fit(uq.Normal, data, key=KEY, priors="flat")
    curve, upper, lower = uq.plot.fit(fit, ax=ax).lines
    # 1024 draws of a probability have a standard error of at most 0.5 / 32.
    assert_allclose(curve.get_ydata(), fit.predictive.cdf(curve.get_xdata()), atol=2 * 0.5 / 32)
    assert_allclose(upper.get_xdata()[1:-1], [3.5, 3.8, 3.9, 4.1, 5, 5.6])
    assert lower.get_xdata()[-2] == ax.get_xlim()[1]


def test_the_wrong_result_is_refused():
    with pytest.raises(uq.UQError, match="draws a PBox"):
        uq.plot.pbox(3)
