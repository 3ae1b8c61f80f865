"""Sums that stay accurate over any number of chunks, and error bars from their replicates."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime import PlainModule
from ._elementary import default_float, safe_sqrt

Z_95 = 1.959963984540054
"""The normal score of either end of a 95% interval."""
NUM_REPLICATES = 16
"""Independent randomizations of every point set, whose spread gives the error bars."""


class RunningSum(PlainModule):
    """Compensated summation: a sum held in two floats, so that a small term still counts."""

    leading: Array
    trailing: Array

    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> "RunningSum":
        return cls(jnp.zeros(shape, default_float()), jnp.zeros(shape, default_float()))

    def add(self, term: Array) -> "RunningSum":
        # Knuth's two-sum, with the carried error folded into the term so that it cannot grow.
        term = term + self.trailing
        total = self.leading + term
        share = total - self.leading
        return RunningSum(total, (self.leading - (total - share)) + (term - share))

    def merge(self, other: "RunningSum") -> "RunningSum":
        return self.add(other.leading).add(other.trailing)

    @property
    def value(self) -> Array:
        return self.leading + self.trailing


class OutputFrame(PlainModule):
    """An origin and a unit for each output, near its mean and its spread.

    Power sums taken in this frame neither cancel nor overflow, whatever the output's units, and
    they merge by plain addition.
    """

    origin: Array
    unit: Array

    @classmethod
    def identity(cls, size: int) -> "OutputFrame":
        return cls(jnp.zeros(size, default_float()), jnp.ones(size, default_float()))

    @classmethod
    def around(cls, values: Array, usable: Array) -> "OutputFrame":
        """From `values` shaped (output, point)."""
        values = lax.stop_gradient(values)
        top = jnp.where(usable.any(), jnp.where(usable, values, -jnp.inf).max(-1), 0)
        drop = jnp.where(usable, top[:, None] - values, 0)
        # With the mask last, XLA does not fuse the division into the sum, where it is slow.
        origin = top - jnp.where(usable, drop / jnp.maximum(usable.sum(), 1), 0).sum(-1)
        unit = jnp.where(drop.max(-1) > 0, drop.max(-1), jnp.abs(origin))
        return cls(origin, jnp.where(unit > 0, unit, 1))

    def reduce(self, values: Array) -> Array:
        """`values`, whose first axis is the output, in this frame."""
        column = (-1,) + (1,) * (values.ndim - 1)
        return (values - self.origin.reshape(column)) * (1 / self.unit).reshape(column)


def jackknife(statistic: Callable[..., Any], counts: Array, *sums: Array) -> tuple[Any, Any]:
    """`statistic(count, *sums)` over all replicates, and its standard error.

    Replicates lie along the last axis and are left out in turn; empty ones are ignored.
    """
    counts = counts.astype(default_float())
    used = counts > 0
    num_used = used.sum()
    # Column 0 leaves out nothing, so that the statistic is compiled once.
    kept = (
        x.sum(-1, keepdims=True) - jnp.concatenate([jnp.zeros_like(x[..., :1]), x], axis=-1)
        for x in (counts, *sums)
    )
    count, *totals = kept
    values = statistic(jnp.maximum(count, 1), *totals)

    def error(value: Array) -> Array:
        shifts = jnp.where(used, value[..., 1:] - value[..., :1], 0)
        centred = jnp.where(used, shifts - shifts.sum(-1, keepdims=True) / num_used, 0)
        variance = (centred**2).sum(-1) * (num_used - 1) / num_used
        return jnp.where(num_used > 1, safe_sqrt(variance), jnp.inf)

    return jax.tree.map(lambda value: value[..., 0], values), jax.tree.map(error, values)


def proportion_error(xp: Any, hits: Any, totals: Any) -> Any:
    """The standard error of sum(hits) / sum(totals), from replicates along the last axis."""
    total = xp.maximum(totals.sum(-1, keepdims=True), 1)
    residuals = (hits - totals * (hits.sum(-1, keepdims=True) / total)) / total
    num_used = (totals > 0).sum(-1)
    variance = (residuals**2).sum(-1) * num_used / xp.maximum(num_used - 1, 1)
    return xp.where(num_used > 1, xp.sqrt(variance), xp.inf)


def _cosine_integral(power: int, angle: float) -> float:
    """Of cos(x)**power from 0 to `angle`."""
    if power < 2:
        return math.sin(angle) if power else angle
    boundary = math.cos(angle) ** (power - 1) * math.sin(angle)
    return (boundary + (power - 1) * _cosine_integral(power - 2, angle)) / power


@functools.cache
def _student_quantile(freedom: int) -> float:
    """At 0.975, by bisection in atan(t / sqrt(freedom)). To import SciPy's would take 0.3 s."""
    wanted, low, high = 0.95 * _cosine_integral(freedom - 1, math.pi / 2), 0.0, math.pi / 2
    while low < (middle := (low + high) / 2) < high:
        is_below = _cosine_integral(freedom - 1, middle) < wanted
        low, high = (middle, high) if is_below else (low, middle)
    return math.sqrt(freedom) * math.tan(middle)


def student_factor(xp: Any, counts: Any) -> Any:
    """Standard errors in half a 95% interval, given the replicates' counts on the last axis."""
    factors = np.array([_student_quantile(k + 1) for k in range(counts.shape[-1])])
    return xp.asarray(factors)[xp.maximum((counts > 0).sum(-1) - 2, 0)]


def wilson_bound(xp: Any, share: Any, count: Any, score: Any) -> Any:
    """Wilson's score bound on a probability. A random normal `score` gives its distribution."""
    spread = xp.sqrt(share * (1 - share) / count + (score / (2 * count)) ** 2)
    # For the lower bound, this form of the root does not cancel when the share is small.
    centre, shrink = share + score**2 / (2 * count), 1 + score**2 / count
    above = centre + xp.abs(score) * spread
    bound = xp.where(score < 0, share**2 / xp.where(above > 0, above, 1), above / shrink)
    return xp.clip(bound, 0, 1)


def binomial_upper_bound(hits: float, trials: float) -> float:
    """The one-sided 95% Clopper-Pearson bound on a probability."""
    if hits == 0 < trials:
        return -math.expm1(math.log(0.05) / trials)
    from scipy.special import betaincinv

    return float(betaincinv(hits + 1, trials - hits, 0.95)) if hits < trials else 1.0
