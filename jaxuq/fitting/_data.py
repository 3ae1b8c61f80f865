"""Observations of one quantity, and their likelihood."""

import copy
import numbers
import os
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Distribution, Observed, as_number, describe
from ..errors import UQError, caution
from ..numerics import as_float
from ..results import jsonable
from ..runtime import is_concrete


class Data(Observed):
    """Independent observations of one quantity.

    Args:
        points: values that were measured exactly, also as a Series or a one-column DataFrame.
        intervals: pairs (low, high), each holding one value that was not seen exactly. An infinite
            end is censoring: (500, inf) is a specimen that outlasted 500. Equal ends are a point.
        counts: how often each point was seen; once by default.
        interval_counts: the same for the intervals, as in a histogram.
        entry: left truncation. A unit is in the data only because it lasted to this value, such
            as its age when records began. One number for all observations, or one for each point.
        interval_entry: the same for the intervals.
    """

    points: Any
    """The values that were measured exactly."""
    counts: Any
    """How often each point was seen."""
    intervals: Any
    """The (low, high) of each value that was not seen exactly, a row for each."""
    interval_counts: Any
    """How often each interval was seen."""
    entry: Any
    """The value from which each point could have been seen, or None if the data are complete."""
    interval_entry: Any
    """The same for each interval."""
    _truncation: Any
    """Inside a fit of a truncated family: its two ends."""

    def __init__(
        self,
        points: Any = (),
        *,
        intervals: Any = (),
        counts: Any = None,
        interval_counts: Any = None,
        entry: Any = None,
        interval_entry: Any = None,
    ) -> None:
        if not is_concrete((points, intervals, counts, interval_counts, entry, interval_entry)):
            raise UQError("Data must be concrete numbers. Build and fit it outside jit and grad.")
        points, intervals = _points(points), _intervals(intervals)
        counts = _counts(counts, len(points), "counts", "points")
        interval_counts = _counts(interval_counts, len(intervals), "interval_counts", "intervals")
        exact = intervals[:, 0] == intervals[:, 1]
        self.points = np.concatenate([points, intervals[exact, 0]])
        self.counts = np.concatenate([counts, interval_counts[exact]])
        self.intervals, self.interval_counts = intervals[~exact], interval_counts[~exact]
        self.entry = self.interval_entry = self._truncation = None
        if entry is not None or interval_entry is not None:
            if interval_entry is None and np.asarray(entry).ndim == 0:
                interval_entry = entry
            first = _entries(entry, points, "entry", "points")
            second = _entries(interval_entry, intervals[:, 1], "interval_entry", "intervals")
            for index in np.flatnonzero(~exact & (second == intervals[:, 1]))[:1]:
                raise UQError(f"Data's interval at index {index} ends at its entry. Leave it out.")
            self.entry, self.interval_entry = np.concatenate([first, second[exact]]), second[~exact]
        if self.num_observations == 0:
            raise UQError("Data needs at least one observation, as in Data([4.1, 5.6, 3.8]).")

    @property
    def num_observations(self) -> int:
        """The points and the intervals, with their counts."""
        return int(self.counts.sum() + self.interval_counts.sum())

    @property
    def ranges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The low end, the high end and the count of everything that was seen at least once."""
        lows, highs = (np.concatenate([self.points, ends]) for ends in self.intervals.T)
        counts = np.concatenate([self.counts, self.interval_counts])
        return lows[counts > 0], highs[counts > 0], counts[counts > 0]

    @property
    def _work(self) -> int:
        """The cost of the likelihood, in densities of single points."""
        entries = 0 if self.entry is None else len(self.points) + len(self.intervals)
        return len(self.points) + 4 * (len(self.intervals) + entries)

    @property
    def _num_uncensored(self) -> int:
        lows, highs, counts = self.ranges
        return int(counts[np.isfinite(highs - lows)].sum())

    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the points and of the intervals, with minus infinity for none."""
        if self.entry is None:
            return np.full(len(self.points), -np.inf), np.full(len(self.intervals), -np.inf)
        return self.entry, self.interval_entry

    def _within(self, truncate: Any) -> "Data":
        """These data as from a family that is cut to (low, high); with None, from a whole one."""
        ends = None if truncate is None else _ends(truncate)
        lows, highs, _ = self.ranges
        if ends is not None:
            is_point = lows == highs
            outside = np.where(is_point, highs < ends[0], highs <= ends[0])
            outside |= np.where(is_point, lows > ends[1], lows >= ends[1])
            for k in np.flatnonzero(outside)[:1]:
                seen = f"{lows[k]:g}" if is_point[k] else f"({lows[k]:g}, {highs[k]:g})"
                raise UQError(
                    f"The observation {seen} lies outside truncate=({ends[0]:g}, {ends[1]:g}). "
                    "Widen that, or leave the observation out."
                )
        changed = copy.copy(self)
        object.__setattr__(changed, "_truncation", ends)
        return changed

    def _complete(self) -> "Data":
        """For a method that would take left-truncated data for the whole population."""
        if self.entry is not None:
            raise UQError(
                "These data have entry values, which only fit, fit_akaike and fit_mixture allow "
                "for. Fit a family to them, and use that."
            )
        return self

    @property
    def _degeneracy(self) -> str:
        """Why one value could explain every observation, as a clause; empty if none could."""
        lows, highs, counts = self.ranges
        if lows.max() > highs.min():
            return ""
        if counts.sum() == 1:
            return "there is only one " + ("point" if lows[0] == highs[0] else "interval")
        if np.array_equal(lows, highs):
            return "all the points are identical"
        first, last = lows.max(), highs.min()
        place = f"at {first:g}" if first == last else f"from {first:g} to {last:g}"
        return f"the observations have a common overlap, {place}"

    def joined(self, more: Any) -> "Data":
        """These observations and some more."""
        more, names = as_data(more), ("points", "intervals", "counts", "interval_counts")
        fields = {n: np.concatenate([getattr(self, n), getattr(more, n)]) for n in names}
        if self.entry is not None or more.entry is not None:
            entries = map(np.concatenate, zip(self._entries(), more._entries(), strict=True))
            fields |= dict(zip(("entry", "interval_entry"), entries, strict=True))
        return Data(**fields)

    def log_likelihood(self, distribution: Distribution) -> Array:
        """The log density of the points plus the log probability of the intervals.

        With `entry`, each is conditional on having lasted so long.
        """
        total, (lows, highs) = as_float(0), as_float(self.intervals).T
        if self.entry is not None or self._truncation is not None:
            first, last = as_float(
                (-np.inf, np.inf) if self._truncation is None else self._truncation
            )
            counts = jnp.concatenate([as_float(self.counts), as_float(self.interval_counts)])
            lows, highs = jnp.maximum(lows, first), jnp.minimum(highs, last)
            if self.entry is None:
                total -= counts.sum() * distribution.log_mass(first, last)
            else:
                starts = jnp.maximum(jnp.concatenate([self.entry, self.interval_entry]), first)
                lows = jnp.maximum(lows, as_float(self.interval_entry))
                total -= _weighted(distribution.log_mass(as_float(starts), last), counts)
        if self.points.size:
            total += _weighted(distribution.log_density(as_float(self.points)), self.counts)
        if self.intervals.size:
            total += _weighted(distribution.log_mass(lows, highs), self.interval_counts)
        return total

    def to_dict(self) -> dict[str, Any]:
        """Plain Python values. The open end of a censored observation is None."""
        names = ("points", "counts", "intervals", "interval_counts")
        names += () if self.entry is None else ("entry", "interval_entry")
        return jsonable({name: getattr(self, name) for name in names})

    def __repr__(self) -> str:
        intervals = f", intervals={describe(self.intervals)}" if self.intervals.size else ""
        counts = "".join(
            f", {name}={describe(values)}"
            for name, values in (("counts", self.counts), ("interval_counts", self.interval_counts))
            if not is_concrete(values) or np.any(values != 1)
        )
        entries = "".join(
            f", {name}={describe(values)}"
            for name, values in (("entry", self.entry), ("interval_entry", self.interval_entry))
            if values is not None and values.size
        )
        return f"Data({describe(self.points)}{intervals}{counts}{entries})"


