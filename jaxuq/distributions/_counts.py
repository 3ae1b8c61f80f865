"""Distributions of counts: the Poisson and the binomial."""

import abc
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import (
    Tails,
    as_float,
    beta_log_density,
    beta_log_tails,
    default_float,
    epsilon,
    gamma_log_density,
    gamma_log_tails,
    safe_sqrt,
)
from ._base import Condition, Distribution, Pair
from ._family import Family, Parameter

_MAX_STEPS = 200
_HALF_WINDOW = 128


def _mean_limit(mean: Any) -> Condition:
    """Past it, float32 cannot tell counts apart, and the continued fractions get too long."""
    is_double = default_float() == np.float64
    limit = 10**9 if is_double else 2**20
    remedy = "Use a Normal" + ("" if is_double else ", or turn on float64")
    return mean <= limit, f"in {default_float()} the mean reaches only to {limit:,}. {remedy}"


class CountFamily(Family):
    """A family on 0, 1, 2 and so on, whose quantile needs a search. An analysis tabulates it."""

    @abc.abstractmethod
    def _mean_and_dispersion(self) -> Pair:
        """The mean, and the variance divided by it."""

    @property
    def is_integer(self) -> bool:
        return True

    def _interior(self) -> Array:
        return as_float(0)

    def _moments(self) -> Pair:
        mean, dispersion = self._mean_and_dispersion()
        return mean, safe_sqrt(mean * dispersion)

    def _quantile(self, position: Tails) -> Array:
        member, position = lax.stop_gradient((self, position))
        mean, dispersion = member._mean_and_dispersion()
        z = position.score
        cornish_fisher = mean + jnp.sqrt(mean * dispersion) * z
        cornish_fisher += (2 * dispersion - 1) * (z * z - 1) / 6
        return _least_count(member, position, jnp.round(cornish_fisher))

    def _restricted_moments(self, low: Array, high: Array) -> Pair:
        """A plain sum where few counts hold the mass, since the closed form then cancels."""
        first, last = self._support()
        low, high = jnp.maximum(jnp.ceil(low), first), jnp.minimum(jnp.floor(high), last)
        mean, dispersion = self._mean_and_dispersion()
        peak = lax.stop_gradient(jnp.clip(jnp.floor(mean), low, high))
        offsets = as_float(np.arange(-_HALF_WINDOW, _HALF_WINDOW + 1)).reshape(-1, *[1] * peak.ndim)
        counts = peak + offsets
        logs = jnp.where((counts >= low) & (counts <= high), self.log_density(counts), -jnp.inf)
        masses = jnp.exp(logs - lax.stop_gradient(logs.max(0)))
        masses = masses / masses.sum(0)
        offset = (masses * offsets).sum(0)
        summed_variance = (masses * (offsets - offset) ** 2).sum(0)
        is_narrow = masses[0] + masses[-1] < epsilon() ** 1.25

        # In both families (x - mean) p(x) = h(x) - h(x + 1), for h(x) = dispersion x p(x).
        total, after = self.log_mass(low, high), jnp.where(high < jnp.inf, high + 1, 0)
        start, end = (dispersion * x * jnp.exp(self.log_density(x) - total) for x in (low, after))
        shift = start - end
        variance = (low - 1 - mean) * start - (after - 1 - mean) * end
        variance += dispersion * (mean + shift) - shift**2
        return (
            jnp.where(is_narrow, peak + offset, mean + shift),
            safe_sqrt(jnp.where(is_narrow, summed_variance, variance)),
        )


def _least_count(distribution: Distribution, position: Tails, guess: Array) -> Array:
    """The quantile, by steps from `guess` that double until they pass it, and then bisection."""
    from_below = position.in_lower_half
    # A probability that was rounded past a step must still hit it. That of 1 - p is absolute.
    is_complement = (position.upper == 1 - position.lower) & (position.upper > 0)
    rounding = jnp.where(is_complement, jnp.log1p(epsilon() / 2 / position.upper), 0)
    goal = jnp.where(from_below, position.log_lower, position.log_upper + rounding)
    slack = epsilon() * ((64 if default_float() == np.float64 else 8) + 4 * jnp.abs(goal))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        number, x, short, enough = state
        log_lower, log_upper = distribution.log_tails(x)
        is_enough = jnp.where(from_below, log_lower >= goal - slack, log_upper <= goal + slack)
        is_open = enough - short > 1
        short = jnp.where(is_open & ~is_enough, x, short)
        enough = jnp.where(is_open & is_enough, x, enough)
        leap = x + jnp.where(is_enough, -1, 1) * jnp.round(jnp.exp2(number))
        is_inside = (leap > short) & (leap < enough)
        return number + 1, jnp.where(is_inside, leap, jnp.ceil((short + enough) / 2)), short, enough

    first, last, guess = jnp.broadcast_arrays(*distribution._support(), guess)
    is_valid = jnp.isfinite(guess + goal)
    last = jnp.where(is_valid, last, first)
    start = as_float(0), jnp.clip(jnp.where(is_valid, guess, 0), first, last), first - 1, last
    least = lax.while_loop(lambda s: (s[0] < _MAX_STEPS) & (s[3] - s[2] > 1).any(), step, start)[3]
    return jnp.where(is_valid, least, jnp.nan)


