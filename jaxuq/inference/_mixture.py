"""Gaussian mixtures with full covariances, by expectation maximization on the host."""

import functools
import math
from typing import NamedTuple

import numpy as np

_RIDGE = 1e-6
"""Added to the variances of standardized columns, some of which may follow from others."""
_NUM_STARTS = 4
_TRIAL_STEPS = 15
_TRIAL_ROWS = 4096
_MAX_STEPS = 300
_TOLERANCE = 2e-5


class GaussianMixture(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    log_likelihood: float

    def bic(self, num_rows: int) -> float:
        """-2 ln L + k ln n, least for the best. NaN if a component rests on too few rows."""
        count, width = self.means.shape
        if count > 1 and self.weights.min() * num_rows < width + 2:
            return math.nan
        num_parameters = count * (width + width * (width + 1) // 2 + 1) - 1
        return -2 * self.log_likelihood + num_parameters * math.log(num_rows)


def expectation_maximization(
    columns: np.ndarray,
    responsibilities: np.ndarray,
    num_steps: int,
    *,
    ridge: float = _RIDGE,
    scatter: float = 0.0,
    tolerance: float = _TOLERANCE,
) -> GaussianMixture:
    """EM steps on `columns` (column, row), from initial `responsibilities` (component, row).

    `ridge` is added to each variance, and `scatter` to each sum of squares.
    """
    (width, num_rows), before = columns.shape, -math.inf
    while True:
        masses = responsibilities.sum(1) + 1e-12
        means = responsibilities @ columns.T / masses[:, None]
        covariances, logs = np.empty((len(masses), width, width)), np.empty_like(responsibilities)
        for k, mass in enumerate(masses):
            centred = columns - means[k, :, None]
            covariances[k] = (centred * responsibilities[k]) @ centred.T / mass
            covariances[k] += (ridge + scatter / mass) * np.eye(width)
            factor = np.linalg.cholesky(covariances[k])
            whitened = np.linalg.inv(factor) @ centred
            log_factor = math.log(mass / num_rows) - np.log(factor.diagonal()).sum()
            logs[k] = (
                log_factor
                - (np.einsum("ij,ij->j", whitened, whitened) + width * math.log(2 * math.pi)) / 2
            )
        peak = logs.max(0)
        responsibilities = np.exp(np.maximum(logs - peak, -100))
        totals = responsibilities.sum(0)
        responsibilities /= totals
        fitted = GaussianMixture(
            masses / masses.sum(), means, covariances, (peak + np.log(totals)).sum()
        )
        num_steps -= 1
        if not num_steps or fitted.log_likelihood - before < tolerance * num_rows:
            return fitted
        before = fitted.log_likelihood


def _kmeans_plus_plus(
    columns: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Hard responsibilities: each row belongs to the nearest of the k-means++ seeds."""
    distances, weights = [], np.ones(columns.shape[1])
    for _ in range(count):
        seed = generator.choice(len(weights), p=weights / weights.sum())
        distances.append(((columns - columns[:, seed, None]) ** 2).sum(0))
        weights = np.min(distances, axis=0) + 1e-12
    return (np.argmin(distances, axis=0) == np.arange(count)[:, None]) * 1.0


def _responsibilities(fitted: GaussianMixture, columns: np.ndarray) -> np.ndarray:
    factors = np.linalg.cholesky(fitted.covariances)
    whitened = np.linalg.inv(factors) @ (columns - fitted.means[..., None])
    log_factors = np.log(fitted.weights) - np.log(factors.diagonal(0, 1, 2)).sum(1)
    logs = log_factors[:, None] - (whitened**2).sum(1) / 2
    responsibilities = np.exp(np.maximum(logs - logs.max(0), -100))
    return responsibilities / responsibilities.sum(0)


def fit_gaussian_mixture(
    rows: np.ndarray, count: int, generator: np.random.Generator
) -> GaussianMixture:
    """EM from several starts on the first rows; the best by BIC then runs to convergence on all."""
    columns = np.ascontiguousarray(rows.T)
    # A thin direction that is real, as when the range of a cut dwarfs the scatter, must stay thin.
    eigenvalues = np.linalg.eigvalsh(np.atleast_2d(np.cov(columns)))
    ridge = min(_RIDGE, 1e-3 * eigenvalues[eigenvalues > 1e-10].min(initial=1))
    improve = functools.partial(expectation_maximization, ridge=ridge)
    single = improve(columns, np.ones((1, len(rows))), 1)
    if count == 1:
        return single
    trial_columns = columns[:, :_TRIAL_ROWS]
    # Unwhitened, the seeds would all line up along the range of the cut, which is drawn wide.
    whitened = np.linalg.solve(np.linalg.cholesky(single.covariances[0]), trial_columns)
    starts = (_kmeans_plus_plus(whitened, count, generator) for _ in range(_NUM_STARTS))
    trials = [improve(trial_columns, responsibilities, _TRIAL_STEPS) for responsibilities in starts]
    best = min(
        trials, key=lambda trial: np.nan_to_num(trial.bic(trial_columns.shape[1]), nan=np.inf)
    )
    return improve(columns, _responsibilities(best, columns), _MAX_STEPS)
