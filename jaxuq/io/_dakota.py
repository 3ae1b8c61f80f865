"""Runs that exist already: Dakota's tabular files, and any other table."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..errors import UQError
from ._cells import looks_numeric
from ._observations import is_missing, numbers
from ._read import Decimal, Source, read_table
from ._table import TextTable

_BOOKKEEPING = ("eval_id", "interface")
_FAILED = re.compile(r"#\S+|[+-]?nan\S*|fail(ed|ure)?|err(or)?(:\d+)?|crash(ed)?|\*+", re.I)


def _is_failure(cell: str) -> bool:
    return is_missing(cell) or bool(_FAILED.fullmatch(cell))


def run_values(table: TextTable, cells: list[tuple[int, str]], decimal: Decimal) -> np.ndarray:
    """With NaN where a cell is empty, or says that its run failed."""
    is_there = np.array([not _is_failure(cell) for _, cell in cells])
    values = np.full(len(cells), np.nan)
    if is_there.any():
        values[is_there] = numbers(table, [x for x in cells if not _is_failure(x[1])], decimal)
    return values


def read_runs(
    source: Source,
    columns: Sequence[str] | None = None,
    *,
    sheet: str | None = None,
    decimal: Decimal = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> dict[str, np.ndarray]:
    """The columns of a table of runs, by heading. A failed or missing value is NaN.

    It reads Dakota's tabular files, and whatever `read_data` reads. Without a header, as in
    Dakota's freeform files, the columns are headed "1", "2" and so on.

    Args:
        columns: the headings to read. By default, all that hold numbers, but for Dakota's
            eval_id and interface.

    Returns:
        An array for each heading, with one entry for each run.
    """
    if isinstance(columns, str):
        raise UQError(f"columns must be a list of headings, but got {columns!r}.")

    def interpret(table: TextTable) -> dict[str, np.ndarray]:
        runs = by_heading(table)
        if runs:
            table.check_summaries([row for row, _ in table.rows], np.stack([*runs.values()], 1))
        return runs

    def by_heading(table: TextTable) -> dict[str, np.ndarray]:
        if not table.rows:
            raise UQError("it has no runs under its header.")
        if len(table.header) == 1 and table.rows[-1][0] - table.rows[0][0] >= len(table.rows):
            table.notes.append("left out its blank lines. For a missing value, write nan.")
        if columns:
            return {name: run_values(table, table.column(name), decimal) for name in columns}
        runs = {}
        repeated = {x for x, count in Counter(table.header).items() if x and count > 1}
        for index, heading in ((k, x) for k, x in enumerate(table.header) if x):
            name = heading if index else heading.removeprefix("%")
            column = table.column(heading) if heading in repeated else table.column_at(index)
            cells = [cell for _, cell in column]
            if name.casefold() in _BOOKKEEPING:
                continue
            if any(map(looks_numeric, cells)) or all(map(_is_failure, cells)):
                runs[name] = run_values(table, column, decimal)
            else:
                table.notes.append(f"left out the column {name!r}, which holds no numbers.")
        return runs

    return read_table(
        source, columns[0] if columns else None, interpret, sheet, decimal, encoding, separator
    )
