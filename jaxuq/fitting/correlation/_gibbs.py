"""Gibbs sampling of a Gaussian copula's matrix from ranks alone (Hoff's rank likelihood).

Each observation has a hidden normal score, of which only the order within its column is seen.
Ties and missing values constrain it less. Arrays have the chains along their first axis.
"""

from typing import NamedTuple

import numpy as np

from ...runtime import Progress

_SWEEPS_PER_DRAW = 3
_MAX_CELLS_TO_THIN = 2000


class _Column(NamedTuple):
    order: np.ndarray
    """The observed rows, from least to greatest."""
    starts: np.ndarray
    """Where in `order` each distinct value begins."""
    halves: tuple[tuple[np.ndarray, np.ndarray], ...]
    """Rows and their levels, even and then odd. Within a half, no row bounds another."""
    missing: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "_Column":
        missing = np.flatnonzero(np.isnan(values))
        order = np.argsort(values, kind="stable")[: len(values) - len(missing)]
        _, starts, levels = np.unique(values[order], return_index=True, return_inverse=True)
        halves = tuple((order[levels % 2 == k], levels[levels % 2 == k]) for k in (0, 1))
        return cls(order, starts, halves, missing)


def _between(low: np.ndarray, high: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standard normal draws within bounds, worked out in the lower tail."""
    from scipy.special import log_ndtr, ndtri_exp

    is_mirrored = low > -high
    near = log_ndtr(np.where(is_mirrored, -low, high))
    far = log_ndtr(np.where(is_mirrored, -high, low))
    z = ndtri_exp(near + np.log1p(rng.random(low.shape) * np.expm1(far - near)))
    return np.clip(np.where(is_mirrored, -z, z), low, high)


def _first_scores(values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Normal scores of the ranks, with ties broken at random."""
    from scipy.special import ndtri

    scores = rng.standard_normal((count, len(values)))
    seen = np.flatnonzero(~np.isnan(values))
    for own in scores:
        order = seen[np.lexsort((own[seen], values[seen]))]
        own[order] = ndtri((np.arange(len(seen)) + 0.5) / len(seen))
    return scores


def _draw_scores(
    scores: np.ndarray, columns: list[_Column], precision: np.ndarray, rng: np.random.Generator
) -> None:
    for k, column in enumerate(columns):
        own, sd = scores[:, k], precision[:, k, k, None] ** -0.5
        mean = own - (precision[:, k, None] @ scores)[:, 0] * sd**2
        below, above = np.full((2, len(own), len(column.starts)), [[[-np.inf]], [[np.inf]]])
        for rows, levels in column.halves:
            ordered, centre = own[:, column.order], mean[:, rows]
            below[:, 1:] = np.maximum.reduceat(ordered, column.starts, axis=1)[:, :-1]
            above[:, :-1] = np.minimum.reduceat(ordered, column.starts, axis=1)[:, 1:]
            low, high = below[:, levels], above[:, levels]
            drawn = centre + sd * _between((low - centre) / sd, (high - centre) / sd, rng)
            own[:, rows] = np.clip(drawn, low, high)
        if column.missing.size:
            own[:, column.missing] = rng.normal(mean[:, column.missing], sd)


def _draw_matrix(scores: np.ndarray, precision: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The next correlation matrix. It shifts and scales `scores`, which leaves their ranks alone.

    The prior is that of an inverse Wishart's correlations with size + 1 degrees of freedom, under
    which each is uniform on (-1, 1). Drawing its scales too makes the step conjugate.
    """
    count, size, num_rows = scores.shape
    index = np.arange(size)
    chi_squared = rng.chisquare(size + 1, (count, size))
    scores *= np.sqrt(precision[:, index, index] / chi_squared)[..., None]
    scores -= scores.mean(-1, keepdims=True)
    root = np.linalg.cholesky(np.eye(size) + scores @ scores.mT)
    bartlett = np.tril(rng.standard_normal((count, size, size)), -1)
    bartlett[:, index, index] = np.sqrt(rng.chisquare(size + num_rows - index, (count, size)))
    factor = np.linalg.solve(bartlett, root.mT).mT
    sd = np.linalg.norm(factor, axis=-1, keepdims=True)
    scores += factor @ rng.standard_normal((count, size, 1)) / num_rows**0.5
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
    """From `values` (column, row): draws (chain, draw, pair), and the sweeps of each chain."""
    size, columns = len(values), [_Column.of(column) for column in values]
    scores = np.stack([_first_scores(column, num_chains, rng) for column in values], axis=1)
    precision = np.tile(np.eye(size), (num_chains, 1, 1))
    # Few rows leave the scores loose, so that they and the matrix hold each other back.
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
