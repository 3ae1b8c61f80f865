"""Inputs that vary, with only bounds on their distribution.

Each is a random interval: variability picks the interval, and nothing is known of the value in it.
"""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import (
    Block,
    Distribution,
    Uncertain,
    as_distribution,
    as_number,
    describe,
    unknowns_in,
)
from ..errors import UQError
from ..numerics import Tails, as_float
from ..results import check_probability
from ..runtime import host_or_traced, is_concrete

Pair = tuple[Any, Any]
_WHICH_INTERVAL = Block("variability", "aleatory")
_WHERE_IN_INTERVAL = Block("imprecision", "epistemic", is_interval=True, is_free=True)


class FocalElements(Uncertain):
    """Weighted intervals, kept in the order of their midpoints."""

    lows: Any
    """The low end of each interval, in the order of their midpoints."""
    highs: Any
    """The high end of each interval."""
    counts: Any
    """The weight of each interval."""
    _odds: Any
    """The odds of being at or before each interval. Unlike a CDF, they resolve both tails."""
    limits: Any
    """(low, high) of the quantity itself, infinite unless they were given."""
    _positions: tuple[int, ...] | None = eqx.field(static=True)
    """The shape of the interval coordinates, or None if every element is a point."""

    def __init__(self, lows: Any, highs: Any, counts: Any, limits: Pair, *, separate: bool) -> None:
        order = np.argsort(lows + highs, kind="stable")
        self.lows, self.highs, self.counts = lows[order], highs[order], counts[order]
        before, after = np.cumsum(self.counts)[:-1], np.cumsum(self.counts[::-1])[::-1][1:]
        self._odds, self.limits = np.r_[before / after, np.inf], np.array(limits)
        num_intervals = int(np.sum(lows < highs))
        self._positions = None if not num_intervals else (num_intervals,) if separate else ()

    @property
    def is_smooth(self) -> bool:
        return self.lows.size == 1

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def blocks(self) -> tuple[Block, ...]:
        if self._positions:
            return _WHICH_INTERVAL, Block(
                "imprecision", "epistemic", self._positions, is_interval=True
            )
        return (
            (_WHICH_INTERVAL,) if self._positions is None else (_WHICH_INTERVAL, _WHERE_IN_INTERVAL)
        )

    @property
    def certain_range(self) -> tuple[Array, Array]:
        return self.lows.min(), self.highs.max()

    def realize(self, point: Sequence[Tails]) -> Array:
        method = "compare_all" if self._odds.size <= 16 else "scan"
        odds = point[0].lower / point[0].upper
        index = jnp.searchsorted(as_float(self._odds), odds, method=method)
        low, high = as_float(self.lows)[index], as_float(self.highs)[index]
        if self._positions is None:
            return low
        inside = point[1]
        if self._positions:
            interval_index = jnp.maximum(jnp.cumsum(self.lows < self.highs) - 1, 0)[index]
            inside = Tails(inside.lower[interval_index], inside.upper[interval_index])
        return inside.between(low, high)

    @property
    def mean(self) -> Pair:
        """The least and the greatest that the mean can be."""
        low, high = (ends @ self.counts / self.counts.sum() for ends in (self.lows, self.highs))
        return low, high

    def _margin(self, level: float | None) -> float:
        """How far a band at this level lies beyond the bounds."""
        return 0.0

    def _steps(self, given: Any) -> tuple[Any, Any, list[Pair]]:
        """The two bounding step CDFs: the sorted low ends and high ends, with cumulative masses."""
        xp, (given, lows, highs, counts) = host_or_traced(
            (given, self.lows, self.highs, self.counts)
        )
        steps = []
        for ends in (lows, highs):
            order = xp.argsort(ends)
            running = xp.pad(xp.cumsum(counts[order]), (1, 0))
            steps.append((ends[order], running / running[-1]))
        return xp, given, steps

    def probability(self, x: Any, *, level: float | None = None) -> Pair:
        """(low, high) of P(X <= x): its belief and its plausibility."""
        margin = self._margin(level)
        xp, x, steps = self._steps(as_number(x, "x"))
        high, low = (
            cumulative[xp.searchsorted(ends, x, side="right")] for ends, cumulative in steps
        )
        low = xp.where(x >= self.limits[1], 1.0, xp.maximum(low - margin, 0))
        high = xp.where(x < self.limits[0], 0.0, xp.minimum(high + margin, 1))
        return xp.where(xp.isnan(x), x, low)[()], xp.where(xp.isnan(x), x, high)[()]

    def quantile(self, probability: Any, *, level: float | None = None) -> Pair:
        """(low, high) of a quantile. With `level`, one that the data cannot set is a limit."""
        check_probability(probability)
        margin = self._margin(level)
        xp, p, steps = self._steps(as_number(probability, "probability"))
        bounds = []
        for (ends, cumulative), target in zip(steps, (p - margin, p + margin), strict=True):
            value = ends[
                xp.minimum(xp.searchsorted(cumulative[1:], target * (1 - 1e-15)), ends.size - 1)
            ]
            bounds.append(
                xp.where(target < 0, self.limits[0], xp.where(target > 1, self.limits[1], value))
            )
        return bounds[0][()], bounds[1][()]


