"""Finding the header in rows of cells, and the columns under it."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import UQError, suggest
from ._cells import UNCALCULATED, Merged, is_observation, is_unit_with_digits, looks_numeric
from ._grids import MAX_COLUMNS, UNSPLIT, WIDE_GAP, CellGrid, Row, list_rows
from ._numbers import MISSING, is_number
from ._stray_rows import (
    check_blocks,
    check_last_labels,
    check_placeholders,
    check_unlabelled_summaries,
    refuse_labelled_summaries,
    without_repeated_headers,
)

_HEADER_DEPTH = 100
_NUMBERED = re.compile(r"# \d+")
_DECORATION = re.compile(r"^[#%] ?| ?[(\[][^()\[\]]*[)\]]$|( /|,| in) [^,;| ]*$")


class TextTable(NamedTuple):
    """The rows under a header. Without one, columns are headed 1, 2 and so on."""

    header: list[str]
    rows: list[Row]
    separator: str | None
    notes: list[str]

    def place(self, name: str) -> int:
        places = _matches(self.header, name)
        if not places and name.isdecimal() and 0 < int(name) <= len(self.header):
            return int(name) - 1
        if not places:
            raise UQError(
                f"there is no column {name!r}. {suggest(name, filter(None, self.header))}"
            )
        if len(headings := {self.header[k]: None for k in places}) > 1:
            raise UQError(f"{name!r} fits {' and '.join(map(repr, headings))}. Give one in full.")
        if places[1:]:
            raise UQError(f"more than one column is named {name!r}. Rename one.")
        return places[0]

    def has(self, name: str) -> bool:
        return bool(_matches(self.header, name))

    def column(self, name: str) -> list[tuple[int, str]]:
        return self.column_at(self.place(name))

    def column_at(self, place: int) -> list[tuple[int, str]]:
        return self._calculated([(row, _at(cells, place)) for row, cells in self.rows])

    def labels(self, name: str) -> list[tuple[int, str]]:
        """A column in which a cell that is merged over several rows holds for each of them."""
        cells = self.column(name)
        return self._calculated([(k, x.shows if isinstance(x, Merged) else x) for k, x in cells])

    @staticmethod
    def _calculated(cells: list[tuple[int, str]]) -> list[tuple[int, str]]:
        if rows := [row for row, cell in cells if cell == UNCALCULATED]:
            row = rows[0]
            raise UQError(
                f"row {row} holds {UNCALCULATED}. Open the workbook in a spreadsheet, recalculate "
                "it, and save it."
            )
        return cells

    def check_summaries(self, rows: Sequence[int], values: np.ndarray) -> None:
        """Given the `values` that were read from these rows, shaped (row, quantity)."""
        check_unlabelled_summaries(self.rows, rows, values, self.notes)
        check_last_labels(self.rows, self.notes)
        check_placeholders(rows, values, self.notes)


def _at(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


def _matches(cells: list[str], name: str) -> list[int]:
    """The positions of `name`; case, a unit and a leading # count only if they must."""
    name = " ".join(name.split())
    if name in cells:
        return [k for k, cell in enumerate(cells) if cell == name]
    name = name.casefold()
    folded = [k for k, cell in enumerate(cells) if cell.casefold() == name]
    return folded or [k for k, x in enumerate(cells) if _DECORATION.sub("", x).casefold() == name]


def _is_comment(cells: list[str]) -> bool:
    return cells[0][:1] in ("#", "%") and cells[0][1:2] in ("", " ", "#") and cells[0] != "#N/A"


def _head(grid: CellGrid) -> list[Row]:
    with contextlib.suppress(UQError):
        return list(itertools.islice(grid.rows(), 2 * _HEADER_DEPTH))
    return []


def _uncommented(grid: CellGrid, cells: list[str]) -> list[str]:
    """NumPy writes "# a b" above its columns, where the mark is no column of its own."""
    return cells[1:] if grid.separator in (" ", WIDE_GAP) and cells[0] in "#%" else cells


class _Candidate(NamedTuple):
    penalty: tuple[int, ...]
    """Lower is likelier."""
    grid: CellGrid
    row: int
    header: list[str]


def _count_misfits(grid: CellGrid, header: list[str], body: list[Row]) -> tuple[int, int]:
    """How many of the rows have cells beyond the header, and how many fall short of it."""
    is_text = grid.separator is not None
    rows = [cells for _, cells in body[:20] if not _is_comment(cells)]
    longer = sum(any(cells[len(header) :]) for cells in rows)
    return longer, sum(is_text and len(cells) < len(header) for cells in rows)


