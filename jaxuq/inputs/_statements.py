"""Reading the arguments of `Inputs.correlate`, and sorting its pairs into connected groups."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..distributions import Uncertain, as_number, describe, is_foreign_distribution
from ..distributions.dependence import (
    ClaytonCopula,
    Copula,
    CorrelationMatrix,
    GaussianCopula,
    StudentCopula,
)
from ..errors import UQError, check_choice, suggest
from ..numerics import array_module
from ..runtime import is_concrete
from ._dependent import Statement

MEASURES = ("pearson", "spearman", "kendall", "normal")
COPULAS = ("gaussian", "student_t", "clayton")
MAX_MEMBERS = 100
Entries = dict[tuple[str, str], Any]


def make_copula(name: str, df: Any) -> Copula:
    check_choice("copula", name, COPULAS)
    if (name == "student_t") != (df is not None):
        raise UQError('copula="student_t" needs df, such as df=4, and no other copula takes it.')
    if df is None:
        return GaussianCopula() if name == "gaussian" else ClaytonCopula()
    df = as_number(df, "df")
    if df.shape or (is_concrete(df) and not 1 <= df <= 1000):
        raise UQError(
            f"df must be one number from 1 to 1000, but got {describe(df)}. Beyond that, use the "
            "Gaussian copula."
        )
    return StudentCopula(df)


def _check_names(names: Any, known: Sequence[str]) -> None:
    if not isinstance(names, tuple) or len(names) < 2:
        raise UQError(f'Name inputs in pairs, as in {{("a", "b"): 0.5}}, but got {names!r}.')
    for name in names:
        if name not in known:
            raise UQError(f"There is no input {name!r} to correlate. {suggest(name, known)}")
    if len(set(names)) < len(names):
        raise UQError(f"{names} names an input twice. Its correlation with itself is always 1.")


def _as_value(pair: tuple[str, ...], value: Any) -> Any:
    what = f"The correlation of {' and '.join(pair)}"
    varies = isinstance(value, Uncertain) and any(b.kind == "aleatory" for b in value.blocks)
    if varies or is_foreign_distribution(value):
        raise UQError(f"{what} is one unknown value, so wrap its distribution in epistemic(...).")
    if isinstance(value, Uncertain):
        if value.value_shape or len(pair) != 2:
            raise UQError(f"{what} must be one value for one pair. Pass a fitted matrix by itself.")
        return value
    number = as_number(value, what)
    if number.shape != (len(pair),) * 2 and (number.shape or len(pair) > 2):
        or_number = "one number or " if len(pair) == 2 else ""
        raise UQError(
            f"{what} must be {or_number}a {len(pair)} by {len(pair)} "
            f"matrix, but has shape {number.shape}. For a range, write Interval(low, high)."
        )
    if is_concrete(number) and not np.all(np.abs(number) <= 1 + 1e-6):
        raise UQError(f"{what} must lie between -1 and 1, but is {describe(number)}.")
    return number


def _matrix_entries(names: tuple[str, ...], matrix: Any, copula: Copula) -> Iterator[Any]:
    is_known = is_concrete(matrix)
    if is_known and np.abs([matrix - matrix.T, np.diag(np.diag(matrix) - 1)]).max() > 1e-6:
        raise UQError(
            f"The correlation matrix of {', '.join(names)} must be symmetric, with ones on its "
            "diagonal. Divide a covariance matrix by the standard deviations."
        )
    for i, j in itertools.combinations(range(len(names)), 2):
        if not (is_known and matrix[i, j] == 0 and isinstance(copula, GaussianCopula)):
            yield (names[i], names[j]), (matrix[i, j] + matrix[j, i]) / 2


def _read(given: Any, names: Any, known: Sequence[str], copula: Copula) -> tuple[Entries, set[Any]]:
    """The values by pair, and all pairs that were named, those with a matrix's zeros too."""
    if names is not None:
        given = {(names,) if isinstance(names, str) else tuple(names): given}
    elif hasattr(given, "columns"):
        columns = tuple(given.columns)
        rows = tuple(getattr(given, "index", columns))
        if rows != columns and set(rows) == set(columns):
            raise UQError("The rows and the columns of the matrix must be in the same order.")
        given = {columns: np.asarray(given)}
    if not isinstance(given, Mapping):
        raise UQError(
            'correlate takes {("a", "b"): 0.5}, a matrix with names=["a", "b"], a DataFrame or '
            f"the result of fit_correlation, but got a {type(given).__name__} alone."
        )
    entries, seen = {}, set()
    for key, value in given.items():
        _check_names(key, known)
        for pair in itertools.combinations(key, 2):
            if frozenset(pair) in seen:
                raise UQError(f"The correlation of {' and '.join(pair)} is given twice.")
            seen.add(frozenset(pair))
        value = _as_value(key, value)
        is_matrix = not isinstance(value, Uncertain) and value.ndim == 2
        entries.update(_matrix_entries(key, value, copula) if is_matrix else [(key, value)])
    return entries, seen


