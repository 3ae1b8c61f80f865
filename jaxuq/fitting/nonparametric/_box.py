"""The empirical p-box of interval data."""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._errors import UQError, check_level
from ..._results import check_probability, note_lines, plain, table
from ..._tracing import host_or_traced, is_concrete
from ...distributions import Block, Uncertain, as_number
from ...numerics import Tails, as_float
from .._data import Data
from ._polygon import count_below
from ._reported import Reported, as_data, read_limits


class EmpiricalBox(Uncertain, Reported):
    """What `empirical_box` returns. The observations are kept in the order of their midpoints.

    Attributes:
        odds: of being at or before each observation, which picks one in either tail.
        limits: of the quantity itself, infinite unless they were given.
    """

    lows: Any
    highs: Any
    counts: Any
    odds: Any
    limits: Any
    positions: tuple[int, ...] | None = eqx.field(static=True)
    """The shape of the interval coordinates, or None if every observation is a point."""

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def blocks(self) -> tuple[Block, ...]:
        own = Block("variability", "aleatory")
        if self.positions is None:
            return (own,)
        return own, Block("imprecision", "epistemic", self.positions, is_interval=True)

    @property
    def certain_range(self) -> tuple[Array, Array]:
        return self.lows.min(), self.highs.max()

    def realize(self, point: Sequence[Tails]) -> Array:
        index = count_below(as_float(self.odds), point[0].lower / point[0].upper)
        low, high = as_float(self.lows)[index], as_float(self.highs)[index]
        if self.positions is None:
            return low
        inside = point[1]
        if self.positions:
            own = jnp.maximum(jnp.cumsum(self.lows < self.highs) - 1, 0)[index]
            inside = Tails(inside.lower[own], inside.upper[own])
        return inside.between(low, high)

    @property
    def num_observations(self) -> int:
        return int(self.counts.sum())

    @property
    def mean(self) -> tuple[Any, Any]:
        """The least and the greatest that the mean of the observations can be."""
        low, high = (ends @ self.counts / self.counts.sum() for ends in (self.lows, self.highs))
        return low, high

    def _margin(self, level: float | None) -> float:
        """The half-width of Kolmogorov and Smirnov's band."""
        if level is None:
            return 0.0
        from scipy.stats import kstwo

        check_level(level)
        if not is_concrete(self.counts):
            raise UQError("A band at a level is found on the host. Ask for it outside jit.")
        return float(kstwo.ppf(level, self.num_observations))

    def _steps(self, given: Any) -> tuple[Any, Any, list[tuple[Any, Any]]]:
        """The sorted low ends, then the high ends, each with the share up to each and before it."""
        xp, (given, lows, highs, counts) = host_or_traced(
            (given, self.lows, self.highs, self.counts)
        )
        steps = []
        for ends in (lows, highs):
            order = xp.argsort(ends)
            steps.append((ends[order], xp.pad(xp.cumsum(counts[order]), (1, 0)) / counts.sum()))
        return xp, given, steps

    def probability(self, x: Any, *, level: float | None = None) -> tuple[Any, Any]:
        """(low, high) of the share of observations that are x or less.

        With `level`, a confidence band for the whole CDF of the population they were drawn from.
        """
        margin = self._margin(level)
        xp, x, steps = self._steps(as_number(x, "x"))
        high, low = (shares[xp.searchsorted(ends, x, side="right")] for ends, shares in steps)
        low = xp.where(x >= self.limits[1], 1.0, xp.maximum(low - margin, 0))
        high = xp.where(x < self.limits[0], 0.0, xp.minimum(high + margin, 1))
        return xp.where(xp.isnan(x), x, low)[()], xp.where(xp.isnan(x), x, high)[()]

    def quantile(self, probability: Any, *, level: float | None = None) -> tuple[Any, Any]:
        """(low, high) of a quantile. With `level`, one that the data cannot set is a limit."""
        check_probability(probability)
        margin = self._margin(level)
        xp, p, steps = self._steps(as_number(probability, "probability"))
        bounds = []
        for (ends, shares), goal in zip(steps, (p - margin, p + margin), strict=True):
            value = ends[xp.minimum(xp.searchsorted(shares[1:], goal * (1 - 1e-15)), ends.size - 1)]
            bounds.append(
                xp.where(goal < 0, self.limits[0], xp.where(goal > 1, self.limits[1], value))
            )
        return bounds[0][()], bounds[1][()]

    def _doubts(self) -> Iterator[str]:
        if self.lows.min() == self.lows.max() and self.highs.min() == self.highs.max():
            yield (
                "The data cannot identify any variability: all observations are the same, so this "
                "box is one value or one Interval. Add observations if the quantity varies."
            )

    def _bounds(self) -> dict[str, tuple[Any, Any]]:
        return {"mean": self.mean, **{f"{p}%": self.quantile(p / 100) for p in (5, 50, 95)}}

    def summary(self) -> str:
        rows = [[name, *(f"{x:.5g}" for x in ends)] for name, ends in self._bounds().items()]
        title = f"Empirical box of {self.num_observations:,} observations"
        return "\n".join([title, *table(["", "low", "high"], rows), *note_lines(self.warnings)])

    def to_dict(self) -> dict[str, Any]:
        own = {"num_observations": self.num_observations, "range": self.certain_range}
        return plain({**own, **self._bounds(), "warnings": self.warnings})

    def __repr__(self) -> str:
        return f"EmpiricalBox({self.counts.size} entries)"


def empirical_box(
    data: Data | Any,
    *,
    low: float | None = None,
    high: float | None = None,
    separate: bool = False,
) -> EmpiricalBox:
    """The observations themselves, with nothing assumed about where each lies in its interval.

    Which observation is drawn is variability. Its place in its interval is a bare interval, the
    source "imprecision", so `pbox` takes it at its worst and other analyses refuse it.

    Args:
        data: a `Data`, or a list of points.
        low, high: limits of the quantity, which close censored observations.
        separate: give each interval its own place. By default all move from their low ends to
            their high ends together, which is exact for a model that is monotone in this input,
            and too narrow otherwise.
    """
    data = as_data(data)
    first, last = read_limits(data, low, high)
    lows, highs, counts = data.ranges
    lows, highs = np.maximum(lows, first), np.minimum(highs, last)
    for name, ends in (("low", lows), ("high", highs)):
        if np.isinf(ends).any():
            raise UQError(
                "The data cannot identify a bound: a censored observation could lie any distance "
                f"out. Give a limit of the quantity with {name}=, or fit a family."
            )
    order = np.argsort(lows + highs, kind="stable")
    lows, highs, counts = lows[order], highs[order], counts[order]
    before = np.cumsum(counts)[:-1]
    num_intervals = int(np.sum(lows < highs))
    positions = None if not num_intervals else (num_intervals,) if separate else ()
    odds = np.r_[before / (counts.sum() - before), np.inf]
    return EmpiricalBox(lows, highs, counts, odds, np.array([first, last]), positions).announced()
