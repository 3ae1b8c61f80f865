"""Building the table of a density on the host, by adaptive bisection of its cells."""

import math
from collections.abc import Callable

import numpy as np

from ...errors import UQError
from ._table import AxisTransform, DensityTable

LogDensity = Callable[[np.ndarray], np.ndarray]

NUM_NODES = 4095
_LOG_RANGE = 250.0
"""How far the log density may fall below its peak before it is negligible."""
_MAX_COORDINATE = 60.0
_MIN_CELL_WIDTH = 1e-10


def _coordinate_range(transform: AxisTransform) -> list[float]:
    """The range of t within which float64 still tells x apart from a finite end."""
    limits = []
    for sign, end in zip((-1, 1), transform.ends, strict=True):
        distance = abs(end - transform.centre)
        if np.isinf(end):
            limits.append(sign * _MAX_COORDINATE)
        else:
            nearest = min(max(1e-9 * abs(end) / distance, math.exp(-_MAX_COORDINATE)), 1e-4)
            limits.append(-sign * math.log(nearest) * distance / transform.scale)
    return limits


def _transformed(log_density: LogDensity, transform: AxisTransform) -> LogDensity:
    """The log density of t, which includes the Jacobian of the transform."""

    def evaluate(t: np.ndarray) -> np.ndarray:
        value = log_density(transform.value(np, t.ravel())).reshape(t.shape)
        return np.where(value < np.inf, value + transform.log_derivative(np, t), -np.inf)

    return evaluate