class Poisson(CountFamily):
    """The number of independent events, of which `mean` are expected. `rate` is the same number.

    Examples:
        >>> import jaxuq as uq
        >>> print(f"{uq.Poisson(2).pdf(0):.4f}")  # exp(-2)
        0.1353
    """

    _names = ("mean",)
    _forms = ("mean", "rate")

    def __init__(self, mean: Parameter = None, *, rate: Parameter = None) -> None:
        self._store(mean=mean, rate=rate)

    @classmethod
    def _convert(cls, given: dict[str, Array]) -> dict[str, Array]:
        return {"mean": given["rate"]}

    def _conditions(self, read: Callable[[Any], Any]) -> Iterator[Condition]:
        for name, mean in self._given(read).items():
            yield (mean >= 0) & (mean < np.inf), f"{name} must be finite and not negative"
            yield _mean_limit(mean)

    def _mean_and_dispersion(self) -> Pair:
        return self._values()[0], as_float(1)

    def _support(self) -> Pair:
        return as_float(0), jnp.where(self._values()[0] == 0, as_float(0), jnp.inf)

    def _positive_mean(self) -> Array:
        (mean,) = self._values()
        return jnp.where(mean == 0, 1, mean)

    def _logpdf(self, x: Array) -> Array:
        mean = self._positive_mean()
        log_mass = gamma_log_density(x + 1, jnp.log(mean / (x + 1))) - jnp.log(mean)
        log_mass = jnp.where(x == 0, -self._values()[0], log_mass)
        return jnp.where(x == jnp.floor(x), log_mass, -jnp.inf)

    def _log_tails(self, x: Array) -> Pair:
        shape = jnp.floor(x) + 1
        log_upper, log_lower = gamma_log_tails(shape, jnp.log(self._positive_mean() / shape))
        return log_lower, log_upper


class Binomial(CountFamily):
    """The number of successes in `n` independent trials, each with the probability `p`.

    Examples:
        >>> import jaxuq as uq
        >>> print(f"{uq.Binomial(3, 0.5).sf(1):.2f}")  # two or three heads
        0.50
    """

    _names = ("n", "p")
    _forms = ("n p",)

    def __init__(self, n: Parameter = None, p: Parameter = None) -> None:
        self._store(n=n, p=p)

    def _requirements(self, given: Mapping[str, Any]) -> Iterator[Condition]:
        n, p = given["n"], given["p"]
        yield (n >= 0) & (n % 1 == 0), "n must be a whole number that is not negative"
        yield (p >= 0) & (p <= 1), "p must lie between 0 and 1"
        yield _mean_limit(n * p)

    def _mean_and_dispersion(self) -> Pair:
        n, p = self._values()
        return n * p, 1 - p

    def _support(self) -> Pair:
        n, p = self._values()
        return jnp.where(p == 1, n, 0), jnp.where(p == 0, 0, n)

    def _log_chances(self) -> Pair:
        """log p and log(1 - p). At 0 and 1 the support is one count, and they are not needed."""
        p = self._values()[1]
        p = jnp.where((p == 0) | (p == 1), 0.5, p)
        return jnp.log(p), jnp.log1p(-p)

    def _logpdf(self, x: Array) -> Array:
        (n, p), (log_p, log_q) = self._values(), self._log_chances()
        log_mass = beta_log_density(x + 1, n - x + 1, log_p - log_q) - log_p - log_q - jnp.log1p(n)
        log_mass = jnp.where(x == 0, n * log_q, jnp.where(x == n, n * log_p, log_mass))
        return jnp.where(x == jnp.floor(x), jnp.where((p == 0) | (p == 1), 0, log_mass), -jnp.inf)

    def _log_tails(self, x: Array) -> Pair:
        (n, _), (log_p, log_q), count = self._values(), self._log_chances(), jnp.floor(x)
        log_upper, log_lower = beta_log_tails(
            *jnp.broadcast_arrays(count + 1, jnp.maximum(n - count, 1), log_p - log_q)
        )
        return log_lower, log_upper
