"""Reliability of a model that draws its own noise."""

import warnings

import jax
import numpy as np
import pytest
from scipy.stats import binom, norm

import jaxuq as uq

KEY = jax.random.key(0)
REGIMES = {
    "minor": (5.6, 0.95, 0.3),
    "shared": (4.2, 0.7, 0.7),
    "dominant": (4.4, 0.3, 1.0),
}


def margin(x, noise, capacity, slope, sd):
    return capacity - slope * x - sd * jax.random.normal(noise)


def problem(capacity, slope, sd):
    inputs = {"x": uq.Normal(0, 1), "noise": uq.RandomKey()}
    inputs |= {"capacity": capacity, "slope": slope, "sd": sd}
    return inputs, norm.sf(capacity / np.hypot(slope, sd))


@pytest.mark.slow
def test_a_count_goes_on_until_rare_noise_is_resolved():
    inputs, exact = problem(3.6, 0.3, 1.0)
    result = uq.reliability(margin, inputs, key=KEY)
    assert abs(result.probability - exact) < 4 * result.error < 0.2 * result.probability
    assert result.importance["noise"] == pytest.approx(1 / 1.09, abs=0.05)
    inputs, exact = problem(*REGIMES["minor"])
    result = uq.reliability(margin, inputs, key=KEY)
    assert abs(result.probability - exact) < 4 * result.error < 0.2 * result.probability


@pytest.mark.parametrize("method", [uq.FORM(), uq.SORM(), uq.ActiveLearning()])
def test_searches_refuse_a_key(method):
    with pytest.raises(uq.UQError, match=r"noise is a RandomKey.*ImportanceSampling"):
        uq.reliability(margin, problem(3.0, 1.0, 1.0)[0], key=KEY, method=method)


def test_inverse_form_refuses_a_key():
    with pytest.raises(uq.UQError, match="noise is a RandomKey"):
        uq.inverse_form(margin, problem(3.0, 1.0, 1.0)[0], beta=3.0)


@pytest.mark.slow
@pytest.mark.parametrize("method", [uq.ImportanceSampling(2**15), uq.SubsetSimulation()])
def test_intervals_cover(method):
    count = 30
    for regime in REGIMES.values():
        inputs, exact = problem(*regime)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", uq.UQWarning)
            results = [
                uq.reliability(margin, inputs, key=key, method=method)
                for key in jax.random.split(KEY, count)
            ]
        misses = sum(not r.interval[0] <= exact <= r.interval[1] for r in results)
        assert misses <= binom.isf(1e-3, count, 0.05)


@pytest.mark.slow
def test_dominant_noise_and_noise_alone():
    inputs, exact = problem(*REGIMES["dominant"])
    result = uq.reliability(margin, inputs, key=KEY)
    assert abs(result.probability - exact) < 4 * result.error < 0.4 * exact
    result = uq.reliability(margin, inputs | {"x": 0.0, "capacity": 3.0}, key=KEY)
    assert abs(result.probability - norm.sf(3)) < 4 * result.error < 0.25 * norm.sf(3)


@pytest.mark.slow
def test_the_gradient_with_a_key():
    @jax.jit
    @jax.grad
    def slope(capacity, key):
        method = uq.ImportanceSampling(2**18)
        inputs = problem(0, 0.8, 0.6)[0] | {"capacity": capacity}
        return uq.reliability(margin, inputs, key=key, method=method).probability

    slopes = np.array([slope(3.0, key) for key in jax.random.split(KEY, 8)])
    assert (
        abs(slopes.mean() + norm.pdf(3)) < 4 * slopes.std(ddof=1) / np.sqrt(8) < 0.2 * norm.pdf(3)
    )