def _connected(pairs: Sequence[tuple[str, str]], order: Sequence[str]) -> list[tuple[str, ...]]:
    groups: list[set[str]] = []
    for pair in pairs:
        touched = [group for group in groups if not group.isdisjoint(pair)]
        groups = [group for group in groups if group not in touched] + [set(pair).union(*touched)]
    return [tuple(name for name in order if name in group) for group in groups]


def _statement(names: tuple[str, ...], entries: Entries, measure: str, copula: Copula) -> Statement:
    if len(names) > MAX_MEMBERS:
        raise UQError(
            f"{len(names):,} connected inputs are past the limit of {MAX_MEMBERS}. For values "
            "along a line or over a region, use RandomField."
        )
    by_indices = {
        (min(ends), max(ends)): value
        for pair, value in entries.items()
        if pair[0] in names
        for ends in [list(map(names.index, pair))]
    }
    pairs = tuple(sorted(by_indices))
    slots = tuple(k for k, pair in enumerate(pairs) if isinstance(by_indices[pair], Uncertain))
    numbers = [
        0.0 if isinstance(by_indices[pair], Uncertain) else by_indices[pair] for pair in pairs
    ]
    values = array_module(numbers).asarray(numbers)
    unknowns = tuple(by_indices[pairs[slot]] for slot in slots)
    return Statement(names, measure, copula, pairs, values, slots, unknowns)


def _is_same(first: Copula, second: Copula) -> bool:
    if isinstance(first, StudentCopula) and isinstance(second, StudentCopula):
        return not is_concrete((first.df, second.df)) or bool(first.df == second.df)
    return first.name == second.name


def restate(
    earlier: Sequence[Statement],
    given: Any,
    known: Sequence[str],
    *,
    names: Any,
    measure: str | None,
    copula: Copula,
) -> tuple[list[Statement], list[Statement]]:
    """The statements that this call makes, and the earlier ones that they take the place of."""
    is_fitted = isinstance(given, CorrelationMatrix)
    if measure is not None:
        check_choice("measure", measure, MEASURES)
    if is_fitted:
        if measure not in (None, "normal") or names is not None or copula.name == "clayton":
            raise UQError(
                "A fitted matrix has its own names and measure, and suits the Gaussian and "
                "Student copulas. Leave out measure and names, and use one of those."
            )
        _check_names(given.names, known)
        entries = dict.fromkeys(itertools.combinations(given.names, 2), given)
        stated_pairs = set(map(frozenset, entries))
    else:
        entries, stated_pairs = _read(given, names, known, copula)
    measure = "normal" if is_fitted else measure or "pearson"
    concerned = {name for pair in stated_pairs for name in pair}
    touched = [old for old in earlier if concerned.intersection(old.names)]
    for old in touched:
        kept = {pair: x for pair, x in old.entries().items() if frozenset(pair) not in stated_pairs}
        if kept and (is_fitted or old.matrix is not None):
            raise UQError(
                f"{', '.join(old.names)} are already correlated, and a fitted matrix joined with "
                "other pairs need not stay positive definite. Fit all the columns together, or "
                "state every pair yourself."
            )
        if kept and (old.measure != measure or not _is_same(old.copula, copula)):
            raise UQError(
                f"Connected inputs share one measure and one copula, but there is already "
                f"{old!r}. Use the same here, or state all those pairs again."
            )
        entries |= kept
    if is_fitted:
        order = tuple(name for name in known if name in given.names)
        pairs = tuple((order.index(a), order.index(b)) for a, b in entries)
        return [Statement(order, measure, copula, pairs, None, matrix=given)], touched
    groups = _connected(list(entries), known)
    return [_statement(group, entries, measure, copula) for group in groups], touched
