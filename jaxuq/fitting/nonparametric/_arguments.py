"""Checking numbers and limits that the user gave, and applying the limits to data."""

from typing import Any

import numpy as np

from ...distributions import as_number
from ...errors import UQError
from ...runtime import is_concrete
from .._data import Data


def one_number(value: Any, what: str) -> float:
    if not is_concrete(value):
        raise UQError(f"{what} is used on the host. Give it outside jit, vmap and grad.")
    number = as_number(value, what)
    if number.ndim or np.isnan(number):
        raise UQError(f"{what} must be one number, but got {value!r}.")
    return float(number)


def read_limits(data: Data, low: Any, high: Any) -> tuple[float, float]:
    """The limits of a quantity, infinite where none is given. Raises if data lie outside them."""
    lower = -np.inf if low is None else one_number(low, "low")
    upper = np.inf if high is None else one_number(high, "high")
    if not lower < upper:
        raise UQError(f"low must be less than high, but got {lower:g} and {upper:g}.")
    lows, highs, _ = data.ranges
    only_touches = (lows < highs) & ((highs == lower) | (lows == upper))
    outside = (highs < lower) | (lows > upper) | only_touches
    if outside.any():
        k = outside.argmax()
        observation = f"{lows[k]:g}" if lows[k] == highs[k] else f"({lows[k]:g}, {highs[k]:g})"
        raise UQError(
            f"The observation {observation} lies outside low={lower:g} and high={upper:g}. "
            "Widen the limits, or check its unit."
        )
    return lower, upper


def distinct_ranges(data: Data, lower: float, upper: float) -> tuple[np.ndarray, ...]:
    """The sorted low ends, high ends and counts of distinct observations, clipped to the limits."""
    lows, highs, counts = data.ranges
    lows, highs = np.maximum(lows, lower), np.minimum(highs, upper)
    order = np.lexsort((highs, lows))
    lows, highs, counts = lows[order], highs[order], counts[order]
    starts = np.flatnonzero(np.r_[True, (lows[1:] != lows[:-1]) | (highs[1:] != highs[:-1])])
    return lows[starts], highs[starts], np.add.reduceat(counts, starts)
