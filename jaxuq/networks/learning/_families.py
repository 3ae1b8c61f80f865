"""Maximum likelihood for one node given its parents, and the scores that follow from it."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ._columns import Cases

MAX_CELLS = 2**22
_SPARE_ROWS = 5
_LEAST_VARIANCE = 1e-16
_RIDGE = 1e-2


class NodeFit(NamedTuple):
    """`rows` holds the parameters of each combination of the discrete parents.

    `sparse` marks those with too few cases, which take the parameters of all cases together.
    """

    log_likelihood: float
    num_parameters: int
    rows: np.ndarray
    sparse: np.ndarray

    def score(self, kind: str, count: int) -> float:
        penalty = {"loglik": 0, "aic": 1}.get(kind, math.log(count) / 2)
        return self.log_likelihood - penalty * self.num_parameters


def polynomial(xs: Sequence[Any], degree: int) -> list[Any]:
    """The terms beyond the constant."""
    pairs = itertools.combinations_with_replacement(xs, 2) if degree == 2 else ()
    return [*xs, *(a * b for a, b in pairs)]


def design(columns: Cases, continuous: Sequence[str], degree: int) -> np.ndarray:
    terms = polynomial([columns[name].coded for name in continuous], degree)
    return np.array([np.ones(columns.count), *terms]).T


def counts_of(columns: Cases, child: str, parents: Sequence[str]) -> np.ndarray:
    """Shaped (combination, state)."""
    names = [*parents, child]
    counts = np.bincount(columns.combinations(names), minlength=columns.num_combinations(names))
    return counts.reshape(-1, columns.num_combinations([child]))


def fit_table(counts: np.ndarray, pseudocount: float = 0.0) -> NodeFit:
    totals = counts.sum(1, keepdims=True)
    seen = counts > 0
    log_likelihood = counts[seen] @ np.log((counts / np.maximum(totals, 1))[seen])
    rows = np.where(totals > 0, counts, counts.sum(0)) + pseudocount
    rows = rows / rows.sum(1, keepdims=True)
    return NodeFit(log_likelihood, counts.size - len(counts), rows, totals[:, 0] == 0)


def bde(counts: np.ndarray, prior_size: float) -> float:
    """The log marginal likelihood under a uniform Dirichlet prior of this total weight (BDeu)."""
    from scipy.special import gammaln

    cell, row = prior_size / counts.size, prior_size / len(counts)
    by_row = gammaln(row) - gammaln(row + counts.sum(1))
    return by_row.sum() + (gammaln(cell + counts) - gammaln(cell)).sum()


def _least_squares(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The coefficients, and last the sd of maximum likelihood."""
    inverse = np.linalg.pinv(x.T @ x, rcond=1e-13, hermitian=True)
    coefficients = inverse @ (y @ x)
    coefficients += inverse @ ((y - x @ coefficients) @ x)  # Wins back what squaring x lost.
    variance = max(np.mean((y - x @ coefficients) ** 2), _LEAST_VARIANCE)
    return np.append(coefficients, math.sqrt(variance))


