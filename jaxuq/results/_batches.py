"""Results that `vmap` has stacked: each method that needs one result is applied case by case."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..errors import UQError
from ..runtime import is_concrete
from ._status import Status, status_names
from ._summary import Summary, warning_lines
from ._table import Table
from ._values import format_number

_MAX_ROWS, _MAX_COLUMNS = 20, 6
_MAX_WARNED_CASES = 10

Columns = dict[str, Any]


def batch_shape(result: Any) -> tuple[int, ...]:
    return np.shape(result.status)


def case_of(result: Any, index: Any) -> Any:
    """`index` is applied to the axes of the batch, as in NumPy."""
    shape = batch_shape(result)
    if not shape:
        raise TypeError(f"This {type(result).__name__} is one result, and no batch from vmap.")
    if is_concrete(index):
        np.broadcast_to(0, shape)[index]  # JAX would take the last case for one past the end.

    def pick(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        if leaf.shape[: len(shape)] != shape:
            raise UQError("This batch was not made along the first axis. Leave out_axes at 0.")
        return (np.asarray(leaf) if is_concrete((leaf, index)) else leaf)[index]

    return jax.tree.map(pick, result)


def cases_of(result: Any) -> list[Any]:
    """All of them, flat."""
    on_host = jax.device_get(result)
    return [case_of(on_host, index) for index in np.ndindex(batch_shape(result))]


def indexing_batches(getitem: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """A class's own `__getitem__` keeps names, and everything else if it is no batch."""

    @functools.wraps(getitem)
    def index(result: Any, key: Any) -> Any:
        is_case = batch_shape(result) and not isinstance(key, str)
        return case_of(result, key) if is_case else getitem(result, key)

    return index


def listing_batches(to_dict: Callable[..., dict[str, Any]]) -> Callable[..., dict[str, Any]]:
    """For a batch, `to_dict` lists each case's own dict under "cases"."""

    @functools.wraps(to_dict)
    def listed(result: Any, **options: Any) -> dict[str, Any]:
        if not batch_shape(result):
            return to_dict(result, **options)
        on_host = jax.device_get(result)
        cases = [case_of(on_host, k).to_dict(**options) for k in range(batch_shape(result)[0])]
        return {"cases": cases, "warnings": result.warnings}

    return listed


def batch_warnings(result: Any) -> list[str]:
    """Those of the first cases whose status is not clear, and the count of the others."""
    statuses = np.asarray(result.status)
    marked = np.argwhere(statuses & ~int(Status.CAUTION)).tolist()
    warnings = list(result._cautions)
    for index in marked[:_MAX_WARNED_CASES]:
        label = ", ".join(map(str, index))
        texts = case_of(result, tuple(index)).warnings
        warnings += [f"Case {label}: {text}" for text in texts if text not in result._cautions]
    if marked[_MAX_WARNED_CASES:]:
        warnings.append(f"{len(marked) - _MAX_WARNED_CASES:,} more cases warn too. See `status`.")
    return warnings


def object_column(cells: Sequence[Any]) -> np.ndarray:
    """One entry for each cell. NumPy's constructor would unpack those that are sequences."""
    column = np.empty(len(cells), object)
    for k, cell in enumerate(cells):
        column[k] = cell
    return column


def _column_of(cells: Sequence[Any]) -> np.ndarray:
    """With NaN, or None among text, where a case has no cell."""
    arrays = [None if cell is None else np.asarray(cell) for cell in cells]
    given = [x for x in arrays if x is not None]
    if given and len({x.shape for x in given}) == 1 and all(x.dtype.kind in "biuf" for x in given):
        blank = np.full(given[0].shape, np.nan)
        return np.stack([blank if x is None else x for x in arrays])
    return object_column(cells)


def stacked_columns(rows: Sequence[Mapping[str, Any]]) -> Columns:
    names = dict.fromkeys(itertools.chain.from_iterable(rows))
    return {name: _column_of([row.get(name) for row in rows]) for name in names}


def cell_text(cell: Any) -> str:
    is_number = np.asarray(cell).dtype.kind in "iuf"
    return format_number(cell) if is_number else "" if cell is None else str(cell)


def shortened_table(columns: Columns, max_columns: int = _MAX_COLUMNS) -> Summary:
    """For people: the first and the last cases, and the first columns with the last."""
    names, count = list(columns), len(next(iter(columns.values())))
    shown = names if len(names) <= max_columns + 1 else [*names[:max_columns], names[-1]]
    half = _MAX_ROWS // 2
    cases = range(count) if count <= _MAX_ROWS else [*range(half), *range(count - half, count)]
    rows = [[str(k), *(cell_text(columns[name][k]) for name in shown)] for k in cases]
    if count > _MAX_ROWS:
        rows.insert(half, ["..."] * (1 + len(shown)))
    left_out = [name for name in names if name not in shown]
    more = [f"to_pandas() also has: {', '.join(left_out)}"] if left_out else []
    return [Table(["case", *shown], rows), *more]


def _with_status(result: Any) -> Columns:
    names = [", ".join(status_names(status)) for status in np.ravel(result.status)]
    return result._batch_columns() | {"status": np.array(names, object)}


def batch_summary(result: Any) -> Summary:
    size = " by ".join(f"{length:,}" for length in batch_shape(result))
    title = f"A batch of {size} {type(result).__name__} results"
    return [title, *shortened_table(_with_status(result)), *warning_lines(result.warnings)]


def batch_table(result: Any) -> Table:
    return Table.by_column("case", _with_status(result))
