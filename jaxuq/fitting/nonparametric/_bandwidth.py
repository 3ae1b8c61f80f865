"""Rules for the bandwidth of a normal kernel. Values are sorted and distinct."""

import math

import numpy as np

from ...inference import weighted_quantile


def _robust_scale(values: np.ndarray, counts: np.ndarray) -> float:
    """min(sd, IQR / 1.349), or the sd if the interquartile range is zero."""
    mean, total = np.average(values, weights=counts), counts.sum()
    sd = math.sqrt(counts @ (values - mean) ** 2 / (total - 1))
    low, high = weighted_quantile(values, counts, [0.25, 0.75])
    return min(sd, (high - low) / 1.349) or sd


def silverman(values: np.ndarray, counts: np.ndarray) -> float:
    """Silverman's (1986) rule of thumb."""
    return 0.9 * _robust_scale(values, counts) * counts.sum() ** -0.2


def linear_binning(positions: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split each count between the two integers around its position, in proportion to closeness.

    Returns those integers and their weights.
    """
    floor = np.floor(positions)
    bins, index = np.unique(np.r_[floor, floor + 1], return_inverse=True)
    return bins, np.bincount(
        index, np.r_[counts * (floor + 1 - positions), counts * (positions - floor)]
    )


def _density_functional(values: np.ndarray, counts: np.ndarray, order: int, pilot: float) -> float:
    """A binned kernel estimate of psi_r = E[f^(r)(X)], for r = `order` and a `pilot` bandwidth."""
    from scipy.signal import fftconvolve

    bins_per_pilot, cutoff = 32, 8
    # Values further apart than the cutoff do not interact, so wider gaps are shortened.
    positions = (
        bins_per_pilot * np.r_[0, np.cumsum(np.minimum(np.diff(values) / pilot, cutoff + 1))]
    )
    bins, weights = linear_binning(positions, counts / counts.sum())
    grid = np.bincount(bins.astype(int), weights)
    z = np.linspace(-cutoff, cutoff, 2 * cutoff * bins_per_pilot + 1)
    kernel = np.polynomial.HermiteE.basis(order)(z) * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return float(grid @ fftconvolve(grid, kernel, "same")) / pilot ** (order + 1)


def sheather_jones(values: np.ndarray, counts: np.ndarray) -> float:
    """The two-stage direct plug-in rule of Sheather and Jones (1991).

    psi_8 is that of a normal. It gives the pilot bandwidth for psi_6, which gives that for psi_4,
    which gives the bandwidth that minimizes the asymptotic mean integrated squared error.
    """
    scale, n, sqrt_2pi = _robust_scale(values, counts), counts.sum(), math.sqrt(2 * math.pi)
    z = (values - values[0]) / scale
    psi8 = 105 / (32 * math.sqrt(math.pi))
    psi6 = _density_functional(z, counts, 6, (30 / (sqrt_2pi * psi8 * n)) ** (1 / 9))
    psi4 = _density_functional(z, counts, 4, (-6 / (sqrt_2pi * psi6 * n)) ** (1 / 7))
    return scale * (2 * math.sqrt(math.pi) * psi4 * n) ** -0.2


RULES = {"plug-in": sheather_jones, "silverman": silverman}
