"""Given-data sensitivity measures, from runs cut into equally likely bins of an input (NumPy)."""

from typing import NamedTuple

import numpy as np

NUM_FOLDS = 16
_NUM_CELLS = 96
_FEW_LEVELS = 24
_NUM_SHUFFLES = 8


class Bins(NamedTuple):
    """The bin of each run, and orthonormal trends within the bins, shaped (column, run)."""

    labels: np.ndarray
    counts: np.ndarray
    trends: np.ndarray
    num_parameters: int

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.labels, values) / self.counts


def _quantile_bins(column: np.ndarray, count: int) -> np.ndarray:
    """Equal values share a bin, and a column with few levels gets one bin for each."""
    _, level, sizes = np.unique(column, return_inverse=True, return_counts=True)
    if len(sizes) <= max(count, min(_FEW_LEVELS, len(column) // 16)):
        return level
    return ((np.cumsum(sizes) - sizes / 2) * count / len(column)).astype(int)[level]


def make_bins(columns: np.ndarray, count: int) -> Bins:
    """Nested quantile bins: each row of `columns` in turn cuts every bin so far into `count`."""
    labels = np.zeros(columns.shape[1], int)
    for column in columns:
        sub_labels = np.zeros_like(labels)
        for label in range(labels.max() + 1):
            sub_labels[labels == label] = _quantile_bins(column[labels == label], count)
        labels = np.unique(labels * (sub_labels.max() + 1) + sub_labels, return_inverse=True)[1]
    counts, trends = np.bincount(labels), []
    num_parameters, member = len(counts), np.unique(labels, return_index=True)[1]
    for column in columns:
        trend = (column - column[member][labels]) / (np.ptp(column) or 1)
        size = np.bincount(labels, trend**2)
        trend = trend - (np.bincount(labels, trend) / counts)[labels]
        for other in trends:
            trend = trend - np.bincount(labels, trend * other)[labels] * other
        remaining_size = np.bincount(labels, trend**2)
        is_new = remaining_size > 1e-16 * size
        trends.append(trend / np.sqrt(np.where(is_new, remaining_size, np.inf))[labels])
        num_parameters += int(is_new.sum())
    return Bins(labels, counts, np.array(trends), num_parameters)


def _explained(y: np.ndarray, residuals: np.ndarray, inflation: float) -> tuple[float, float]:
    """The share of the variance, and its error by the delta method."""
    squares, variance = inflation * residuals**2, np.mean(y**2)
    unexplained = squares.mean() / variance
    return 1 - unexplained, np.std(squares - unexplained * y**2) / variance / np.sqrt(len(y))


def explained_shares(bins: Bins, y: np.ndarray) -> dict[str, tuple[float, float]]:
    """Var(E[Y | bin]) / Var(Y) for a centred `y`, as the plain estimate and without its two biases.

    A linear trend in each bin recovers the variance that a step function misses. The correction for
    degrees of freedom, as in an adjusted R^2, removes what noise adds.
    """
    residuals = y - bins.means(y)[bins.labels]
    plain = _explained(y, residuals, 1)
    for trend in bins.trends:
        residuals = residuals - np.bincount(bins.labels, residuals * trend)[bins.labels] * trend
    inflation = (len(y) - 1) / (len(y) - bins.num_parameters)
    return {"first": _explained(y, residuals, inflation), "binned": plain}


class Ranked(NamedTuple):
    """The runs in the order of one output, with the level of each and its cell of normal scores."""

    order: np.ndarray
    levels: np.ndarray
    cells: np.ndarray
    is_discrete: bool

    @classmethod
    def of(cls, y: np.ndarray) -> "Ranked":
        from scipy.special import ndtri

        _, levels, sizes = np.unique(y, return_inverse=True, return_counts=True)
        order, is_discrete = np.argsort(levels), len(sizes) <= _FEW_LEVELS
        scores = ndtri((np.cumsum(sizes) - sizes / 2) / len(y))
        cells = np.clip((scores / 7 + 0.5) * _NUM_CELLS, 0, _NUM_CELLS - 1).astype(int)
        return cls(order, levels[order], levels if is_discrete else cells[levels], is_discrete)


def borgonovo_delta(bins: Bins, y: Ranked, folds: np.ndarray) -> tuple[float, float]:
    """Borgonovo's delta, the total variation distance of (X, Y) from independence, and its error.

    It is P(X, Y in R) - P(X', Y in R), with X' independent of Y and R the region where the joint
    density exceeds the product of the marginals. R is estimated on the other folds and measured on
    the held-out one, so noise adds nothing on average.
    """
    shape = (len(bins.counts), NUM_FOLDS, _NUM_CELLS)
    flat = np.ravel_multi_index((bins.labels, folds, y.cells), shape)
    held_out = np.bincount(flat, minlength=np.prod(shape)).reshape(shape).astype(float)
    training = held_out.sum(1, keepdims=True) - held_out
    excess = (
        training - training.sum(2, keepdims=True) * training.sum(0) / training.sum((0, 2))[:, None]
    )
    if not y.is_discrete:
        sd = np.sqrt(np.maximum(bins.means(y.cells**2) - bins.means(y.cells) ** 2, 0))
        widths = np.maximum(0.7 * sd * bins.counts**-0.2, 0.3)[:, None]
        cells = np.arange(_NUM_CELLS)
        kernels = np.exp(-0.5 * np.minimum((cells / widths) ** 2, 400))
        excess = excess @ kernels[:, np.abs(cells[:, None] - cells)]
    region, sizes = excess > 0, held_out.sum((0, 2))
    joint = (region * held_out).sum((0, 2))
    independent = (region * held_out.sum(2, keepdims=True) * held_out.sum(0)).sum((0, 2)) - joint
    by_fold = joint / sizes - independent / (sizes * (sizes - 1))
    # The folds train on each other, which can double the variance of their mean.
    return by_fold.mean(), by_fold.std(ddof=1) * np.sqrt(2 / NUM_FOLDS)


def _median_ks_distance(labels: np.ndarray, levels: np.ndarray) -> float:
    """The median Kolmogorov-Smirnov distance between a bin and all runs, which are sorted."""
    sizes, counts = np.bincount(levels), np.bincount(labels)
    grouped = np.argsort(labels, kind="stable")
    bin_of_run, level, starts = labels[grouped], levels[grouped], np.cumsum(counts) - counts
    above = (np.cumsum(sizes) / len(levels))[level]
    below = above - sizes[level] / len(levels)
    rank_in_bin = np.arange(len(bin_of_run)) - starts[bin_of_run]
    distances = np.maximum(
        (rank_in_bin + 1) / counts[bin_of_run] - above, below - rank_in_bin / counts[bin_of_run]
    )
    return float(np.median(np.maximum.reduceat(distances, starts[counts > 0])))


def pawn(bins: Bins, y: Ranked, generator: np.random.Generator) -> dict[str, tuple[float, float]]:
    """The PAWN index (Pianosi and Wagener 2018), and that of a dummy input with the same bins.

    The error of the index is the spread over random halves of the runs.
    """
    labels = bins.labels[y.order].astype(np.min_scalar_type(len(bins.counts)))
    halves = (generator.random(len(labels)) < 0.5 for _ in range(NUM_FOLDS))
    error = np.std([_median_ks_distance(labels[half], y.levels[half]) for half in halves], ddof=1)
    dummy = [
        _median_ks_distance(generator.permutation(labels), y.levels) for _ in range(_NUM_SHUFFLES)
    ]
    return {
        "pawn": (_median_ks_distance(labels, y.levels), float(error)),
        "pawn_floor": (float(np.mean(dummy)), np.std(dummy, ddof=1) / np.sqrt(_NUM_SHUFFLES)),
    }
