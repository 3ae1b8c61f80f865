"""The table that a sweep gives."""

import datetime
import math
from collections.abc import Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from ..errors import UQError, suggest
from ..results import (
    Cost,
    Result,
    Status,
    Summary,
    Table,
    cell_text,
    jsonable,
    object_column,
    shortened_table,
)
from ..runtime import is_typed_key
from ._cases import RESERVED, codes_of, is_numbers
from ._rows import Rows

_MAX_LABEL = 60
OK, WARNING, FAILED = "ok", "warning", "failed"


def _label(entry: Any) -> str:
    if isinstance(entry, str | datetime.date | np.datetime64):
        return str(entry)
    is_array = isinstance(entry, list | np.ndarray | jax.Array) and not is_typed_key(entry)
    text = f"{len(entry):,} values" if is_array else getattr(entry, "__name__", None) or repr(entry)
    text = " ".join(text.split())
    return text if len(text) <= _MAX_LABEL else f"{text[: _MAX_LABEL - 3]}..."


def _case_column(column: Any) -> Any:
    """Numbers, or a label for each entry. The objects themselves could not be saved."""
    if is_typed_key(column):
        return np.asarray(jax.random.key_data(column))
    if is_numbers(column):
        return column
    codes, firsts = codes_of(column)
    labels = [_label(column[row]) for row in firsts]
    if len(set(labels)) < len(labels):
        labels = [f"{label} ({k})" for k, label in enumerate(labels)]
    return [labels[code] for code in codes]


def _index_level(level: Any) -> tuple[str | None, str, Any]:
    """Its name, dtype and values, in forms that can be saved."""
    name, values = None if level.name is None else str(level.name), np.asarray(level)
    if values.dtype == object:
        return name, "object", [x if isinstance(x, int | float) else str(x) for x in values]
    return name, str(values.dtype), values.view(np.int64) if values.dtype.kind in "mM" else values


def _as_array(column: Any) -> np.ndarray:
    return object_column(column) if isinstance(column, list) else np.asarray(column)


