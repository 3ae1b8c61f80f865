"""The most likely heights of a density that is linear in them, on the unit interval."""

from typing import NamedTuple

import numpy as np

BASES = ("linear", "spline", "gp")
FINE_CELLS = 1024
"""A curved basis is drawn with up to this many straight pieces, at whose ends it is held >= 0."""

_MAX_STEPS = 400
_MERGE_BINS = 1024
_PENALTY = 1.5
"""For each knot. Akaike's 1 too often lets noise in small samples pass for a peak."""


class SeenRanges(NamedTuple):
    lows: np.ndarray
    highs: np.ndarray
    counts: np.ndarray


class BestHeights(NamedTuple):
    heights: np.ndarray
    """At the ends of all straight pieces."""
    log_likelihood: float
    converged: bool


def _basis(name: str, num_knots: int) -> np.ndarray:
    """The basis functions, one to a column, at the ends of the straight pieces."""
    identity = np.eye(num_knots)
    if name == "linear":
        return identity
    knots = np.arange(num_knots, dtype=float)
    nodes = np.linspace(0, num_knots - 1, FINE_CELLS // (num_knots - 1) * (num_knots - 1) + 1)
    if name == "spline":
        from scipy.interpolate import CubicSpline

        return CubicSpline(knots, identity, bc_type="natural")(nodes)
    among, across = (np.exp(-0.5 * (knots[:, None] - x) ** 2) for x in (knots, nodes))
    return np.linalg.solve(among, across).T


def _design(basis: np.ndarray, seen: SeenRanges) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each basis function over each observation, and over the unit interval."""
    from scipy.sparse import csr_array

    size = len(basis) - 1
    areas = np.pad(np.cumsum((basis[:-1] + basis[1:]) / 2, axis=0), ((1, 0), (0, 0)))
    first, last = (np.minimum(x * size, size - 1).astype(int) for x in seen[:2])
    a, b = seen.lows * size - first, seen.highs * size - last
    apart = last > first
    # An interval is a piece of its first cell, the whole cells between, and a piece of its last.
    width = np.where(apart, (1 - a) + b + (last - first - 1), 1)
    head, middle = np.where(apart, (1 - a) / width, 1), np.where(apart, (1 + a) / 2, (a + b) / 2)
    tail, whole = apart * b / width, (last > first + 1) / width
    entries = [head * (1 - middle), head * middle, tail * (1 - b / 2), tail * b / 2, whole, -whole]
    columns = [first, first + 1, last, last + 1, size + 1 + last, size + 2 + first]
    rows = np.tile(np.arange(first.size), len(columns))
    shape = first.size, 2 * size + 2
    picks = csr_array((np.concatenate(entries), (rows, np.concatenate(columns))), shape=shape)
    return picks @ np.vstack([basis, areas]), areas[-1] / size


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    # Thousands of small products would wait on BLAS's threads whenever the cores are busy.
    return np.einsum("ij,j", matrix, vector)


def _gram(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sum of the rows' outer products, in blocks that BLAS keeps on one thread."""
    width = matrix.shape[1]
    total, size = np.zeros((width, width)), max(2**18 // width**2, 16)
    for start in range(0, len(matrix), size):
        block = matrix[start : start + size]
        total += (block.T * weights[start : start + size]) @ block
    return total


def _reach(values: np.ndarray, changes: np.ndarray) -> float:
    """The longest step, up to 1, that keeps positive values positive."""
    return min(1.0, 0.995 / max(float((-changes / values).max()), 1e-300))


def _maximize(
    design: np.ndarray, shares: np.ndarray, area: np.ndarray, basis: np.ndarray, final: float
) -> tuple[np.ndarray, bool]:
    """Maximize shares . log(design w) - area . w over basis w >= 0, which makes area . w = 1.

    The problem is concave. This primal-dual barrier method follows its central path, so of
    equally likely solutions it finds the one with the greatest product of heights.
    """
    w = np.full(area.size, 1 / area.sum())
    barrier = 0.1 / len(basis)
    duals = barrier / _times(basis, w)
    for _ in range(_MAX_STEPS):
        fitted, heights = _times(design, w), _times(basis, w)
        slope = _times(design.T, shares / fitted) - area + _times(basis.T, barrier / heights)
        curvature = _gram(design, shares / fitted**2) + _gram(basis, duals / heights)
        scale = np.diag(curvature) ** -0.5
        scaled = curvature * scale * scale[:, None] + 1e-15 * np.eye(area.size)
        step = scale * np.linalg.solve(scaled, scale * slope)
        gain, moved, raised = slope @ step, _times(design, step), _times(basis, step)
        length = min(_reach(heights, raised), _reach(fitted, moved))
        while length > 1e-10 and gain > 1e-14:
            rise = (shares * np.log1p(length * moved / fitted)).sum() - length * area @ step
            if rise + barrier * np.log1p(length * raised / heights).sum() > 1e-4 * length * gain:
                break
            length /= 2
        change = (barrier - duals * raised) / heights - duals
        w, duals = w + length * step, duals + _reach(duals, change) * change
        if gain < 0.1 * barrier:
            if barrier <= final:
                return w, True
            barrier = max(barrier / 10, final)
    return w, False


def solve(name: str, num_knots: int, seen: SeenRanges, *, precise: bool = True) -> BestHeights:
    """An interval counts with its mean density in the log likelihood, not with its mass."""
    basis = _basis(name, num_knots)
    design, area = _design(basis, seen)
    total = seen.counts.sum()
    final = max((1e-8 if precise else 1e-2) / (total * len(basis)), 1e-13)
    w, converged = _maximize(design, seen.counts / total, area, basis, final)

    def log_likelihood(w: np.ndarray) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(seen.counts @ np.log(design @ w / (area @ w)))

    if name == "linear":
        # The barrier leaves a trace where the height is really zero.
        cleaned = np.where(w < 1e-7 * w.max(), 0, w)
        w = cleaned if log_likelihood(cleaned) > log_likelihood(w) - 1e-6 else w
    return BestHeights(np.maximum(basis @ w, 0), log_likelihood(w), converged)


def _merged(seen: SeenRanges) -> SeenRanges:
    """Observations of nearly one place and width, each group replaced by its mean."""
    if seen.counts.size <= 2 * _MERGE_BINS:
        return seen
    width = np.floor(np.log2(1 + (seen.highs - seen.lows) * _MERGE_BINS / 4))
    place = np.floor((seen.lows + seen.highs) / 2 * _MERGE_BINS / np.sqrt(2**width))
    group = np.unique(place * 16 + width, return_inverse=True)[1]
    counts = np.bincount(group, seen.counts)
    lows, highs = (np.minimum(np.bincount(group, x * seen.counts) / counts, 1) for x in seen[:2])
    return SeenRanges(lows, highs, counts)


def choose_knots(name: str, seen: SeenRanges, most: int) -> int:
    """The count with the best penalized likelihood."""
    seen = _merged(seen)
    ladder = np.unique(np.minimum(np.r_[2:14, 14 * 1.16 ** np.arange(16)], most).astype(int))
    scores: list[float] = []
    for count in ladder.tolist():
        scores.append(solve(name, count, seen, precise=False).log_likelihood - _PENALTY * count)
        if len(scores) - int(np.argmax(scores)) > 8:
            break
    return int(ladder[np.argmax(scores)])
