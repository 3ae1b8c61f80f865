"""Continuous distributions between two ends."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from ..numerics import (
    Tails,
    beta_log_density,
    beta_log_tails,
    beta_logit_quantile,
    epsilon,
    horner,
    increasing_root,
    log_beta,
    safe_log,
)
from ._base import Condition, Pair
from ._family import Family, Parameter, RootQuantileFamily, sd_from


class _Bounded(Family):
    """A family with `low` and `high`, whose tails have closed forms that cannot underflow."""

    _names: ClassVar[tuple[str, ...]] = ("low", "high")
    _forms: ClassVar[tuple[str, ...]] = ("low high", "mean spread")

    def __init__(
        self,
        low: Parameter = None,
        high: Parameter = None,
        *,
        mean: Parameter = None,
        sd: Parameter = None,
        cov: Parameter = None,
    ) -> None:
        self._store(low=low, high=high, mean=mean, sd=sd, cov=cov)

    def _support(self) -> Pair:
        values = self._values()
        return values[0], values[-1]

    def _log_tails(self, x: Array) -> Pair:
        position = Tails(*self._tails(x))
        return position.log_lower, position.log_upper


class Uniform(_Bounded):
    """Every value between `low` and `high` is equally likely. For bounds alone, use `Interval`."""

    __init__ = _Bounded.__init__

    @classmethod
    def _convert(cls, given: dict[str, Array]) -> dict[str, Array]:
        half_width = math.sqrt(3) * sd_from(given)
        return {"low": given["mean"] - half_width, "high": given["mean"] + half_width}

    def _logpdf(self, x: Array) -> Array:
        low, high = self._values()
        return jnp.zeros_like(x) - jnp.log(high - low)

    def _tails(self, x: Array) -> Pair:
        low, high = self._values()
        return (x - low) / (high - low), (high - x) / (high - low)

    def _quantile(self, position: Tails) -> Array:
        return position.between(*self._values())

    def _moments(self) -> Pair:
        low, high = self._values()
        return (low + high) / 2, (high - low) / math.sqrt(12)


def _log_uniform_squared_cov(half_log_ratio: Array) -> Array:
    """h coth(h) - 1."""
    h = half_log_ratio
    series = horner((2 / 93555, -1 / 4725, 2 / 945, -1 / 45, 1 / 3), h * h) * h * h
    return jnp.where(h < 0.15, series, h / jnp.tanh(h) - 1)


def _log_ratio(larger: Array, smaller: Array) -> Array:
    return jnp.log1p((larger - smaller) / smaller)


class LogUniform(_Bounded):
    """log X is uniform. `low` and `high` are bounds on X itself."""

    __init__ = _Bounded.__init__

    _positive = ("low", "mean")

    @classmethod
    def _convert(cls, given: dict[str, Array]) -> dict[str, Array]:
        cov = sd_from(given) / given["mean"]

        def mismatch(h: Array) -> Pair:
            value, derivative = jax.jvp(_log_uniform_squared_cov, (h,), (jnp.ones_like(h),))
            return value / cov**2 - 1, derivative / cov**2

        h = increasing_root(mismatch, cov, 2 * (cov + cov**2), 2 * cov, tolerance=epsilon() ** 0.5)
        high = given["mean"] * 2 * h / -jnp.expm1(-2 * h)
        return {"low": high * jnp.exp(-2 * h), "high": high}

    def _logpdf(self, x: Array) -> Array:
        low, high = self._values()
        return -jnp.log(x * _log_ratio(high, low))

    def _tails(self, x: Array) -> Pair:
        low, high = self._values()
        width = _log_ratio(high, low)
        return _log_ratio(x, low) / width, _log_ratio(high, x) / width

    def _quantile(self, position: Tails) -> Array:
        low, high = self._values()
        distance = jnp.where(position.in_lower_half, position.lower, -position.upper)
        nearer = jnp.where(position.in_lower_half, low, high)
        return nearer * jnp.exp(distance * _log_ratio(high, low))

    def _moments(self) -> Pair:
        low, high = self._values()
        width = _log_ratio(high, low)
        mean = (high - low) / width
        return mean, mean * jnp.sqrt(_log_uniform_squared_cov(width / 2))


class Triangular(_Bounded):
    """The density rises from `low` to `mode` and falls to `high`; symmetric if given by moments."""

    _names = ("low", "mode", "high")
    _forms = ("low mode high", "mean spread")

    def __init__(
        self,
        low: Parameter = None,
        mode: Parameter = None,
        high: Parameter = None,
        *,
        mean: Parameter = None,
        sd: Parameter = None,
        cov: Parameter = None,
    ) -> None:
        self._store(low=low, mode=mode, high=high, mean=mean, sd=sd, cov=cov)

    def _requirements(self, given: Mapping[str, Any]) -> Iterator[Condition]:
        yield from super()._requirements(given)
        if "mode" in given:
            yield given["low"] <= given["mode"], "mode must not be less than low"
            yield given["mode"] <= given["high"], "mode must not be greater than high"

    @classmethod
    def _convert(cls, given: dict[str, Array]) -> dict[str, Array]:
        mean, half_width = given["mean"], math.sqrt(6) * sd_from(given)
        return {"low": mean - half_width, "mode": mean, "high": mean + half_width}

    def _kinks(self) -> tuple[Array, ...]:
        return (self._values()[1],)

    def _side(self, rising: Array) -> tuple[Array, Array, Array, Array]:
        """This side's end, the direction from it to the mode, its width, and the other's."""
        low, mode, high = self._values()
        return (
            jnp.where(rising, low, high),
            jnp.where(rising, 1.0, -1.0),
            jnp.where(rising, mode - low, high - mode),
            jnp.where(rising, high - mode, mode - low),
        )

    def _is_rising(self, x: Array) -> Array:
        _, mode, high = self._values()
        return (x < mode) | (mode == high)

    def _logpdf(self, x: Array) -> Array:
        end, direction, width, rest = self._side(self._is_rising(x))
        return safe_log(2 * direction * (x - end) / width) - jnp.log(width + rest)

    def _tails(self, x: Array) -> Pair:
        rising = self._is_rising(x)
        end, direction, width, rest = self._side(rising)
        from_end, to_mode = direction * (x - end), direction * (self._values()[1] - x)
        near = from_end / width * from_end / (width + rest)
        far = (rest + to_mode * (1 + from_end / width)) / (width + rest)
        return jnp.where(rising, near, far), jnp.where(rising, far, near)

    def _quantile(self, position: Tails) -> Array:
        low, mode, high = self._values()
        rising = position.lower * (high - mode) < position.upper * (mode - low)
        end, direction, width, rest = self._side(rising)
        near = jnp.where(rising, position.lower, position.upper)
        far = jnp.where(rising, position.upper, position.lower)
        fraction = jnp.sqrt(near * (width + rest) / width)
        to_mode = (far * (width + rest) - rest) / (1 + fraction)
        return jnp.where(near < far, end + direction * width * fraction, mode - direction * to_mode)

    def _moments(self) -> Pair:
        low, mode, high = self._values()
        left = (mode - low) / (high - low)
        return (low + mode + high) / 3, (high - low) * jnp.sqrt((1 - left + left**2) / 18)


class Beta(RootQuantileFamily):
    """The beta distribution with shapes `a` and `b`, on [0, 1] unless `low` and `high` say."""

    _names = ("a", "b", "low", "high")
    _forms = ("a b low? high?", "mean spread low? high?")
    _defaults: ClassVar[Mapping[str, float]] = {"low": 0.0, "high": 1.0}
    _positive = ("a", "b")

    def __init__(
        self,
        a: Parameter = None,
        b: Parameter = None,
        *,
        low: Parameter = None,
        high: Parameter = None,
        mean: Parameter = None,
        sd: Parameter = None,
        cov: Parameter = None,
    ) -> None:
        self._store(a=a, b=b, low=low, high=high, mean=mean, sd=sd, cov=cov)

    def _requirements(self, given: Mapping[str, Any]) -> Iterator[Condition]:
        yield from super()._requirements(given)
        if "mean" in given:
            max_variance = (given["mean"] - given["low"]) * (given["high"] - given["mean"])
            yield max_variance > 0, "mean must lie between low and high"
            yield (
                sd_from(given) ** 2 < max_variance,
                "sd**2 must be under (mean - low) (high - mean)",
            )

    @classmethod
    def _convert(cls, given: dict[str, Array]) -> dict[str, Array]:
        left, right = given["mean"] - given["low"], given["high"] - given["mean"]
        sd = sd_from(given)
        total = ((left / sd) * (right / sd) - 1) / (left + right)
        return {**given, "a": total * left, "b": total * right}

    def _support(self) -> Pair:
        *_, low, high = self._values()
        return low, high

    def _interior(self) -> Array:
        return self._moments()[0]

    def _logpdf(self, x: Array) -> Array:
        a, b, low, high = self._values()
        at_end = (x == low) | (x == high)
        safe = jnp.where(at_end, self._interior(), x)
        left, right = (safe - low) / (high - low), (high - safe) / (high - low)
        inside = beta_log_density(a, b, jnp.log(left / right)) - jnp.log(left * right)
        limit = xlogy(jax.lax.stop_gradient(jnp.where(x == low, a, b)) - 1, 0.0) - log_beta(a, b)
        return jnp.where(at_end, limit, inside) - jnp.log(high - low)

    def _log_tails(self, x: Array) -> Pair:
        a, b, low, high = self._values()
        return beta_log_tails(a, b, jnp.log((x - low) / (high - x)))

    def _quantile(self, position: Tails) -> Array:
        return self._from_root(self._root(position, *self._values()[:2]))

    @classmethod
    def _root(cls, position: Tails, *shapes: Array) -> Array:
        return beta_logit_quantile(shapes[0], shapes[1], position)

    def _from_root(self, root: Array) -> Array:
        return Tails(jax.nn.sigmoid(root), jax.nn.sigmoid(-root)).between(*self._support())

    def _moments(self) -> Pair:
        a, b, low, high = self._values()
        sd = jnp.sqrt(a / (a + b) * b / (a + b) / (a + b + 1))
        return Tails(a / (a + b), b / (a + b)).between(low, high), (high - low) * sd
