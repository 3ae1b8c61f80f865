"""What a finite sample says, and metrics that compare one with a prediction."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import integrate, stats

import jaxuq as uq
from jaxuq.numerics import Tails
from tests.helpers import KEY, assert_covers, assert_within

SCORES = stats.norm.ppf((np.arange(21) + 0.5) / 21)
SAMPLE = 5.14 + 10.75**0.5 * SCORES / SCORES.std(ddof=1)
OBSERVED = [-2.02, -1.91, -1.83, -1.78, -1.73, -1.69, -1.62, -1.55, -1.44]
PREDICTED = -1.74 + 0.13 * stats.norm.ppf((np.arange(20) + 0.5) / 20)


def test_bands_of_a_cdf():
    band = uq.cdf_band(SAMPLE, level=0.9)
    assert band.cdf_error(SAMPLE[9]) == pytest.approx(0.108985, abs=1e-6)
    for count, value in ((10, SAMPLE[9]), (0, -99), (21, 99)):
        expected = stats.binomtest(count, 21).proportion_ci(0.9, "wilson")
        assert band.cdf_interval(value) == pytest.approx(tuple(expected))
    normal = uq.cdf_band(SAMPLE, level=0.9, method="normal").cdf_interval(SAMPLE[9])
    assert np.diff(normal) == pytest.approx(2 * 1.644854 * 0.108985, abs=1e-5)
    assert band.to_dict()["cdf"][-1] == 1
    assert "90% band" in repr(band)
    assert uq.plot.cdf_band(band, ax=Figure().subplots()).lines


def test_the_simultaneous_band_holds_the_whole_cdf():
    hits = []
    for sample in np.sort(np.random.default_rng(0).random((1000, 50))):
        band = uq.cdf_band(sample, method="dkw")
        hits.append(all(band.cdf_interval(sample)[0] <= sample))
        hits[-1] &= all(band.cdf_interval(sample - 1e-12)[1] >= sample)
    assert_covers(hits, most=0.97)


@pytest.mark.parametrize(
    ("method", "mean", "variance"),
    [
        ("normal", (3.9060, 6.3740), (6.8449, 19.8142)),
        ("independent", (4.757, 5.523), (7.42, 12.95)),
        ("correlated", (3.992, 6.288), (5.06, 14.40)),
    ],
)
def test_intervals_of_the_moments(method, mean, variance):
    found = uq.moment_intervals(SAMPLE, key=KEY, level=0.9, method=method, num_draws=100_000)
    assert found.mean_interval == pytest.approx(mean, abs=0.01 if method == "normal" else 0.02)
    assert found.variance_interval == pytest.approx(
        variance, abs=0.01 if method == "normal" else 0.1
    )
    assert found.to_dict()["variance"] == pytest.approx(10.75)


def test_only_correlated_draws_cover_the_mean():
    samples = np.random.default_rng(0).normal(size=(300, 21))
    for method, expected in (("independent", 0.5), ("correlated", 0.88), ("bootstrap", 0.87)):
        options = {"key": KEY, "level": 0.9, "method": method, "num_draws": 500}
        hits = [np.prod(uq.moment_intervals(x, **options).mean_interval) < 0 for x in samples]
        assert_within(np.mean(hits), expected, (expected * (1 - expected) / 300) ** 0.5)


def test_resampling_keeps_the_percentile_of_the_error():
    even, scores = uq.resampled(np.linspace(0, 1, 9)), np.array([1.0, -1, 0])
    found = even.realize([Tails.below(np.full(3, 0.3)), Tails(scores, scores, scores)])
    assert found == pytest.approx([0.173713, 0.466287, 0.3], abs=1e-6)
    assert [block.kind for block in even.blocks] == ["aleatory", "epistemic"]
    smooth = uq.resampled(OBSERVED, sampling_error=False, smoothing="kernel")
    assert smooth.sd == pytest.approx(np.std(OBSERVED, ddof=1), rel=1e-3)


@pytest.mark.parametrize(("has_error", "variance"), [(False, 0.034128), (True, 0.035677)])
def test_the_model_form_error(has_error, variance):
    error = uq.model_form_error(
        PREDICTED, OBSERVED, paired=False, noise=0.01, sampling_error=has_error
    )
    assert error.mean == pytest.approx(0.0100, abs=5e-5)
    assert error.sd**2 == pytest.approx(variance, abs=2e-6)
    assert {block.kind for block in error.blocks} == {"epistemic"}
    if has_error:
        draws = np.asarray(error.sample(KEY, 2**16))
        assert_within([draws.mean(), draws.std()], [0.01, variance**0.5], variance**0.5 / 256)


def test_the_size_of_the_sampling_error_and_paired_tests():
    shares = np.broadcast_to((np.arange(2000)[:, None] + 0.5) / 2000, (2000, 20))
    scores, weights = np.polynomial.hermite_e.hermegauss(20)
    for sample, variance in ((OBSERVED, 0.004446), (PREDICTED, 0.001377)):
        moved, still = (
            uq.resampled(sample).realize([Tails.below(shares), Tails(z, z, z)])
            for z in (scores + 0 * shares, 0 * shares)
        )
        squares = np.asarray(moved - still) ** 2
        assert squares.mean(0) @ weights / weights.sum() == pytest.approx(variance, rel=0.01)
    paired = uq.model_form_error(PREDICTED, PREDICTED + 0.2, paired=True)
    assert (paired.mean, paired.sd) == pytest.approx((0.2, 0), abs=1e-12)


def test_the_multivariate_metric():
    covariance, reach = [[1, 0.6], [0.6, 2]], [1.5, 2]
    exact = uq.multivariate_reliability([0.5, -1], [0, 0], reach, covariance=covariance)
    assert (exact.threshold, exact.distance, exact.value) == pytest.approx(
        (2.987805, 1.280488, 0.579422), abs=1e-6
    )
    draws = np.random.default_rng(0).multivariate_normal([0.5, -1], covariance, 2**15)
    counted = uq.multivariate_reliability(draws, [[0, 0], [0.5, -1]], reach)
    assert_within(counted.value, [0.579422, stats.chi2.cdf(2.987805, 2)], counted.error)
    assert "threshold" in repr(counted)


def test_the_divergence():
    exact = np.log(2 / 1) + (1 + 1) / (2 * 4) - 0.5
    assert uq.kl_divergence(uq.Normal(0, 2), uq.Normal(1, 1)).value == pytest.approx(
        exact, abs=1e-4
    )
    generator = np.random.default_rng(0)
    wide, seen = generator.normal(0, 2, 20_000), generator.normal(1, 1, 2000)
    for prediction in (uq.Normal(0, 2), wide):
        found = uq.kl_divergence(prediction, seen)
        assert_within(found.value, exact, found.error)
        assert found.error < 0.03
    assert uq.kl_divergence(wide, uq.Normal(1, 1)).value == pytest.approx(exact, abs=0.03)
    right = [uq.kl_divergence(uq.Normal(0, 1), x).value for x in generator.normal(size=(200, 12))]
    assert_within(np.mean(right), 0, np.std(right) / 200**0.5)
    assert uq.kl_divergence(uq.Normal(0, 1), [0, 0.1, 0.2, 99]).value == np.inf


def test_the_classical_tests():
    found = uq.classical_tests(uq.Normal(4, 2.5), SAMPLE)
    assert found.p_values["mean"] == pytest.approx(stats.ttest_1samp(SAMPLE, 4).pvalue)
    assert found.p_values["variance"] == pytest.approx(2 * stats.chi2.sf(20 * 10.75 / 6.25, 20))
    assert found.p_values["distribution"] == pytest.approx(
        stats.kstest(SAMPLE, stats.norm(4, 2.5).cdf).pvalue
    )


def test_the_pooled_area():
    assert uq.area_metric(uq.Normal(0, 1), [-0.5, 0.2, 1.4]).value == pytest.approx(
        0.46165, rel=1e-3
    )
    means, sds, scores = np.array([10, 0, -3.0]), np.array([2, 1, 0.1]), np.array([-0.5, 0.2, 1.4])
    seen, u = means + sds * scores, stats.norm.cdf(scores)
    area = integrate.quad(lambda p: abs(p - np.mean(u <= p)), 0, 1, points=[*u, 1 / 3, 2 / 3])[0]
    listed = [uq.Normal(*own) for own in zip(means, sds, strict=True)]
    draws = means + sds * stats.norm.ppf((np.arange(10_000)[:, None] + 0.5) / 10_000)
    for prediction in (uq.Normal(means, sds), listed, draws, list(draws.T)):
        assert uq.area_metric(prediction, seen, pooled=True).value == pytest.approx(area, abs=1e-4)
    back = uq.area_metric(listed, seen, pooled=True, reference=uq.Normal(0, 1))
    assert back.value == pytest.approx(0.46165, rel=1e-3)


@given(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=30), st.sampled_from(["wilson", "dkw"]))
def test_a_band_rises_and_holds_its_cdf(sample, method):
    band = uq.cdf_band(sample, method=method)
    ends = np.array(band.cdf_interval(band.values))
    assert np.all(np.diff(ends) >= 0)
    assert np.all((ends[0] <= band.cdf(band.values)) & (band.cdf(band.values) <= ends[1] + 1e-12))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: uq.cdf_band([1, np.nan]), "finite"),
        (lambda: uq.cdf_band(uq.Data([1], intervals=[(1, 2)])), "exact values"),
        (lambda: uq.moment_intervals([1], key=KEY), "at least 2"),
        (lambda: uq.model_form_error(PREDICTED, OBSERVED, paired=True), "paired=False"),
        (lambda: uq.kl_divergence(uq.Interval(0, 1), OBSERVED), "continuous distribution"),
        (
            lambda: uq.multivariate_reliability([0, 0], [0, 0], [1, 1], covariance=np.ones((2, 2))),
            "definite",
        ),
        (lambda: uq.multivariate_reliability(np.eye(3)[:, :2], [0, 0, 0], [1, 1]), "2 outputs"),
        (lambda: uq.area_metric([uq.Normal(0, 1)] * 2, [1, 2, 3], pooled=True), "as many"),
        (lambda: uq.area_metric(np.ones((5, 2)), [1, 2, 3], pooled=True), "as many"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(uq.UQError, match=message):
        call()
