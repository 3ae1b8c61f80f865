"""Gibbs sampling of a Gaussian copula's matrix under the extended rank likelihood (Hoff 2007).

Each observation has a latent normal score, of which only the rank within its column is observed.
Ties and missing values constrain it less. Arrays have the chains along their first axis.
"""

from typing import NamedTuple

import numpy as np

from ...runtime import Progress

_SWEEPS_PER_DRAW = 3
_MAX_CELLS_TO_THIN = 2000


class _ColumnRanks(NamedTuple):
    order: np.ndarray
    """The observed rows, in increasing order of their values."""
    starts: np.ndarray
    """Where in `order` each distinct value begins."""
    halves: tuple[tuple[np.ndarray, np.ndarray], ...]
    """The rows of even rank and those of odd rank, each with their ranks.

    A score is bounded only by those of the adjacent ranks, so each half can be drawn at once.
    """
    missing: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "_ColumnRanks":
        missing = np.flatnonzero(np.isnan(values))
        order = np.argsort(values, kind="stable")[: len(values) - len(missing)]
        _, starts, levels = np.unique(values[order], return_index=True, return_inverse=True)
        halves = tuple((order[levels % 2 == k], levels[levels % 2 == k]) for k in (0, 1))
        return cls(order, starts, halves, missing)


def _truncated_normal(low: np.ndarray, high: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standard normal draws within bounds, by inverting the log CDF.

    An interval in the upper tail is mirrored into the lower one, where that is accurate.
    """
    from scipy.special import log_ndtr, ndtri_exp

    is_mirrored = low > -high
    log_upper = log_ndtr(np.where(is_mirrored, -low, high))
    log_lower = log_ndtr(np.where(is_mirrored, -high, low))
    z = ndtri_exp(log_upper + np.log1p(rng.random(low.shape) * np.expm1(log_lower - log_upper)))
    return np.clip(np.where(is_mirrored, -z, z), low, high)


def _initial_scores(values: np.ndarray, num_chains: int, rng: np.random.Generator) -> np.ndarray:
    """Normal scores of the ranks, with ties broken at random."""
    from scipy.special import ndtri

    scores = rng.standard_normal((num_chains, len(values)))
    observed = np.flatnonzero(~np.isnan(values))
    for chain in scores:
        order = observed[np.lexsort((chain[observed], values[observed]))]
        chain[order] = ndtri((np.arange(len(observed)) + 0.5) / len(observed))
    return scores


def _draw_scores(
    scores: np.ndarray, columns: list[_ColumnRanks], precision: np.ndarray, rng: np.random.Generator
) -> None:
    """Redraw the latent `scores` in place, column by column, from their full conditionals.

    Each is normal given the other columns, and truncated by the scores of the adjacent ranks.
    """
    for k, column in enumerate(columns):
        z, sd = scores[:, k], precision[:, k, k, None] ** -0.5
        mean = z - (precision[:, k, None] @ scores)[:, 0] * sd**2
        below, above = np.full((2, len(z), len(column.starts)), [[[-np.inf]], [[np.inf]]])
        for rows, levels in column.halves:
            ordered, centre = z[:, column.order], mean[:, rows]
            below[:, 1:] = np.maximum.reduceat(ordered, column.starts, axis=1)[:, :-1]
            above[:, :-1] = np.minimum.reduceat(ordered, column.starts, axis=1)[:, 1:]
            low, high = below[:, levels], above[:, levels]
            drawn = centre + sd * _truncated_normal((low - centre) / sd, (high - centre) / sd, rng)
            z[:, rows] = np.clip(drawn, low, high)
        if column.missing.size:
            z[:, column.missing] = rng.normal(mean[:, column.missing], sd)


def _draw_matrix(scores: np.ndarray, precision: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw the correlation matrix given the scores, by parameter expansion.

    The prior is that of the correlations of an inverse Wishart matrix with size + 1 degrees of
    freedom, under which each is uniform on (-1, 1). Drawing the scales too makes the step
    conjugate, and Bartlett's decomposition gives the covariance. The step shifts and scales
    `scores` in place, which leaves their ranks unchanged.
    """
    num_chains, size, num_rows = scores.shape
    index = np.arange(size)
    chi_squared = rng.chisquare(size + 1, (num_chains, size))
    scores *= np.sqrt(precision[:, index, index] / chi_squared)[..., None]
    scores -= scores.mean(-1, keepdims=True)
    cholesky = np.linalg.cholesky(np.eye(size) + scores @ scores.mT)
    bartlett = np.tril(rng.standard_normal((num_chains, size, size)), -1)
    bartlett[:, index, index] = np.sqrt(rng.chisquare(size + num_rows - index, (num_chains, size)))
    factor = np.linalg.solve(bartlett, cholesky.mT).mT
    sd = np.linalg.norm(factor, axis=-1, keepdims=True)
    scores += factor @ rng.standard_normal((num_chains, size, 1)) / num_rows**0.5
    scores /= sd
    return (factor / sd) @ (factor / sd).mT


def sample_matrices(
    values: np.ndarray,
    rng: np.random.Generator,
    *,
    num_chains: int,
    num_warmup: int,
    num_draws: int,
    progress: Progress,
) -> tuple[np.ndarray, int]:
    """Run the Gibbs sampler on `values`, which are shaped (column, row).

    Returns the draws, shaped (chain, draw, pair), and the number of sweeps in each chain.
    """
    size, columns = len(values), [_ColumnRanks.of(column) for column in values]
    scores = np.stack([_initial_scores(column, num_chains, rng) for column in values], axis=1)
    precision = np.tile(np.eye(size), (num_chains, 1, 1))
    # With few rows the ranks hardly constrain the scores, so the chain mixes slowly and is thinned.
    sweeps = _SWEEPS_PER_DRAW if values.size <= _MAX_CELLS_TO_THIN else 1
    draws, upper = [], np.triu_indices(size, 1)
    for step in range(1, (num_warmup + num_draws) * sweeps + 1):
        matrix = _draw_matrix(scores, precision, rng)
        precision = np.linalg.inv(matrix)
        _draw_scores(scores, columns, precision, rng)
        if step % sweeps == 0:
            draws.append(matrix[:, upper[0], upper[1]])
            progress.update(len(draws))
    return np.stack(draws[num_warmup:], axis=1), len(draws) * sweeps
