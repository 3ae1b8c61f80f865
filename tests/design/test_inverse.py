"""Inverse sensitivity: a closed form, a crack's initial size, and two levels of tests."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxuq as uq
from jaxuq.design._evidence import evidence
from jaxuq.study import run_study
from tests.browser import opened
from tests.helpers import KEY, ROOT, assert_same, assert_within


def total(theta, x1, x2):
    return theta + x1 + x2


PRIORS = {"theta": uq.Normal(0, 1), "x1": uq.Normal(0, 0.6), "x2": uq.Normal(0, 0.4)}
DATA = {"y": [2.1, 2.9, 2.4, 3.0], "noise": 0.5, "key": KEY}


@pytest.mark.slow
def test_the_closed_form_through_the_example_study(tmp_path):
    results = run_study(ROOT / "examples" / "offset" / "study.toml")
    found = results.analyses["inverse_sensitivity"]
    for own, mean, variance in ((found.cut, 2.447059, 0.519446), (found.bayes, 1.642970, 0.368088)):
        assert_within(own.mean["offset"], mean, own.mean_error["offset"])
        assert_within(own.variance["offset"], variance, own.variance_error["offset"])
        assert own.variance_error["offset"] < 0.01 * variance
        upper = own.quantile("offset", 0.8413447)
        # The standard error of that quantile from independent draws.
        assert_within(upper, mean + variance**0.5, 1.51 * (variance / own.ess["offset"]) ** 0.5)
    shares = found.sobol["offset"]
    for measure in (shares.first, shares.total):
        assert_allclose(list(measure.values()), [0.61391, 0.27285, 0.11324], atol=0.01)
    (data,) = found.data
    assert_within(data.added["tests"][0], 0.519274 / 0.519446, data.added_error["tests"][0])
    assert data.location_sd["tests"] < 1e-6
    assert "fixture" in " ".join(results.answer)
    assert "Bayes posterior" in opened(results.write(tmp_path))
    for own in (found.cut, found.sobol, data):
        uq.save(own, tmp_path / "own.uq")
        assert_same(uq.load(tmp_path / "own.uq"), own)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_predictive_points_and_the_bayes_posterior_in_float32():
    options = {"posterior": "bayes", "new_points": "predictive", "num_added": 2, "num_nodes": 48}
    found = uq.data_sensitivity(
        total, PRIORS, parameter="theta", num_bootstraps=8, **DATA, **options
    )
    exact = 1 / (1 + 1 / (0.52 + 0.25 / np.array([4, 5, 6])))
    assert_within(found.variance, exact[0], found.variance_error)
    assert_within(found.added["tests"], exact[1:] / exact[0], found.added_error["tests"])


def crack(a0, S, C, threshold, cycles):
    first = S * jnp.sqrt(jnp.pi * a0)
    rate = jnp.exp(jnp.pi * S**2 * C * threshold * cycles / 2)
    inverse = 1 / threshold + (1 / first - 1 / threshold) * rate
    grown = jnp.where(inverse > 0, 1 / (jnp.pi * (S * inverse) ** 2), jnp.nan)
    return jnp.where(first <= threshold, a0, grown)


@pytest.mark.slow
def test_the_initial_size_of_a_crack():
    priors = {
        "a0": uq.Uniform(1e-5, 5e-4),
        "S": uq.Normal(400, 40),
        "C": uq.Normal(6.54e-13, 6.54e-14),
        "threshold": uq.Normal(5.66, 0.6),
    }
    sizes = 1e-6 * np.array([253, 175, 250, 249, 273, 303, 297, 368, 399, 537])
    data = {"x": {"cycles": 40000.0 * np.arange(1, 11)}, "y": sizes, "noise": 2e-5, "key": KEY}
    cut = uq.cut_posterior(crack, priors, parameters="a0", num_samples=2**12, **data)
    assert cut.mean["a0"] == pytest.approx(2.0089e-4, rel=0.005)
    assert cut.variance["a0"] == pytest.approx(1.301e-9, rel=0.02)
    bayes = uq.bayes_marginals(crack, priors, parameters="a0", num_samples=2**12, **data)
    assert bayes.mean["a0"] == pytest.approx(1.850e-4, rel=0.01)
    assert bayes.variance["a0"] == pytest.approx(6.5e-11, rel=0.05)
    means = priors | {"S": 400, "C": 6.54e-13, "threshold": 5.66}
    alone = uq.cut_posterior(crack, means, parameters="a0", num_samples=1024, **data)
    assert alone.mean["a0"] == pytest.approx(2.01065e-4, rel=1e-3)
    assert alone.sd["a0"] == pytest.approx(2.2006e-6, rel=0.01)
    shares = uq.inverse_sobol(crack, priors, parameters="a0", num_samples=2**11, **data)["a0"]
    assert_allclose(list(shares.first.values()), [0.876, 0.056, 0.062, 0.004], atol=0.015)
    assert_allclose(list(shares.total.values()), [0.879, 0.058, 0.062, 0.005], atol=0.015)
    found = uq.data_sensitivity(
        crack, priors, parameter="a0", num_added=1, num_bootstraps=600, num_samples=512, **data
    )
    assert found.added["tests"][0] == pytest.approx(0.9975, abs=0.002)
    assert found.location_mean["tests"] == pytest.approx(1.25e-9, rel=0.06)
    assert found.location_sd["tests"] == pytest.approx(3.2e-10, rel=0.2)


def envelope(xi, r, E):
    r = jnp.where(jnp.abs(r - 1.7e-3) < 3e-4, r, jnp.nan)  # Which confines its posterior.
    inertia = jnp.pi / 4 * (r**4 - (r - 8e-5) ** 4)
    return jnp.exp(-20 * xi * jnp.sqrt(3 * E * inertia / (0.15 * 0.69**3)))


def temperature(alpha, r, c, k, S, e):
    capacity, emission = 7930 * c * 8e-5, 5.67e-8 * e
    rate = (
        k / (7930 * c * r**2) + 4 * emission / capacity * (alpha * S / (jnp.pi * emission)) ** 0.75
    )
    return alpha * S / (2 * capacity * rate) * -jnp.expm1(-2 * rate)


@pytest.mark.slow
@pytest.mark.optimized
def test_two_levels_that_share_a_parameter():
    priors = {
        "xi": uq.Uniform(0, 0.02),
        "alpha": uq.Uniform(0.6, 1),
        "r": uq.Normal(1.7e-3, 5e-5),
        "E": uq.Normal(193e9, 19.3e9),
        "c": uq.Normal(500, 50),
        "k": uq.Normal(16, 1.6),
        "S": uq.Normal(1000, 50),
        "e": uq.Uniform(0.75, 1),
    }
    levels = [
        uq.Experiment(model=envelope, y=[0.47, 0.50, 0.45, 0.49, 0.48], noise=0.05),
        uq.Experiment(model=temperature, y=[0.83, 0.86, 0.80, 0.85, 0.82], noise=0.08),
    ]
    found = uq.inverse_sobol(
        None,
        priors,
        key=KEY,
        parameters=["xi", "alpha", "r"],
        experiments=levels,
        num_samples=2**13,
        num_nodes=32,
    )
    # The mean, the variance, and the first-order and total indices in the order of the priors.
    expected = {
        "xi": (
            0.01014,
            8.98e-7,
            [0, 0, 236, 299, 0, 0, 0, 0, 463],
            [0, 0, 237, 301, 0, 0, 0, 0, 465],
        ),
        "alpha": (
            0.7949,
            0.00781,
            [0, 0, 167, 0, 23, 479, 181, 0, 141],
            [0, 0, 172, 0, 24, 488, 186, 0, 144],
        ),
        "r": (
            1.6842e-3,
            1.595e-8,
            [468, 306, 0, 3, 5, 97, 35, 0, 59],
            [489, 325, 0, 5, 7, 104, 39, 0, 60],
        ),
    }
    for name, (mean, variance, first, whole) in expected.items():
        assert found[name].mean == pytest.approx(mean, rel=0.01)
        assert found[name].sd ** 2 == pytest.approx(variance, rel=0.04)
        assert_allclose(list(found[name].first.values()), np.divide(first, 1000), atol=0.02)
        assert_allclose(list(found[name].total.values()), np.divide(whole, 1000), atol=0.02)
    assert found["xi"].total["k"] < 1e-12


def test_exact_bounds_as_from_a_file_are_settings():
    priors, column = {"theta": PRIORS["theta"], "x1": 0.0}, uq.Bounds([1, 2], [1, 2])
    (series,), _ = evidence(total, priors, {"x2": column}, [1.0, 3.0], 0.5, ())
    assert_allclose(series.log_terms({"theta": 0.0, "x1": 0.0}), np.log(2) - np.array([0, 2]))


def test_data_far_outside_the_prior_are_flagged():
    with pytest.warns(uq.UQWarning, match="12 sd"):
        uq.cut_posterior(
            total, PRIORS, key=KEY, parameters="theta", y=[40.0], noise=0.5, num_samples=64
        )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"parameters": "thetta"}, "Did you mean 'theta'"),
        ({"priors": PRIORS | {"x1": uq.per_test(uq.Normal(0, 1))}}, "use calibrate"),
        ({"priors": PRIORS | {"x1": uq.Interval(0, 1)}}, "Only bounds"),
        ({"priors": PRIORS | {"theta": 1.0}}, "continuous prior"),
        ({"x": {"x2": [1, 2, (3, 4), 5]}}, "known exactly"),
        ({"noise": "infer"}, "proper prior"),
        ({"noise": [1, 2]}, "array like y"),
        ({"y": {"sum": [1.0]}}, "no dict"),
    ],
)
def test_bad_input_names_its_remedy(change, words):
    with pytest.raises(uq.UQError, match=words):
        uq.cut_posterior(total, **DATA | {"priors": PRIORS, "parameters": "theta"} | change)
