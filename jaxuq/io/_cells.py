"""One observation in one cell: a number, an interval or a censored value."""

import re
from collections.abc import Sequence
from typing import Self

from ..errors import UQError
from ._numbers import folded, is_number, marks_of

_MAX_LENGTH = 120
_BRACKETED = re.compile(r"[\[(\]] ?(.*?) ?[\])\[]")
_BOUND = re.compile(r"(>=?|≥|<=?|≤) ?(.*)")
_INSIDE = re.compile(r" ?; ?|, "), re.compile(r","), re.compile(r" ")
_NEARLY = re.compile(r"(?:[~≈(\[]|ca?\. ?)?[-−+]?[.,]?\d[\d.,Ol]* ?\S{0,4}")
_BETWEEN = re.compile(r" ?(?:\.{2,3}|to|~) ?| ?(?<![eEdD])-")
_FACTOR = re.compile(r"1 ?/ ?[^\W\d]\S*|[x×*]? ?10(\^|\*\*|(?=[⁻⁰¹²³⁴-⁹]))\S+ [^\W\d]\S*")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[, ]\d{3}(\.\d+)?")
_BARE_EXPONENT = re.compile(r"-?\d?\.\d+-\d{1,3}")
UNCALCULATED = "a formula with no saved result"


class Merged(str):
    """An empty cell, over which the merged cell above it has spread what it `shows`."""

    shows: str

    def __new__(cls, shows: str) -> Self:
        cell = super().__new__(cls, "")
        cell.shows = shows
        return cell


def _splits(text: str, gap: re.Pattern[str]) -> list[tuple[str, str]]:
    pairs = ((text[: m.start()].strip(), text[m.end() :].strip()) for m in gap.finditer(text))
    return [pair for pair in pairs if all(map(is_number, pair))]


def _possible_ends(cell: str) -> list[tuple[str, str]]:
    """Each way to read the cell, as the text of its low and its high end."""
    cell = folded(cell)
    if len(cell) > _MAX_LENGTH:
        return []
    if is_number(cell):
        return [(cell, cell)]
    if (bound := _BOUND.fullmatch(cell)) and is_number(bound[2]):
        return [(bound[2], "inf") if bound[1][0] in ">≥" else ("-inf", bound[2])]
    if cell.endswith("+") and is_number(cell[:-1].strip()):
        return [(cell[:-1].strip(), "inf")]
    if inside := _BRACKETED.fullmatch(cell):
        return next(filter(None, (_splits(inside[1], gap) for gap in (*_INSIDE, _BETWEEN))), [])
    return _splits(cell, _BETWEEN)


def is_observation(cell: str) -> bool:
    return bool(_possible_ends(cell))


def looks_numeric(cell: str) -> bool:
    """Also of a number with a slip or a unit in it, which must not pass for a heading."""
    is_near = bool(_NEARLY.fullmatch(cell)) and not is_unit_with_digits(cell)
    return is_near or is_observation(cell) or cell == UNCALCULATED


def is_unit_with_digits(cell: str) -> bool:
    """Such as 1/s or 10^3 psi."""
    return bool(_FACTOR.fullmatch(cell))


def refuse_negatives_in_brackets(cells: Sequence[tuple[int, str]], decimal: str | None) -> None:
    """An accountant writes (1,250) for -1250, which would also pass for an interval."""
    inside = [
        (row, cell, folded(cell)[1:-1].strip())
        for row, cell in cells
        if cell.startswith("(") and cell.endswith(")") and is_observation(cell)
    ]
    if not inside:
        return
    points = [marks for _, cell in cells if (marks := marks_of(folded(cell)))]
    marks = set(decimal or ".,").intersection(*points)
    is_signed = all(marks & marks_of(text) for *_, text in inside)
    if is_signed and (points or all(_THOUSANDS.fullmatch(text) for *_, text in inside)):
        row, cell, text = inside[0]
        raise UQError(
            f"row {row}: {cell!r} could be an interval or a negative number. Write -{text}, or "
            "put an interval in square brackets."
        )


def refuse_bare_exponents(cells: Sequence[tuple[int, str]]) -> None:
    """Fortran may write 1.5-103 for 1.5E-103, which would also pass for an interval."""
    bare = [(row, cell) for row, cell in cells if _BARE_EXPONENT.fullmatch(cell)]
    if bare and 2 * sum(bool(re.search(r"\d[eEdD][-+]\d", x)) for _, x in cells) >= len(cells):
        row, cell = bare[0]
        raise UQError(
            f"row {row}: {cell!r} could be an interval or lack the E of its exponent. Add the E, "
            "or put an interval in square brackets."
        )


def ends_of(row: int, cell: str) -> tuple[str, str]:
    """The text of the low and the high end, which are the same for a point."""
    possible = _possible_ends(cell)
    if len(possible) == 1:
        return possible[0]
    if possible:
        cause = "is ambiguous. Put a semicolon between its ends"
    elif "±" in cell or "+/-" in cell:
        cause = "could mean bounds or a standard deviation. Write bounds as [low, high]"
    elif cell.startswith("the date or time"):
        cause = "is no number. A spreadsheet turns 3-4 into a date, so write [3, 4]"
    elif is_number(re.sub(r" ?(%|[^\W\d]\D*)$", "", cell[:_MAX_LENGTH])):
        cause = "is not a number. Move any unit to the heading"
    else:
        cause = (
            "is not a number, an interval such as [3.5, 4], or a bound such as >6 or <6. Correct "
            "it, or if it is the heading, give it as the column"
        )
    raise UQError(f"row {row}: {cell[:_MAX_LENGTH]!r} {cause}.")
