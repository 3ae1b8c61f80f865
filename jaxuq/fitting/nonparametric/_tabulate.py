"""Building the table of a density on the host, with its nodes where the density bends."""

import math
from collections.abc import Callable

import numpy as np

from ...errors import UQError
from ._table import DensityTable, Stretch

LogDensity = Callable[[np.ndarray], np.ndarray]

NUM_NODES = 4095
_DEPTH = 250.0
"""How far the log density may fall below its peak before it counts as nothing."""
_FARTHEST = 60.0
_NARROWEST = 1e-10


def _reach(stretch: Stretch) -> list[float]:
    """The range of t within which float64 still tells x from a finite end."""
    limits = []
    for sign, end in zip((-1, 1), stretch.ends, strict=True):
        room = abs(end - stretch.centre)
        if np.isinf(end):
            limits.append(sign * _FARTHEST)
        else:
            nearest = min(max(1e-9 * abs(end) / room, math.exp(-_FARTHEST)), 1e-4)
            limits.append(-sign * math.log(nearest) * room / stretch.scale)
    return limits


def _on_axis(log_density: LogDensity, stretch: Stretch) -> LogDensity:
    def evaluate(t: np.ndarray) -> np.ndarray:
        value = log_density(stretch.value(np, t.ravel())).reshape(t.shape)
        return np.where(value < np.inf, value + stretch.log_slope(np, t), -np.inf)

    return evaluate


