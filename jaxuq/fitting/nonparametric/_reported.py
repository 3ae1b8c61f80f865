"""What the inputs made from data or from judgements share."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...distributions import as_number
from ...errors import UQError
from ...results import Summarized
from ...runtime import is_concrete
from .._data import Data


class Reported(Summarized):
    """Prints as its summary, but keeps a short `repr` for the messages that quote an input.

    Subclasses hold numbers and build their texts on demand: stored text would be static, and
    each new one would compile every kernel again.
    """

    def _doubts(self) -> Iterator[str]:
        return iter(())

    @property
    def warnings(self) -> list[str]:
        """What needs attention, each with its remedy."""
        return list(self._doubts())

    def _listed_warnings(self) -> list[str]:
        return self.warnings

    @property
    def ok(self) -> bool:
        """Whether there is no warning."""
        return not self.warnings

    def __str__(self) -> str:
        return self.summary() if is_concrete(self) else f"{type(self).__name__}(traced)"

    def __format__(self, specification: str) -> str:
        """Inside a sentence, such as a fit's list of priors, a table would not fit."""
        return format(repr(self), specification)


def one_number(value: Any, what: str) -> float:
    if not is_concrete(value):
        raise UQError(f"{what} is used on the host. Give it outside jit, vmap and grad.")
    number = as_number(value, what)
    if number.ndim or np.isnan(number):
        raise UQError(f"{what} must be one number, but got {value!r}.")
    return float(number)


def read_limits(data: Data, low: Any, high: Any) -> tuple[float, float]:
    """The limits of a quantity, infinite where none is given. No datum may lie beyond them."""
    first = -np.inf if low is None else one_number(low, "low")
    last = np.inf if high is None else one_number(high, "high")
    if not first < last:
        raise UQError(f"low must be less than high, but got {first:g} and {last:g}.")
    lows, highs, _ = data.ranges
    only_touches = (lows < highs) & ((highs == first) | (lows == last))
    for k in np.flatnonzero((highs < first) | (lows > last) | only_touches)[:1]:
        seen = f"{lows[k]:g}" if lows[k] == highs[k] else f"({lows[k]:g}, {highs[k]:g})"
        raise UQError(
            f"The observation {seen} lies outside low={first:g} and high={last:g}. Widen the "
            "limits, or check its unit."
        )
    return first, last


def distinct_ranges(data: Data, first: float, last: float) -> tuple[np.ndarray, ...]:
    """The low ends, high ends and counts of the distinct observations, cut to the limits."""
    lows, highs, counts = data.ranges
    lows, highs = np.maximum(lows, first), np.minimum(highs, last)
    order = np.lexsort((highs, lows))
    lows, highs, counts = lows[order], highs[order], counts[order]
    starts = np.flatnonzero(np.r_[True, (lows[1:] != lows[:-1]) | (highs[1:] != highs[:-1])])
    return lows[starts], highs[starts], np.add.reduceat(counts, starts)


def spread_rows(distribution: Any) -> list[list[str]]:
    """The rows that every summary of a distribution holds."""
    return [[name, f"{value:.5g}"] for name, value in spread_of(distribution).items()]


def spread_of(distribution: Any) -> dict[str, float]:
    quantiles = np.asarray(distribution.ppf([0.05, 0.5, 0.95]), float)
    moments = {"mean": float(distribution.mean), "sd": float(distribution.sd)}
    return {**moments, **dict(zip(("5%", "50%", "95%"), quantiles.tolist(), strict=True))}
