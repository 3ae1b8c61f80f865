"""Maximum-likelihood heights at the knots of a density on [0, 1] that is linear in them."""

from typing import NamedTuple

import numpy as np

BASES = ("linear", "spline", "gp")
FINE_CELLS = 1024
"""The most linear pieces that approximate a curved basis. The density is >= 0 at their ends."""

_MAX_STEPS = 400
_MERGE_BINS = 1024
_PENALTY_PER_KNOT = 1.5
"""Akaike's penalty of 1 too often takes the noise of a small sample for a peak."""


class Observations(NamedTuple):
    lows: np.ndarray
    highs: np.ndarray
    counts: np.ndarray


class HeightsSolution(NamedTuple):
    heights: np.ndarray
    """The density at the ends of all linear pieces."""
    log_likelihood: float
    converged: bool


def _basis(name: str, num_knots: int) -> np.ndarray:
    """The basis functions, one per column, at the ends of the linear pieces."""
    identity = np.eye(num_knots)
    if name == "linear":
        return identity
    knots = np.arange(num_knots, dtype=float)
    nodes = np.linspace(0, num_knots - 1, FINE_CELLS // (num_knots - 1) * (num_knots - 1) + 1)
    if name == "spline":
        from scipy.interpolate import CubicSpline

        return CubicSpline(knots, identity, bc_type="natural")(nodes)
    gram, cross = (np.exp(-0.5 * (knots[:, None] - x) ** 2) for x in (knots, nodes))
    return np.linalg.solve(gram, cross).T


def _design_matrix(basis: np.ndarray, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each basis function over each observation, and over the unit interval."""
    from scipy.sparse import csr_array

    size = len(basis) - 1
    areas = np.pad(np.cumsum((basis[:-1] + basis[1:]) / 2, axis=0), ((1, 0), (0, 0)))
    first, last = (np.minimum(x * size, size - 1).astype(int) for x in observations[:2])
    a, b = observations.lows * size - first, observations.highs * size - last
    spans_cells = last > first
    # An interval is a piece of its first cell, the whole cells between, and a piece of its last.
    width = np.where(spans_cells, (1 - a) + b + (last - first - 1), 1)
    head, middle = (
        np.where(spans_cells, (1 - a) / width, 1),
        np.where(spans_cells, (1 + a) / 2, (a + b) / 2),
    )
    tail, interior = spans_cells * b / width, (last > first + 1) / width
    entries = [
        head * (1 - middle),
        head * middle,
        tail * (1 - b / 2),
        tail * b / 2,
        interior,
        -interior,
    ]
    columns = [first, first + 1, last, last + 1, size + 1 + last, size + 2 + first]
    rows = np.tile(np.arange(first.size), len(columns))
    shape = first.size, 2 * size + 2
    combination = csr_array((np.concatenate(entries), (rows, np.concatenate(columns))), shape=shape)
    return combination @ np.vstack([basis, areas]), areas[-1] / size


def _matvec(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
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


def _fraction_to_boundary(values: np.ndarray, changes: np.ndarray) -> float:
    """The longest step, up to 1, that goes at most 99.5% of the way to zero in any of `values`."""
    return min(1.0, 0.995 / max(float((-changes / values).max()), 1e-300))


def _interior_point(
    design: np.ndarray,
    weights: np.ndarray,
    area: np.ndarray,
    basis: np.ndarray,
    final_barrier: float,
) -> tuple[np.ndarray, bool]:
    """Maximize weights . log(design w) - area . w subject to basis w >= 0.

    The maximum has area . w = 1, so the density is normalized. The problem is concave, and is
    solved by a primal-dual interior-point method, with Newton steps and Armijo backtracking. That
    follows the central path, so among equally likely solutions it finds the one with the greatest
    product of heights. Returns w, and whether the method converged.
    """
    w = np.full(area.size, 1 / area.sum())
    barrier = 0.1 / len(basis)
    duals = barrier / _matvec(basis, w)
    for _ in range(_MAX_STEPS):
        fitted, heights = _matvec(design, w), _matvec(basis, w)
        gradient = _matvec(design.T, weights / fitted) - area + _matvec(basis.T, barrier / heights)
        hessian = _gram(design, weights / fitted**2) + _gram(basis, duals / heights)
        scale = np.diag(hessian) ** -0.5
        scaled = hessian * scale * scale[:, None] + 1e-15 * np.eye(area.size)
        step = scale * np.linalg.solve(scaled, scale * gradient)
        decrement, fitted_step, height_step = (
            gradient @ step,
            _matvec(design, step),
            _matvec(basis, step),
        )
        length = min(
            _fraction_to_boundary(heights, height_step), _fraction_to_boundary(fitted, fitted_step)
        )
        while length > 1e-10 and decrement > 1e-14:
            increase = (
                weights * np.log1p(length * fitted_step / fitted)
            ).sum() - length * area @ step
            if (
                increase + barrier * np.log1p(length * height_step / heights).sum()
                > 1e-4 * length * decrement
            ):
                break
            length /= 2
        dual_step = (barrier - duals * height_step) / heights - duals
        w, duals = w + length * step, duals + _fraction_to_boundary(duals, dual_step) * dual_step
        if decrement < 0.1 * barrier:
            if barrier <= final_barrier:
                return w, True
            barrier = max(barrier / 10, final_barrier)
    return w, False


def fit_heights(
    name: str, num_knots: int, observations: Observations, *, precise: bool = True
) -> HeightsSolution:
    """The maximum-likelihood density for the basis of this `name`.

    In the log likelihood that is returned, an interval counts with its mean density, not its mass.
    """
    basis = _basis(name, num_knots)
    design, area = _design_matrix(basis, observations)
    total = observations.counts.sum()
    final_barrier = max((1e-8 if precise else 1e-2) / (total * len(basis)), 1e-13)
    w, converged = _interior_point(design, observations.counts / total, area, basis, final_barrier)

    def log_likelihood(w: np.ndarray) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(observations.counts @ np.log(design @ w / (area @ w)))

    if name == "linear":
        # The barrier leaves tiny positive heights where the maximum has zeros.
        cleaned = np.where(w < 1e-7 * w.max(), 0, w)
        w = cleaned if log_likelihood(cleaned) > log_likelihood(w) - 1e-6 else w
    return HeightsSolution(np.maximum(basis @ w, 0), log_likelihood(w), converged)


def _binned(observations: Observations) -> Observations:
    """Reduce a large sample: replace observations of similar location and width by their mean."""
    if observations.counts.size <= 2 * _MERGE_BINS:
        return observations
    width_bin = np.floor(np.log2(1 + (observations.highs - observations.lows) * _MERGE_BINS / 4))
    location_bin = np.floor(
        (observations.lows + observations.highs) / 2 * _MERGE_BINS / np.sqrt(2**width_bin)
    )
    group = np.unique(location_bin * 16 + width_bin, return_inverse=True)[1]
    counts = np.bincount(group, observations.counts)
    lows, highs = (
        np.minimum(np.bincount(group, x * observations.counts) / counts, 1)
        for x in observations[:2]
    )
    return Observations(lows, highs, counts)


def choose_knots(name: str, observations: Observations, max_knots: int) -> int:
    """The number of knots that maximizes the penalized log likelihood.

    Candidates are tried in increasing order, until eight in a row bring no improvement.
    """
    observations = _binned(observations)
    candidates = np.unique(
        np.minimum(np.r_[2:14, 14 * 1.16 ** np.arange(16)], max_knots).astype(int)
    )
    scores: list[float] = []
    for count in candidates.tolist():
        scores.append(
            fit_heights(name, count, observations, precise=False).log_likelihood
            - _PENALTY_PER_KNOT * count
        )
        if len(scores) - int(np.argmax(scores)) > 8:
            break
    return int(candidates[np.argmax(scores)])