def _normal_log_likelihood(row: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    scores = (y - x @ row[:-1]) / row[-1]
    return -(scores @ scores) / 2 - len(y) * math.log(row[-1] * math.sqrt(2 * math.pi))


def _log_shares(row: np.ndarray, x: np.ndarray) -> np.ndarray:
    logits = np.pad(x @ row.reshape(-1, x.shape[1]).T, ((0, 0), (1, 0)))
    logits -= logits.max(1, keepdims=True)
    return logits - np.log(np.exp(logits).sum(1, keepdims=True))


def _logistic(x: np.ndarray, y: np.ndarray, num_states: int) -> np.ndarray:
    """With a slight ridge, which keeps it finite where a plane separates the states."""
    from scipy.optimize import minimize

    marks = np.eye(num_states)[y]

    def cost(row: np.ndarray) -> tuple[float, np.ndarray]:
        logs = _log_shares(row, x)
        slope = ((np.exp(logs) - marks)[:, 1:].T @ x).ravel() + _RIDGE * row
        return (_RIDGE * row @ row / 2 - (marks * logs).sum()) / len(y), slope / len(y)

    start, options = np.zeros((num_states - 1) * x.shape[1]), {"ftol": 1e-12, "gtol": 1e-7}
    return minimize(cost, start, jac=True, method="L-BFGS-B", options=options).x


def groups_of(columns: Cases, discrete: Sequence[str]) -> dict[int, Any]:
    """The cases of each combination that has any."""
    if not discrete:
        return {0: np.arange(columns.count)}
    index = columns.combinations(discrete)
    order = np.argsort(index, kind="stable")
    present, starts = np.unique(index[order], return_index=True)
    return dict(zip(present.tolist(), np.split(order, starts[1:]), strict=True))


def _by_combination(
    columns: Cases,
    discrete: Sequence[str],
    x: np.ndarray,
    y: np.ndarray,
    fit: Callable,
    logs: Callable,
) -> NodeFit:
    pooled, size = fit(x, y), columns.num_combinations(discrete)
    rows, sparse, total = np.tile(pooled, (size, 1)), np.full(size, bool(discrete)), 0.0
    for index, cases in groups_of(columns, discrete).items():
        sample = (x[cases], y[cases]) if discrete else (x, y)
        if discrete and len(cases) >= x.shape[1] + _SPARE_ROWS:
            rows[index], sparse[index] = fit(*sample), False
        total += logs(rows[index], *sample)
    return NodeFit(total, rows.size, rows, sparse)


def fit_family(
    columns: Cases, child: str, parents: Sequence[str], degree: int = 1
) -> NodeFit | None:
    """A table, or a logistic or normal regression for each combination. None if it is too large."""
    (discrete, continuous), column = columns.split(parents), columns[child]
    width = len(polynomial([1] * len(continuous), degree)) + 1
    if columns.num_combinations([*discrete, child]) * width > MAX_CELLS:
        return None
    if column.states and not continuous:
        return fit_table(counts_of(columns, child, discrete))
    if width + _SPARE_ROWS > columns.count:
        return None
    x = design(columns, continuous, degree)
    if column.states:
        return _by_combination(
            columns,
            discrete,
            x,
            column.coded,
            lambda x, y: _logistic(x, y, len(column.states or ())),
            lambda row, x, y: _log_shares(row, x)[np.arange(len(y)), y].sum(),
        )
    fit = _by_combination(
        columns, discrete, x, column.coded, _least_squares, _normal_log_likelihood
    )
    return fit._replace(log_likelihood=fit.log_likelihood - columns.count * math.log(column.unit))


class Scorer:
    """The score of each family of a child and its parents, computed once."""

    def __init__(
        self, columns: Cases, kind: str, prior_size: float, degrees: Sequence[int]
    ) -> None:
        self.columns, self.kind, self.prior_size, self.degrees = columns, kind, prior_size, degrees
        self.known: dict[tuple[str, frozenset[str]], tuple[float, int]] = {}
        self.tick: Callable[[int], None] = lambda done: None

    def _score(self, child: str, parents: list[str], degree: int) -> float:
        fit = fit_family(self.columns, child, parents, degree)
        if fit is None:
            return -math.inf
        if self.kind == "bde" and not self.columns.split([child, *parents])[1]:
            return bde(counts_of(self.columns, child, parents), self.prior_size)
        return fit.score(self.kind, self.columns.count)

    def best(self, child: str, parents: Any) -> tuple[float, int]:
        """The best score, and the degree of the polynomial that has it."""
        family = child, frozenset(parents)
        if family not in self.known:
            ordered = [name for name in self.columns if name in family[1]]
            degrees = self.degrees if self.columns.split(ordered)[1] else [1]
            scores = [(self._score(child, ordered, degree), degree) for degree in degrees]
            self.known[family] = max(scores, key=lambda pair: pair[0])
            self.tick(len(self.known))
        return self.known[family]
