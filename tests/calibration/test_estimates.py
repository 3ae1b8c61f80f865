"""Least squares and maxima, and the lap joint."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import jaxuq as uq
from tests.calibration.problems import (
    DATA,
    FORCES,
    LOSSES,
    PRIOR,
    STIFFNESS,
    X,
    Y,
    exponent,
    lap_joint,
    line,
)
from tests.helpers import KEY

slow = pytest.mark.slow
TIMES = np.linspace(0.5, 10, 12)
READINGS = 1 - np.exp(-0.4 * TIMES) + np.random.default_rng(0).normal(0, 0.02, 12)


def rise(t, top, rate):
    return top * -jnp.expm1(-rate * t)


def on_host(t, top, rate):
    return top * -np.expm1(-rate * t)


BEST, COVARIANCE = optimize.curve_fit(on_host, TIMES, READINGS, xtol=1e-14, ftol=1e-14)


def test_the_line():
    fit = uq.least_squares(line, {"theta": 1}, x={"x": X}, y=Y)
    assert fit.estimate["theta"] == pytest.approx(2.16)
    assert fit.region["theta"] == pytest.approx((1.99160, 2.32840), abs=1e-5)
    assert fit.confidence_interval()["theta"] == pytest.approx(fit.region["theta"])
    assert "3 degrees of freedom" in str(fit)
    assert fit.to_dict()["status"] == ["ok"]


@settings(max_examples=20)
@given(*[st.integers(-12, 12)] * 2, *[st.floats(-2, 2)] * 2)
def test_any_units_and_a_start_a_hundred_times_off(size, pace, first, second):
    units = np.array([10.0**size, 10.0**pace])
    start = dict(zip(("top", "rate"), BEST * units * 10 ** np.array([first, second]), strict=True))
    fit = uq.least_squares(
        rise, start, x={"t": TIMES / units[1]}, y=READINGS * units[0], region=False
    )
    assert list(fit.estimate.values()) / units == pytest.approx(BEST, rel=1e-6)
    assert list(fit.sd.values()) / units == pytest.approx(np.diag(COVARIANCE) ** 0.5, rel=1e-5)


def test_the_region_is_profiled():
    fit = uq.least_squares(rise, {"top": 1, "rate": 1}, x={"t": TIMES}, y=READINGS)
    assert fit.limit == pytest.approx(fit.sum_of_squares * (1 + stats.f.ppf(0.95, 2, 10) / 5))
    for rate in fit.region["rate"]:
        least = np.linalg.lstsq(on_host(TIMES, 1, rate)[:, None], READINGS)[1]
        assert least[0] == pytest.approx(fit.limit, rel=1e-5)
    flat = uq.least_squares(
        rise, {"top": 1, "rate": 1}, x={"t": TIMES + 1}, y=1 + 0.02 * np.sin(TIMES)
    )
    assert np.inf in (flat.region["top"][1], flat.region["rate"][1])


def test_a_hard_problem_from_a_far_start():
    """Meyer's thermistor (MGH10 of the NIST Statistical Reference Datasets), with its results."""
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820]
    fit = uq.least_squares(
        lambda x, b: b[0] * jnp.exp(b[1] / (x + b[2])),
        {"b": [2, 400000, 25000]},
        x={"x": np.arange(50, 126, 5)},
        y=[*y, 3307, 2872],
    )
    assert fit.estimate["b"] == pytest.approx([5.6096364710e-3, 6181.3463463, 345.22363462], 1e-6)
    assert fit.sd["b"] == pytest.approx([1.5687892471e-4, 23.309021107, 0.78486103508], 1e-5)


def test_least_squares_under_vmap_and_grad():
    def rate(y):
        return uq.least_squares(rise, {"top": 1, "rate": 1}, x={"t": TIMES}, y=y).estimate["rate"]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(np.stack([READINGS, 2 * READINGS]))
    step = 1e-4 * np.eye(12)[3]
    assert values == pytest.approx(BEST[1])
    assert slopes[0, 3] == pytest.approx(
        (rate(READINGS + step) - rate(READINGS - step)) / 2e-4, 1e-4
    )


def test_a_black_box_and_parameters_that_cannot_be_told_apart():
    box = uq.BlackBox(on_host, vectorized=True, executor="serial")
    fit = uq.least_squares(box, {"top": 3, "rate": 1}, x={"t": TIMES}, y=READINGS, region=False)
    assert list(fit.estimate.values()) == pytest.approx(BEST, rel=1e-6)
    with pytest.warns(uq.UQWarning, match="do not determine a, b,"):
        fit = uq.least_squares(
            lambda x, a, b, c: a * b * x + c, dict.fromkeys("abc", 1), x={"x": X}, y=Y
        )
    assert fit.sd["a"] == fit.region["b"][1] == np.inf
    assert fit.estimate["c"] == pytest.approx(-0.3)


