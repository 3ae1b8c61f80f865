"""The sheets of an .xlsx workbook, as rows of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import iterparse

from ..errors import UQError, suggest
from ._cells import UNCALCULATED, Merged
from ._grids import CellGrid, cell_text, stored_grid
from ._text import MAX_BYTES

_Place = tuple[int, int]
_HAS_MARKUP = re.compile(rb"[<:](?:f[ />]|mergeCell )| hidden=")
_SHOWS_BOUND = re.compile(r"""["\\]?([<>≤≥])[^;]*$""")
_ASKS_TO_CALCULATE = re.compile(rb"fullCalcOnLoad=[\"'](?:1|true)")


class _Markup(NamedTuple):
    """What openpyxl leaves out of a sheet that it streams. Rows and columns count from 1."""

    uncalculated: set[_Place]
    merged: dict[int, list[tuple[int, int]]]
    """By first row, the column and the last row of each merged range."""
    hidden: set[int]


def _read_markup(sheet: bytes, zeros_are_placeholders: bool) -> _Markup:
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    markup, row = _Markup(set(), {}, set()), 0
    if not _HAS_MARKUP.search(sheet):
        return markup
    for _, element in iterparse(io.BytesIO(sheet)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            ends: Any = range_boundaries(element.attrib["ref"])
            markup.merged.setdefault(ends[1], []).append((ends[0], ends[3]))
        if tag != "row":
            continue
        row, column = int(float(element.get("r", row + 1))), 0
        if element.get("hidden") in ("1", "true"):
            markup.hidden.add(row)
        for cell in element:
            column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
            if cell.find("{*}f") is not None and cell.get("t", "n") == "n":
                result = cell.findtext("{*}v")
                if not result or (zeros_are_placeholders and float(result) == 0):
                    markup.uncalculated.add((row, column))
        element.clear()
    return markup


def _as_shown(cell: Any) -> Any:
    """A number's format may be all that marks it as a bound."""
    is_number = type(cell.value) in (int, float)
    bound = is_number and cell.has_style and _SHOWS_BOUND.match(cell.number_format)
    return f"{bound[1]}{cell.value!r}" if bound else cell.value


def _rows(sheet: Any, markup: _Markup) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # A wrong stored size would cut rows off.
    spans: dict[int, tuple[int, Merged]] = {}
    for row, stored in enumerate(sheet.iter_rows(), 1):
        values = list(map(_as_shown, stored))
        spans = {column: span for column, span in spans.items() if span[0] >= row}
        cells = [*values, *[None] * (max(spans, default=0) - len(values))]
        for column in range(1, len(cells) + 1) if spans or markup.uncalculated else ():
            if column in spans:
                cells[column - 1] = spans[column][1]
            elif (row, column) in markup.uncalculated:
                cells[column - 1] = UNCALCULATED
        for column, last in markup.merged.get(row, ()):
            if column <= len(cells):
                spans[column] = last, Merged(cell_text(cells[column - 1]))
        yield cells


def _grids(raw: bytes, wanted: str | None) -> Iterator[CellGrid]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 2 * MAX_BYTES:
            raise UQError(f"unpacked, it is past the limit of {2 * MAX_BYTES >> 20} MB.")
        # A library that cannot calculate writes 0 for each result, and asks the spreadsheet to.
        books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        is_pending = any(_ASKS_TO_CALCULATE.search(archive.read(name)) for name in books)
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets: dict[str, Any] = {sheet.title: sheet for sheet in book.worksheets}
        if wanted is not None and wanted not in sheets:
            raise UQError(f"there is no sheet {wanted!r}. {suggest(wanted, sheets)}")
        for name, sheet in sheets.items():
            if wanted in (None, name):
                markup = _read_markup(archive.read(sheet._worksheet_path), is_pending)
                grid = stored_grid(_rows(sheet, markup), 1)
                yield grid._replace(sheet=name, hidden=frozenset(markup.hidden))


def workbook_grids(raw: bytes, sheet: str | None) -> list[CellGrid]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles, which are not read.
            return list(_grids(raw, sheet))
    except UQError:
        raise
    except Exception as error:  # A damaged file can fail in any of three libraries.
        raise UQError(f"this is no readable .xlsx workbook ({error}). Save it again.") from None
