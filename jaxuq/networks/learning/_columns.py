"""A table of cases, as discrete and continuous columns."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import UQError, suggest, warn
from ...runtime import is_concrete
from .._tables import States
from .._wiring import as_names

_FEW_VALUES = 10
_MAX_STATES = 256
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")


class Column(NamedTuple):
    """`coded` is the position of the state, or the value less `centre` over `unit`."""

    values: np.ndarray
    coded: np.ndarray
    states: States | None
    labels: tuple[str, ...] | None = None
    centre: float = 0.0
    unit: float = 1.0


class Cases(dict[str, Column]):
    @property
    def count(self) -> int:
        return len(next(iter(self.values())).values)

    def split(self, names: Sequence[str]) -> tuple[list[str], list[str]]:
        """The discrete ones, and the continuous ones."""
        return [n for n in names if self[n].states], [n for n in names if not self[n].states]

    def num_combinations(self, names: Sequence[str]) -> int:
        return math.prod(len(self[name].states or "1") for name in names)

    def combinations(self, names: Sequence[str]) -> np.ndarray:
        index = np.zeros(self.count, int)
        for name in names:
            index = index * len(self[name].states or ()) + self[name].coded
        return index

    def check(self, name: Any, what: str) -> None:
        if name not in self:
            raise UQError(f"{what}: there is no column {name!r}. {suggest(name, self)}")


def _is_missing(cell: Any) -> bool:
    return cell is None or str(cell).strip() in ("", "nan", "NaN", "<NA>")


def _refuse_numbers_as_text(name: str, cells: np.ndarray) -> None:
    """One stray word makes a whole column of measurements text, and each of them a state."""
    distinct = {str(cell).strip() for cell in cells}
    words = sorted(cell for cell in distinct if not _NUMBER.fullmatch(cell))
    if len(distinct) - len(words) > max(_FEW_VALUES, len(words)):
        stray = f", and mend cells such as {words[0]!r}" if words else ""
        raise UQError(f"Column {name!r} holds numbers as text. Convert it to numbers{stray}.")


def _cells(name: str, given: Any) -> tuple[np.ndarray, np.ndarray]:
    """Floats or text, and where they are missing."""
    given = given.tolist() if np.ma.is_masked(given) else given  # None where it is masked.
    is_list = isinstance(given, list | tuple) and any(isinstance(x, str) for x in given)
    array = np.asarray(given, object if is_list else None)
    if array.ndim != 1 or array.dtype.kind not in "biufUO":
        raise UQError(f"Column {name!r} must be a flat list of numbers or of text.")
    if array.dtype.kind in "UO":
        missing = np.array([_is_missing(cell) for cell in array], bool)
        is_text = [isinstance(cell, str) for cell in array[~missing]]
        if any(is_text) and not all(is_text):
            raise UQError(f"Column {name!r} mixes text and numbers. Make it one or the other.")
        if any(is_text):
            _refuse_numbers_as_text(name, array[~missing])
            return np.array([str(cell).strip() for cell in array]), missing
        array = np.where(missing, np.nan, array)
    try:
        array = array.astype(float)
    except (TypeError, ValueError):
        raise UQError(f"Column {name!r} must be a flat list of numbers or of text.") from None
    if np.isinf(array).any():
        raise UQError(f"Column {name!r} holds infinity. Mend or leave out those rows.")
    return array, np.isnan(array)


def _column(name: str, cells: np.ndarray, is_discrete: bool | None, labels: Any) -> Column:
    distinct, codes = np.unique(cells, return_inverse=True)
    if len(distinct) == 1:
        raise UQError(f"Column {name!r} never changes, so it says nothing. Leave it out.")
    is_text = cells.dtype.kind == "U"
    if is_discrete is None:
        is_discrete = is_text or (len(distinct) <= _FEW_VALUES and not np.any(distinct % 1))
    if not (is_text or is_discrete):
        centre, unit = cells.mean(), cells.std()
        return Column(cells, (cells - centre) / unit, None, None, centre, unit)
    if len(distinct) > _MAX_STATES:
        raise UQError(
            f"Column {name!r} has {len(distinct):,} states, past the limit of {_MAX_STATES}. Leave "
            "it out, or give it as numbers that are not discrete."
        )
    if not is_text:
        return Column(cells, codes, tuple(distinct.tolist()), labels)
    labels = labels or tuple(distinct.tolist())
    if unknown := set(distinct.tolist()) - set(labels):
        label = min(unknown)
        raise UQError(f"Column {name!r} has the unknown state {label!r}. {suggest(label, labels)}")
    codes = np.array([labels.index(label) for label in distinct])[codes]
    return Column(codes.astype(float), codes, tuple(map(float, range(len(labels)))), labels)


def read_cases(data: Any, discrete: Any, labels: Mapping[str, Any] | None = None) -> Cases:
    """`discrete` lists the columns of numbers that are states; None to judge by their values."""
    if not hasattr(data, "items") or not len(data.keys()) or not is_concrete(dict(data.items())):
        raise UQError('data must map names to columns, as in {"a": [1, 2], "b": [3, 4]}.')
    names = list(data.keys())
    for name in names:
        if not isinstance(name, str) or not name or "+" in name or names.count(name) > 1:
            raise UQError(f"Each column needs a name of its own, without a +, but got {name!r}.")
    named = None if discrete is None else as_names(discrete, "discrete")
    if missing := [name for name in named or () if name not in names]:
        raise UQError(f"discrete: there is no column {missing[0]!r}. {suggest(missing[0], names)}")
    read = {name: _cells(name, column) for name, column in data.items()}
    if len({len(cells) for cells, _ in read.values()}) > 1:
        listed = ", ".join(f"{name} has {len(cells):,}" for name, (cells, _) in read.items())
        raise UQError(f"The columns of data must be equally long, but {listed}.")
    is_complete = ~np.any([missing for _, missing in read.values()], 0)
    if is_complete.sum() < 8:
        raise UQError(f"Learning needs at least 8 complete rows, but data has {is_complete.sum()}.")
    if not is_complete.all():
        warn(
            f"{(~is_complete).sum():,} of {is_complete.size:,} rows lack a value and were left "
            "out. That biases the network if values are missing for a reason."
        )
    return Cases(
        (
            n,
            _column(
                n, cells[is_complete], None if named is None else n in named, (labels or {}).get(n)
            ),
        )
        for n, (cells, _) in read.items()
    )
