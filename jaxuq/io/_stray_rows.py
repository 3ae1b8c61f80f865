"""Rows under a header that are no data: summaries, notes, and the start of another table."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import UQError
from ._cells import is_observation, looks_numeric
from ._grids import Row, list_rows
from ._numbers import MISSING

_STATISTIC = re.compile(
    r"(grand )?(totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|var(iance)?|cov"
    r"|sd|std?\.? ?(dev\.?)?|standard deviation)\b\D*",
    re.I,
)
# These may also name a group, as "low mean" does. A group has more than one row.
_LIKELY_STATISTIC = re.compile(
    r"((\S+ ){0,2}(sub-?)?(totals?|sum|mean|average|avg|median|std\.? ?dev\.?|stdev)|x̄|x-?bar|σ"
    r"|mittelwert|durchschnitt|(zwischen)?summe|gesamt|standardabweichung|moyenne|somme|[ée]cart.type|ø|⌀"
    r"|promedio|média|suma|soma|totale|gemiddelde|totaal|среднее|итого|сумма|平均值?|合計|合计)"
    r" ?([:=.]|[(\[].*[)\]])?",
    re.I,
)
_COUNT = re.compile(r"(n|count|number|anzahl|sample size|(number|no\.) of .*) ?[:=]?", re.I)
_SERIAL = re.compile(r"(?:[^\W\d]+[ .]{1,2}|# ?)?\S*\d\S*")
_PLACEHOLDERS = (-999, -999.25, -999.9, -999.99, -9999, -99999, -999999, -32768)
_NUM_LAST = 6
"""How many of the last rows may be summaries."""


def _label(cells: list[str]) -> str:
    return next(filter(None, cells), "")


def _cell_kind(cell: str) -> str:
    """Alike for the labels of a series, as A1 and B12 are."""
    if is_observation(cell) or cell.casefold() in MISSING:
        return "number"
    return "code" if len(cell) < 3 or re.search(r"\d", cell) else "words"


def _row_pattern(cells: list[str]) -> tuple[int, int, str]:
    filled = [k for k, cell in enumerate(cells) if cell]
    return len(filled), filled[0], _cell_kind(cells[filled[0]])


def refuse_labelled_summaries(rows: Sequence[Row]) -> None:
    labels = [_label(cells) for _, cells in rows]
    for k, (row, cells) in enumerate(rows):
        label = next(filter(_STATISTIC.fullmatch, cells[:2]), None)
        if k and label is None and labels[k] not in (labels[k - 1], *labels[k + 1 : k + 2]):
            is_count = (
                k >= len(rows) - _NUM_LAST
                and _COUNT.fullmatch(labels[k])
                and labels[k - 1].casefold() != "m"  # Specimens may be lettered.
                and labels.count(labels[k]) == 1
                and any(cell.isdecimal() and int(cell) <= k for cell in cells)
            )
            # A group that recurs, as in alternating tests, opens the table too.
            is_new = labels[k] not in labels[:2]
            if is_count or (is_new and _LIKELY_STATISTIC.fullmatch(labels[k])):
                label = labels[k]
        if label:
            raise UQError(f"row {row} is labelled {label!r}, so it is no observation. Remove it.")


def _rows_after_gaps(rows: Sequence[Row]) -> list[int]:
    """The places of the rows that follow a wider gap than is usual in the file."""
    steps = np.diff([row for row, _ in rows])
    return (np.flatnonzero(steps > steps.min()) + 1).tolist() if steps.size else []


def without_repeated_headers(rows: list[Row], header: list[str], notes: list[str]) -> list[Row]:
    """And without the titles above them. Tables that stood apart are pooled with a note."""
    repeats = [k for k, (_, cells) in enumerate(rows) if cells == header]
    if not repeats:
        return rows
    breaks, dropped, apart = set(_rows_after_gaps(rows)), set(repeats), []
    usual = {_row_pattern(cells) for _, cells in rows[: repeats[0]][:3]}
    for k in repeats:
        top = k
        while top > max(k - 3, 1) and _row_pattern(cells := rows[top - 1][1]) not in usual:
            # A title may hold a number, as "Lot, 2" does, but then a gap sets it off.
            if any(map(looks_numeric, cells)) and top - 1 not in breaks:
                break
            top -= 1
        dropped.update(range(top, k))
        if top < k or k in breaks:
            apart.append(rows[top][0])
    if apart:
        notes.append(
            f"pooled {len(apart) + 1} tables with one header (see {list_rows(apart)}). If they "
            "differ in kind, give each its own sheet or file."
        )
    return [row for k, row in enumerate(rows) if k not in dropped]


def check_blocks(rows: Sequence[Row], notes: list[str]) -> None:
    """Under a blank row may stand a block of settings, each with its name and its value."""
    starts = _rows_after_gaps(rows)
    if not starts:
        return
    first = [_label(cells) for _, cells in rows[: starts[0]]]
    forms, known = set(map(_cell_kind, first)), set(first)
    for start, stop in itertools.pairwise([*starts, len(rows)]):
        block = [(row, cells) for row, cells in rows[start:stop] if any(map(is_observation, cells))]
        labels = [_label(cells) for _, cells in block]
        names = {x for x in labels if x not in known and _cell_kind(x) == "words"}
        if not block or len(names) < len(block):
            continue
        place = f"{list_rows([row for row, _ in block])} ({labels[0]!r:.40})"
        if "words" not in forms:
            raise UQError(
                f"{place}: under a blank row or a comment, and labelled unlike the data above. "
                "Remove what is no observation, or else the row that sets it apart."
            )
        notes.append(
            f"took {place}, under a blank row or a comment, for data. If so, remove that row."
        )


def check_last_labels(rows: Sequence[Row], notes: list[str]) -> None:
    """Where the first column numbers the specimens, last rows that break off may be a footer."""
    if len(rows) < 4 or any(len(cells) < 2 for _, cells in rows):
        return
    labels = [cells[0] for _, cells in rows]
    count = sum(1 for _ in itertools.takewhile(_SERIAL.fullmatch, labels))
    serials, rest = labels[:count], rows[count:]
    are_indices = all(map(str.isdecimal, serials)) and _is_progression(np.array(serials, float))
    are_codes = not any(map(is_observation, serials)) and len(set(serials)) == count
    if count < 3 or not (are_indices or are_codes) or any(map(_SERIAL.fullmatch, labels[count:])):
        return
    footer = [row for row, cells in rest if any(map(is_observation, cells[1:]))]
    is_said = all(any(f"row {row} " in note for note in notes) for row in footer)
    if footer and len(rest) <= 2 * _NUM_LAST and not is_said:
        notes.append(
            f"took {list_rows(footer)} for data, though labelled {labels[count]!r:.40} where those "
            f"above are like {serials[0]!r}. Remove what is a summary or a setting, and label a "
            "specimen like the others."
        )


def check_placeholders(rows: Sequence[int], values: np.ndarray, notes: list[str]) -> None:
    """Loggers write numbers such as -9999 where a reading is missing."""
    for column in values.T:
        is_code = np.isin(column, _PLACEHOLDERS)
        others = column[~is_code & np.isfinite(column)]
        places = [k for k in np.flatnonzero(is_code) if _Entry(column[k], others).is_far()]
        if places and others.size > 2:
            notes.append(
                f"took {column[places[0]]:g} in {list_rows([rows[int(k)] for k in places])} for a "
                "value. If it marks a missing one, empty the cell."
            )
            return


def _half_last_digit(value: float) -> float:
    """How far rounding may have moved the value, given the digits that it was written with."""
    written = np.format_float_positional(value, 12, fractional=False, trim="-")
    return 0.5001 * 10.0 ** -len(written.partition(".")[2])


class _Entry(NamedTuple):
    """A value, and the finite ones above it in its column."""

    value: float
    above: np.ndarray

    def statistics_met(self, *, as_rounded: bool) -> set[str]:
        value, above = self
        if above.size < 3 or not np.isfinite(value):
            return set()
        slack = max(above.std() / 100, _half_last_digit(value) if as_rounded else 0)
        statistics = {"sum": above.sum(), "mean": above.mean()}
        statistics |= {"sd": above.std(ddof=1)} if value > 0 < np.ptp(above) else {}
        met = {name for name, x in statistics.items() if abs(value - x) <= slack < np.inf}
        return met | ({"count"} if value == above.size else set())

    def is_far(self) -> bool:
        value, above = self
        return above.size > 0 and bool(abs(value - above.mean()) > 2 * np.ptp(above))

    def is_long_mean(self) -> bool:
        """Equal to the mean, in digits so fine that one value in 500 would be so by chance."""
        value, above = self
        rounding = _half_last_digit(value)
        return above.size > 0 and bool(abs(value - above.mean()) <= rounding < above.std() / 400)


def _statistic_of_most(entries: Sequence[_Entry], *, as_rounded: bool) -> str | None:
    met = [entry.statistics_met(as_rounded=as_rounded) for entry in entries]
    votes = {name: sum(name in names for names in met) for name in ("sum", "mean", "count", "sd")}
    return next((name for name, count in votes.items() if 2 * count > len(entries)), None)


def _is_progression(column: np.ndarray) -> bool:
    """As an index or a fixed condition is, which says nothing about its last row."""
    return bool(np.isfinite(column).all() and np.allclose(np.diff(column, 2), 0, atol=0))


@np.errstate(over="ignore", invalid="ignore")
def check_unlabelled_summaries(
    table_rows: Sequence[Row], rows: Sequence[int], values: np.ndarray, notes: list[str]
) -> None:
    """Whether one of the last `rows` holds the sum, mean, count or sd of those above it.

    `values` has a column for each quantity. A row that is set apart is refused. Another gets a
    note, if chance would hardly put its values there.
    """
    tail = table_rows[-200:]
    by_row, after_gap = dict(tail), {tail[k][0] for k in _rows_after_gaps(tail)}
    columns = [column for column in values.T if not _is_progression(column)]
    for k in range(max(len(rows) - _NUM_LAST, 3), len(rows)):
        row, before = rows[k], rows[k - 3 : k]
        if not columns or not by_row.keys() >= {row, *before}:
            continue
        entries = [_Entry(column[k], column[:k][np.isfinite(column[:k])]) for column in columns]
        pattern, patterns_above = (
            _row_pattern(by_row[row]),
            [_row_pattern(by_row[earlier]) for earlier in before],
        )
        is_apart = pattern not in patterns_above or (
            row in after_gap and after_gap.isdisjoint(before[1:])
        )
        is_named = pattern[2] == "words" and all(form != "words" for *_, form in patterns_above)
        # Data meet a count or a rounded mean by chance, so those need one of these signs too.
        stands_out = is_named or all(entry.is_far() for entry in entries)
        name = _statistic_of_most(entries, as_rounded=False)
        if name and is_apart and (name in ("sum", "mean") or stands_out):
            raise UQError(f"row {row} holds only the {name} of the rows above it. Remove it.")
        is_suspect = stands_out or all(entry.is_long_mean() for entry in entries)
        if is_suspect and (name := _statistic_of_most(entries, as_rounded=True)):
            notes.append(
                f"took row {row} for data, though it equals the {name} of the rows above it. "
                "If it is that, remove it."
            )
            return
