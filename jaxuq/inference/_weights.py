"""Weighted samples: resampling, quantiles, and the likelihood of a normal measurement."""

from typing import Any

import numpy as np

from ..numerics import count_below


def inverse_cdf_indices(xp: Any, weights: Any, positions: Any) -> Any:
    """Which of the `weights`, laid end to end from 0 to 1, holds each position."""
    ends = xp.cumsum(weights.ravel())
    search = np.searchsorted if xp is np else count_below
    return xp.minimum(search(ends, positions * ends[-1]), len(ends) - 1)


def weighted_quantile(values: Any, weights: Any, probability: Any) -> np.ndarray:
    """The least value with this share of the weight at or below it, along the last axis."""
    return np.quantile(values, probability, -1, weights=weights, method="inverted_cdf")


def normal_log_likelihood(low: Any, high: Any, mean: Any, sd: Any) -> np.ndarray:
    """The log probability of an interval, or the log density where its ends are equal."""
    from scipy.special import log_ndtr

    with np.errstate(all="ignore"):
        start, stop = (low - mean) / sd, (high - mean) / sd
        # Mirrored into the lower tail, where the two probabilities do not cancel.
        inner, outer = log_ndtr(np.minimum(start, -stop)), log_ndtr(np.minimum(stop, -start))
        density = -(start**2) / 2 - np.log(sd * np.sqrt(2 * np.pi))
        return np.where(low == high, density, outer + np.log(-np.expm1(inner - outer)))
