"""Calibration of a model that draws its own noise, against exact likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxuq as uq

KEY = jax.random.key(0)
PRIORS = {"mean": uq.Normal(0, 5), "sd": uq.Uniform(0.2, 5), "noise_key": uq.RandomKey()}
STEPS = np.arange(1, 6)


def draw(mean, sd, noise_key):
    return mean + sd * jax.random.normal(noise_key)


def walk(mean, sd, noise_key):
    return jnp.cumsum(mean + sd * jax.random.normal(noise_key, STEPS.shape))


def exact_posterior(steps):
    """The mean and the sd of each parameter, on a grid."""
    mean, sd = np.meshgrid(np.linspace(-3, 5, 401), np.linspace(0.2, 5, 401))
    logs = stats.norm.logpdf(np.ravel(steps)[:, None, None], mean, sd).sum(0) - mean**2 / 50
    weights = np.exp(logs - logs.max())
    for name, values in {"mean": mean, "sd": sd}.items():
        centre = np.average(values, weights=weights)
        yield name, centre, np.sqrt(np.average((values - centre) ** 2, weights=weights))


def test_the_likelihood_of_a_series_with_a_gap_and_a_censored_value():
    count, y = 2**14, [[1.2, None, 2.5, 4.6, (5.0, np.inf)]]
    noise = uq.Noise(0.5, length=2.0)
    density = uq.log_posterior(walk, PRIORS, y=y, noise=noise, num_nodes=count)
    covariance = np.minimum.outer(STEPS, STEPS) + np.exp(-abs(STEPS - STEPS[:, None]) / 2) / 4
    seen, points = [0, 2, 3], np.array([1.2, 2.5, 4.6])
    block = covariance[np.ix_(seen, seen)]
    gain = np.linalg.solve(block, covariance[seen, 4])
    last = 5 + gain @ (points - STEPS[seen]), np.sqrt(covariance[4, 4] - gain @ covariance[seen, 4])
    exact = stats.multivariate_normal.logpdf(points, STEPS[seen], block) + stats.norm.logsf(
        5, *last
    )
    error = np.sqrt(4 * 7 / (2 * count))
    assert density.log_likelihood({"mean": 1.0, "sd": 1.0}) == pytest.approx(exact, abs=4 * error)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: uq.per_specimen(uq.RandomKey()), "drawn afresh for each test"),
        (lambda: uq.maximum_likelihood(draw, PRIORS, y=[1.0, 2.0]), "Use calibrate"),
        (lambda: uq.least_squares(draw, {"noise_key": uq.RandomKey()}, y=[1.0]), "Use calibrate"),
        (
            lambda: uq.log_posterior(walk, PRIORS, y=uq.Bounds([STEPS], [STEPS + 1])),
            "one censored value",
        ),
        (lambda: uq.log_posterior(walk, PRIORS, y=[STEPS], num_nodes=8), "at least 14"),
        (lambda: uq.log_posterior(draw, {}, x={"k": uq.RandomKey()}, y=[1.0]), "Move it to the"),
    ],
)
def test_refusals(call, text):
    with pytest.raises(uq.UQError, match=text):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(("model", "shape"), [(draw, (20,)), (walk, (6, 5))], ids=["draw", "walk"])
def test_the_posterior_is_the_exact_one(model, shape):
    steps = np.random.default_rng(0).normal(1, 1.5, shape)
    posterior = uq.calibrate(model, PRIORS, y=steps.cumsum(1) if shape[1:] else steps, key=KEY)
    # 256 keys for each test move an estimate by 1 / 16 of its sd, or about twice that for a series.
    for name, centre, sd in exact_posterior(steps):
        assert posterior.mean[name] == pytest.approx(centre, abs=4 * sd / 8)
        assert posterior.sd[name] == pytest.approx(sd, rel=4 / 32)
    if model is draw:
        predictive = np.hypot(
            np.hypot(posterior.mean["sd"], posterior.sd["sd"]), posterior.sd["mean"]
        )
        for given in {}, {"noise_key": uq.RandomKey()}:
            result = uq.propagate(uq.calibrated(model, posterior), given, key=KEY)
            assert result.sd == pytest.approx(predictive, abs=4 * float(result.sd_error))


@pytest.mark.slow
def test_skewed_outputs_are_warned_of():
    def life(mean, noise_key):
        return mean * jax.random.exponential(noise_key)

    priors = {"mean": uq.Uniform(0.2, 5), "noise_key": uq.per_test(uq.RandomKey())}
    with pytest.warns(uq.UQWarning, match="not normal .skewness.*logarithm"):
        uq.calibrate(life, priors, y=np.random.default_rng(0).exponential(size=20), key=KEY)