def _candidates_with_column(grid: CellGrid, name: str, is_only_grid: bool) -> list[_Candidate]:
    rows, candidates, most_words = _head(grid), [], 0
    for k, (row, all_cells) in enumerate(rows[:_HEADER_DEPTH]):
        cells, has_numbers = _uncommented(grid, all_cells), any(map(is_observation, all_cells))
        places = _matches(cells, name)
        # Under a row of words, a row with numbers is data, even if a label in it is the name.
        is_data = has_numbers and most_words >= len(cells)
        most_words = most_words if has_numbers else max(most_words, sum(map(bool, all_cells)))
        may_be_alone = is_only_grid or grid.separator in (UNSPLIT, None)
        if places and not is_data and (len(cells) > 1 or may_be_alone):
            below = [later[places[0]] for _, later in rows[k + 1 :] if places[0] < len(later)]
            first = [cell for cell in below if cell.casefold() not in MISSING][:2]
            # A title may hold the column's name too, but no number follows it.
            wait = next((n for n, cell in enumerate(first) if looks_numeric(cell)), 2)
            candidates.append(
                _Candidate(
                    (wait, sum(_count_misfits(grid, cells, rows[k + 1 :])) > 10), grid, row, cells
                )
            )
    return candidates


def _guessed_candidates(grid: CellGrid) -> list[_Candidate]:
    """The header is the last row of words above the first row with an observation."""
    rows = _head(grid)
    starts = (
        k for k, (row, cells) in enumerate(rows) if row >= 0 and any(map(looks_numeric, cells))
    )
    first = next((k for k in starts if not _is_comment(rows[k][1])), None)
    if first is None:
        return []
    above = [(row, _uncommented(grid, cells)) for row, cells in rows[:first]]
    if above[1:] and all(re.fullmatch(r"([(\[].*[)\]]|-)?", cell) for cell in above[-1][1]):
        above.pop()  # A row of units.
    width = len(rows[first][1])
    row, header = above[-1] if above else (rows[first][0] - 1, [str(k + 1) for k in range(width)])
    misfits = sum(_count_misfits(grid, header, rows[first:])) > 0
    is_words = grid.separator == " " and bool(above)
    # Spaces split titles too, so they count for less than any other separator.
    penalty = rows[first][0], misfits, is_words, -len(header) * bool(above)
    return [_Candidate(penalty, grid, row, header)]


def _check_one_sheet(candidates: list[_Candidate]) -> None:
    if len(rivals := {each.grid.sheet for each in candidates}) > 1:
        listed = ", ".join(sorted(map(repr, rivals)))
        raise UQError(f"more than one sheet could be meant: {listed}. Name one with sheet=.")


def find_table(grids: Sequence[CellGrid], name: str | None, decimal: str | None) -> TextTable:
    """The table that has a column of this name; without one, the likeliest table."""
    is_one = len(grids) == 1
    candidates = (
        [each for grid in grids for each in _candidates_with_column(grid, name, is_one)]
        if name
        else []
    )
    if name and name.isdecimal():
        candidates = [each for each in candidates if each.row < 0 or not _all_numeric(each.header)]
    guesses = [] if candidates else [each for grid in grids for each in _guessed_candidates(grid)]
    if name and name.isdecimal():
        guesses = [each for each in guesses if len(each.header) >= int(name)] or guesses
    if not candidates and not guesses:
        missing = f"there is no column {name!r}, and " if name else ""
        raise UQError(f"{missing}no numbers were found.")
    best = _resolve_commas(sorted(candidates or guesses, key=lambda each: each.penalty), decimal)
    _check_one_sheet(candidates or guesses)
    return _body(_resolve_spaces(best, grids, name))


def find_keyed_table(grids: Sequence[CellGrid], key: str) -> TextTable:
    """The table with a column headed `key`, whose cells are labels and not numbers."""
    candidates = [
        _Candidate((), grid, row, header)
        for grid in grids
        for row, cells in _head(grid)[:_HEADER_DEPTH]
        for header in [_uncommented(grid, cells)]
        if header[1:] and key in (cell.lstrip("#% ").casefold() for cell in header)
    ]
    if not candidates:
        raise UQError(f"there is no column {key!r}. Copy it from the design, beside the others.")
    _check_one_sheet(candidates)

    # A title may hold the word too, but a label of that kind does not follow it.
    def is_followed(each: _Candidate) -> bool:
        below = (cells for row, cells in _head(each.grid) if row > each.row)
        return any(cell.casefold().startswith(f"{key}-") for cell in next(below, ()))

    return _body(_resolve_spaces(next(filter(is_followed, candidates), candidates[0]), grids, None))


def _resolve_commas(ranked: list[_Candidate], decimal: str | None) -> _Candidate:
    """The likeliest, unless a comma would do as well between cells as in a number."""
    best = ranked[0]
    split = [
        x for x in ranked if x.grid.separator == "," and x.penalty == best.penalty and x.header[1:]
    ]
    if best.grid.separator != UNSPLIT or not split or decimal == ",":
        return best
    # No decimal mark has a space after it.
    is_spaced = all(", " in cells[0] for row, cells in _head(best.grid) if row > best.row)
    if decimal is None and not (is_spaced and split[0].row == best.row):
        raise UQError(
            "its commas are ambiguous: they could divide columns or be decimal marks. Give the "
            'decimal mark: decimal="." or decimal=",".'
        )
    return split[0]


