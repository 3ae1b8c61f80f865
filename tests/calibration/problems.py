"""The line whose posteriors are known exactly, and the lap joint."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxuq as uq
from tests.helpers import KEY

X, Y = np.array([1.0, 2, 3, 4]), np.array([2.2, 3.9, 6.4, 8.9])
PRIOR = {"theta": uq.Normal(2, 0.5)}
DATA = {"x": {"x": X}, "y": Y, "noise": 0.3}
LENGTH = 2 / np.sqrt(2)
"""Gives the correlation exp(-r² / 2²)."""


def line(x, theta):
    return theta * x


def calibrate(priors=PRIOR, model=line, **changes):
    return uq.calibrate(model, priors, **{**DATA, "key": KEY, "method": "quadrature", **changes})


def density(priors=PRIOR, model=line, **changes):
    return uq.log_posterior(model, priors, **DATA | changes)


def linear_posterior(design, y, covariance, mean=(2,), sd=(0.5,)):
    """The mean, the covariance and the log evidence of a linear model with normal priors."""
    design, prior = np.reshape(design, (len(y), -1)), np.diag(np.square(sd))
    total = design @ prior @ design.T + covariance
    gain = prior @ design.T @ np.linalg.inv(total)
    evidence = stats.multivariate_normal(design @ mean, total).logpdf(y)
    return mean + gain @ (y - design @ mean), prior - gain @ design @ prior, evidence


def squared_exponential(a, b, sd=0.4, length=LENGTH):
    return sd**2 * np.exp(-(np.subtract.outer(a, b) ** 2) / (2 * length**2))


def assert_moments(posterior, name, mean, sd):
    """Within four standard errors. Squares of NUTS draws mix about half as fast as the draws."""
    error = sd / np.sqrt(np.minimum(posterior.ess[name], posterior._rows.shape[1]))
    assert np.all(np.abs(posterior.mean[name] - mean) < 4 * error)
    assert np.all(np.abs(posterior.sd[name] - sd) < 4 * error)


FORCES = {"F": [60, 120, 180, 240, 320]}
LOSSES = [5.30e-5, 2.85e-4, 7.78e-4, 1.55e-3, 2.50e-3]
STIFFNESS = uq.Data([1173e3], intervals=[(1160e3, 1180e3), (1155e3, 1170e3), (1160e3, 1170e3)])


def exponent(mean, cov):
    return uq.Truncated(uq.Normal(mean, cov=cov), mean * (1 - 2.5 * cov), mean * (1 + 2.5 * cov))


def lap_joint(F, k, k_n, m):
    z = 2 * F / k
    for _ in range(7):
        slip = k_n * z**m
        z -= (k * z - slip - 2 * F) / (k - m * slip / z)
    has_root = k * (k / (m * k_n)) ** (1 / (m - 1)) * (1 - 1 / m) >= 2 * F
    return jnp.where(has_root, k_n * (m - 1) / (m + 1) * z ** (m + 1), jnp.nan)