def as_data(data: Any) -> Data:
    return data if isinstance(data, Data) else Data(data)


def _unwrapped(given: Any, what: str) -> Any:
    """The numbers of a Series or a DataFrame, with NaN for those that are missing."""
    if not hasattr(given, "iloc"):
        return given
    cells = given.to_numpy(dtype=object, copy=True)
    cells[np.asarray(given.isna())] = np.nan
    for cell in cells.flat:
        if not isinstance(cell, numbers.Real | np.bool_):
            raise UQError(
                f"{what} must be numbers, but the table holds {cell!r}. Pick a numeric column, or "
                "let io.read_data read the text."
            )
    return cells.astype(float)


def _weighted(logs: Array, counts: Any) -> Array:
    return (jnp.where(counts > 0, logs, 0) * as_float(counts)).sum()


def _points(given: Any) -> np.ndarray:
    if np.ma.is_masked(given):
        raise UQError("Data's points have masked entries. Pass points.compressed().")
    if isinstance(given, str | os.PathLike):
        raise UQError(f"Data's points must be numbers. To read {given!r}, use io.read_data.")
    if getattr(given, "name", None) == "count" and hasattr(given, "iloc"):
        caution(
            'The values of this Series, named "count", are taken as the observations. If it comes '
            "from value_counts, write Data(series.index, counts=series); if not, rename it."
        )
    if len(getattr(given, "columns", ())) > 1:
        names = ", ".join(map(str, given.columns))
        raise UQError(
            f"The DataFrame has several columns ({names}). Pick one; bounds go in intervals=."
        )
    points = np.atleast_1d(as_number(_unwrapped(given, "Data's points"), "Data's points"))
    if points.ndim == 2 and points.shape[1] == 1:
        points = points[:, 0]
    if points.ndim != 1:
        raise UQError(
            f"Data's points must be a flat list, but have shape {points.shape}. "
            "Pairs of bounds go in intervals=."
        )
    for index in np.flatnonzero(~np.isfinite(points))[:1]:
        raise UQError(
            f"Data's point at index {index} is {points[index]}. Leave out a missing value, and "
            "give a censored one as an interval with an infinite end."
        )
    return points


