"""Extreme-value distributions."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import Tails, exprel, fast_log, log1mexp, log1prel, log_gamma_curvature
from ._base import Condition, Pair
from ._family import LocationScale, Parameter

_NEGLIGIBLE = -40.0
"""Below this logarithm, a hazard and the probability that it gives are the same float."""


def hazard_log_tails(log_hazard: Array) -> Pair:
    """The log tails of P(X > x) = exp(-hazard)."""
    ceiling = np.log(np.finfo(log_hazard.dtype).max) - 1
    log_lower = log1mexp(-jnp.exp(jnp.clip(log_hazard, _NEGLIGIBLE, ceiling)))
    log_upper = -jnp.exp(jnp.minimum(log_hazard, ceiling))
    return jnp.where(log_hazard <= _NEGLIGIBLE, log_hazard, log_lower), log_upper


def log_hazard(position: Tails) -> Array:
    """log(-log P(X > x)), the inverse of `hazard_log_tails`."""
    if position.known_logs is None:
        return fast_log(-position.log_upper)
    tiny = position.log_lower < _NEGLIGIBLE
    return jnp.where(tiny, position.log_lower, fast_log(jnp.where(tiny, 1, -position.log_upper)))


class _GumbelType(LocationScale):
    def __init__(
        self,
        *unnamed: Any,
        loc: Parameter = None,
        scale: Parameter = None,
        mean: Parameter = None,
        sd: Parameter = None,
        cov: Parameter = None,
    ) -> None:
        self._store(*unnamed, loc=loc, scale=scale, mean=mean, sd=sd, cov=cov)


class Gumbel(_GumbelType):
    """For largest values: P(X <= x) = exp(-exp(-(x - loc) / scale))."""

    __init__ = _GumbelType.__init__

    @classmethod
    def _unit_logpdf(cls, z: Array, *shapes: Array) -> Array:
        return -z - jnp.exp(-z)

    @classmethod
    def _unit_log_tails(cls, z: Array, *shapes: Array) -> Pair:
        log_upper, log_lower = hazard_log_tails(-z)
        return log_lower, log_upper

    @classmethod
    def _unit_quantile(cls, position: Tails, *shapes: Array) -> Array:
        return -log_hazard(position.mirrored())

    @classmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]:
        return np.euler_gamma, math.pi / math.sqrt(6)


class GumbelMin(_GumbelType):
    """For smallest values: P(X > x) = exp(-exp((x - loc) / scale))."""

    __init__ = _GumbelType.__init__

    @classmethod
    def _unit_logpdf(cls, z: Array, *shapes: Array) -> Array:
        return z - jnp.exp(z)

    @classmethod
    def _unit_log_tails(cls, z: Array, *shapes: Array) -> Pair:
        return hazard_log_tails(z)

    @classmethod
    def _unit_quantile(cls, position: Tails, *shapes: Array) -> Array:
        return log_hazard(position)

    @classmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]:
        return -np.euler_gamma, math.pi / math.sqrt(6)


class GEV(LocationScale):
    """The generalized extreme-value distribution: P(X <= x) = exp(-(1 + shape z)**(-1 / shape)).

    Here z = (x - loc) / scale. A positive `shape` gives a heavy upper tail, a negative one an
    upper bound, and zero the Gumbel distribution. SciPy's `c` is -shape.
    """

    _names = ("shape", "loc", "scale")
    _forms = ("shape loc scale", "shape mean spread")

    def __init__(
        self,
        *unnamed: Any,
        shape: Parameter = None,
        loc: Parameter = None,
        scale: Parameter = None,
        mean: Parameter = None,
        sd: Parameter = None,
        cov: Parameter = None,
    ) -> None:
        self._store(*unnamed, shape=shape, loc=loc, scale=scale, mean=mean, sd=sd, cov=cov)

    def _requirements(self, given: Mapping[str, Any]) -> Iterator[Condition]:
        if "mean" in given:
            yield given["shape"] < 0.5, "a finite sd needs a shape under 0.5"

    def _interior(self) -> Array:
        return self._values()[1]

    @classmethod
    def _unit_support(cls, *shapes: Array) -> tuple[Any, Any]:
        (shape,) = shapes
        end = -1 / jnp.where(shape == 0, 1, shape)
        return jnp.where(shape > 0, end, -jnp.inf), jnp.where(shape < 0, end, jnp.inf)

    @classmethod
    def _unit_logpdf(cls, z: Array, *shapes: Array) -> Array:
        (shape,) = shapes
        at_end = shape * z <= -1
        z = jnp.where(at_end, 0, z)
        reduced = z * log1prel(shape * z)
        return jnp.where(at_end, -jnp.inf, Gumbel._unit_logpdf(reduced) - shape * reduced)

    @classmethod
    def _unit_log_tails(cls, z: Array, *shapes: Array) -> Pair:
        return Gumbel._unit_log_tails(z * log1prel(jnp.maximum(shapes[0] * z, -1)))

    @classmethod
    def _unit_quantile(cls, position: Tails, *shapes: Array) -> Array:
        reduced = Gumbel._unit_quantile(position)
        return reduced * exprel(shapes[0] * reduced)

    @classmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]:
        has_mean, has_sd = shapes[0] < 1, shapes[0] < 0.5
        shape = jnp.where(has_mean, shapes[0], 0)
        slope = np.euler_gamma + shape * log_gamma_curvature(-shape)
        shape_2 = jnp.where(has_sd, shape, 0)
        spread = 4 * log_gamma_curvature(-2 * shape_2) - 2 * log_gamma_curvature(-shape_2)
        sd = jnp.exp(shape * slope) * jnp.sqrt(spread * exprel(shape_2**2 * spread))
        mean = slope * exprel(shape * slope)
        return jnp.where(has_mean, mean, jnp.inf), jnp.where(has_sd, sd, jnp.inf)


class GeneralizedPareto(LocationScale):
    """For values above the threshold `loc`: P(X > x) = (1 + shape z)**(-1 / shape).

    Here z = (x - loc) / scale. A positive `shape` gives a heavy tail, a negative one an upper
    bound, and zero the exponential distribution. SciPy's `c` is the same as `shape`.

    References:
        Pickands (1975).
    """

    _names = ("shape", "loc", "scale")
    _forms = ("shape scale loc?", "shape mean spread")
    _defaults: ClassVar[Mapping[str, float]] = {"loc": 0.0}

    def __init__(
        self,
        *unnamed: Any,
        shape: Parameter = None,
        loc: Parameter = None,
        scale: Parameter = None,
        mean: Parameter = None,
        sd: Parameter = None,
        cov: Parameter = None,
    ) -> None:
        self._store(*unnamed, shape=shape, loc=loc, scale=scale, mean=mean, sd=sd, cov=cov)

    def _requirements(self, given: Mapping[str, Any]) -> Iterator[Condition]:
        if "mean" in given:
            yield given["shape"] < 0.5, "a finite sd needs a shape under 0.5"

    @classmethod
    def _unit_support(cls, *shapes: Array) -> tuple[Any, Any]:
        (shape,) = shapes
        return 0.0, jnp.where(shape < 0, -1 / jnp.where(shape < 0, shape, -1), jnp.inf)

    @classmethod
    def _unit_logpdf(cls, z: Array, *shapes: Array) -> Array:
        (shape,) = shapes
        at_end = shape * z <= -1
        z = jnp.where(at_end, 0, z)
        end = jnp.where(shape == -1, 0, jnp.where(shape < -1, jnp.inf, -jnp.inf))
        return jnp.where(at_end, end, -(1 + shape) * z * log1prel(shape * z))

    @classmethod
    def _unit_log_tails(cls, z: Array, *shapes: Array) -> Pair:
        log_upper = -z * log1prel(jnp.maximum(shapes[0] * z, -1))
        return log1mexp(log_upper), log_upper

    @classmethod
    def _unit_quantile(cls, position: Tails, *shapes: Array) -> Array:
        hazard = -position.log_upper
        return hazard * exprel(shapes[0] * hazard)

    @classmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]:
        has_mean, has_sd = shapes[0] < 1, shapes[0] < 0.5
        mean = 1 / (1 - jnp.where(has_mean, shapes[0], 0))
        sd = mean / jnp.sqrt(1 - 2 * jnp.where(has_sd, shapes[0], 0))
        return jnp.where(has_mean, mean, jnp.inf), jnp.where(has_sd, sd, jnp.inf)
