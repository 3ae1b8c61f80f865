"""Learning functions, which pick the next runs, and the surrogate's error in a probability."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics import normal_cdf, normal_logcdf, normal_logpdf, wilson_bound

CERTAIN_SIGN_SDS = 3.1
"""Beyond this many standard deviations from zero, a sign is wrong less than once in 1,000."""
_MAX_DRAWN = 1024


def expected_feasibility(mean: Any, sd: Any) -> Array:
    """E max(0, 2 sd - |G|) for a normal G (Bichon et al. 2008)."""
    # The function is even, and from this side no term cancels.
    t = -jnp.abs(mean) / jnp.where(sd > 0, sd, 1)

    def ramp(x: Array) -> Array:
        return x * normal_cdf(x) + jnp.exp(normal_logpdf(x))

    return jnp.maximum(sd * (ramp(t + 2) - 2 * ramp(t) + ramp(t - 2)), 0)


def log_learning_function(criterion: str, mean: Array, sd: Array) -> Array:
    """The log of the criterion. For "u" it is Phi(-U), the chance of a wrong sign (AK-MCS)."""
    wrong = normal_logcdf(-jnp.abs(mean) / sd)
    if criterion == "u":
        return wrong
    return jnp.log(expected_feasibility(mean, sd) + 1e-30) + 1e-3 * wrong


def changes_by_draw(
    means: np.ndarray,
    sds: np.ndarray,
    weights: np.ndarray,
    covariances: Callable[[np.ndarray], np.ndarray],
    combine: Callable[[np.ndarray], Any],
    rng: np.random.Generator,
    num_draws: int,
) -> np.ndarray:
    """How the probability changes from the posterior mean to each joint draw of the margins.

    Args:
        means: shaped (component, point), like `sds`.
        covariances: for some points' indices, a matrix for each component.
        combine: from the components' margins to the event's.
    """
    uncertain = np.flatnonzero((np.abs(combine(means / sds)) < CERTAIN_SIGN_SDS) & (weights > 0))
    drawn_weights = weights[uncertain]
    if len(uncertain) > _MAX_DRAWN:
        # Systematic resampling, so that the covariance matrix stays small.
        marks = (np.arange(_MAX_DRAWN) + rng.random()) / _MAX_DRAWN * drawn_weights.sum()
        picked, counts = np.unique(
            np.searchsorted(np.cumsum(drawn_weights)[:-1], marks), return_counts=True
        )
        uncertain, drawn_weights = uncertain[picked], counts * drawn_weights.sum() / _MAX_DRAWN
    if not len(uncertain):
        return np.zeros(num_draws)
    draws = []
    for mean, sd, covariance in zip(
        means[:, uncertain], sds[:, uncertain], covariances(uncertain), strict=True
    ):
        variances, modes = np.linalg.eigh(covariance)
        kept = variances > 1e-10 * max(variances[-1], 0)
        modes = modes[:, kept] * np.sqrt(variances[kept])
        scatter = np.sqrt(np.maximum(sd**2 - np.square(modes).sum(1), 0))
        smooth = modes @ rng.standard_normal((modes.shape[1], num_draws))
        draws.append(mean[:, None] + smooth + scatter[:, None] * rng.standard_normal(smooth.shape))
    return drawn_weights @ (np.asarray(combine(np.stack(draws))) <= 0) - drawn_weights @ (
        np.asarray(combine(means[:, uncertain])) <= 0
    )


def with_sampling_error(draws: np.ndarray, count: float, rng: np.random.Generator) -> np.ndarray:
    """Each draw moved to a random quantile of Wilson's confidence distribution."""
    return np.asarray(wilson_bound(jnp, draws, count, rng.standard_normal(len(draws))))
