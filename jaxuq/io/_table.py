"""Finding one column in delimited text."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from .._errors import UQError, suggest
from ._numbers import is_number

_SEPARATORS = ("\t", ";", ",", "|", " ")
_UNSPLIT = "\x1f"
_HEADER_DEPTH = 100
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|avg|median|std|stdev|sd):?", re.I)

Row = tuple[int, list[str]]


class Column(NamedTuple):
    """The cells under one heading, each with its line number."""

    cells: list[tuple[int, str]]
    separator: str


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [" ".join(cell.replace("\u200b", "").split()) for cell in row]
            if any(cells) and not cells[0].startswith(("# ", "sep=")):
                yield reader.line_num, cells
    except csv.Error as error:
        raise UQError(f"line {reader.line_num}: {error}. Look for a stray quote.") from None


def _matches(cells: list[str], name: str) -> list[int]:
    """The positions of `name`; case and a unit in brackets count only if they must."""
    name = " ".join(name.split())
    loose = [re.sub(r" ?[(\[].*[)\]]$", "", cell).casefold() for cell in cells]
    exact = [k for k, cell in enumerate(cells) if cell == name]
    folded = [k for k, cell in enumerate(cells) if name.casefold() in (cell.casefold(), loose[k])]
    return exact or folded


def _header(text: str, name: str) -> tuple[str, int, list[str]] | None:
    """The separator and the row that name the column, going by the rows that follow."""
    candidates = []
    for rank, separator in enumerate((_UNSPLIT, *_SEPARATORS)):
        rows = list(itertools.islice(_rows(text, separator), 2 * _HEADER_DEPTH))
        for k, (line, cells) in enumerate(rows[:_HEADER_DEPTH]):
            if (places := _matches(cells, name)) and (len(cells) > 1 or separator == _UNSPLIT):
                following = [row[places[0]] for _, row in rows[k + 1 :] if places[0] < len(row)]
                first = next(filter(None, following), "")
                # A title may hold the column's name too, but no number follows it.
                candidates.append((not is_number(first), rank, line, separator, cells))
    if not candidates:
        return None
    _, _, line, separator, cells = min(candidates)
    return separator, line, cells


def _headings(text: str) -> list[str]:
    """The likeliest header: the last row of words before the first with a number."""
    options: list[list[str]] = [[]]
    for separator in (_UNSPLIT, *_SEPARATORS[:-1]):
        rows = [cells for _, cells in itertools.islice(_rows(text, separator), _HEADER_DEPTH)]
        first = next((k for k, row in enumerate(rows) if any(map(is_number, row))), None)
        if first:
            options.append([cell for cell in rows[first - 1] if cell])
    return max(options, key=len)


def find_column(text: str, name: str | None) -> Column:
    """The column with this heading. Without a name, the file must have only one."""
    if name is None:
        rows = list(_rows(text, _UNSPLIT))
        if rows and is_number(rows[0][1][0]):
            return Column([(line, cells[0]) for line, cells in rows], _UNSPLIT)
        headings = _headings(text)
        if len(headings) != 1:
            listed = f" Choose from: {', '.join(headings)}." if headings else ""
            raise UQError(f"expected one column of numbers. Name a column.{listed}")
        name = headings[0]
    found = _header(text, name)
    if found is None:
        headings = _headings(text)
        hint = suggest(name, headings) if headings else "The file needs a header above its numbers."
        if not name.isascii():
            hint += " If the file is not UTF-8, give its encoding."
        raise UQError(f"there is no column {name!r}. {hint}")
    separator, start, header = found
    place, *others = _matches(header, name)
    if others:
        raise UQError(f"line {start}: more than one column is named {name!r}. Rename one.")
    rows = (row for row in _rows(text, separator) if row[0] > start and row[1] != header)
    return Column([_cell(row, place, len(header), separator) for row in rows], separator)


def _cell(row: Row, place: int, width: int, separator: str) -> tuple[int, str]:
    line, cells = row
    is_short = separator == " " and len(list(filter(None, cells))) < width - 1 + bool(cells[-1])
    if any(cells[width:]) or is_short:
        raise UQError(
            f"line {line} has {len(cells)} cells, but the header has {width}. If a cell holds the "
            "separator, as with a decimal comma, put it in quotes."
        )
    if place > 0 and _SUMMARY.fullmatch(cells[0]):
        raise UQError(f"line {line} starts with {cells[0]!r}, so it is no observation. Remove it.")
    return line, cells[place] if place < len(cells) else ""
