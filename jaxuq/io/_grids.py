"""Text, workbooks and data frames, all as rows of cells."""

import csv
import datetime
import functools
import io
import numbers
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from .._errors import UQError, suggest
from ._numbers import Exact
from ._text import MAX_BYTES

UNSPLIT, WIDE_GAP = "\x1f", "  "
_SEPARATORS = (UNSPLIT, "\t", ";", ",", "|", WIDE_GAP, " ")
MAX_CELLS, MAX_ROWS, MAX_COLUMNS = 2**24, 2**22, 2**14
_MAX_LINE, _MAX_INTERVAL = 2**20, 120
_OPENS = re.compile(r"[\[(]\s*[-−+]?(\d|\.\d|inf|∞)[^\])]*", re.I)

Row = tuple[int, list[str]]


class CellGrid(NamedTuple):
    """One way to see a source. `rows()` gives the rows that are not blank, with their numbers."""

    rows: Callable[[], Iterator[Row]]
    separator: str | None = None
    sheet: str | None = None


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


def text_grids(text: str) -> list[CellGrid]:
    _check_size(text.count("\n"), max(map(text.count, ",;\t|")))
    if max(map(len, text.split("\n"))) > _MAX_LINE:
        raise UQError(f"a line is past the limit of {_MAX_LINE:,} characters. Put runs in rows.")
    return [CellGrid(functools.partial(_text_rows, text, each), each) for each in _SEPARATORS]


def _cell(value: Any) -> str:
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


def _stored(rows: Iterable[Iterable[Any]], first: int, sheet: str | None = None) -> CellGrid:
    kept, count = [], 0
    for number, row in enumerate(rows, first):
        cells = [_cell(value) for value in row]
        count += len(cells) + 1
        _check_size(number, count)
        if any(cells):
            kept.append((number, cells))
    return CellGrid(lambda: iter(kept), None, sheet)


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
    marked = (row if any(map(_cell, row)) else ["NaN"] * len(row) for row in rows)
    body = _stored(marked, 0)
    return CellGrid(lambda: iter([(-1, header), *body.rows()]))


def workbook_grids(raw: bytes, sheet: str | None) -> list[CellGrid]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > 2 * MAX_BYTES:
                raise UQError(f"unpacked, it is past the limit of {2 * MAX_BYTES >> 20} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets: dict[str, Any] = {own.title: own for own in book.worksheets}
            if sheet is not None and sheet not in sheets:
                raise UQError(f"there is no sheet {sheet!r}. {suggest(sheet, sheets)}")
            for own in sheets.values():
                own.reset_dimensions()  # A wrong stored size would cut rows off.
            chosen = [name for name in sheets if sheet in (None, name)]
            return [_stored(sheets[name].iter_rows(values_only=True), 1, name) for name in chosen]
    except UQError:
        raise
    except Exception as error:  # A damaged file can fail in any of three libraries.
        raise UQError(f"this is no readable .xlsx workbook ({error}). Save it again.") from None
