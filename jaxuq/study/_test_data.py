"""The tests that a study calibrates on, from a file or written in place."""

import difflib
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ..calibration import Bounds
from ..errors import UQError, suggest
from ..io import TextTable, ends_of, is_missing, numbers, read_table, refuse_negatives_in_brackets
from ._files import FileOptions, Files
from ._runs import Headings, by_name
from ._schema import StudyError, at_key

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


class Read(NamedTuple):
    """The arguments of an `Experiment`."""

    x: dict[str, Any]
    y: Any
    specimen: Any


def _bounds(
    sheet: TextTable, heading: str, rows: set[int], decimal: str | None, is_input: bool
) -> Bounds:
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


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _interpret(sheet: TextTable, table: TestsTable, inputs: Collection[str]) -> Read:
    wanted = {
        n: [own] if isinstance(own, str) else own for n, own in by_name(table.outputs).items()
    }
    measured = [heading for own in wanted.values() for heading in own]
    headings = {
        n: n for n in inputs if sheet.has(n) and n not in (*measured, *table.x)
    } | table.columns
    rows = {row for own in measured for row, cell in sheet.column(own) if not is_missing(cell)}
    if not rows:
        raise UQError(f"no row has a value of {', '.join(measured)}.")
    if skipped := len(sheet.rows) - len(rows):
        sheet.notes.append(f"skipped {skipped:,} rows in which no output was measured.")
    x = {name: _bounds(sheet, own, rows, table.decimal, True) for name, own in headings.items()}
    y = {}
    for name, own in wanted.items():
        each = [_bounds(sheet, heading, rows, table.decimal, False) for heading in own]
        is_array = not isinstance(by_name(table.outputs)[name], str)
        y[name] = Bounds(*np.stack([(b.low, b.high) for b in each], -1)) if is_array else each[0]
    lows = [np.reshape(bounds.low, (len(rows), -1)) for bounds in y.values()]
    sheet.check_summaries(sorted(rows), np.concatenate(lows, 1))
    labels, used = table.specimen, [*measured, *headings.values()]
    if isinstance(labels, str):
        used, cells = [*used, labels], [cell for cell in sheet.labels(labels) if cell[0] in rows]
        for row in (row for row, cell in cells if not cell):
            raise UQError(f"row {row} has a test but no specimen. Fill it in.")
        labels = [cell for _, cell in cells]
    places = {sheet.place(heading) for heading in used}
    left = [heading for k, heading in enumerate(sheet.header) if heading and k not in places]
    if left and "columns" not in table.arguments():
        free = [name for name in inputs if name not in (*headings, *table.x)]
        for heading in left:
            for name in (name for name in free if _letters(name) == _letters(heading)):
                raise UQError(
                    f"the column {heading!r} is not named exactly like the input {name!r}, which "
                    f'would go unmeasured. Write columns = {{ {name} = "{heading}" }}, or '
                    "columns = {} to leave it out."
                )
        near = [(n, own) for own in left for n in difflib.get_close_matches(own, free, 1)]
        name, heading = near[0] if near else ("load", "heading")
        sheet.notes.append(
            f"nothing uses the column {', '.join(left)}. An input with no column counts as not "
            f'measured, so if it is one, name it, as in columns = {{ {name} = "{heading}" }}.'
        )
    return Read(x, y, labels)


def _written(column: Any) -> Any:
    """In TOML a pair is an interval."""
    return (
        [tuple(x) if isinstance(x, list) else x for x in column]
        if isinstance(column, list)
        else column
    )


def read_tests(key: str, table: TestsTable, files: Files, inputs: Collection[str]) -> Read:
    for word in ("columns", "x"):
        for name in getattr(table, word):
            if name not in inputs:
                raise StudyError(f"{key}.{word}: {name!r} is no input. {suggest(name, inputs)}")
    x = {name: _written(column) for name, column in table.x.items()}
    if (table.data is None) == (table.y is None):
        raise StudyError(f'{key}: give either data = "tests.csv" with outputs, or x and y.')
    if table.data is None:
        for word in table.arguments().keys() & {"columns", "outputs", *FileOptions.model_fields}:
            raise StudyError(f'{key}.{word}: this is for a file, as in data = "tests.csv".')
        y = table.y
        return Read(
            x,
            {n: _written(own) for n, own in y.items()} if isinstance(y, dict) else _written(y),
            table.specimen,
        )
    first = next(iter(by_name(table.outputs).values()), None)
    if not first:
        raise StudyError(f'{key}.outputs: name the measured column, as in outputs = "deflection".')
    path = files.path_of(table.data)
    with at_key(f"{key}.data"):
        found = read_table(
            path,
            first if isinstance(first, str) else first[0],
            lambda sheet: _interpret(sheet, table, inputs),
            table.sheet,
            table.decimal,
            table.encoding,
            table.separator,
        )
    files.paths.append(path)
    return found._replace(x=found.x | x)
