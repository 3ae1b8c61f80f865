"""What was measured: exact values, intervals, and the experiments that hold them."""

import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ...distributions import as_number, describe
from ...errors import UQError
from ...fitting import Data
from ...inputs import Interval
from ...runtime import host_or_traced, is_concrete


class Bounds(eqx.Module):
    """A column of values that are each known only to lie from `low` to `high`.

    Equal ends are an exact value. Of an output, one infinite end is censoring, and two say that it
    was not measured.
    """

    low: Any
    """The low end of each value."""
    high: Any
    """The high end of each value."""

    def __init__(self, low: Any, high: Any) -> None:
        xp, ends = host_or_traced((as_number(low, "low"), as_number(high, "high")))
        try:
            self.low, self.high = (xp.array(end) for end in xp.broadcast_arrays(*ends))
        except ValueError:
            shapes = " and ".join(str(end.shape) for end in ends)
            raise UQError(f"Bounds has ends of shapes {shapes}. Give them one shape.") from None
        if xp is np:
            is_valid = (self.low <= self.high) & (self.low < np.inf) & (self.high > -np.inf)
            if not is_valid.all():
                k = np.argmin(is_valid)
                raise UQError(
                    f"The bounds at index {k} are ({self.low.flat[k]:g}, {self.high.flat[k]:g}). "
                    "They need low <= high, and a value between them."
                )

    @property
    def centre(self) -> Any:
        """The middle, or the one finite end; NaN if there is none."""
        xp, (low, high) = host_or_traced((self.low, self.high))
        low, high = (xp.where(xp.isfinite(end), end, np.nan) for end in (low, high))
        return xp.fmin(low, high) / 2 + xp.fmax(low, high) / 2

    def __repr__(self) -> str:
        return f"Bounds({describe(self.low)}, {describe(self.high)})"


def _has_gaps(row: Any) -> bool:
    return isinstance(row, list) and any(entry is None or _has_gaps(entry) for entry in row)


def _ends(entry: Any, what: str, row: int) -> tuple[Any, Any]:
    if isinstance(entry, Interval):
        return entry.low, entry.high
    if entry is None:
        return -np.inf, np.inf
    if _has_gaps(entry):
        ends = [_ends(element, what, row) for element in entry]
        return [low for low, _ in ends], [high for _, high in ends]
    if not isinstance(entry, tuple):
        if isinstance(entry, float | np.floating) and not np.isfinite(entry):
            raise _not_finite(entry, what, row)
        return entry, entry
    if len(entry) != 2:
        raise UQError(
            f"{what} holds {entry!r}, but a tuple is an interval (low, high). Use a list."
        )
    if any(end is None or (isinstance(end, float) and np.isnan(end)) for end in entry):
        raise UQError(
            f"{what} holds {entry!r} in row {row}. An open end is infinite: (7, math.inf) is a "
            "value above 7, and (-math.inf, 7) one below it. A missing value is None by itself."
        )
    return entry


def _not_finite(value: Any, what: str, row: int) -> UQError:
    return UQError(
        f"{what} is not finite in row {row}, where it is {value}. Leave that row out. In y, write "
        "None for a missing value and (low, math.inf) for a censored one, or pass "
        "np.ma.masked_invalid(column) to take every NaN as missing."
    )


def _refuse_listed_intervals(given: Any, what: str) -> None:
    """A pair in square brackets is a row of an array, which cannot stand beside numbers."""
    if not isinstance(given, list | tuple):
        return
    pairs = [k for k, entry in enumerate(given) if isinstance(entry, list) and len(entry) == 2]
    if pairs and any(isinstance(entry, numbers.Real) for entry in given):
        entry = given[pairs[0]]
        raise UQError(
            f"{what} holds the list {entry!r} in row {pairs[0]}, among single numbers. An interval "
            f"is a tuple: write {tuple(entry)!r}."
        )


def read_column(given: Any, what: str) -> Any:
    """An array if every value is exact, and otherwise `Bounds`."""
    _refuse_listed_intervals(given, what)
    if np.ma.is_masked(given):
        values = given.astype(float)
        given = Bounds(values.filled(-np.inf), values.filled(np.inf))
    elif isinstance(given, Data):
        lows, highs, counts = given._refusing_entry().ranges
        given = Bounds(*(np.repeat(ends, counts.astype(int)) for ends in (lows, highs)))
    elif isinstance(given, Interval):
        given = Bounds(given.low, given.high)
    elif isinstance(given, list | tuple) and any(
        entry is None or isinstance(entry, tuple | Interval) or _has_gaps(entry) for entry in given
    ):
        lows, highs = zip(*(_ends(entry, what, k) for k, entry in enumerate(given)), strict=True)
        try:
            given = Bounds(list(lows), list(highs))
        except UQError as error:
            raise UQError(f"{what}: {error}") from None
    if isinstance(given, Bounds):
        is_exact = is_concrete(given) and np.array_equal(given.low, given.high)
        return np.asarray(given.low) if is_exact else given
    column = as_number(given, what)
    if is_concrete(column) and not np.isfinite(column).all():
        index = np.argwhere(~np.isfinite(np.atleast_1d(column)))[0]
        raise _not_finite(np.atleast_1d(column)[tuple(index)], what, index[0])
    return column


def read_observed(y: Any) -> dict[str, Any]:
    """Columns by output. The only output of a model that returns no dict is named ""."""
    is_named = isinstance(y, Mapping) or hasattr(y, "columns")
    if is_named and not list(y.keys()):
        raise UQError("y is empty. Give a column for at least one output.")
    if not is_named:
        return {"": read_column(y, "y")}
    return {name: read_column(column, f"y[{name!r}]") for name, column in y.items()}


def low_end(column: Any) -> Any:
    return column.low if isinstance(column, Bounds) else column


def spread_of(columns: list[Any]) -> Any:
    """A size for the defaults to scale with: the sd of the values, or else their magnitude."""
    xp, centres = host_or_traced([x.centre if isinstance(x, Bounds) else x for x in columns])
    values = xp.concatenate([x.ravel() for x in centres])
    if xp is np and np.isnan(values).all():
        raise UQError("An output has no measured value. Leave it out of y.")
    sd, size = xp.nanstd(values), xp.nanmax(xp.abs(values))
    return xp.where(sd > 1e-9 * size, sd, xp.where(size > 0, size, 1.0))


class Experiment:
    """One set of tests, where a calibration has several.

    Args:
        x, y, specimen, times: as in `calibrate`.
        noise: by default that of the calibration, and then one inferred sd serves both.
        model: by default that of the calibration. It takes the parameters that it names.
        discrepancy: by default that of the calibration; only an embedded one, if the experiment
            has its own model. An empty list is none. One `Discrepancy` in two places is one
            function.
        name: starts the names of its own parameters, as in "rig.noise".
    """

    def __init__(
        self,
        *,
        x: Any = None,
        y: Any,
        noise: Any = None,
        model: Any = None,
        discrepancy: Any = None,
        specimen: Any = None,
        times: Any = None,
        name: str | None = None,
    ) -> None:
        if x is not None and (not hasattr(x, "items") or getattr(x, "ndim", 2) != 2):
            raise UQError('x must map names to columns, as in {"load": [1, 2]}, or be a DataFrame.')
        self.x, self.y = {} if x is None else dict(x.items()), y
        self.noise, self.model, self.discrepancy = noise, model, discrepancy
        self.specimen, self.times, self.name = specimen, times, name