def _refine(evaluate: LogDensity, t: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Bisect the cells in which the log density is least linear, until there are `count` nodes.

    Cells far below the peak get less priority. Returns the nodes and their log densities.
    """
    logs, middles = evaluate(t), evaluate((t[:-1] + t[1:]) / 2)
    while t.size < count:
        floor = max(logs.max(), middles.max()) - _LOG_RANGE
        left, middle, right = (np.maximum(v - floor, 0) for v in (logs[:-1], middles, logs[1:]))
        depth = _LOG_RANGE - np.maximum(np.maximum(left, right), middle)
        error = np.minimum(abs(middle - (left + right) / 2), 1) + 1e-7 * abs(right - left)
        score = (
            np.where(np.diff(t) > _MIN_CELL_WIDTH * (1 + abs(t[1:])), error, -1)
            / (1 + depth / 8) ** 4
        )
        cells = np.sort(np.argsort(-score)[: min(max(t.size // 12, 8), count - t.size)])
        halves = (t[cells] + t[cells + 1]) / 2
        quarters = evaluate((np.stack([t[cells], t[cells + 1]]) + halves) / 2)
        t, logs = np.insert(t, cells + 1, halves), np.insert(logs, cells + 1, middles[cells])
        middles[cells] = quarters[0]
        middles = np.insert(middles, cells + 1, quarters[1])
    return t, logs


def _initial_nodes(evaluate: LogDensity, transform: AxisTransform, seeds: np.ndarray) -> np.ndarray:
    """The seeds and a sinh-spaced grid, trimmed to where the density is not negligible."""
    low, high = _coordinate_range(transform)
    grid = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), 129))
    t = np.unique(np.clip(np.r_[0.0, grid, transform.coordinate(np, seeds)], low, high))
    t = t[np.r_[True, np.diff(t) > _MIN_CELL_WIDTH * (1 + abs(t[1:]))]]
    logs = evaluate(t)
    significant = np.flatnonzero(logs > logs.max() - _LOG_RANGE)
    if not significant.size:
        raise UQError("The density is zero everywhere: the distributions have no value in common.")
    return t[max(significant[0] - 1, 0) : significant[-1] + 2]


def _quadrature(evaluate: LogDensity, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Three Gauss-Legendre points in each cell, and the log of density times weight at each."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(t)[:, None] / 2
    points = t[:-1, None] + half * (1 + nodes)
    logs = evaluate(points)
    return points, np.maximum(logs, logs.max() - 2 * _LOG_RANGE) + np.log(half * weights)


def _outward_decay(t: np.ndarray, logs: np.ndarray, rate: float) -> float:
    """The rate at which the log density falls beyond t[0].

    It is a finite difference, over a span that is wide enough for rounding not to matter.
    """
    is_negligible = logs[0] < logs.max() - _LOG_RANGE / 2
    inner = min(
        max(np.searchsorted(abs(t - t[0]), 0 if is_negligible else 1 / abs(rate)), 1), t.size - 1
    )
    decay = (logs[inner] - logs[0]) / abs(t[inner] - t[0])
    return max(decay, 1e3 if is_negligible and decay < 3 else 1e-3 * abs(rate))


def _moments(
    transform: AxisTransform, points: np.ndarray, masses: np.ndarray, tails: list[tuple[float, ...]]
) -> np.ndarray:
    """The mean and the sd of x, by quadrature in the cells and in closed form in the tails.

    `tails` holds the node, the mass, the decay and the transform's rate of each unbounded cell. A
    tail's k-th moment is infinite unless decay > k rate.
    """
    x = (transform.value(np, points) - transform.centre) / transform.scale
    sums = np.array([(masses * x).sum(), (masses * x * x).sum()])
    for node, mass, decay, rate in tails:
        edge = (transform.value(np, np.asarray(node)) - transform.centre) / transform.scale
        for k in (1, 2):
            margin = decay - k * max(rate, 0)
            growth = decay / margin if margin > 1e-6 * decay else np.inf
            sums[k - 1] += mass * edge**k * growth if mass > 0 else 0
    sd = np.sqrt(sums[1] - sums[0] ** 2) if np.isfinite(sums).all() else np.inf
    return np.array([transform.centre + transform.scale * sums[0], transform.scale * sd])


def _choose_transform(
    log_density: LogDensity, seeds: np.ndarray, ends: np.ndarray
) -> tuple[AxisTransform, np.ndarray]:
    """A transform centred on the median and scaled by the quartiles, and nodes to start from.

    Those quantiles come from a coarse pilot table.
    """
    first, centre, last = np.quantile(seeds, [0.25, 0.5, 0.75])
    transform = AxisTransform(np.asarray(centre), np.asarray((last - first) or np.ptp(seeds)), ends)
    evaluate = _transformed(log_density, transform)
    t = _initial_nodes(evaluate, transform, seeds)
    t, logs = _refine(evaluate, t, t.size + 384)
    masses = _quadrature(evaluate, t)[1]
    below = np.r_[0, np.cumsum(np.exp(masses - masses.max()).sum(1))]
    first, centre, last = transform.value(np, np.interp([0.25, 0.5, 0.75], below / below[-1], t))
    scale = min(last - first, centre - ends[0], ends[1] - centre)
    significant = np.flatnonzero(logs > logs.max() - _LOG_RANGE)
    nodes = transform.value(np, t[max(significant[0] - 1, 0) : significant[-1] + 2])
    return AxisTransform(np.asarray(centre), np.asarray(scale), ends), nodes


def tabulate(log_density: LogDensity, seeds: np.ndarray, low: float, high: float) -> DensityTable:
    """Build the table of an unnormalized density on (low, high).

    `seeds` are values of which some lie near each peak of the density. Those outside the support
    are ignored.
    """
    ends = np.array([low, high], float)
    with np.errstate(all="ignore"):
        seeds = np.unique(seeds[(seeds > low) & (seeds < high)])
        transform, seeds = _choose_transform(log_density, seeds, ends)
        evaluate = _transformed(log_density, transform)
        t = _initial_nodes(evaluate, transform, seeds)
        # Rounding the size to a power of two limits the number of array shapes to compile for.
        t, logs = _refine(evaluate, t, max(NUM_NODES, 2 ** math.ceil(math.log2(3 * t.size)) - 1))
        logs = np.maximum(logs, logs.max() - 2 * _LOG_RANGE)
        points, log_parts = _quadrature(evaluate, t)
        rates = np.where(np.isinf(ends), 1, -transform.scale / abs(ends - transform.centre))
        decays = _outward_decay(t, logs, rates[0]), _outward_decay(t[::-1], logs[::-1], rates[1])
        outer = logs[[0, -1]] - np.log(decays)
        masses = np.r_[outer[0], np.logaddexp.reduce(log_parts, axis=1), outer[1]]
        total = np.logaddexp.reduce(masses)
        masses -= total
        # A cell that holds a jump is narrow, and a capped rise keeps its slope within float32.
        rises = np.clip(np.diff(logs), -30, 30)
        mean_growth = np.where(rises == 0, 1, np.expm1(rises) / rises)
        left = masses[1:-1] - np.log(np.diff(t) * mean_growth)
        first, last = logs[[0, -1]] - total
        heights = np.array([np.r_[first, left, last], np.r_[first, left + rises, last]])
        below, above = np.logaddexp.accumulate(masses)[:-1], np.logaddexp.accumulate(masses[:0:-1])
        tails = list(zip(t[[0, -1]], np.exp(outer - total), decays, rates, strict=True))
        return DensityTable(
            transform,
            t,
            heights,
            np.r_[decays[0], rises / np.diff(t), -decays[1]],
            np.array([below, above[::-1]]),
            below - above[::-1],
            _moments(transform, points, np.exp(log_parts - total), tails),
            np.asarray(total),
        )
