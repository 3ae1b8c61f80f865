"""Text and data frames as rows of cells."""

import csv
import datetime
import functools
import io
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ..errors import UQError
from ._cells import Merged
from ._numbers import Exact

UNSPLIT, WIDE_GAP = "\x1f", "  "
_SEPARATORS = (UNSPLIT, "\t", ";", ",", "|", WIDE_GAP, " ")
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}
MAX_CELLS, MAX_ROWS, MAX_COLUMNS = 2**24, 2**22, 2**14
_MAX_LINE, _MAX_INTERVAL = 2**20, 120
_OPENS = re.compile(r"[\[(]\s*[-−+]?(\d|\.\d|inf|∞)[^\])]*", re.I)

Row = tuple[int, list[str]]


class CellGrid(NamedTuple):
    """One way to see a source. `rows()` gives the rows that are not blank, with their numbers."""

    rows: Callable[[], Iterator[Row]]
    separator: str | None = None
    sheet: str | None = None
    hidden: frozenset[int] = frozenset()


def list_rows(rows: Sequence[int]) -> str:
    listed = ", ".join(map(str, rows[:10])) + (", ..." if rows[10:] else "")
    return f"rows {listed}" if rows[1:] else f"row {listed}"


def _check_size(num_rows: int, num_cells: int) -> None:
    for count, limit, what in ((num_rows, MAX_ROWS, "rows"), (num_cells, MAX_CELLS, "cells")):
        if count > limit:
            raise UQError(f"it is past the limit of {limit:,} {what}. Read it with NumPy instead.")


def _tidy(cell: str) -> str:
    return " ".join(cell.replace("\u200b", "").split())


def _rejoined(cells: list[str], separator: str) -> list[str]:
    """Mends an interval such as [3.5, 4] that was written without quotes, and so was cut."""
    mended: list[str] = []
    for cell in cells:
        if mended and len(mended[-1]) < _MAX_INTERVAL and _OPENS.fullmatch(mended[-1]):
            mended[-1] += f"{separator.strip()} {cell}"
        else:
            mended.append(cell)
    return mended


def _text_rows(text: str, separator: str) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text)
    if separator in (WIDE_GAP, " "):
        gap = re.compile(r"[ \t]{2,}|\t" if separator == WIDE_GAP else r"[ \t]+")
        lines = (gap.sub("\t", line.strip(" \t\n")) for line in lines)
    delimiter = "\t" if separator.strip(" ") == "" else separator
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    count = 0
    try:
        for row in reader:
            _check_size(reader.line_num, count := count + len(row))
            cells = _rejoined([_tidy(cell) for cell in row], separator)
            if any(cells) and not cells[0].startswith("sep="):
                yield reader.line_num, cells
    except csv.Error as error:
        raise UQError(f"row {reader.line_num}: {error}. Look for a stray quote.") from None


def read_separator(given: Any) -> str:
    """The character that a user's option names."""
    mark = _NAMED_SEPARATORS.get(given, given) if isinstance(given, str) else ""
    if len(mark) != 1 or mark.isalnum() or mark in '"\r\n.+-':
        raise UQError(
            f'separator must be "tab", "space" or one mark such as ";", but is {given!r}.'
        )
    return mark


def text_grids(text: str, separator: str | None = None) -> list[CellGrid]:
    """One for each separator that the text may have."""
    _check_size(text.count("\n"), max(map(text.count, ",;\t|")))
    if max(map(len, text.split("\n"))) > _MAX_LINE:
        raise UQError(f"a line is past the limit of {_MAX_LINE:,} characters. Put runs in rows.")
    if separator is None and (stated := re.match(r"sep=([,;|\t])\n", text)):
        separator = stated[1]
    possible = [separator] if separator else _SEPARATORS
    return [CellGrid(functools.partial(_text_rows, text, each), each) for each in possible]


def cell_text(value: Any) -> str:
    if isinstance(value, Merged):
        return value
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return f"the date or time {value}"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Exact(float(value)) if value == value else ""
    if hasattr(value, "left") and hasattr(value, "right"):
        value = value.left, value.right
    if isinstance(value, tuple | list) and len(value) == 2:
        return f"[{value[0]:+.16e}; {value[1]:+.16e}]" if _are_real(value) else str(value)
    return "" if value is None or str(value) in ("<NA>", "NaT") else _tidy(str(value))


def _are_real(values: Iterable[Any]) -> bool:
    return all(isinstance(value, numbers.Real) for value in values)


def stored_grid(rows: Iterable[Iterable[Any]], first: int) -> CellGrid:
    kept, count = [], 0
    for number, row in enumerate(rows, first):
        cells = [cell_text(value) for value in row]
        count += len(cells) + 1
        _check_size(number, count)
        if any(cells):
            kept.append((number, cells))
    return CellGrid(lambda: iter(kept))


def frame_grid(frame: Any) -> CellGrid:
    """Of a pandas DataFrame or Series. Its rows count from 0, as `iloc` does."""
    _check_size(len(frame), frame.size)
    if not hasattr(frame, "columns"):
        if frame.name == "count":
            raise UQError(
                'it is named "count". If it comes from value_counts, pass series.reset_index(); '
                "if not, rename it."
            )
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    header = [_tidy(str(name)) for name in frame.columns]
    rows = frame.itertuples(index=False, name=None)
    # A row of nothing but NaN is a missing observation, not a blank line.
    marked = (row if any(map(cell_text, row)) else ["NaN"] * len(row) for row in rows)
    body = stored_grid(marked, 0)
    return CellGrid(lambda: iter([(-1, header), *body.rows()]))
