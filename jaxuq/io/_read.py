"""Observations from a text file."""

import os
from pathlib import Path
from typing import Literal

from .._errors import UQError, check_choice, warn
from ..fitting import Data
from ._numbers import MISSING, parse_numbers
from ._table import find_column
from ._text import read_text


def read_data(
    path: str | os.PathLike[str],
    column: str | None = None,
    *,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> Data:
    """One column of a CSV or other delimited text file, as points.

    The separator, the decimal mark and title rows are detected. Empty cells are skipped with a
    warning. Anything unreadable or ambiguous is an error that names its line.

    Args:
        path: the file, of at most 128 MB.
        column: its heading. A file with one column needs none.
        decimal: the decimal mark, where the numbers leave it open, as 1,234 does.
        encoding: needed only to match a heading in a code page other than Windows-1252.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    # Digits are the same in every code page, so a wrong fallback cannot change a number.
    text = read_text(Path(path), encoding=encoding, fallback="cp1252")
    try:
        found = find_column(text, column)
        cells = [(line, cell) for line, cell in found.cells if cell.casefold() not in MISSING]
        if not cells:
            raise UQError("the column holds no numbers.")
        points = parse_numbers(cells, decimal, prefer_point=found.separator != ";")
    except UQError as error:
        raise UQError(f"{path}: {error}") from None
    skipped = [str(line) for line, cell in found.cells if cell.casefold() in MISSING]
    if skipped:
        lines = ", ".join(skipped[:10]) + (", ..." if len(skipped) > 10 else "")
        warn(f"{Path(path).name}: skipped {len(skipped):,} empty or missing cells (line {lines}).")
    return Data(points)
