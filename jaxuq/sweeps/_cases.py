"""The cases of a sweep, as columns."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..errors import UQError
from ..results import object_column
from ..runtime import is_typed_key

MAX_CASES = 2**24
RESERVED = ("status", "message")


def _is_column(given: Any) -> bool:
    if isinstance(given, list | tuple | range):
        return not hasattr(given, "_fields")
    return hasattr(given, "__array__") and getattr(given, "ndim", 1) > 0


def _is_numeric(entry: Any) -> bool:
    if isinstance(entry, list):
        return all(map(_is_numeric, entry))
    is_array = isinstance(entry, np.ndarray | jax.Array) and not is_typed_key(entry)
    return isinstance(entry, numbers.Real | np.bool_) or (is_array and entry.dtype.kind in "biuf")


def _column(given: Any) -> Any:
    """An array of numbers or of keys if the entries are alike, and otherwise one of objects."""
    if is_typed_key(given):
        return given
    if getattr(getattr(given, "dtype", None), "kind", "O") in "biuf":
        values = np.asarray(given)
        # pandas gives objects for a column of integers with a gap.
        return given.to_numpy(float, na_value=np.nan) if values.dtype == object else values
    entries = given.tolist() if isinstance(given, np.ndarray) and given.dtype.kind == "U" else given
    entries = list(entries)
    if entries and all(is_typed_key(x) and x.shape == () for x in entries):
        return jax.numpy.stack(entries)
    try:
        is_even = all(map(_is_numeric, entries)) and len(set(map(np.shape, entries))) == 1
    except ValueError:  # Lists within a list, of unequal lengths.
        is_even = False
    column = np.asarray(entries) if is_even else None
    return column if column is not None and column.dtype != object else object_column(entries)


def is_numbers(column: Any) -> bool:
    return is_typed_key(column) or column.dtype != object


def _by_column(cases: Any) -> Any:
    """A list of cases as columns."""
    if not (isinstance(cases, list | tuple) and cases and all(isinstance(x, dict) for x in cases)):
        return cases
    if any(row.keys() != cases[0].keys() for row in cases):
        raise UQError("Every case must have the same names.")
    return {name: [row[name] for row in cases] for name in cases[0]}


def read_cases(given: Any) -> dict[str, Any]:
    """Columns of one length. A single value stands for a whole column."""
    cases = _by_column(given)
    if not hasattr(cases, "items") or getattr(cases, "ndim", 2) != 2:
        raise UQError(
            'cases must map names to columns, as in {"width": [1.0, 2.0]}, or be a DataFrame.'
        )
    names = list(cases.keys())
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise UQError(f"The columns of cases need distinct names that are text, but have {names}.")
    if taken := [name for name in names if name in RESERVED]:
        raise UQError(f"The table has a column {taken[0]!r} of its own. Rename that one of cases.")
    lengths = {name: len(x) for name, x in cases.items() if _is_column(x)}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise UQError(
            f"The columns of cases must be equally long, but {listed}. For every combination of "
            "their values, use grid(...)."
        )
    count = next(iter(lengths.values()), 0)
    if not 0 < count <= MAX_CASES:
        raise UQError(f"cases must have from 1 to {MAX_CASES:,} rows, but has {count:,}.")
    return {
        name: _column(x) if name in lengths else _column([x])[np.zeros(count, int)]
        for name, x in cases.items()
    }


def index_levels(cases: Any) -> list[Any] | None:
    """Those of a DataFrame. pandas lines columns up by them, so the table must keep them."""
    if not hasattr(cases, "iloc"):
        return None
    return [cases.index.get_level_values(k) for k in range(cases.index.nlevels)]


def case_at(columns: Mapping[str, Any], row: int) -> dict[str, Any]:
    """With single numbers as Python's own."""
    entries = {name: column[row] for name, column in columns.items()}
    return {name: x.item() if isinstance(x, np.generic) else x for name, x in entries.items()}


def codes_of(column: Any) -> tuple[np.ndarray, np.ndarray]:
    """Which of its distinct entries each row has, and the first row of each, in their order."""
    if is_numbers(column):
        values = np.asarray(jax.random.key_data(column) if is_typed_key(column) else column)
        keys: Any = values.reshape(len(values), -1)
    else:
        seen: dict[Any, int] = {}
        labels = ((type(x), x) if isinstance(x, str | numbers.Real) else id(x) for x in column)
        keys = np.array([[seen.setdefault(label, len(seen))] for label in labels])
    _, firsts, codes = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    order = firsts.argsort()
    return order.argsort()[codes.ravel()], firsts[order]


def grid(mapping: Mapping[str, Any] | None = None, /, **axes: Any) -> dict[str, Any]:
    """Every combination of the values of some variables, as the `cases` of a `sweep`.

    Args:
        mapping, **axes: the values of each variable. The last changes fastest.

    Returns:
        A dict with a column for each variable.

    Examples:
        >>> import jaxuq as uq
        >>> cases = uq.grid(width=[1, 2], depth=[10, 20, 30])
        >>> cases["width"].tolist(), cases["depth"].tolist()
        ([1, 1, 1, 2, 2, 2], [10, 20, 30, 10, 20, 30])
    """
    given = {**(mapping or {}), **axes}
    values = {name: _column(x if _is_column(x) else [x]) for name, x in given.items()}
    shape = tuple(map(len, values.values()))
    if not values or not 0 < math.prod(shape) <= MAX_CASES:
        raise UQError(
            f"A grid has from 1 to {MAX_CASES:,} cases, as in grid(width=[1, 2], depth=[3, 4]), "
            f"but these axes have {' x '.join(map(str, shape)) or 'no'} values."
        )
    indices = np.unravel_index(np.arange(math.prod(shape)), shape)
    return {name: x[index] for (name, x), index in zip(values.items(), indices, strict=True)}
