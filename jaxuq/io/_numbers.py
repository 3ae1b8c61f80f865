"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Sequence

from .._errors import UQError

MISSING = frozenset(("", "na", "n/a", "nan", "null", "none", "-", "#n/a"))


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’][0-9]{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][+-]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _parse(cell: str, mark: str) -> float | None:
    if not cell.isascii():
        # Superscripts would fold to digits, and turn 10² into 102.
        cell = "".join(c if unicodedata.category(c) == "No" else _folded(c) for c in cell)
    if not _PATTERNS[mark].fullmatch(cell):
        return None
    digits = re.sub(r"[. '’]" if mark == "," else r"[, '’]", "", cell)
    value = float(digits.replace(",", ".").lower().replace("d", "e"))
    return value if math.isfinite(value) else None


def _folded(character: str) -> str:
    return unicodedata.normalize("NFKC", character).replace("−", "-")


def is_number(cell: str) -> bool:
    return any(_parse(cell, mark) is not None for mark in _PATTERNS)


def parse_numbers(
    cells: Sequence[tuple[int, str]], decimal: str | None, *, prefer_point: bool
) -> list[float]:
    """The cells of one column, which share a decimal mark.

    Where both marks fit every cell, 1,234 is refused, and so is 1.234 unless `prefer_point`.
    """
    marks = [decimal] if decimal else list(_PATTERNS)
    readings = [[_parse(cell, mark) for _, cell in cells] for mark in marks]
    whole = [[x for x in reading if x is not None] for reading in readings if None not in reading]
    if not whole:
        line, cell = cells[min(readings, key=lambda reading: reading.count(None)).index(None)]
        cause = "has another decimal mark than the column" if is_number(cell) else "is not a number"
        raise UQError(f"line {line}: {cell!r} {cause}. Correct it, or empty the cell to skip it.")
    for (line, cell), first, last in zip(cells, whole[0], whole[-1], strict=True):
        if first != last and not (prefer_point and "," not in cell):
            raise UQError(
                f"line {line}: {cell!r} could be {first:g} or {last:g}. "
                'Give the decimal mark: decimal="." or decimal=",".'
            )
    return whole[0]
