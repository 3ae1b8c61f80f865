"""A sparse Gaussian process for many runs: FITC (Snelson and Ghahramani 2006)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from ..runtime import padded_batches
from ._host import in_double
from ._kernels import Kernel
from ._process import TREND_PRECISION, Process, ProcessFit

_CHUNK = 2048
_MAX_CANDIDATES = 4096


@in_double
def _across(kernel: Kernel, trend: Any, x: Array, points: Array) -> tuple[Array, Array, Array]:
    return kernel(x, points), trend(x), kernel.diagonal(x)


def _choose(
    kernel: Kernel, trend: Any, candidates: np.ndarray, count: int, jitter: float
) -> np.ndarray:
    """Each point is the one that those before it explain least: a pivoted Cholesky factor."""
    from scipy.linalg.lapack import dpstrf  # pyright: ignore[reportAttributeAccessIssue]

    covariance = _across(kernel, trend, candidates, candidates)[0]
    _, order, rank, _ = dpstrf(covariance, tol=jitter * float(kernel.variance), lower=1)
    return candidates[order[: max(min(count, rank), 1)] - 1]


def condition_sparsely(
    kernel: Kernel,
    trend: Any,
    data: tuple[np.ndarray, np.ndarray, np.ndarray],
    floor: np.ndarray,
    *,
    num_inducing: int,
    jitter: float,
    rng: np.random.Generator,
) -> ProcessFit:
    """The process given points, values and noise variances, in time linear in their number.

    What the inducing points miss of a run counts as noise on it. That leaves a weighted linear
    regression, which is solved by QR a chunk at a time: its normal equations would be singular.
    """
    from scipy.linalg import cholesky, qr, solve_triangular

    x, y, noise = data
    candidates = x[
        rng.permutation(len(x))[: max(min(6 * num_inducing, _MAX_CANDIDATES), num_inducing)]
    ]
    points = _choose(kernel, trend, candidates, num_inducing, jitter)
    covariance, terms, _ = _across(kernel, trend, points, points)
    identity, split = np.eye(len(points)), terms.shape[1]
    factor = cholesky(covariance + jitter * kernel.variance * identity, lower=True)
    whitener = solve_triangular(factor, identity, lower=True)

    def chunks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Weighted rows of the regression, with the value last, and the variance of each."""
        for batch in padded_batches(len(x), _CHUNK):
            rows = batch.rows[batch.needed]
            padded = _across(kernel, trend, x[batch.rows], points)
            across, terms, prior = (part[: len(rows)] for part in padded)
            explained = across @ whitener.T
            variance = np.maximum(prior - (explained**2).sum(1), 0) + noise[rows] + floor
            yield (
                np.column_stack([terms, explained, y[rows]]) / np.sqrt(variance)[:, None],
                variance,
            )

    r = np.diag(np.concatenate([np.full(split, TREND_PRECISION), np.ones(len(points)), [0]]))
    for rows, _ in chunks():
        r = np.asarray(qr(np.vstack([r, rows]), mode="r", check_finite=False)[0])[: len(r)]
    root = solve_triangular(r[:-1, :-1], np.eye(len(r) - 1))
    solution = solve_triangular(r[:-1, :-1], r[:-1, -1])
    residuals, variances, log_volume = [], [], 0.0
    for rows, variance in chunks():
        kept = np.maximum(1 - ((rows[:, :-1] @ root) ** 2).sum(1), 1e-12)
        residuals.append((rows[:, -1] - rows[:, :-1] @ solution) * np.sqrt(variance) / kept)
        variances.append(variance / kept)
        log_volume += np.log(variance).sum() / 2
    is_used = np.append((terms != 0).any(0), np.ones(len(points), bool))
    log_volume += np.log(np.abs(np.diag(r)[:-1][is_used])).sum()
    constant = (len(x) - is_used[:split].sum()) * math.log(2 * math.pi)
    weights = solution[split:] @ whitener
    return ProcessFit(
        Process(kernel, trend, points, whitener, weights, solution[:split], root.T, floor),
        np.asarray(-(r[-1, -1] ** 2 + constant) / 2 - log_volume),
        np.concatenate(residuals),
        np.concatenate(variances),
    )