@pytest.mark.parametrize(
    ("start", "y", "text"),
    [
        (PRIOR, Y, "must be a number"),
        ({"theta": 1}, [1, (1, 2), 3, 4], "use maximum_likelihood"),
        ({"theta": np.nan}, Y, "must be finite"),
        ({"theta": 1}, Y[:1], "need more than 1 observations"),
    ],
)
def test_bad_input_is_refused(start, y, text):
    with pytest.raises(uq.UQError, match=text):
        uq.least_squares(line, start, x={"x": X[: len(y)]}, y=y)


@slow
def test_maximum_likelihood_with_censoring_and_unknown_noise():
    def negative(own):
        errors = stats.norm(own[0] * X, own[1])
        return -errors.logpdf(Y)[:3].sum() - errors.logsf(8.9)[3]

    exact = optimize.minimize(negative, [2, 0.3], method="Nelder-Mead", tol=1e-12)
    found = uq.maximum_likelihood(line, PRIOR, x={"x": X}, y=[*Y[:3], (8.9, np.inf)], noise="infer")
    assert list(found.estimate.values()) == pytest.approx(exact.x, rel=1e-5)
    assert found.log_likelihood == pytest.approx(-exact.fun)


@slow
def test_the_mode_of_a_posterior_with_a_shared_input():
    priors = {
        "theta": uq.LogNormal(log_mean=0.5, log_sd=0.2),
        "alpha": uq.shared(uq.Normal(0, 0.4)),
    }

    def negative(theta):
        errors = stats.multivariate_normal(theta * X, 0.16 + 0.09 * np.eye(4))
        return -errors.logpdf(Y) - stats.lognorm(0.2, scale=np.exp(0.5)).logpdf(theta)

    mode = optimize.minimize_scalar(negative, (2, 2.1)).x
    curvature = (negative(mode + 1e-4) + negative(mode - 1e-4) - 2 * negative(mode)) / 1e-8
    found = uq.maximum_posterior(lambda x, theta, alpha: theta * x + alpha, priors, **DATA)
    assert found.estimate["theta"] == pytest.approx(mode)
    assert found.sd["theta"] == pytest.approx(curvature**-0.5, rel=1e-4)


@slow
@pytest.mark.parametrize(
    ("m", "expected", "tolerance"),
    [
        (exponent(1.36, 0.05), (7.2458, 6.4200, 8.0458), 2e-3),
        (1.23, (4.10039, 3.72295, 4.46791), 1e-4),
    ],
)
def test_least_squares_of_the_lap_joint(m, expected, tolerance):
    is_fixed = isinstance(m, float)
    others = {} if is_fixed else {"k": uq.per_test(STIFFNESS), "m": uq.per_test(m)}
    x = FORCES | ({"k": 1167625, "m": m} if is_fixed else {})
    fit = uq.least_squares(
        lap_joint, {"k_n": 3e5, **others}, x=x, y=LOSSES, num_nodes=400, num_starts=2
    )
    found = np.array([fit.estimate["k_n"], *fit.region["k_n"]]) / 1e5
    assert found == pytest.approx(expected, rel=tolerance)


def ends_and_mean(posterior):
    return np.array([posterior.mean["k_n"], *posterior.credible_interval()["k_n"]]) / 1e5


@slow
@pytest.mark.parametrize(
    ("drawn", "expected"),
    [(uq.per_specimen, (3.99, 2.87, 6.87)), (uq.per_test, (4.16, 3.11, 5.93))],
)
def test_the_lap_joint_with_unmeasured_inputs(drawn, expected):
    priors = {
        "k_n": uq.Uniform(1e5, 2.5e6),
        "k": drawn(STIFFNESS),
        "m": drawn(exponent(1.23, 0.06)),
    }
    density = uq.log_posterior(lap_joint, priors, x=FORCES, y=LOSSES, noise=1e-4, num_nodes=2304)
    grid = np.linspace(2, 12, 126)
    logs = jax.jit(jax.vmap(lambda k_n: density.log_likelihood({"k_n": k_n})))(1e5 * grid)
    mass = special.softmax(np.asarray(logs))
    assert max(mass[0], mass[-1]) < 1e-4
    ends = np.interp([0.025, 0.975], mass.cumsum() - mass / 2, grid)
    assert [mass @ grid, *ends] == pytest.approx(expected, rel=0.02)


@slow
def test_the_lap_joint_with_inferred_noise():
    priors = {"k_n": uq.Uniform(1e5, 1e6), "k": 1167625, "m": 1.23}
    posterior = uq.calibrate(
        lap_joint,
        priors,
        x=FORCES,
        y=LOSSES,
        noise="infer",
        key=KEY,
        method="quadrature",
        num_draws=16384,
    )
    assert ends_and_mean(posterior) == pytest.approx([4.0966, 3.7177, 4.4632], rel=5e-3)


def test_residuals_far_smaller_than_the_stated_noise_are_warned_of():
    with pytest.warns(uq.UQWarning, match="use maximum_likelihood"):
        uq.least_squares(
            lambda x, a: a * x, {"a": 1}, x={"x": [1, 2, 3]}, y=[2, 4.01, 6], noise=0.5
        )