class SweepResult(Result):
    """A row for each case of a sweep. `result[name]` is one column, as an array.

    The column "status" is "ok", "warning" or "failed", and "message" says why.
    """

    case_names: tuple[str, ...] = eqx.field(static=True)
    """The columns that were given."""
    output_names: tuple[str, ...] = eqx.field(static=True)
    """The columns that the function gave."""
    _columns: tuple[Any, ...]
    _has_failed: np.ndarray
    _messages: tuple[str, ...] = eqx.field(static=True)
    why_one_by_one: str | None = eqx.field(static=True)
    """Why the cases ran one by one on the host; None if they were compiled together."""
    _index: Any
    """The levels of the index of a DataFrame of cases; otherwise None."""

    @classmethod
    def _of(
        cls,
        cases: Mapping[str, Any],
        index: list[Any] | None,
        rows: Rows,
        why_one_by_one: str | None,
    ) -> Self:
        has_clash = not rows.columns.keys().isdisjoint((*cases, *RESERVED))
        names = tuple(f"result.{name}" if has_clash else name for name in rows.columns)
        outputs = (list(x) if x.dtype == object else x for x in rows.columns.values())
        is_marked = rows.has_failed.any() or any(rows.messages)
        status = np.bitwise_or.reduce(rows.flags) | (Status.CAUTION if is_marked else 0)
        counts: Any = rows.counts.sum(0)[:, None]
        return cls(
            np.asarray(status, np.int32),  # pyright: ignore[reportArgumentType]
            Cost(*counts),
            tuple(cases),
            names,
            (*map(_case_column, cases.values()), *outputs),
            rows.has_failed,
            tuple(rows.messages),
            why_one_by_one,
            index and [_index_level(level) for level in index],
        )

    def keys(self) -> tuple[str, ...]:
        """The names of all columns."""
        return (*self.case_names, *self.output_names, *RESERVED)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __len__(self) -> int:
        return len(self._has_failed)

    def __getitem__(self, name: str) -> np.ndarray:
        if name == "message":
            return np.array(self._messages, object)
        if name == "status":
            unless_failed = np.where(np.array(self._messages, bool), WARNING, OK)
            return np.where(self._has_failed, FAILED, unless_failed).astype(object)
        if name not in self.keys():
            raise KeyError(f"The table has no column {name!r}. {suggest(name, self.keys())}")
        return _as_array(self._columns[self.keys().index(name)])

    def _describe_case(self, row: int) -> str:
        values = (f"{name}={cell_text(self[name][row])}" for name in self.case_names)
        return f"case {row} ({', '.join(values)})"

    def _run_warnings(self) -> Iterator[str]:
        return iter(())

    def _own_warnings(self) -> Iterator[str]:
        statuses = self["status"]
        for status, verb in ((FAILED, "failed"), (WARNING, "gave a warning")):
            if len(rows := np.flatnonzero(statuses == status)):
                yield (
                    f'{len(rows):,} of {len(self):,} cases {verb}, and the column "status" marks '
                    f"them. The first is {self._describe_case(rows[0])}: {self._messages[rows[0]]}"
                )

    def _summary(self) -> Summary:
        shown = {name: self[name] for name in self.keys()[:-1]}
        lines = [
            f"A sweep of {len(self):,} cases",
            *shortened_table(shown, len(self.case_names) + 5),
        ]
        if self.why_one_by_one is not None:
            lines.append(f"The cases ran one by one: {self.why_one_by_one}.")
        footer = self._footer()
        return [*lines, *(footer if self.num_evaluations else footer[1:])]

    def _main_table(self) -> Table:
        return Table.by_column("case", {name: self[name] for name in self})

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each case, and the index that the cases had.

        A cell of an array output holds that array.
        """
        try:
            import pandas
        except ImportError:
            raise UQError("to_pandas needs pandas. Run: pip install pandas") from None
        columns = {name: self[name] for name in self}
        frame = pandas.DataFrame({n: list(x) if x.ndim > 1 else x for n, x in columns.items()})
        frame.index.name, frame.attrs["warnings"] = "case", self.warnings
        if self._index is not None:
            names = [name for name, _, _ in self._index]
            levels = [np.asarray(values, dtype) for _, dtype, values in self._index]
            index = pandas.MultiIndex.from_arrays(levels, names=names)
            frame.index = index if levels[1:] else index.get_level_values(0)
        return frame

    def _grid(self) -> tuple[dict[str, np.ndarray], np.ndarray] | None:
        """If the cases are a full grid: the first row of each value on each axis, and all rows.

        A column that is constant, or that follows from one axis as a label does, is no axis.
        """
        axes: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        position = np.zeros(len(self), int)
        for name in self.case_names:
            codes, firsts = codes_of(self[name])
            wider = position * len(firsts) + codes
            size = math.prod(len(rows) for _, rows in axes.values()) * len(firsts)
            if len(firsts) > 1 and size <= len(self) and len(np.unique(wider)) == size:
                axes[name], position = (codes, firsts), wider
        shape = tuple(len(rows) for _, rows in axes.values())
        if not axes or math.prod(shape) != len(self):
            return None
        return {name: rows for name, (_, rows) in axes.items()}, position.argsort().reshape(shape)

    def _varied_names(self) -> list[str]:
        """The variables of a figure: those with the most values first, and no mere labels."""
        grid = self._grid()
        names = (name for name in (grid[0] if grid else self.case_names) if self[name].ndim == 1)
        counts = {name: len(codes_of(self[name])[1]) for name in names}
        varied = [name for name, count in counts.items() if count > 1]
        return sorted(varied, key=lambda name: (self[name].dtype == object, -counts[name]))

    def to_xarray(self) -> Any:
        """An xarray Dataset. A full grid has a dimension for each axis, and other cases "case".

        An array output has more dimensions, such as "stress_dim_0".
        """
        try:
            import xarray
        except ImportError:
            raise UQError("to_xarray needs xarray. Run: pip install xarray") from None
        axes, rows = self._grid() or ({"case": None}, np.arange(len(self)))
        if any(self[name].ndim > 1 for name in axes if name in self.case_names):
            axes, rows = {"case": None}, np.arange(len(self))

        def variable(name: str) -> tuple[list[str], np.ndarray]:
            column = self[name]
            if axes.get(name) is not None:
                return [name], column[axes[name]]
            return [*axes, *(f"{name}_dim_{k}" for k in range(column.ndim - 1))], column[rows]

        coordinates = {name: variable(name) for name in self.case_names}
        outputs = {name: variable(name) for name in (*self.output_names, *RESERVED)}
        return xarray.Dataset(outputs, coordinates, {"warnings": self.warnings})

    def to_dict(self) -> dict[str, Any]:
        columns = {name: self[name] for name in self}
        fields = {"case_names": self.case_names, "output_names": self.output_names}
        return jsonable({"num_cases": len(self), **fields, "columns": columns}) | self._common()
