"""The tests that a study calibrates or validates on, from a file or written inline."""

import difflib
import itertools
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ...calibration import Bounds
from ...errors import UQError, suggest
from ...io import TextTable, ends_of, is_missing, numbers, read_table, refuse_negatives_in_brackets
from ..schema._tables import StudyError, at_key
from ._data_files import FileOptions, Files
from ._runs import Headings, headings_by_name

_Column = list[float | list[float]]


class TestsTable(FileOptions):
    data: str | None = None
    columns: dict[str, str] = {}
    outputs: Headings = []
    x: dict[str, float | _Column] = {}
    y: _Column | dict[str, _Column] | None = None
    specimen: str | list[str | int] | None = None
    times: list[float] | None = None
    noise: Any = None
    discrepancy: Any = None


class TestData(NamedTuple):
    """The arguments of an `Experiment` that hold its observations."""

    x: dict[str, Any]
    y: Any
    specimen: Any

    @property
    def outputs(self) -> list[str]:
        """The names of the measured outputs, if they have any."""
        return list(self.y) if isinstance(self.y, dict) else []

    def without_output_name(self) -> "TestData":
        """For a model with one output, which has no name. A file's column always has one."""
        return self._replace(y=next(iter(self.y.values())))


def _read_bounds(
    sheet: TextTable, heading: str, rows: set[int], decimal: str | None, is_input: bool
) -> Bounds:
    """A column as intervals, with equal ends for a point. A missing output is (-inf, inf)."""
    texts, cells = [], sheet.labels(heading) if is_input else sheet.column(heading)
    refuse_negatives_in_brackets(cells, decimal)
    for row, cell in cells:
        if row in rows and is_missing(cell) and is_input:
            raise UQError(f"row {row} has no {heading}. Fill it in, as a number or as [low, high].")
        if row in rows:
            texts += [
                (row, end) for end in (("-inf", "inf") if is_missing(cell) else ends_of(row, cell))
            ]
    ends = numbers(sheet, texts, decimal).reshape(-1, 2)
    for (row, _), (low, high) in zip(texts[::2], ends, strict=True):
        is_open = not np.isfinite(high - low) if low != high else not np.isfinite(low)
        if low > high or (is_open and (is_input or low == high)):
            raise UQError(
                f"row {row}: {heading} is ({low:g}, {high:g}), which is not a valid range."
            )
    return Bounds(*ends.T)


def _alphanumeric(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _read_sheet(sheet: TextTable, table: TestsTable, inputs: Collection[str]) -> TestData:
    wanted = {
        n: [entry] if isinstance(entry, str) else entry
        for n, entry in headings_by_name(table.outputs).items()
    }
    measured = [heading for group in wanted.values() for heading in group]
    headings = {
        n: n for n in inputs if sheet.has(n) and n not in (*measured, *table.x)
    } | table.columns
    rows = {
        row for heading in measured for row, cell in sheet.column(heading) if not is_missing(cell)
    }
    if not rows:
        raise UQError(f"no row has a value of {', '.join(measured)}.")
    if skipped := len(sheet.rows) - len(rows):
        sheet.notes.append(f"skipped {skipped:,} rows in which no output was measured.")
    x = {
        name: _read_bounds(sheet, heading, rows, table.decimal, True)
        for name, heading in headings.items()
    }
    y = {}
    for name, group in wanted.items():
        columns = [_read_bounds(sheet, heading, rows, table.decimal, False) for heading in group]
        is_array = not isinstance(headings_by_name(table.outputs)[name], str)
        y[name] = (
            Bounds(*np.stack([(b.low, b.high) for b in columns], -1)) if is_array else columns[0]
        )
    lows = [np.reshape(bounds.low, (len(rows), -1)) for bounds in y.values()]
    sheet.check_summaries(sorted(rows), np.concatenate(lows, 1))
    labels, used = table.specimen, [*measured, *headings.values()]
    if isinstance(labels, str):
        used, cells = [*used, labels], [cell for cell in sheet.labels(labels) if cell[0] in rows]
        if blank_rows := [row for row, cell in cells if not cell]:
            raise UQError(f"row {blank_rows[0]} has a test but no specimen. Fill it in.")
        labels = [cell for _, cell in cells]
    used_positions = {sheet.place(heading) for heading in used}
    unused = [
        heading for k, heading in enumerate(sheet.header) if heading and k not in used_positions
    ]
    if unused and "columns" not in table.arguments():
        unmeasured = [name for name in inputs if name not in (*headings, *table.x)]
        _check_unused_columns(sheet, unused, unmeasured)
    return TestData(x, y, labels)


def _check_unused_columns(sheet: TextTable, unused: list[str], unmeasured: list[str]) -> None:
    """Refuse a heading that differs from an input's name only in case or marks. Warn of others."""
    for heading, name in itertools.product(unused, unmeasured):
        if _alphanumeric(name) == _alphanumeric(heading):
            raise UQError(
                f"the column {heading!r} is not named exactly like the input {name!r}, which "
                f'would go unmeasured. Write columns = {{ {name} = "{heading}" }}, or '
                "columns = {} to leave it out."
            )
    close_matches = (
        (name, heading)
        for heading in unused
        for name in difflib.get_close_matches(heading, unmeasured, 1)
    )
    name, heading = next(close_matches, ("load", "heading"))
    sheet.notes.append(
        f"nothing uses the column {', '.join(unused)}. An input with no column counts as not "
        f'measured, so if it is one, name it, as in columns = {{ {name} = "{heading}" }}.'
    )


def _inline_column(column: Any) -> Any:
    """TOML has no tuples, so a list of two in a column stands for an interval."""
    return (
        [tuple(x) if isinstance(x, list) else x for x in column]
        if isinstance(column, list)
        else column
    )


def read_tests(key: str, table: TestsTable, files: Files, inputs: Collection[str]) -> TestData:
    for option in ("columns", "x"):
        for name in getattr(table, option):
            if name not in inputs:
                raise StudyError(f"{key}.{option}: {name!r} is no input. {suggest(name, inputs)}")
    x = {name: _inline_column(column) for name, column in table.x.items()}
    if (table.data is None) == (table.y is None):
        raise StudyError(f'{key}: give either data = "tests.csv" with outputs, or x and y.')
    if table.data is None:
        if misplaced := table.arguments_among("columns", "outputs", *FileOptions.model_fields):
            raise StudyError(
                f'{key}.{min(misplaced)}: this is for a file, as in data = "tests.csv".'
            )
        y = table.y
        return TestData(
            x,
            {n: _inline_column(column) for n, column in y.items()}
            if isinstance(y, dict)
            else _inline_column(y),
            table.specimen,
        )
    first = next(iter(headings_by_name(table.outputs).values()), None)
    if not first:
        raise StudyError(f'{key}.outputs: name the measured column, as in outputs = "deflection".')
    path = files.path_of(table.data)
    with at_key(f"{key}.data"):
        tests = read_table(
            path,
            first if isinstance(first, str) else first[0],
            lambda sheet: _read_sheet(sheet, table, inputs),
            table.sheet,
            table.decimal,
            table.encoding,
            table.separator,
        )
    files.paths.append(path)
    return tests._replace(x=tests.x | x)
