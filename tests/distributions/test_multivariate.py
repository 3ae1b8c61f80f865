import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from tests.helpers import KEY, assert_within

MEAN = np.array([1.0, -2.0, 3.0])
FULL = np.array([[4.0, 3, -1], [3, 9, 0], [-1, 0, 1]])
ROOT = np.array([[1.0, 0], [2, 0], [1, 3]])
SINGULAR = ROOT @ ROOT.T


@pytest.mark.parametrize("covariance", [FULL, SINGULAR, np.diag([1.0, 0, 2])])
def test_the_density_matches_scipy_s(covariance):
    ours = uq.MultivariateNormal(MEAN, covariance)
    x = np.vstack([ours.sample(KEY, 4), MEAN + 1])
    expected = stats.multivariate_normal(MEAN, covariance, allow_singular=True).logpdf(x)
    assert_allclose(ours.logpdf(x), expected, rtol=1e-10)
    assert np.isfinite(expected[:4]).all()
    assert_allclose(ours.sd, np.sqrt(np.diag(covariance)))


@pytest.mark.parametrize("covariance", [FULL, SINGULAR])
def test_units_do_not_matter(covariance):
    units = np.array([1e-12, 1, 1e11])
    scaled = uq.MultivariateNormal(MEAN * units, covariance * np.outer(units, units))
    assert_allclose(
        scaled.sample(KEY, 4) / units, uq.MultivariateNormal(MEAN, covariance).sample(KEY, 4)
    )


def test_a_matrix_that_is_singular_only_by_rounding():
    x = np.linspace(0, 1, 200)
    covariance = np.exp(-((x - x[:, None]) ** 2))
    assert_allclose(uq.MultivariateNormal(x, covariance).covariance, covariance, atol=1e-10)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        ([[1, 2], [2, 1]], "semidefinite"),
        ([[0, 1e-20], [1e-20, 1]], "semidefinite"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1, 0], [0, -1]], "negative variance"),
        ([1, 1], "n by n"),
    ],
)
def test_a_bad_covariance_is_named(covariance, message):
    with pytest.raises(uq.UQError, match=message):
        uq.MultivariateNormal([0, 0], covariance)


def test_other_libraries_forms():
    for foreign in (npd.MultivariateNormal(MEAN, FULL), stats.multivariate_normal(MEAN, FULL)):
        for ours in (uq.Inputs(x=foreign)["x"], uq.epistemic(foreign).about):
            assert_allclose(ours.covariance, FULL, atol=1e-12)
            assert_allclose(ours.mean, MEAN)


@pytest.mark.slow
@pytest.mark.parametrize("second", [0.5, 0.0])
def test_the_gradient_in_the_covariance(second):
    def sd(t):
        root = jnp.array([[t, 0], [1, second]])
        inputs = {("a", "b"): uq.MultivariateNormal(jnp.array([t, 0]), root @ root.T)}
        return uq.propagate(lambda a, b: a + b, inputs, key=KEY, num_samples=2**14).sd

    # The slope is a ratio of two second moments, whose plain Monte Carlo error is under this.
    assert_within(jax.grad(sd)(2.0), 3 / np.hypot(3, second), 2**-7)
    assert np.isnan(jax.jit(lambda c: uq.MultivariateNormal(MEAN, c).sample(KEY))(-FULL)).all()


@pytest.mark.slow
@pytest.mark.parametrize("covariance", [FULL, SINGULAR])
def test_form_is_exact_for_a_linear_limit_state(covariance):
    inputs = {"x": uq.MultivariateNormal(MEAN, covariance)}
    result = uq.reliability(lambda x: 14 - x.sum(), inputs, key=KEY, method=uq.FORM())
    assert result.probability == pytest.approx(stats.norm.sf(12 / np.sqrt(covariance.sum())), 1e-5)


@pytest.mark.slow
def test_as_a_prior_it_gives_the_conjugate_posterior():
    prior, y = FULL[:2, :2], np.array([0.5, 1.5, 1.0])
    priors = {("a", "b"): npd.MultivariateNormal(MEAN[:2], prior)}
    with pytest.warns(uq.UQWarning, match="apart"):
        posterior = uq.calibrate(lambda a, b: a + b, priors, y=y, noise=1.0, key=KEY)
    exact = MEAN[:2] + prior.sum(1) / (prior.sum() + 1 / 3) * (y.mean() - MEAN[:2].sum())
    for name, value in zip("ab", exact, strict=True):
        assert_within(posterior.mean[name], value, posterior.mean_error[name])
