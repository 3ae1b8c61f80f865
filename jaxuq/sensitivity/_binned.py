"""Sensitivity measures from runs cut into equally likely bins of an input. All on the host."""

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


def _cut(column: np.ndarray, count: int) -> np.ndarray:
    """Equal values share a bin, and a column with few levels gets one bin for each."""
    _, level, sizes = np.unique(column, return_inverse=True, return_counts=True)
    if len(sizes) <= max(count, min(_FEW_LEVELS, len(column) // 16)):
        return level
    return ((np.cumsum(sizes) - sizes / 2) * count / len(column)).astype(int)[level]


def make_bins(columns: np.ndarray, count: int) -> Bins:
    """Each row of `columns` in turn cuts every bin so far into `count`."""
    labels = np.zeros(columns.shape[1], int)
    for column in columns:
        own = np.zeros_like(labels)
        for label in range(labels.max() + 1):
            own[labels == label] = _cut(column[labels == label], count)
        labels = np.unique(labels * (own.max() + 1) + own, return_inverse=True)[1]
    counts, trends = np.bincount(labels), []
    num_parameters, member = len(counts), np.unique(labels, return_index=True)[1]
    for column in columns:
        trend = (column - column[member][labels]) / (np.ptp(column) or 1)
        size = np.bincount(labels, trend**2)
        trend = trend - (np.bincount(labels, trend) / counts)[labels]
        for other in trends:
            trend = trend - np.bincount(labels, trend * other)[labels] * other
        rest = np.bincount(labels, trend**2)
        is_new = rest > 1e-16 * size
        trends.append(trend / np.sqrt(np.where(is_new, rest, np.inf))[labels])
        num_parameters += int(is_new.sum())
    return Bins(labels, counts, np.array(trends), num_parameters)


def _explained(y: np.ndarray, residuals: np.ndarray, inflation: float) -> tuple[float, float]:
    """The share of the variance, and its error by the delta method."""
    squares, variance = inflation * residuals**2, np.mean(y**2)
    rest = squares.mean() / variance
    return 1 - rest, np.std(squares - rest * y**2) / variance / np.sqrt(len(y))


def explained_shares(bins: Bins, y: np.ndarray) -> dict[str, tuple[float, float]]:
    """The variance of the bins' means, plain and with both of its biases removed. `y` is centred.

    A line in each bin recovers what the steps miss, and the degrees of freedom what noise adds.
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


def delta(bins: Bins, y: Ranked, folds: np.ndarray) -> tuple[float, float]:
    """Borgonovo's delta: how much likelier the runs are than chance pairings, where they are.

    That region is found from the other folds and measured on one, so noise adds nothing on average.
    """
    shape = (len(bins.counts), NUM_FOLDS, _NUM_CELLS)
    flat = np.ravel_multi_index((bins.labels, folds, y.cells), shape)
    held = np.bincount(flat, minlength=np.prod(shape)).reshape(shape).astype(float)
    others = held.sum(1, keepdims=True) - held
    excess = others - others.sum(2, keepdims=True) * others.sum(0) / others.sum((0, 2))[:, None]
    if not y.is_discrete:
        sd = np.sqrt(np.maximum(bins.means(y.cells**2) - bins.means(y.cells) ** 2, 0))
        widths = np.maximum(0.7 * sd * bins.counts**-0.2, 0.3)[:, None]
        cells = np.arange(_NUM_CELLS)
        kernels = np.exp(-0.5 * np.minimum((cells / widths) ** 2, 400))
        excess = excess @ kernels[:, np.abs(cells[:, None] - cells)]
    region, sizes = excess > 0, held.sum((0, 2))
    together = (region * held).sum((0, 2))
    paired = (region * held.sum(2, keepdims=True) * held.sum(0)).sum((0, 2)) - together
    each = together / sizes - paired / (sizes * (sizes - 1))
    # The folds train on each other, which can double the variance of their mean.
    return each.mean(), each.std(ddof=1) * np.sqrt(2 / NUM_FOLDS)


def _median_distance(labels: np.ndarray, levels: np.ndarray) -> float:
    """Of the Kolmogorov-Smirnov distances between each bin and all. The runs are in order."""
    sizes, counts = np.bincount(levels), np.bincount(labels)
    grouped = np.argsort(labels, kind="stable")
    own, level, starts = labels[grouped], levels[grouped], np.cumsum(counts) - counts
    above = (np.cumsum(sizes) / len(levels))[level]
    below = above - sizes[level] / len(levels)
    place = np.arange(len(own)) - starts[own]
    gaps = np.maximum((place + 1) / counts[own] - above, below - place / counts[own])
    return float(np.median(np.maximum.reduceat(gaps, starts[counts > 0])))


def pawn(bins: Bins, y: Ranked, generator: np.random.Generator) -> dict[str, tuple[float, float]]:
    """The PAWN index, with its error from random halves; and that of a dummy with the same bins."""
    labels = bins.labels[y.order].astype(np.min_scalar_type(len(bins.counts)))
    halves = (generator.random(len(labels)) < 0.5 for _ in range(NUM_FOLDS))
    spread = np.std([_median_distance(labels[own], y.levels[own]) for own in halves], ddof=1)
    dummy = [
        _median_distance(generator.permutation(labels), y.levels) for _ in range(_NUM_SHUFFLES)
    ]
    return {
        "pawn": (_median_distance(labels, y.levels), float(spread)),
        "pawn_floor": (float(np.mean(dummy)), np.std(dummy, ddof=1) / np.sqrt(_NUM_SHUFFLES)),
    }