def _resolve_spaces(best: _Candidate, grids: Sequence[CellGrid], name: str | None) -> _Candidate:
    """Wide gaps divide aligned columns, but a value that fills its width leaves only one space."""
    narrow = next((grid for grid in grids if grid.separator == " "), None)
    if best.grid.separator != WIDE_GAP or narrow is None:
        return best
    words = [(row, cells) for row, cells in narrow.rows() if row >= best.row]
    body = [cells for row, cells in words if row > best.row and not _is_comment(cells)]
    is_headed = words[0][0] == best.row
    header = _uncommented(narrow, words[0][1]) if is_headed else None
    if not body or any(len(cells) != len(header or body[0]) for cells in body):
        return best
    header = header or [str(k + 1) for k in range(len(body[0]))]
    split = best._replace(grid=narrow, header=header)
    wide = [cells for row, cells in best.grid.rows() if row > best.row and not _is_comment(cells)]
    joined = (cell for cells in wide for cell in cells if " " in cell and not is_number(cell))
    are_numbers_joined = any(all(map(is_number, cell.split())) for cell in joined)
    are_headings_joined = any(len(cells) > len(best.header) for cells in wide)
    if header[0] == "%eval_id" or are_numbers_joined or are_headings_joined:
        return split
    wide_at, split_at = _matches(best.header, name or ""), _matches(header, name or "")
    if name and wide_at and split_at and all(len(cells) == len(best.header) for cells in wide):
        by_gaps = [cells[wide_at[0]] for cells in wide]
        by_spaces = [cells[split_at[0]] for cells in body]
        if by_gaps != by_spaces and all(map(is_observation, by_spaces)):
            raise UQError(
                "its spaces are ambiguous: a single one could divide two columns, or lie within a "
                'cell. Give separator="space" if each divides, or else save it as CSV.'
            )
    return best


def _all_numeric(cells: list[str]) -> bool:
    return all(is_observation(cell) for cell in cells if cell)


def _body(candidate: _Candidate) -> TextTable:
    grid, header, notes = candidate.grid, candidate.header, []
    if len(header) > MAX_COLUMNS:
        raise UQError(f"it is past the limit of {MAX_COLUMNS:,} columns. Put runs in rows.")
    is_headed = not _all_numeric(header)
    below = [(row, cells) for row, cells in grid.rows() if row > candidate.row]
    rows = [(row, cells) for row, cells in below if not _is_comment(cells)]
    numbered = [row for row, cells in below if _NUMBERED.fullmatch(cells[0]) and cells[1:]]
    if numbered:
        notes.append(f"took {list_rows(numbered)} for comments. For data, remove the #.")
    rows = without_repeated_headers(rows, header, notes) if is_headed else rows
    if is_headed and candidate.row >= 0 and rows[1:] and _is_units(rows[0][1]):
        row, cells = rows.pop(0)
        if not all(re.fullmatch(r"([(\[].*[)\]]|-+|=+)?", cell) for cell in cells):
            notes.append(f"took row {row} ({' '.join(filter(None, cells))}) for units.")
    short = []
    for row, cells in rows:
        is_aligned = grid.separator in (" ", WIDE_GAP)
        if grid.separator and (
            any(cells[len(header) :]) or (is_aligned and len(cells) < len(header))
        ):
            remedy = "If a cell holds the separator, as with a decimal comma, put it in quotes"
            remedy = "Write NA in an empty cell" if len(cells) < len(header) else remedy
            raise UQError(
                f"row {row} has {len(cells)} cells, but the header has {len(header)}. {remedy}."
            )
        if grid.separator and any(header[len(cells) :]):
            short.append(row)
    refuse_labelled_summaries(rows)
    check_blocks(rows, notes)
    if hidden := [row for row, _ in rows if row in grid.hidden]:
        notes.append(f"read the hidden {list_rows(hidden)} too. Delete or show them.")
    if short:
        notes.append(f"took the cells missing from {list_rows(short)} to be the last ones.")
    return TextTable(header, rows, grid.separator, notes)


def _is_units(cells: list[str]) -> bool:
    if cells[1:] and not "".join(cells).strip("-"):
        return True
    filled = [cell for cell in cells if cell.casefold() not in MISSING]
    if any(cell[0] not in "([" and is_number(cell.split()[-1]) for cell in filled):
        return False  # As "about 12" is an observation with a slip.
    return bool(filled) and all(
        is_unit_with_digits(cell)
        or (re.fullmatch(r"[^\d<>≤≥#][^<>]{0,11}|[-=]+", cell) and not looks_numeric(cell))
        for cell in filled
    )
