"""Distributions on a half line: gamma, Weibull and their special cases."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlogy

from ..numerics import (
    Tails,
    as_float,
    epsilon,
    fast_log,
    gamma_log_density,
    gamma_log_quantile,
    gamma_log_tails,
    increasing_root,
    log_gamma_curvature,
)
from ._base import Condition, Pair
from ._extreme import hazard_log_tails, log_hazard
from ._family import LocationScale, Parameter, RootQuantileFamily, sd_from


class _HalfLine(LocationScale):
    _defaults: ClassVar[Mapping[str, float]] = {"loc": 0.0}

    @classmethod
    def _unit_support(cls, *shapes: Array) -> tuple[Any, Any]:
        return 0.0, jnp.inf

    def _requirements(self, given: Mapping[str, Any]) -> Iterator[Condition]:
        loc_follows_from_sd = len(self._names) == 2 and ("sd" in given or "cov" in given)
        if "mean" in given and not loc_follows_from_sd:
            yield given["mean"] > given["loc"], "mean must be greater than loc, by default 0"


def _with_limit_at_zero(z: Array, shape: Array, log_density: Array) -> Array:
    """Both densities here start as z**(shape - 1), times 1 when the shape is 1."""
    return jnp.where(z == 0, xlogy(jax.lax.stop_gradient(shape) - 1, 0.0), log_density)


class Gamma(_HalfLine, RootQuantileFamily):  # pyright: ignore[reportIncompatibleVariableOverride]
    """The gamma distribution, with mean loc + shape scale. `rate` is 1 / scale."""

    _names = ("shape", "loc", "scale")
    _forms = ("shape scale loc?", "shape rate loc?", "mean spread loc?")
    _positive = ("shape",)

    def __init__(
        self,
        *unnamed: Any,
        shape: Parameter = None,
        scale: Parameter = None,
        rate: Parameter = None,
        loc: Parameter = None,
        mean: Parameter = None,
        sd: Parameter = None,
        cov: Parameter = None,
    ) -> None:
        moments = {"mean": mean, "sd": sd, "cov": cov}
        self._store(*unnamed, shape=shape, scale=scale, rate=rate, loc=loc, **moments)

    @classmethod
    def _convert(cls, given: dict[str, Array]) -> dict[str, Array]:
        if "rate" in given:
            return {**given, "scale": 1 / given["rate"]}
        excess = given["mean"] - given["loc"]
        shape = (excess / sd_from(given)) ** 2
        return {**given, "shape": shape, "scale": excess / shape}

    def _interior(self) -> Array:
        return self._moments()[0]

    @classmethod
    def _unit_logpdf(cls, z: Array, *shapes: Array) -> Array:
        (shape,) = shapes
        safe = jnp.where(z == 0, 1, z)
        value = gamma_log_density(shape, jnp.log(safe / shape)) - jnp.log(safe)
        return _with_limit_at_zero(z, shape, value)

    @classmethod
    def _unit_log_tails(cls, z: Array, *shapes: Array) -> Pair:
        return gamma_log_tails(shapes[0], jnp.log(z / shapes[0]))

    @classmethod
    def _unit_quantile(cls, position: Tails, *shapes: Array) -> Array:
        return shapes[0] * jnp.exp(cls._root(position, *shapes))

    @classmethod
    def _root(cls, position: Tails, *shapes: Array) -> Array:
        return gamma_log_quantile(shapes[0], position)

    def _from_root(self, root: Array) -> Array:
        shape, loc, scale = self._values()
        return loc + scale * shape * jnp.exp(root)

    @classmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]:
        return shapes[0], jnp.sqrt(shapes[0])


def _weibull_log_moment_ratio(inverse_shape: Array) -> Array:
    """log(E[X^2] / E[X]^2), which is log(1 + cov^2)."""
    x = inverse_shape
    return x * x * (4 * log_gamma_curvature(2 * x) - 2 * log_gamma_curvature(x))


class Weibull(_HalfLine):
    """P(X > x) = exp(-((x - loc) / scale)**shape)."""

    _names = ("shape", "loc", "scale")
    _forms = ("shape scale loc?", "mean spread loc?")
    _positive = ("shape",)

    def __init__(
        self,
        *unnamed: Any,
        shape: Parameter = None,
        scale: Parameter = None,
        loc: Parameter = None,
        mean: Parameter = None,
        sd: Parameter = None,
        cov: Parameter = None,
    ) -> None:
        self._store(*unnamed, shape=shape, scale=scale, loc=loc, mean=mean, sd=sd, cov=cov)

    @classmethod
    def _convert(cls, given: dict[str, Array]) -> dict[str, Array]:
        excess = given["mean"] - given["loc"]
        target = jnp.log1p((sd_from(given) / excess) ** 2)

        def mismatch(x: Array) -> Pair:
            value, derivative = jax.jvp(_weibull_log_moment_ratio, (x,), (jnp.ones_like(x),))
            return value / target - 1, derivative / target

        root = jnp.sqrt(target)
        x = increasing_root(
            mismatch, root / 2, 2 * (root + target), root, tolerance=epsilon() ** 0.6
        )
        return {**given, "shape": 1 / x, "scale": excess * jnp.exp(-gammaln(1 + x))}

    @classmethod
    def _unit_logpdf(cls, z: Array, *shapes: Array) -> Array:
        (shape,) = shapes
        log_z = jnp.log(jnp.where(z == 0, 1, z))
        value = jnp.log(shape) + (shape - 1) * log_z - jnp.exp(shape * log_z)
        return _with_limit_at_zero(z, shape, value)

    @classmethod
    def _unit_log_tails(cls, z: Array, *shapes: Array) -> Pair:
        return hazard_log_tails(shapes[0] * jnp.log(z))

    @classmethod
    def _unit_quantile(cls, position: Tails, *shapes: Array) -> Array:
        return jnp.exp(log_hazard(position) / shapes[0])

    @classmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]:
        mean = jnp.exp(gammaln(1 + 1 / shapes[0]))
        return mean, mean * jnp.sqrt(jnp.expm1(_weibull_log_moment_ratio(1 / shapes[0])))


class Exponential(_HalfLine):
    """The exponential distribution from `loc` on. With `mean` and `sd`, loc follows from them."""

    _forms = ("mean loc?", "rate loc?", "scale loc?", "mean spread")

    def __init__(
        self,
        *unnamed: Any,
        mean: Parameter = None,
        rate: Parameter = None,
        scale: Parameter = None,
        loc: Parameter = None,
        sd: Parameter = None,
        cov: Parameter = None,
    ) -> None:
        self._store(*unnamed, mean=mean, rate=rate, scale=scale, loc=loc, sd=sd, cov=cov)

    @classmethod
    def _convert(cls, given: dict[str, Array]) -> dict[str, Array]:
        if "sd" in given or "cov" in given:
            return super()._convert(given)
        scale = 1 / given["rate"] if "rate" in given else given["mean"] - given["loc"]
        return {**given, "scale": scale}

    @classmethod
    def _unit_logpdf(cls, z: Array, *shapes: Array) -> Array:
        return -z

    @classmethod
    def _unit_log_tails(cls, z: Array, *shapes: Array) -> Pair:
        return hazard_log_tails(fast_log(z))[0], -z

    @classmethod
    def _unit_quantile(cls, position: Tails, *shapes: Array) -> Array:
        return -position.log_upper

    @classmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]:
        return 1.0, 1.0


class Rayleigh(_HalfLine):
    """P(X > x) = exp(-z**2 / 2) for z = (x - loc) / scale. `mean` and `sd` set both of those."""

    _forms = ("scale loc?", "mean spread")

    def __init__(
        self,
        scale: Parameter = None,
        *,
        loc: Parameter = None,
        mean: Parameter = None,
        sd: Parameter = None,
        cov: Parameter = None,
    ) -> None:
        self._store(scale=scale, loc=loc, mean=mean, sd=sd, cov=cov)

    @classmethod
    def _unit_logpdf(cls, z: Array, *shapes: Array) -> Array:
        return _with_limit_at_zero(z, as_float(2), jnp.log(jnp.where(z == 0, 1, z)) - z * z / 2)

    @classmethod
    def _unit_log_tails(cls, z: Array, *shapes: Array) -> Pair:
        return hazard_log_tails(2 * jnp.log(z) - math.log(2))

    @classmethod
    def _unit_quantile(cls, position: Tails, *shapes: Array) -> Array:
        return jnp.sqrt(-2 * position.log_upper)

    @classmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]:
        return math.sqrt(math.pi / 2), math.sqrt(2 - math.pi / 2)