def _refine(evaluate: LogDensity, t: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Halve the cells that are furthest from exponential, until there are `count` nodes."""
    logs, middles = evaluate(t), evaluate((t[:-1] + t[1:]) / 2)
    while t.size < count:
        floor = max(logs.max(), middles.max()) - _DEPTH
        left, middle, right = (np.maximum(v - floor, 0) for v in (logs[:-1], middles, logs[1:]))
        depth = _DEPTH - np.maximum(np.maximum(left, right), middle)
        error = np.minimum(abs(middle - (left + right) / 2), 1) + 1e-7 * abs(right - left)
        score = (
            np.where(np.diff(t) > _NARROWEST * (1 + abs(t[1:])), error, -1) / (1 + depth / 8) ** 4
        )
        cells = np.sort(np.argsort(-score)[: min(max(t.size // 12, 8), count - t.size)])
        halves = (t[cells] + t[cells + 1]) / 2
        quarters = evaluate((np.stack([t[cells], t[cells + 1]]) + halves) / 2)
        t, logs = np.insert(t, cells + 1, halves), np.insert(logs, cells + 1, middles[cells])
        middles[cells] = quarters[0]
        middles = np.insert(middles, cells + 1, quarters[1])
    return t, logs


def _start(evaluate: LogDensity, stretch: Stretch, seeds: np.ndarray) -> np.ndarray:
    """The seeds and an even grid, cut to where the density is more than nothing."""
    low, high = _reach(stretch)
    even = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), 129))
    t = np.unique(np.clip(np.r_[0.0, even, stretch.coordinate(np, seeds)], low, high))
    t = t[np.r_[True, np.diff(t) > _NARROWEST * (1 + abs(t[1:]))]]
    logs = evaluate(t)
    held = np.flatnonzero(logs > logs.max() - _DEPTH)
    if not held.size:
        raise UQError("The density is zero everywhere: the distributions have no value in common.")
    return t[max(held[0] - 1, 0) : held[-1] + 2]


def _quadrature(evaluate: LogDensity, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points in each cell, and the logarithms of the masses that they stand for."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(t)[:, None] / 2
    points = t[:-1, None] + half * (1 + nodes)
    logs = evaluate(points)
    return points, np.maximum(logs, logs.max() - 2 * _DEPTH) + np.log(half * weights)


def _outward_decay(t: np.ndarray, logs: np.ndarray, rate: float) -> float:
    """How fast the log density falls beyond t[0], judged over a span that rounding cannot blur."""
    is_faded = logs[0] < logs.max() - _DEPTH / 2
    inner = min(
        max(np.searchsorted(abs(t - t[0]), 0 if is_faded else 1 / abs(rate)), 1), t.size - 1
    )
    decay = (logs[inner] - logs[0]) / abs(t[inner] - t[0])
    return max(decay, 1e3 if is_faded and decay < 3 else 1e-3 * abs(rate))


def _moments(
    stretch: Stretch, points: np.ndarray, masses: np.ndarray, tails: list[tuple[float, ...]]
) -> np.ndarray:
    """`tails` holds, for each endless cell, its node, its mass, its decay and its rate."""
    x = (stretch.value(np, points) - stretch.centre) / stretch.scale
    sums = np.array([(masses * x).sum(), (masses * x * x).sum()])
    for node, mass, decay, rate in tails:
        edge = (stretch.value(np, np.asarray(node)) - stretch.centre) / stretch.scale
        for k in (1, 2):
            margin = decay - k * max(rate, 0)
            growth = decay / margin if margin > 1e-6 * decay else np.inf
            sums[k - 1] += mass * edge**k * growth if mass > 0 else 0
    sd = np.sqrt(sums[1] - sums[0] ** 2) if np.isfinite(sums).all() else np.inf
    return np.array([stretch.centre + stretch.scale * sums[0], stretch.scale * sd])


def _place(
    log_density: LogDensity, seeds: np.ndarray, ends: np.ndarray
) -> tuple[Stretch, np.ndarray]:
    """A stretch about the median, in units of the quartiles, and nodes to start from."""
    first, centre, last = np.quantile(seeds, [0.25, 0.5, 0.75])
    stretch = Stretch(np.asarray(centre), np.asarray((last - first) or np.ptp(seeds)), ends)
    evaluate = _on_axis(log_density, stretch)
    t = _start(evaluate, stretch, seeds)
    t, logs = _refine(evaluate, t, t.size + 384)
    masses = _quadrature(evaluate, t)[1]
    below = np.r_[0, np.cumsum(np.exp(masses - masses.max()).sum(1))]
    first, centre, last = stretch.value(np, np.interp([0.25, 0.5, 0.75], below / below[-1], t))
    scale = min(last - first, centre - ends[0], ends[1] - centre)
    held = np.flatnonzero(logs > logs.max() - _DEPTH)
    nodes = stretch.value(np, t[max(held[0] - 1, 0) : held[-1] + 2])
    return Stretch(np.asarray(centre), np.asarray(scale), ends), nodes


def tabulate(log_density: LogDensity, seeds: np.ndarray, low: float, high: float) -> DensityTable:
    """The table of a density that is known up to a factor.

    `seeds` are values, some of them inside the support, that leave no peak far from all of them.
    """
    ends = np.array([low, high], float)
    with np.errstate(all="ignore"):
        seeds = np.unique(seeds[(seeds > low) & (seeds < high)])
        stretch, seeds = _place(log_density, seeds, ends)
        evaluate = _on_axis(log_density, stretch)
        t = _start(evaluate, stretch, seeds)
        # A power of two keeps the shapes few, and with them the compilations.
        t, logs = _refine(evaluate, t, max(NUM_NODES, 2 ** math.ceil(math.log2(3 * t.size)) - 1))
        logs = np.maximum(logs, logs.max() - 2 * _DEPTH)
        points, parts = _quadrature(evaluate, t)
        rates = np.where(np.isinf(ends), 1, -stretch.scale / abs(ends - stretch.centre))
        decays = _outward_decay(t, logs, rates[0]), _outward_decay(t[::-1], logs[::-1], rates[1])
        outer = logs[[0, -1]] - np.log(decays)
        masses = np.r_[outer[0], np.logaddexp.reduce(parts, axis=1), outer[1]]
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
            stretch,
            t,
            heights,
            np.r_[decays[0], rises / np.diff(t), -decays[1]],
            np.array([below, above[::-1]]),
            below - above[::-1],
            _moments(stretch, points, np.exp(parts - total), tails),
            np.asarray(total),
        )