class DempsterShafer(FocalElements):
    """A quantity that falls in each interval with that interval's mass, and anywhere within it.

    Wrap it in `epistemic` if the masses are degrees of belief about one fixed value.

    Args:
        intervals: (low, high) pairs, which may overlap.
        masses: one for each, adding up to 1. Equal by default.
    """

    def __init__(self, intervals: Any, masses: Any = None) -> None:
        ends = as_number(intervals, "intervals")
        if ends.ndim != 2 or ends.shape[1] != 2 or not len(ends):
            raise UQError("intervals must be (low, high) pairs, as in [(0, 2), (1, 4)].")
        masses = as_number(
            np.full(len(ends), 1 / len(ends)) if masses is None else masses, "masses"
        )
        if not is_concrete((ends, masses)):
            raise UQError("A DempsterShafer sorts its intervals on the host. Make it outside jit.")
        if not np.isfinite(ends).all() or (ends[:, 0] > ends[:, 1]).any():
            raise UQError("Each interval needs finite ends, with the low one first.")
        if masses.shape != (len(ends),) or not (masses >= 0).all() or abs(masses.sum() - 1) > 1e-6:
            raise UQError(
                f"masses must be {len(ends)} numbers, none negative, that add up to 1, but got "
                f"{describe(masses)}. Give what is unassigned to an interval over the whole range."
            )
        lows, highs = ends[masses > 0].T
        super().__init__(lows, highs, masses[masses > 0], (-np.inf, np.inf), separate=False)

    def __repr__(self) -> str:
        intervals = describe(np.stack([self.lows, self.highs], 1)).replace("\n", "")
        return f"DempsterShafer({intervals}, {describe(self.counts)})"


class DistributionFree(Uncertain):
    """A quantity that varies by any distribution whose CDF stays within bounds.

    `Normal(Interval(9, 11), 1)` allows only normals. This allows every shape between them.

    Args:
        bounds: distributions, whose envelope is the p-box.
        mean: in place of `bounds`, with `sd`, or with `low` and `high`, or all of them. The p-box
            then comes from Cantelli's and Markov's inequalities.
    """

    bounds: tuple[Distribution, ...]
    """The distributions whose envelope is the p-box, if it was given so."""
    facts: dict[str, Any]
    """The `mean`, `sd`, `low` and `high` that were stated, by name."""

    def __init__(
        self,
        bounds: Sequence[Any] = (),
        *,
        mean: Any = None,
        sd: Any = None,
        low: Any = None,
        high: Any = None,
    ) -> None:
        given = {"mean": mean, "sd": sd, "low": low, "high": high}
        self.facts = {name: as_number(x, name) for name, x in given.items() if x is not None}
        if not isinstance(bounds, list | tuple) or len(bounds) == 1:
            raise UQError("bounds must list two distributions or more, whose envelope is the box.")
        self.bounds = tuple(map(as_distribution, bounds))
        is_stated = mean is not None and (sd is not None or (low is not None and high is not None))
        if self.facts if self.bounds else not is_stated:
            raise UQError(
                "DistributionFree takes a list of bounding distributions; or else mean= with sd=, "
                "or with low= and high=."
            )
        if any(x.shape for x in self.facts.values()) or any(
            bound.value_shape or unknowns_in(bound) for bound in self.bounds
        ):
            raise UQError("DistributionFree is one variable, so each parameter must be one number.")
        if self.facts and is_concrete(self.facts):
            mean, sd, low, high = self._facts()
            is_finite = all(np.isfinite(x) for x in self.facts.values())
            if not (is_finite and low <= mean <= high and sd >= 0) or (
                "sd" in self.facts and sd**2 > float(mean - low) * float(high - mean)
            ):
                raise UQError(
                    f"No distribution has {self!r}. All must be finite, with low <= mean <= high "
                    "and sd from 0 to sqrt((mean - low) (high - mean))."
                )

    def _facts(self) -> tuple[Any, Any, Any, Any]:
        known = {"sd": np.inf, "low": -np.inf, "high": np.inf} | self.facts
        return known["mean"], known["sd"], known["low"], known["high"]

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def blocks(self) -> tuple[Block, ...]:
        return _WHICH_INTERVAL, _WHERE_IN_INTERVAL

    def _ends(self, position: Tails) -> Pair:
        if self.bounds:
            return _envelope([Distribution.realize(bound, [position]) for bound in self.bounds])
        (mean, sd, low, high), odds = map(as_float, self._facts()), position.lower / position.upper
        below = jnp.fmin(jnp.fmin(sd / jnp.sqrt(odds), (high - mean) / odds), mean - low)
        above = jnp.fmin(jnp.fmin(sd * jnp.sqrt(odds), (mean - low) * odds), high - mean)
        return mean - below, mean + above

    def realize(self, point: Sequence[Tails]) -> Array:
        return point[1].between(*self._ends(point[0]))

    def quantile(self, probability: Any) -> Pair:
        """(low, high) of a quantile."""
        check_probability(probability)
        if self.bounds:
            return _envelope([bound.ppf(probability) for bound in self.bounds])
        return self._ends(Tails.below(as_float(as_number(probability, "probability"))))

    def probability(self, x: Any) -> Pair:
        """(low, high) of P(X <= x)."""
        if self.bounds:
            return _envelope([bound.cdf(x) for bound in self.bounds])
        (mean, sd, low, high), x = map(as_float, self._facts()), as_float(as_number(x, "x"))
        distance = jnp.abs(x - mean)
        cantelli = 1 / (1 + (distance / sd) ** 2)
        below = jnp.where(x < low, 0, jnp.fmin(cantelli, 1 / (1 + distance / (high - mean))))
        above = jnp.where(x >= high, 0, jnp.fmin(cantelli, 1 / (1 + distance / (mean - low))))
        return jnp.where(x < mean, 0, 1 - above), jnp.where(x >= mean, 1, below)

    def __repr__(self) -> str:
        stated = ", ".join(f"{name}={describe(x)}" for name, x in self.facts.items())
        return f"DistributionFree({stated or describe(self.bounds)})"


def _envelope(values: Sequence[Array]) -> Pair:
    return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)
