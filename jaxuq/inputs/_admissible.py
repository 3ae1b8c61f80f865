"""Refusing correlations that no joint distribution has, with the range that one could have."""

import itertools
from collections.abc import Callable

import numpy as np

from ..distributions.dependence import (
    Pairs,
    Relation,
    correlation_tolerance,
    matrix_of,
    value_range,
)
from ..errors import UQError
from ..runtime import is_concrete
from ._dependent import Statement

MAX_UNCERTAIN_MEMBERS = 16


def stated_ends(statement: Statement) -> np.ndarray | None:
    """The least and greatest value of each pair, shaped (pair, 2); None if they are traced."""
    if not is_concrete((statement.values, statement.unknowns)):
        return None
    ends = np.repeat(np.asarray(statement.values, float)[:, None], 2, axis=1)
    for slot, unknown in zip(statement.slots, statement.unknowns, strict=True):
        ends[slot] = value_range(unknown)
    return ends


def pair_names(statement: Statement, pair: tuple[int, int]) -> str:
    return " and ".join(statement.names[k] for k in pair)


def _span(low: float, high: float, *, digits: int = 4) -> str:
    return f"{low:.{digits}g}" if low == high else f"{low:.{digits}g} to {high:.{digits}g}"


def attained_parameters(statement: Statement, relation: Relation, ends: np.ndarray) -> np.ndarray:
    """The copula's parameters at both `ends`, shaped (pair, 2, probe), if it can reach them."""
    limits = relation.attainable(ends[:, :1])
    low, high = limits[0].max(1), limits[1].min(1)
    is_inside = (ends[:, 0] >= low - correlation_tolerance(np)) & (
        ends[:, 1] <= high + correlation_tolerance(np)
    )
    if is_inside.all():
        return np.stack([relation.parameters(ends[:, k, None]) for k in (0, 1)], axis=1)
    k = int(np.argmin(is_inside))
    cause, remedy = f"the {statement.copula.name} copula", "Give a value in that range"
    if k in statement.slots:
        remedy = "Keep it in that range, for example with Truncated"
    if statement.measure == "pearson":
        cause += " and these marginals"
        if limits[0].shape[1] > 1:
            cause += ", over all that their parameters may be,"
        remedy += ', or use measure="spearman", which any marginals can reach'
    raise UQError(
        f"A {statement.measure} correlation of {_span(*ends[k], digits=7)} between "
        f"{pair_names(statement, statement.pairs[k])} cannot be reached: with {cause} the "
        f"attainable range is {_span(low[k], high[k], digits=6)}. {remedy}."
    )


def _is_positive_semidefinite(matrix: np.ndarray) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] >= -correlation_tolerance(np) / 100)


def _worst_corner(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The matrix between `low` and `high` with the least eigenvalue.

    x'Ax is least with each entry low where x's two signs agree and high where they differ, so
    one corner for each pattern of signs covers the whole box.
    """
    if np.array_equal(low, high):
        return low
    if len(low) > MAX_UNCERTAIN_MEMBERS:
        raise UQError(
            f"{len(low)} connected inputs are past the limit of {MAX_UNCERTAIN_MEMBERS} for "
            "correlations that are uncertain, or are Pearson's between uncertain marginals. Use "
            'fit_correlation, or fixed values with measure="spearman".'
        )
    signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=len(low) - 1)])
    corners = np.where(signs[:, :, None] == signs[:, None, :], low, high)
    return corners[np.linalg.eigvalsh(corners)[:, 0].argmin()]


def check_definite(
    statement: Statement, parameters: np.ndarray, relation_of: Callable[[Pairs], Relation]
) -> None:
    """Every matrix with entries in the ranges of `parameters` must be a correlation matrix."""
    size, pairs = len(statement.names), statement.pairs
    ends = parameters.min((1, 2)), parameters.max((1, 2))
    matrix = _worst_corner(*(matrix_of(end, pairs, size) for end in ends))
    if _is_positive_semidefinite(matrix):
        return
    # Find a smallest set of inputs whose matrix is not positive semidefinite. Any one pair in it
    # can then mend it, and the Schur complement gives that pair's attainable range.
    conflicting = list(range(size))
    for k in reversed(range(size)):
        rest = [other for other in conflicting if other != k]
        conflicting = conflicting if _is_positive_semidefinite(matrix[np.ix_(rest, rest)]) else rest
    candidates = list(itertools.combinations(conflicting, 2))
    pair = next((pair for pair in candidates if pair not in pairs), candidates[-1])
    rest = [k for k in conflicting if k not in pair]
    cross_correlations = matrix[np.ix_(rest, pair)]
    explained = (
        cross_correlations.T @ np.linalg.pinv(matrix[np.ix_(rest, rest)]) @ cross_correlations
    )
    half = np.sqrt(np.prod(np.maximum(1 - np.diag(explained), 0)))
    relation = relation_of((pair,))
    low, high = (
        float(np.median(relation.measured(np.clip([[explained[0, 1] + offset]], -1, 1))))
        for offset in (-half, half)
    )
    is_uncertain = not np.array_equal(*ends)
    when = " for some of the values that they may take" if is_uncertain else ""
    at_worst = " at their worst" if is_uncertain else ""
    unnamed = "" if pair in pairs else ", and a pair that is not named has 0"
    raise UQError(
        f"No joint distribution with this copula has these correlations of "
        f"{', '.join(statement.names[k] for k in conflicting)}: their matrix is not positive "
        f"definite{when}. Given the others"
        f"{at_worst}, the attainable range for {pair_names(statement, pair)} is "
        f"{_span(low, high)}{unnamed}. "
        + (
            "Narrow the ranges, or use fit_correlation, whose matrices are always possible."
            if statement.unknowns
            else "State a value in that range in the same call, or weaken the others."
        )
    )