def _intervals(given: Any) -> np.ndarray:
    intervals = as_number(_unwrapped(given, "Data's intervals"), "Data's intervals")
    if intervals.size and (intervals.ndim != 2 or intervals.shape[1] != 2):
        raise UQError(f"Data's intervals must be a list of (low, high) pairs, but got {given!r}.")
    intervals = intervals.reshape(-1, 2)
    low, high = intervals.T
    for index in np.flatnonzero(~(low <= high) | (np.isinf(low) & np.isinf(high)))[:1]:
        raise UQError(
            f"Data's interval at index {index} is ({low[index]:g}, {high[index]:g}). It needs "
            "low <= high and at least one finite end."
        )
    return intervals


def _entries(given: Any, values: np.ndarray, name: str, counted: str) -> np.ndarray:
    if given is None and values.size:
        raise UQError(
            f"Data has {counted}, so it needs {name} too. Write -inf where there is none."
        )
    entries = as_number(() if given is None else _unwrapped(given, name), f"Data's {name}")
    if entries.shape not in ((), values.shape) or np.isnan(entries).any():
        raise UQError(f"Data has {values.size} {counted}, so {name} must be one number or as many.")
    entries = np.broadcast_to(entries, values.shape)
    for k in np.flatnonzero((entries > values) | (entries == np.inf))[:1]:
        raise UQError(
            f"Data's {name} at index {k} is {entries[k]:g}, past its observation {values[k]:g}. "
            "Count both from the same origin, such as the unit's manufacture."
        )
    return entries


def _ends(truncate: Any) -> np.ndarray:
    if isinstance(truncate, list | tuple | np.ndarray) and len(truncate) == 2:
        pairs = zip(truncate, (-np.inf, np.inf), strict=True)
        ends = as_number([open_end if x is None else x for x, open_end in pairs], "truncate")
        if ends.shape == (2,) and ends[0] < ends[1]:
            return ends
    raise UQError(f"truncate must be (low, high), with None for an open end, not {truncate!r}.")


def _counts(given: Any, size: int, name: str, counted: str) -> np.ndarray:
    given = _unwrapped(given, f"Data's {name}")
    counts = np.ones(size) if given is None else as_number(given, f"Data's {name}")
    if counts.shape != (size,):
        raise UQError(f"Data has {size} {counted}, so {name} must be a list of {size} numbers.")
    if not np.all(np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts))):
        raise UQError(f"Data's {name} must be whole numbers that are not negative.")
    return counts
