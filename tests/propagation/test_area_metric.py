import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxuq as uq
from tests.helpers import KEY, assert_within, identity

OBSERVED = [9.5, 10.4, 11.2, 12.1]
SHIFTED = {"x": uq.Normal(uq.epistemic(uq.Normal(0, 0.5)), 1)}
SAMPLES = st.lists(st.integers(-400, 400).map(lambda k: k / 8), min_size=1, max_size=30)


def test_the_stand_in_against_a_distribution_and_a_box():
    metric = uq.area_metric(uq.Normal(10, 1), OBSERVED)
    assert metric.value == pytest.approx(0.81293, abs=1e-4)
    assert metric.under - metric.over == pytest.approx(np.mean(OBSERVED) - 10, abs=1e-6)
    assert metric.to_dict()["num_observations"] == 4
    box = uq.DistributionFree([uq.Normal(9.5, 1), uq.Normal(10.5, 1)])
    assert uq.area_metric(box, OBSERVED).value == pytest.approx(0.34223, abs=1e-4)


@pytest.mark.slow
def test_the_stand_in_against_sampled_results():
    inputs = {"x": uq.Normal(uq.Interval(9.5, 10.5), 1)}
    box = uq.pbox(identity, inputs, key=KEY, num_outer=8, num_inner=2**20, search=False)
    metric = uq.area_metric(box, OBSERVED)
    assert_within(metric.value, 0.34223, metric.error)
    assert metric.error < 0.002
    assert box.where_mean() == ({"x.mean": 9.5}, {"x.mean": 10.5})
    assert box.area() == pytest.approx(1, abs=1e-3)
    pooled = uq.area_metric(uq.propagate(identity, {"x": uq.Normal(10, 1)}, key=KEY), OBSERVED)
    assert_within(pooled.value, 0.81293, pooled.error)


@given(SAMPLES, SAMPLES)
def test_between_samples_it_is_the_wasserstein_distance(predicted, observed):
    exact = stats.wasserstein_distance(predicted, observed)
    assert uq.area_metric(predicted, observed).value == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize(
    "frozen", [stats.lognorm(1.5), stats.genextreme(-0.6), stats.uniform(0, 11)]
)
def test_long_and_short_tails(frozen):
    ends = [-np.inf, 0, *sorted([*OBSERVED, 11]), np.inf]

    def gap(x):
        return abs(frozen.sf(x) - np.mean(np.array(OBSERVED) > x))

    exact = sum(integrate.quad(gap, *ends[k : k + 2])[0] for k in range(len(ends) - 1))
    assert uq.area_metric(frozen, OBSERVED).value == pytest.approx(exact, rel=1e-4)


def test_intervals_count_by_their_least_distance():
    data = uq.Data([5.0], intervals=[(0, 2), (3, np.inf)])
    assert uq.area_metric([1.0], data).value == pytest.approx((0 + 2 + 4) / 3)
    assert uq.area_metric(uq.DempsterShafer([(0, 1), (2, 4)]), [1.5, 3]).value == 0.25


def test_it_has_a_gradient():
    slope = jax.jit(jax.grad(lambda shift: uq.area_metric(shift + np.arange(4.0), OBSERVED).value))
    assert_allclose([slope(0.0), slope(9.3)], [-1, 0], atol=1e-12)


def test_widening_moves_each_bound_by_the_whole_sum():
    box = uq.pbox(identity, SHIFTED, key=KEY, thresholds=[0.5])
    metric = uq.area_metric(box, [2.0, 3.0], level=0.95)
    wide, reach = box.widen(numerical=0.1, model_form=metric), 0.1 + metric.value
    edge = 0.5 * stats.norm.ppf(0.975)
    exact = uq.area_metric(uq.Normal(edge, 1), [2.0, 3.0]).under
    assert_within(metric.value, exact, np.hypot(metric.error, box.mean_error(level=0.95)[1]))
    moved = np.array([-1, 1]) * (edge + reach)
    assert_within(wide.quantile(0.5, level=0.95), moved, wide.quantile_error(0.5, level=0.95))
    assert_within(wide.mean(level=0.95), moved, wide.mean_error(level=0.95))
    errors = wide.probability_error(0.5, level=0.95)
    assert_within(wide.probability(0.5, level=0.95), stats.norm.cdf(0.5 + moved), errors)
    assert wide.area() == pytest.approx(box.area() + 2 * reach)
    assert wide.widen(1).margin == pytest.approx(reach + 1)
    assert "Widened by" in repr(wide)
    with pytest.raises(uq.UQError, match="not negative"):
        box.widen(numerical=-1)


@pytest.mark.parametrize(
    ("prediction", "observations", "message"),
    [
        ([1.0], [], "one number or more"),
        ([1.0], [np.nan], "must be finite"),
        (uq.StudentT(1), [1.0], "no finite mean"),
        (uq.Normal(uq.Interval(0, 1), 1), [1.0], "Pass its box"),
        (uq.Normal([0, 1], 1), [1.0], "one number"),
    ],
)
def test_mistakes_are_named(prediction, observations, message):
    with pytest.raises(uq.UQError, match=message):
        uq.area_metric(prediction, observations)
