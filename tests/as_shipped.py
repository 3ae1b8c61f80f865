"""The main analyses as users get them: optimized, in float32, and with nothing patched.

The rest of the suite changes all three in conftest.py, so run this file by itself:

    scripts/test --noconftest tests/as_shipped.py
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import jaxuq as uq
from tests.helpers import KEY, assert_within

INPUTS = uq.Inputs(R=uq.Normal(300e6, 24e6), S=uq.Normal(180e6, 18e6))
FAILURE = ndtr(-4)


def margin(R, S):
    return R - S


@pytest.fixture(autouse=True, scope="module")
def _as_on_a_new_machine(tmp_path_factory):
    assert not jax.config.jax_enable_x64
    assert not jax.config.values["jax_disable_most_optimizations"]
    assert "XLA_FLAGS" not in os.environ
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXUQ_CACHE_DIR", str(tmp_path_factory.mktemp("kernels")))
        yield


@pytest.mark.parametrize("num_samples", [2**16, 2**23])
def test_propagate_in_separate_kernels_and_in_one(num_samples):
    result = uq.propagate(margin, INPUTS, key=KEY, num_samples=num_samples, thresholds=[60e6])
    assert (result.mean.dtype, bool(result.ok)) == (np.float32, True)
    assert_within(result.mean, 120e6, result.mean_error)
    assert_within(result.sd, 30e6, result.sd_error)
    assert_within(result.cdf(60e6), ndtr(-2), result.cdf_error(60e6))
    assert_within(
        result.quantile(0.9), stats.norm.ppf(0.9, 120e6, 30e6), result.quantile_error(0.9)
    )


def test_pbox():
    inputs = INPUTS.replace(R=uq.Normal(uq.Interval(270e6, 300e6), 24e6))
    box = uq.pbox(margin, inputs, key=KEY, thresholds=[90e6])
    assert_within(box.probability(90e6), ndtr([-1, 0]), box.probability_error(90e6))


def test_sobol():
    indices = uq.sobol(margin, INPUTS, key=KEY)
    for name, share in (("R", 0.64), ("S", 0.36)):
        assert_within(indices.first[name], share, indices.first_error[name])
        assert_within(indices.total[name], share, indices.total_error[name])


@pytest.mark.parametrize("method", [None, uq.SubsetSimulation()], ids=["default", "subset"])
def test_reliability_by_sampling(method):
    result = uq.reliability(margin, INPUTS, key=KEY, method=method)
    assert_within(result.probability, FAILURE, result.error)


def test_form():
    result = uq.reliability(margin, INPUTS, method=uq.FORM())
    assert result.beta == pytest.approx(4, abs=1e-3)
    assert result.ok


def test_a_gradient_under_jit():
    def mean_square(mean):
        inputs = {"x": uq.Normal(mean, 1.0)}
        result = uq.propagate(lambda x: {"y": x**2, "slope": 2 * x}, inputs, key=KEY)
        return result["y"].mean, result["slope"].mean_error

    slope, error = jax.jit(jax.grad(mean_square, has_aux=True))(3.0)
    assert_within(slope, 6, error)


def test_a_fit_as_an_input():
    strengths = np.random.default_rng(0).normal(300e6, 24e6, 12)  # synthetic
    fitted = uq.fit(uq.Normal, strengths, key=KEY)
    result = uq.propagate(lambda R: R, {"R": fitted}, key=KEY, thresholds=[270e6])
    exact = stats.t.cdf(270e6, 11, strengths.mean(), strengths.std(ddof=1) * np.sqrt(13 / 12))
    assert_within(result.cdf(270e6), exact, result.cdf_error(270e6))


def test_calibrate_by_nuts():
    x, y = np.array([1.0, 2, 3, 4]), np.array([2.2, 3.9, 6.3, 7.8])  # synthetic
    tests = {"x": {"x": x}, "y": y, "noise": 0.3}
    posterior = uq.calibrate(lambda k, x: k * x, {"k": uq.Normal(2.5, 0.5)}, key=KEY, **tests)
    precision = 4 + x @ x / 0.09
    assert posterior.method == "nuts"
    assert_within(posterior.mean["k"], (10 + x @ y / 0.09) / precision, posterior.mean_error["k"])


def test_a_surrogate_of_a_simulator():
    simulator = uq.BlackBox(lambda x: np.sin(x), num_workers=1)
    x = {"x": np.linspace(0, 3, 12)}
    surrogate = uq.fit_gp(x, uq.evaluate(simulator, x), key=KEY)
    between = jnp.linspace(0.1, 2.9, 7)
    mean, sd = surrogate.predict({"x": between})
    assert_within(mean, np.sin(between), sd)


def test_a_network():
    network = uq.Network(load=uq.Normal(10, 2), reading=lambda load: uq.Normal(load, 1))
    result = uq.propagate(lambda reading: reading, uq.Inputs(network), key=KEY)
    assert_within(result.sd, np.sqrt(5), result.sd_error)
