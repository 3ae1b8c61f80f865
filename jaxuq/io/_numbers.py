"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Self

from ..errors import UQError

MISSING = frozenset(("", "na", "n/a", "nan", "null", "none", "-", "*", "#n/a"))
_INFINITE = re.compile(r"([+-]?)(inf|infinity|∞)", re.I)


class Exact(str):
    """A cell that was stored as a number, so that no decimal mark is in doubt."""

    value: float

    def __new__(cls, value: float) -> Self:
        cell = super().__new__(cls, repr(value).removesuffix(".0"))
        cell.value = value
        return cell


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’][0-9]{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][+-]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_GROUPING = {".": re.compile(r"[, '’]"), ",": re.compile(r"[. '’]")}


def folded(cell: str) -> str:
    """With plain digits and dashes. Superscripts stay, or 10² would turn into 102."""
    if cell.isascii():
        return cell
    plain = (
        c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell
    )
    return re.sub("[−–—‐]", "-", "".join(plain))


def _parse(cell: str, mark: str) -> float | None:
    if isinstance(cell, Exact):
        return cell.value
    if not _PATTERNS[mark].fullmatch(cell):
        infinite = _INFINITE.fullmatch(cell)
        return float(f"{infinite[1]}inf") if infinite else None
    value = float(_GROUPING[mark].sub("", cell).replace(",", ".").lower().replace("d", "e"))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return any(_parse(cell, mark) is not None for mark in _PATTERNS)


def marks_of(cell: str) -> set[str]:
    """The decimal marks with which the cell is a number."""
    return {mark for mark in _PATTERNS if _parse(cell, mark) is not None}


def parse_numbers(
    cells: Sequence[tuple[int, str]], decimal: str | None, *, prefer_point: bool
) -> list[float]:
    """Folded cells that share a decimal mark, each with its row.

    Where both marks fit every cell, 1,234 is refused, and so is 1.234 unless `prefer_point`.
    """
    marks = [decimal] if decimal else list(_PATTERNS)
    readings = [[_parse(cell, mark) for _, cell in cells] for mark in marks]
    whole = [[x for x in reading if x is not None] for reading in readings if None not in reading]
    if not whole:
        row, cell = cells[min(readings, key=lambda reading: reading.count(None)).index(None)]
        cause = "has another decimal mark than the rest" if is_number(cell) else "is not a number"
        raise UQError(f"row {row}: {cell[:120]!r} {cause}. Correct it.")
    for (row, cell), first, last in zip(cells, whole[0], whole[-1], strict=True):
        if first != last and not (prefer_point and "," not in cell):
            raise UQError(
                f"row {row}: {cell!r} is ambiguous: it could be {first:g} or {last:g}. "
                'Give the decimal mark: decimal="." or decimal=",".'
            )
    return whole[0]
