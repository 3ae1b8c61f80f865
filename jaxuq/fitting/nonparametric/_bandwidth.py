"""Rules for the bandwidth of a normal kernel. Values are sorted and distinct."""

import math

import numpy as np

from ...inference import weighted_quantile


def _scale(values: np.ndarray, counts: np.ndarray) -> float:
    """The sd, or what the quartiles imply for it where that is less."""
    mean, total = np.average(values, weights=counts), counts.sum()
    sd = math.sqrt(counts @ (values - mean) ** 2 / (total - 1))
    low, high = weighted_quantile(values, counts, [0.25, 0.75])
    return min(sd, (high - low) / 1.349) or sd


def silverman(values: np.ndarray, counts: np.ndarray) -> float:
    return 0.9 * _scale(values, counts) * counts.sum() ** -0.2


def binned(steps: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers and their weights, with each value shared between its two neighbours."""
    whole = np.floor(steps)
    bins, index = np.unique(np.r_[whole, whole + 1], return_inverse=True)
    return bins, np.bincount(index, np.r_[counts * (whole + 1 - steps), counts * (steps - whole)])


def _roughness(values: np.ndarray, counts: np.ndarray, order: int, pilot: float) -> float:
    """The mean of the density's derivative of this order, estimated with a pilot bandwidth."""
    from scipy.signal import fftconvolve

    per_pilot, reach = 32, 8
    # Values further apart than the kernel reaches do not meet, so wide gaps are closed up.
    steps = per_pilot * np.r_[0, np.cumsum(np.minimum(np.diff(values) / pilot, reach + 1))]
    bins, weights = binned(steps, counts / counts.sum())
    grid = np.bincount(bins.astype(int), weights)
    z = np.linspace(-reach, reach, 2 * reach * per_pilot + 1)
    kernel = np.polynomial.HermiteE.basis(order)(z) * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return float(grid @ fftconvolve(grid, kernel, "same")) / pilot ** (order + 1)


def plug_in(values: np.ndarray, counts: np.ndarray) -> float:
    """The two-stage direct plug-in rule of Sheather and Jones (1991)."""
    scale, total, root = _scale(values, counts), counts.sum(), math.sqrt(2 * math.pi)
    z = (values - values[0]) / scale
    eighth = 105 / (32 * math.sqrt(math.pi))
    sixth = _roughness(z, counts, 6, (30 / (root * eighth * total)) ** (1 / 9))
    fourth = _roughness(z, counts, 4, (-6 / (root * sixth * total)) ** (1 / 7))
    return scale * (2 * math.sqrt(math.pi) * fourth * total) ** -0.2


RULES = {"plug-in": plug_in, "silverman": silverman}
