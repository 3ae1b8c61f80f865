import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import jaxuq as uq
from tests.helpers import KEY, assert_same, assert_within

pytestmark = pytest.mark.slow
SEARCH = uq.FORM(num_starts=1, num_checks=0)


def margin(capacity, demand):
    return capacity - demand


def test_both_answers_down_to_one_in_a_billion(tmp_path):
    inputs = uq.Inputs(
        capacity=uq.epistemic(uq.Normal(6, 0.3)),
        demand=uq.Normal(uq.epistemic(uq.Normal(0, 0.1)), 1),
    )
    result = uq.reliability(margin, inputs, key=KEY, num_outer=128)
    assert_within(result.probability, ndtr(-6 / np.sqrt(1.1)), result.error)
    # Beta is normal over the beliefs. This is the error of a quantile of 128 independent draws.
    sd, spread = np.sqrt(0.1), result.spread
    error = sd * np.sqrt(0.05 * 0.95 / 128) / stats.norm.pdf(1.645)
    assert_within(-ndtri(result.bounds(0.9)), [6 + 1.645 * sd, 6 - 1.645 * sd], error, errors=3)
    exact = ndtr([-6 - 1.645 * sd, -6 + 1.645 * sd])
    assert_within(result.bounds(0.9), exact, spread.bounds_error(0.9), errors=3, scale=1e-7)
    assert_within(spread.confidence(ndtr(-6)), 0.5, 0.5 / np.sqrt(128), errors=3)
    assert spread.driver == "capacity.value"
    assert_within(spread.share["capacity.value"], 0.9, spread.share_error["capacity.value"])
    assert uq.plot.failure_distribution(result).get_xscale() == "log"
    uq.save(result, tmp_path / "result.uq")
    assert_same(uq.load(tmp_path / "result.uq"), result)


def bumpy(a, b, x):
    return 4 + (a - 0.3) ** 2 + b - x


INTERVALS = uq.Inputs(a=uq.Interval(-1, 1), b=uq.Interval(0, 0.2), x=uq.Normal(0, 1))


@pytest.mark.parametrize("method", [SEARCH, uq.ImportanceSampling(2**13)], ids=lambda m: m.name)
def test_the_worst_case_lies_inside_an_interval(method):
    result = uq.reliability(bumpy, INTERVALS, key=KEY, method=method, intervals="bounds")
    # A search to 0.1 of the interval leaves beta within 0.01, and sampling adds less.
    np.testing.assert_allclose(-ndtri(result.bounds()), [4 + 1.69 + 0.2, 4], atol=0.02)
    assert result.probability == pytest.approx(result.bounds()[1])
    assert result.spread.where_greatest == pytest.approx({"a": 0.3, "b": 0}, abs=0.1)
    assert result.spread.driver == "a.value"


def test_beliefs_with_a_distribution_free_input():
    inputs = uq.Inputs(
        capacity=uq.epistemic(uq.Normal(2, 0.2)),
        demand=uq.DistributionFree([uq.Normal(-0.5, 1), uq.Normal(0, 1)]),
    )
    method = uq.MonteCarlo(2**16)
    result = uq.reliability(
        margin, inputs, key=KEY, method=method, intervals="bounds", num_outer=32
    )
    assert_within(result.probability, ndtr(-2 / np.sqrt(1.04)), result.error)
    for draws, shift in ((result.spread.low, 0.5), (result.spread.high, 0)):
        assert_within(draws.mean(), ndtr(-(2 + shift) / np.sqrt(1.04)), stats.sem(draws) + 1 / 4096)


def test_form_pools_a_fit_and_spreads_over_its_draws():
    data = 10 + stats.norm.ppf((np.arange(12) + 0.5) / 12)
    fitted = uq.fit(uq.Normal, data, key=KEY)
    result = uq.reliability(lambda s: s - 6.5, {"s": fitted}, method=SEARCH, num_outer=64)
    assert result.probability == pytest.approx(float(fitted.predictive.cdf(6.5)), rel=1e-3)
    assert result.spread.driver == "s.parameters"
    draws = fitted.posterior.draws
    median = np.median((draws["mean"] - 6.5) / draws["sd"])
    assert_within(np.mean(-ndtri(result.spread.high) < median), 0.5, 0.5 / 8)
    assert jnp.isfinite(result.design_point["s"])


def test_the_far_tail_of_a_fit_is_not_cut_off_by_its_draws():
    data = stats.norm.ppf((np.arange(12) + 0.5) / 12)
    fit = uq.fit(uq.Normal, data, key=KEY)
    # The default prior's cut at ten times the sd is too far out to matter.
    limit = stats.t(11, 0, data.std(ddof=1) * np.sqrt(13 / 12)).ppf(1e-7)
    found = uq.reliability(lambda x: x - limit, {"x": fit}, key=KEY, num_outer=0)
    assert_within(found.probability, 1e-7, found.error)
    assert found.error < 2e-8
    assert set(found.importance_by_source) == {"x.variability", "x.parameters"}


def test_draws_that_are_alike_lie_about_their_average():
    inputs = {"capacity": uq.epistemic(uq.Normal(3.5, 0.002)), "demand": uq.Normal(0, 1)}
    found = uq.reliability(margin, inputs, key=KEY, num_outer=32)
    assert_within(found.spread.high.mean(), ndtr(-3.5), found.error)
    low, high = found.bounds(0.95)
    assert low < found.probability < high


def test_a_posterior_is_as_important_as_the_normal_belief_that_it_equals():
    posterior = uq.calibrate(
        lambda capacity: capacity, {"capacity": uq.Normal(3, 2**0.5)}, y=[3], noise=2**0.5, key=KEY
    )
    inputs = uq.Inputs(posterior, demand=uq.Normal(0, 1))
    assert "capacity=Posterior(capacity)," in repr(inputs)
    # Of 4,096 draws, some 100 bring failure about, which leaves a standard error near 0.02.
    for method in (uq.ImportanceSampling(), uq.SubsetSimulation()):
        found = uq.reliability(margin, inputs, key=KEY, method=method, num_outer=0)
        assert_within(found.importance["capacity"], 0.5, 0.02)


def test_the_importance_of_an_unknown_mean_is_its_share_of_the_variance():
    priors = {"mean": uq.Normal(5, 100), "sd": 1.0}
    capacity = uq.fit(uq.Normal, [4.1, 5.6, 3.8, 6.3], key=KEY, priors=priors)
    inputs = {"capacity": capacity, "demand": uq.Normal(0.5, 1)}
    shares = uq.reliability(margin, inputs, key=KEY, num_outer=0).importance_by_source
    assert shares["capacity.parameters"] == pytest.approx(0.25 / 2.25, abs=0.01)
