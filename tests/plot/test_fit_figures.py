import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from jaxuq.fitting import fit_lots, fit_mixture
from jaxuq.plot import cdfs, probability, traces
from jaxuq.plot._turnbull import plotting_positions
from tests.helpers import KEY

NINE = np.array([7270, 9630, 5900, 8330, 10900, 6770, 8900, 7830, 8500.0])


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


@pytest.fixture(scope="module")
def both():
    return uq.fit(["lognormal", "weibull"], NINE, key=KEY)


def test_each_family_has_its_share_of_the_curves(both, ax):
    assert cdfs(both, ax=ax, num_curves=50, label=r"cost in $\ or $") is ax
    colours = [line.get_color() for line in ax.lines[:-1]]
    assert len(colours) == 50
    assert colours.count(colours[0]) == round(50 * both.probabilities["lognormal"])


@pytest.mark.parametrize("log", [False, True])
def test_probability_paper_shows_every_point(both, ax, log):
    x, p = probability(both, ax=ax, log=log).lines[-1].get_data()
    assert_allclose([x, p], [np.sort(NINE), (np.arange(9) + 0.5) / 9])


def test_censored_data_are_placed_as_by_kaplan_and_meier():
    seen, lasted = [3, 5, 5, 8, 12], [4, 5, 9, 15]
    x, _, p = plotting_positions(uq.Data(seen, intervals=[(t, np.inf) for t in lasted]))
    cdf = stats.ecdf(stats.CensoredData(seen, right=lasted)).cdf
    assert_allclose(p, (cdf.evaluate(x) + cdf.evaluate(x - 0.1)) / 2, atol=1e-6)


def test_traces_stack_the_parameters(both, ax):
    with pytest.raises(uq.UQError, match="Pick one family"):
        traces(both, ax=ax)
    fit = both.fits["weibull"]
    shape, _ = traces(fit, ax=ax).child_axes
    steps, values = shape.lines[3].get_data()
    assert_allclose(values, fit.posterior.draws["shape"][3, steps])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["list", "lots", "mixture"])
def test_the_curves_of_every_fit_average_to_its_predictive(both, ax, kind):
    fit = {
        "list": lambda: both,
        "lots": lambda: fit_lots("normal", np.array_split(NINE, 4), key=KEY),
        "mixture": lambda: fit_mixture(["normal", "uniform"], NINE, key=KEY, num_draws=1024),
    }[kind]()
    # 1024 draws of a probability have a standard error of at most 0.5 / 32.
    assert_allclose(fit.cdfs(NINE, 1024).mean(0), fit.predictive.cdf(NINE), atol=2 * 0.5 / 32)
    for figure in (uq.plot.fit, cdfs, probability):
        assert figure(fit, ax=ax) is ax
