"""From the columns of a table to observations."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from ..errors import UQError
from ..fitting import Data
from ._cells import (
    UNCALCULATED,
    ends_of,
    is_observation,
    refuse_bare_exponents,
    refuse_negatives_in_brackets,
)
from ._grids import list_rows
from ._numbers import MISSING, folded, parse_numbers
from ._table import TextTable

_PAIRS = (("low", "high"), ("lower", "upper"), ("min", "max"), ("from", "to"), ("left", "right"))
_COUNTS = ("count", "counts", "frequency", "freq")
_SURVIVORS = ("runout", "run-out", "run out", "suspended", "suspension", "survived")
_EVENTS = ("fail", "event", "status", "broke", "dead")
_FLAGS = {
    **dict.fromkeys(("1", "true", "yes", "y", ">", "≥"), True),
    **dict.fromkeys(("0", "false", "no", "n", "=", ""), False),
}


class DataColumns(NamedTuple):
    """The headings of the columns that hold each part of an observation."""

    column: str | None = None
    low: str | None = None
    high: str | None = None
    counts: str | None = None
    censored: str | None = None
    entry: str | None = None


class ObservedRows(NamedTuple):
    """One entry for each row that holds one. A point has equal ends."""

    rows: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    counts: np.ndarray
    entries: np.ndarray
    """Minus infinity for a unit that was watched from the start."""

    def as_data(self) -> Data:
        entries = self.entries if np.isfinite(self.entries).any() else None
        ends = np.stack([self.lows, self.highs], 1)
        return Data(intervals=ends, interval_counts=self.counts, interval_entry=entries)


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def _holds_value(cell: str) -> bool:
    return is_observation(cell) or cell == UNCALCULATED


def choose_columns(table: TextTable, given: DataColumns) -> DataColumns:
    """Fill in the columns that were not named, where the headings leave no doubt."""
    count = given.counts or next(filter(table.has, _COUNTS), None)
    censored = given.censored or ("censored" if table.has("censored") else None)
    if given.column or given.low:
        censored = censored or next(filter(table.has, _SURVIVORS), None)
        used = {table.place(name) for name in given if name}
        for key, name in (("count", count), ("censored", censored)):
            if name and table.place(name) not in used:
                table.notes.append(
                    f'the column {name!r} was not used. To use it, give {key}="{name}".'
                )
        for low, high in _PAIRS if given.column and not given.low else ():
            if table.has(low) and table.has(high) and used & {table.place(low), table.place(high)}:
                table.notes.append(
                    f'read one end alone. For intervals, give low="{low}", high="{high}".'
                )
        if given.censored and given.censored.casefold().startswith(_EVENTS):
            table.notes.append(
                f"took 1 under {given.censored!r} for a survivor. If it failed, swap 0 and 1."
            )
        return given
    low, high = next((pair for pair in _PAIRS if all(map(table.has, pair))), (None, None))
    used = {table.place(name) for name in (low, high, count, censored, given.entry) if name}
    times = Counter(table.header)
    others = [
        str(k + 1) if not heading or times[heading] > 1 else heading
        for k, heading in enumerate(table.header)
        if k not in used and any(_holds_value(c[k]) for _, c in table.rows[:200] if k < len(c))
    ]
    if len(others) != (low is None):
        raise UQError(f"name a column. Choose from: {', '.join(filter(None, table.header))}.")
    return DataColumns(others[0] if others else None, low, high, count, censored, given.entry)


def numbers(table: TextTable, cells: list[tuple[int, str]], decimal: str | None) -> np.ndarray:
    texts = [(row, folded(cell)) for row, cell in cells]
    return np.array(parse_numbers(texts, decimal, prefer_point=table.separator != ";"))


def observations(table: TextTable, columns: DataColumns, decimal: str | None) -> ObservedRows:
    blank = [(row, "") for row, _ in table.rows]
    cells = [table.column(name) if name else blank for name in columns[:-2]]
    cells.append(table.labels(columns.censored) if columns.censored else blank)
    refuse_negatives_in_brackets(cells[0], decimal)
    refuse_bare_exponents(cells[0])
    rows, ends, counts, skipped, opened = [], [], [], [], []
    for (row, value), (_, low), (_, high), (_, count), (_, flag) in zip(*cells, strict=True):
        if is_missing(value) and is_missing(low) and is_missing(high):
            skipped.append(row)
            continue
        if is_missing(low) != is_missing(high):
            opened.append(row)
        rows.append(row)
        ends.append(_ends(row, value, low, high, flag))
        if columns.counts and is_missing(count):
            raise UQError(f"row {row} has an observation but no count. Fill it in.")
        counts.append((row, count or "1"))
    if not rows:
        raise UQError("the column holds no numbers.")
    texts = [(row, end) for row, pair in zip(rows, ends, strict=True) for end in pair]
    lows, highs = numbers(table, texts, decimal).reshape(-1, 2).T
    entries = _entries(table, columns.entry, rows, highs, decimal)
    observed = ObservedRows(np.array(rows), lows, highs, _counts(table, counts, decimal), entries)
    is_invalid = (lows > highs) | (np.isinf(lows) & np.isinf(highs))
    if is_invalid.any():
        k = is_invalid.argmax()
        cause = "its low end is above its high end" if lows[k] > highs[k] else "it is not finite"
        raise UQError(
            f"row {rows[k]}: the observation ({lows[k]:g}, {highs[k]:g}) is not valid: {cause}."
        )
    table.check_summaries(rows, np.where(np.isfinite(lows), lows, highs)[:, None])
    flagged = [row for row, flag in cells[-1] if _FLAGS.get(flag.casefold()) and flag not in ">≥"]
    _check_censoring_side(table, columns.censored, observed, np.isin(rows, flagged))
    if skipped:
        table.notes.append(
            f"skipped {len(skipped):,} empty or missing cells ({list_rows(skipped)})."
        )
    if opened:
        table.notes.append(
            f"took an empty end for censoring in {list_rows(opened)}. Write inf to confirm it."
        )
    return observed


def _check_censoring_side(
    table: TextTable, heading: str | None, observed: ObservedRows, flagged: Any
) -> None:
    """A laboratory flags what lies below a limit, and a life test what lies above."""
    if heading is None or not flagged.any():
        return
    remedy = "Write < in place of the flag if the true value is lower, and > if it is higher."
    if re.search(r"below|detect|\b(lo[dq]|nd)\b|<", heading.casefold()):
        raise UQError(f"a flag under {heading!r} would make its value a lower bound. {remedy}")
    if (~flagged).sum() > 2 and observed.lows[flagged].max() <= observed.lows[~flagged].min():
        table.notes.append(
            f"took the values flagged under {heading!r} for lower bounds, though they are the "
            f"smallest. {remedy}"
        )


def _ends(row: int, value: str, low: str, high: str, flag: str) -> tuple[str, str]:
    if is_missing(value):
        ends = "-inf" if is_missing(low) else low, "inf" if is_missing(high) else high
    elif is_missing(low) and is_missing(high):
        ends = ends_of(row, value)
    else:
        raise UQError(f"row {row} has both a value and bounds. Keep one of them.")
    if flag in ("<", "≤"):
        return "-inf", ends[1]
    if flag.casefold() not in _FLAGS:
        raise UQError(f"row {row}: {flag!r} does not say whether it is censored. Write 1 or 0.")
    return (ends[0], "inf") if _FLAGS[flag.casefold()] else ends


def _entries(
    table: TextTable, heading: str | None, rows: list[int], highs: np.ndarray, decimal: str | None
) -> np.ndarray:
    if heading is None:
        return np.full(len(rows), -np.inf)
    cells = dict(table.column(heading))
    if missing_rows := [row for row in rows if is_missing(cells[row])]:
        row = missing_rows[0]
        raise UQError(f"row {row} has an observation but no entry. Write 0 for a new unit.")
    entries = numbers(table, [(row, cells[row]) for row in rows], decimal)
    is_late = entries > highs
    if is_late.any():
        k = is_late.argmax()
        raise UQError(
            f"row {rows[k]}: the entry {entries[k]:g} lies past the observation {highs[k]:g}. "
            "Count both from the same origin."
        )
    return entries


def _counts(table: TextTable, cells: list[tuple[int, str]], decimal: str | None) -> np.ndarray:
    counts = numbers(table, cells, decimal)
    is_invalid = ~np.isfinite(counts) | (counts < 0) | (counts != np.floor(counts))
    if is_invalid.any():
        k = is_invalid.argmax()
        raise UQError(
            f"row {cells[k][0]}: the count {cells[k][1]!r} is no whole number of 0 or more."
        )
    return counts
