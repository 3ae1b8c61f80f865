"""Choosing the terms of a polynomial chaos. A term is a row that holds a degree for each column."""

import math
from typing import NamedTuple

import numpy as np

MAX_TERMS = 2048
_MAX_SELECTED = 400
_PATIENCE = 3
_ROUNDING = 1e-28


def total_degree(limits: np.ndarray, degree: int, most: int) -> np.ndarray | None:
    """All terms up to `degree`, the lowest first; None if there are more than `most`."""
    terms = np.zeros((1, 0), np.int8)
    for limit in limits:
        spent = terms.sum(1)
        grown = [
            np.pad(terms[spent + k <= degree], ((0, 0), (0, 1)), constant_values=k)
            for k in range(min(limit, degree) + 1)
        ]
        if len(terms := np.concatenate(grown)) > most:
            return None
    return terms[np.argsort(terms.sum(1), kind="stable")]


def design_matrix(table: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Shaped (term, run), from the polynomials (column, degree, run)."""
    matrix = np.ones((len(terms), table.shape[-1]))
    for polynomials, degrees in zip(table, terms.T, strict=True):
        rows = np.flatnonzero(degrees)
        matrix[rows] *= polynomials[degrees[rows]]
    return matrix


class Regression(NamedTuple):
    coefficients: np.ndarray
    root: np.ndarray
    """R^-1, whose product with its transpose is the inverse of the normal matrix."""
    residuals: np.ndarray
    leverages: np.ndarray

    @classmethod
    def solve(cls, matrix: np.ndarray, y: np.ndarray) -> "Regression | None":
        """None if the runs cannot tell the terms apart."""
        q, r = np.linalg.qr(matrix.T)
        if np.any(np.abs(np.diag(r)) <= 1e-10 * np.linalg.norm(matrix, axis=1)):
            return None
        root = np.linalg.inv(r)
        return cls(root @ (y @ q), root, y - q @ (y @ q), np.einsum("ij,ij->i", q, q))

    @property
    def left_out(self) -> np.ndarray:
        return self.residuals / np.maximum(1 - self.leverages, 1e-12)


class Selection(NamedTuple):
    score: float
    terms: np.ndarray
    gains: np.ndarray


def _orthogonal_least_squares(table: np.ndarray, y: np.ndarray, pool: np.ndarray) -> Selection:
    """Orthogonal least squares: add the term that lowers the residual most, and keep the best set.

    The score is the log of the leave-one-out error, plus the extended BIC's penalty for picking
    that many terms from the pool (Chen and Chen 2008). Without it, a large pool always has a term
    that fits noise. Terms are penalized within their degree, so the few low ones need less
    evidence.
    """
    matrix, count = design_matrix(table, pool), len(y)
    most = min(len(pool), max(2 * count // 3, 1), _MAX_SELECTED)
    sizes = np.einsum("ij,ij->i", matrix, matrix)
    left, basis = sizes.copy(), np.zeros((most, count))
    residual, leverages, pull = y.copy(), np.zeros(count), matrix @ y
    order, gains, scores, pick, price = [], [], [], 0, 0.0
    degrees = pool.sum(1)
    offered, picked = np.bincount(degrees), np.zeros(degrees.max() + 1)
    for k in range(most):
        q = matrix[pick] - (basis[:k] @ matrix[pick]) @ basis[:k]
        q -= (basis[:k] @ q) @ basis[:k]
        basis[k] = q = q / np.linalg.norm(q)
        gain, overlap = q @ residual, matrix @ q
        residual, leverages = residual - gain * q, leverages + q * q
        pull, left = pull - gain * overlap, left - overlap**2
        error = np.mean((residual / np.maximum(1 - leverages, 1e-12)) ** 2)
        order.append(pick)
        gains.append(abs(gain))
        scores.append(count * math.log(error + _ROUNDING) + price)
        picked[degrees[pick]] += 1
        is_new = left > 1e-8 * sizes
        if not is_new.any() or error < _ROUNDING or k - np.argmin(scores) > 20 + k // 4:
            break
        prices = 2 * np.log(np.maximum(offered / (picked + 1), 1) * (1 + np.arange(len(offered))))
        shares = pull**2 / np.where(is_new, left, np.inf) / (residual @ residual)
        worth = -count * np.log(np.maximum(1 - shares, 1e-12)) - prices[degrees]
        pick = int(np.argmax(np.where(is_new, worth, -np.inf)))
        # The fewer degrees of freedom are left, the larger the share that a lucky term removes.
        price += prices[degrees[pick]] * count / max(count - k - 2, 1)
    size = int(np.argmin(scores)) + 1
    return Selection(scores[size - 1], pool[order[:size]], np.array(gains[:size]))


def _neighbours(best: Selection, limits: np.ndarray, degree: int, most: int) -> np.ndarray:
    """The terms so far, all those of one input, and the children of the weightiest."""
    steps = np.eye(len(limits), dtype=np.int8)
    alone = np.concatenate([k * steps for k in range(1, degree + 1)])
    weight = np.sqrt(best.gains**2 @ (best.terms > 0))
    weight = weight + 0.1 * weight.max()
    parents = np.argsort(-best.gains)[: max(4 * most // len(limits), 8)]
    children = (best.terms[parents, None, None] + np.stack([steps, 2 * steps])).reshape(
        -1, len(limits)
    )
    promise = (best.gains[parents, None, None] * np.stack([weight, weight / 2])).ravel()
    pool = np.concatenate([best.terms, alone, children[np.argsort(-promise, kind="stable")]])
    pool = pool[(pool <= limits).all(1) & (pool.sum(1) <= degree)]
    first = np.unique(pool.view(f"V{pool.shape[1]}").ravel(), return_index=True)[1]
    return pool[np.sort(first)[:most]]


def select(table: np.ndarray, y: np.ndarray, limits: np.ndarray, max_degree: int) -> np.ndarray:
    """Sparse terms, with the degree raised while the error falls (Blatman and Sudret 2011).

    Where all terms of a degree are too many, those next to the chosen ones stand in for them.
    """
    most = int(np.clip(2**24 // len(y), 256, MAX_TERMS))
    best, waited = _orthogonal_least_squares(table, y, np.zeros((1, len(limits)), np.int8)), 0
    for degree in range(1, max_degree + 1):
        everything = total_degree(limits, degree, most)
        trials = [] if everything is None else [_orthogonal_least_squares(table, y, everything)]
        parent = min([best, *trials], key=lambda trial: trial.score)
        trials.append(
            _orthogonal_least_squares(table, y, _neighbours(parent, limits, degree, most))
        )
        candidate = min(trials, key=lambda trial: trial.score)
        waited = 0 if candidate.score < best.score - 2 else waited + 1
        best = candidate if candidate.score < best.score else best
        if waited >= _PATIENCE + (len(best.terms) == 1) or best.score < len(y) * math.log(1e-24):
            break
    return best.terms[np.lexsort((*best.terms.T, best.terms.sum(1)))]
