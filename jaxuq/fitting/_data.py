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
        points: values that were measured exactly. A Series or a one-column DataFrame will do.
        intervals: pairs (low, high), each an interval-censored observation. An infinite end is
            one-sided censoring: (500, inf) is a specimen that outlasted 500. Equal ends are a
            point.
        counts: how often each point was observed; once by default.
        interval_counts: the same for the intervals, as in a histogram.
        entry: left truncation. A unit is in the data only because it survived to this value, such
            as its age when records began. One number for all observations, or one for each point.
        interval_entry: the same for the intervals.
    """

    points: Any
    """The values that were measured exactly."""
    counts: Any
    """How often each point was observed."""
    intervals: Any
    """The (low, high) of each censored observation, one per row."""
    interval_counts: Any
    """How often each interval was observed."""
    entry: Any
    """The left-truncation limit of each point, or None if the data have none."""
    interval_entry: Any
    """The same for each interval."""
    _truncation: Any
    """The (low, high) of the family while a truncated one is being fitted; otherwise None."""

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
        points, intervals = _read_points(points), _read_intervals(intervals)
        counts = _read_counts(counts, len(points), "counts", "points")
        interval_counts = _read_counts(
            interval_counts, len(intervals), "interval_counts", "intervals"
        )
        is_exact = intervals[:, 0] == intervals[:, 1]
        self.points = np.concatenate([points, intervals[is_exact, 0]])
        self.counts = np.concatenate([counts, interval_counts[is_exact]])
        self.intervals, self.interval_counts = intervals[~is_exact], interval_counts[~is_exact]
        self.entry = self.interval_entry = self._truncation = None
        if entry is not None or interval_entry is not None:
            if interval_entry is None and np.asarray(entry).ndim == 0:
                interval_entry = entry
            point_entries = _read_entries(entry, points, "entry", "points")
            interval_entries = _read_entries(
                interval_entry, intervals[:, 1], "interval_entry", "intervals"
            )
            ends_at_entry = ~is_exact & (interval_entries == intervals[:, 1])
            if ends_at_entry.any():
                index = ends_at_entry.argmax()
                raise UQError(f"Data's interval at index {index} ends at its entry. Leave it out.")
            self.entry, self.interval_entry = (
                np.concatenate([point_entries, interval_entries[is_exact]]),
                interval_entries[~is_exact],
            )
        if self.num_observations == 0:
            raise UQError("Data needs at least one observation, as in Data([4.1, 5.6, 3.8]).")

    @property
    def num_observations(self) -> int:
        """The number of points and intervals, including repeats."""
        return int(self.counts.sum() + self.interval_counts.sum())

    @property
    def ranges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The low ends, high ends and counts of all observations whose count is positive."""
        lows, highs = (np.concatenate([self.points, ends]) for ends in self.intervals.T)
        counts = np.concatenate([self.counts, self.interval_counts])
        return lows[counts > 0], highs[counts > 0], counts[counts > 0]

    @property
    def _likelihood_cost(self) -> int:
        """The cost of one likelihood evaluation, in units of one point's density."""
        entries = 0 if self.entry is None else len(self.points) + len(self.intervals)
        return len(self.points) + 4 * (len(self.intervals) + entries)

    @property
    def _num_uncensored(self) -> int:
        lows, highs, counts = self.ranges
        return int(counts[np.isfinite(highs - lows)].sum())

    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The entry values of the points and of the intervals, with -inf where there is none."""
        if self.entry is None:
            return np.full(len(self.points), -np.inf), np.full(len(self.intervals), -np.inf)
        return self.entry, self.interval_entry

    def _with_truncation(self, truncate: Any) -> "Data":
        """A copy whose likelihood truncates the family to (low, high), or with None does not."""
        ends = None if truncate is None else _read_truncation(truncate)
        lows, highs, _ = self.ranges
        if ends is not None:
            is_point = lows == highs
            outside = np.where(is_point, highs < ends[0], highs <= ends[0])
            outside |= np.where(is_point, lows > ends[1], lows >= ends[1])
            if outside.any():
                k = outside.argmax()
                observation = f"{lows[k]:g}" if is_point[k] else f"({lows[k]:g}, {highs[k]:g})"
                raise UQError(
                    f"The observation {observation} lies outside "
                    f"truncate=({ends[0]:g}, {ends[1]:g}). Widen that, or leave the observation "
                    "out."
                )
        truncated = copy.copy(self)
        object.__setattr__(truncated, "_truncation", ends)
        return truncated

    def _refusing_entry(self) -> "Data":
        """Return these data, or raise if they have entry values, which the caller would ignore."""
        if self.entry is not None:
            raise UQError(
                "These data have entry values, which only fit, fit_akaike and fit_mixture allow "
                "for. Fit a family to them, and use that."
            )
        return self

    @property
    def _degeneracy(self) -> str:
        """A clause that says why one value could explain every observation; empty if none could."""
        lows, highs, counts = self.ranges
        if lows.max() > highs.min():
            return ""
        if counts.sum() == 1:
            return "there is only one " + ("point" if lows[0] == highs[0] else "interval")
        if np.array_equal(lows, highs):
            return "all the points are identical"
        overlap_low, overlap_high = lows.max(), highs.min()
        overlap = (
            f"at {overlap_low:g}"
            if overlap_low == overlap_high
            else f"from {overlap_low:g} to {overlap_high:g}"
        )
        return f"the observations have a common overlap, {overlap}"

    def joined(self, more: Any) -> "Data":
        """A new `Data` that holds these observations followed by `more`."""
        more, names = as_data(more), ("points", "intervals", "counts", "interval_counts")
        fields = {n: np.concatenate([getattr(self, n), getattr(more, n)]) for n in names}
        if self.entry is not None or more.entry is not None:
            entries = map(np.concatenate, zip(self._entries(), more._entries(), strict=True))
            fields |= dict(zip(("entry", "interval_entry"), entries, strict=True))
        return Data(**fields)

    def log_likelihood(self, distribution: Distribution) -> Array:
        """The log density of the points plus the log probability of the intervals.

        With `entry`, each term is conditional on survival to its entry value.
        """
        total, (lows, highs) = as_float(0), as_float(self.intervals).T
        if self.entry is not None or self._truncation is not None:
            cut_low, cut_high = as_float(
                (-np.inf, np.inf) if self._truncation is None else self._truncation
            )
            counts = jnp.concatenate([as_float(self.counts), as_float(self.interval_counts)])
            lows, highs = jnp.maximum(lows, cut_low), jnp.minimum(highs, cut_high)
            if self.entry is None:
                total -= counts.sum() * distribution.log_mass(cut_low, cut_high)
            else:
                entries = jnp.maximum(jnp.concatenate([self.entry, self.interval_entry]), cut_low)
                lows = jnp.maximum(lows, as_float(self.interval_entry))
                total -= _weighted_sum(distribution.log_mass(as_float(entries), cut_high), counts)
        if self.points.size:
            total += _weighted_sum(distribution.log_density(as_float(self.points)), self.counts)
        if self.intervals.size:
            total += _weighted_sum(distribution.log_mass(lows, highs), self.interval_counts)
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


def _from_pandas(given: Any, what: str) -> Any:
    """The numbers of a Series or a DataFrame, with NaN where missing. Other things pass through."""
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


def _weighted_sum(log_terms: Array, counts: Any) -> Array:
    """The sum of counts * log_terms, in which a zero count also cancels an infinite term."""
    return (jnp.where(counts > 0, log_terms, 0) * as_float(counts)).sum()


def _read_points(given: Any) -> np.ndarray:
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
    points = np.atleast_1d(as_number(_from_pandas(given, "Data's points"), "Data's points"))
    if points.ndim == 2 and points.shape[1] == 1:
        points = points[:, 0]
    if points.ndim != 1:
        raise UQError(
            f"Data's points must be a flat list, but have shape {points.shape}. "
            "Pairs of bounds go in intervals=."
        )
    is_invalid = ~np.isfinite(points)
    if is_invalid.any():
        index = is_invalid.argmax()
        raise UQError(
            f"Data's point at index {index} is {points[index]}. Leave out a missing value, and "
            "give a censored one as an interval with an infinite end."
        )
    return points


def _read_intervals(given: Any) -> np.ndarray:
    intervals = as_number(_from_pandas(given, "Data's intervals"), "Data's intervals")
    if intervals.size and (intervals.ndim != 2 or intervals.shape[1] != 2):
        raise UQError(f"Data's intervals must be a list of (low, high) pairs, but got {given!r}.")
    intervals = intervals.reshape(-1, 2)
    low, high = intervals.T
    is_invalid = ~(low <= high) | (np.isinf(low) & np.isinf(high))
    if is_invalid.any():
        index = is_invalid.argmax()
        raise UQError(
            f"Data's interval at index {index} is ({low[index]:g}, {high[index]:g}). It needs "
            "low <= high and at least one finite end."
        )
    return intervals


def _read_entries(given: Any, values: np.ndarray, name: str, noun: str) -> np.ndarray:
    if given is None and values.size:
        raise UQError(f"Data has {noun}, so it needs {name} too. Write -inf where there is none.")
    entries = as_number(() if given is None else _from_pandas(given, name), f"Data's {name}")
    if entries.shape not in ((), values.shape) or np.isnan(entries).any():
        raise UQError(f"Data has {values.size} {noun}, so {name} must be one number or as many.")
    entries = np.broadcast_to(entries, values.shape)
    is_invalid = (entries > values) | (entries == np.inf)
    if is_invalid.any():
        k = is_invalid.argmax()
        raise UQError(
            f"Data's {name} at index {k} is {entries[k]:g}, past its observation {values[k]:g}. "
            "Count both from the same origin, such as the unit's manufacture."
        )
    return entries


def _read_truncation(truncate: Any) -> np.ndarray:
    if isinstance(truncate, list | tuple | np.ndarray) and len(truncate) == 2:
        pairs = zip(truncate, (-np.inf, np.inf), strict=True)
        ends = as_number([open_end if x is None else x for x, open_end in pairs], "truncate")
        if ends.shape == (2,) and ends[0] < ends[1]:
            return ends
    raise UQError(f"truncate must be (low, high), with None for an open end, not {truncate!r}.")


def _read_counts(given: Any, size: int, name: str, noun: str) -> np.ndarray:
    given = _from_pandas(given, f"Data's {name}")
    counts = np.ones(size) if given is None else as_number(given, f"Data's {name}")
    if counts.shape != (size,):
        raise UQError(f"Data has {size} {noun}, so {name} must be a list of {size} numbers.")
    if not np.all(np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts))):
        raise UQError(f"Data's {name} must be whole numbers that are not negative.")
    return counts
