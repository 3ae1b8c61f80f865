"""The normal distribution and its transforms."""

import abc
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf

from ..numerics import (
    LOG_2,
    Tails,
    log1mexp,
    normal_distance,
    normal_logcdf,
    normal_logpdf,
    normal_quantile_of_logs,
    tanh_sinh,
)
from ._base import Pair
from ._family import Family, LocationScale, Parameter, sd_from


def _normal_log_tails(z: Array) -> Pair:
    return normal_logcdf(z), normal_logcdf(-z)


class Normal(LocationScale):
    """The normal distribution. Give the spread as one of `sd`, `cov`, `var` and `precision`."""

    _names = ("mean", "sd")
    _forms = ("mean spread",)
    _wants_score = True

    def __init__(
        self,
        mean: Parameter = None,
        sd: Parameter = None,
        *,
        cov: Parameter = None,
        var: Parameter = None,
        precision: Parameter = None,
    ) -> None:
        self._store(mean=mean, sd=sd, cov=cov, var=var, precision=precision)

    @classmethod
    def _unit_logpdf(cls, z: Array, *shapes: Array) -> Array:
        return normal_logpdf(z)

    @classmethod
    def _unit_log_tails(cls, z: Array, *shapes: Array) -> Pair:
        return _normal_log_tails(z)

    @classmethod
    def _unit_quantile(cls, position: Tails, *shapes: Array) -> Array:
        return position.score

    @classmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]:
        return 0.0, 1.0

    def _interior(self) -> Array:
        return self._values()[0]


class LogNormal(Family):
    """log X is normal with `log_mean` and `log_sd`; or give the `mean` and `sd` of X itself."""

    _names = ("log_mean", "log_sd")
    _forms = ("log_mean log_spread", "mean spread")
    _positive = ("mean",)
    _wants_score = True

    def __init__(
        self,
        *unnamed: Any,
        log_mean: Parameter = None,
        log_sd: Parameter = None,
        log_var: Parameter = None,
        log_precision: Parameter = None,
        mean: Parameter = None,
        sd: Parameter = None,
        cov: Parameter = None,
    ) -> None:
        logs = {"log_sd": log_sd, "log_var": log_var, "log_precision": log_precision}
        self._store(*unnamed, log_mean=log_mean, **logs, mean=mean, sd=sd, cov=cov)

    @classmethod
    def _convert(cls, given: dict[str, Array]) -> dict[str, Array]:
        if "log_mean" in given:
            logs = {name.removeprefix("log_"): value for name, value in given.items()}
            return {**given, "log_sd": sd_from(logs)}
        log_var = jnp.log1p((sd_from(given) / given["mean"]) ** 2)
        return {"log_mean": jnp.log(given["mean"]) - log_var / 2, "log_sd": jnp.sqrt(log_var)}

    def _support(self) -> Pair:
        zero = jnp.zeros_like(self._values()[0])
        return zero, zero + jnp.inf

    def _interior(self) -> Array:
        return jnp.exp(self._values()[0])

    def _logpdf(self, x: Array) -> Array:
        log_mean, log_sd = self._values()
        log_x = jnp.log(jnp.where(x == 0, 1, x))
        value = normal_logpdf((log_x - log_mean) / log_sd) - jnp.log(log_sd) - log_x
        return jnp.where(x == 0, -jnp.inf, value)

    def _log_tails(self, x: Array) -> Pair:
        log_mean, log_sd = self._values()
        return _normal_log_tails((jnp.log(x) - log_mean) / log_sd)

    def _quantile(self, position: Tails) -> Array:
        log_mean, log_sd = self._values()
        return jnp.exp(log_mean + log_sd * position.score)

    def _moments(self) -> Pair:
        log_mean, log_sd = self._values()
        mean = jnp.exp(log_mean + log_sd**2 / 2)
        return mean, mean * jnp.sqrt(jnp.expm1(log_sd**2))


class HalfNormal(LocationScale):
    """loc + |Z| for a normal Z with sd `scale`. With `mean` and `sd`, loc follows from them."""

    _forms = ("scale loc?", "mean spread")
    _defaults: ClassVar[Mapping[str, float]] = {"loc": 0.0}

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
    def _unit_support(cls, *shapes: Array) -> tuple[Any, Any]:
        return 0.0, jnp.inf

    @classmethod
    def _unit_logpdf(cls, z: Array, *shapes: Array) -> Array:
        return normal_logpdf(z) + LOG_2

    @classmethod
    def _unit_log_tails(cls, z: Array, *shapes: Array) -> Pair:
        near = z < 0.5
        lower = erf(jnp.where(near, z, 0.25) * math.sqrt(0.5))
        log_upper = normal_logcdf(-jnp.where(near, 1, z)) + LOG_2
        return (
            jnp.where(near, jnp.log(lower), log1mexp(log_upper)),
            jnp.where(near, jnp.log1p(-lower), log_upper),
        )

    @classmethod
    def _unit_quantile(cls, position: Tails, *shapes: Array) -> Array:
        # Halving the upper tail rounds away a small lower one, so use the series of erfinv there.
        near = position.lower < 0.01
        s = jnp.where(near, position.lower, 0) * math.sqrt(math.pi / 2)
        series = s * (1 + s**2 * (1 / 6 + s**2 * (7 / 120 + s**2 * 127 / 5040)))
        log_upper = position.log_upper - LOG_2
        if position.known_logs is None:  # Then it is not so far out as to need more.
            return jnp.where(near, series, normal_distance(-log_upper - LOG_2))
        return jnp.where(near, series, normal_quantile_of_logs(jnp.zeros_like(s), log_upper))

    @classmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]:
        return math.sqrt(2 / math.pi), math.sqrt(1 - 2 / math.pi)


class _Johnson(LocationScale):
    """gamma + delta g((X - loc) / scale) is standard normal."""

    _names = ("gamma", "delta", "loc", "scale")
    _forms = ("gamma delta loc? scale?", "gamma delta mean spread")
    _defaults: ClassVar[Mapping[str, float]] = {"loc": 0.0, "scale": 1.0}
    _positive = ("delta",)
    _wants_score = True

    def __init__(
        self,
        *unnamed: Any,
        gamma: Parameter = None,
        delta: Parameter = None,
        loc: Parameter = None,
        scale: Parameter = None,
        mean: Parameter = None,
        sd: Parameter = None,
        cov: Parameter = None,
    ) -> None:
        moments = {"mean": mean, "sd": sd, "cov": cov}
        self._store(*unnamed, gamma=gamma, delta=delta, loc=loc, scale=scale, **moments)

    @staticmethod
    @abc.abstractmethod
    def _link(z: Array) -> Pair:
        """g(z) and the logarithm of its slope."""

    @staticmethod
    @abc.abstractmethod
    def _inverse_link(w: Array) -> Array: ...

    @classmethod
    def _unit_logpdf(cls, z: Array, *shapes: Array) -> Array:
        gamma, delta = shapes
        low, high = cls._unit_support()
        at_edge = (z <= low) | (z >= high)
        w, log_slope = cls._link(jnp.where(at_edge, 0.5, z))
        value = normal_logpdf(gamma + delta * w) + jnp.log(delta) + log_slope
        return jnp.where(at_edge, -jnp.inf, value)

    @classmethod
    def _unit_log_tails(cls, z: Array, *shapes: Array) -> Pair:
        gamma, delta = shapes
        return _normal_log_tails(gamma + delta * cls._link(z)[0])

    @classmethod
    def _unit_quantile(cls, position: Tails, *shapes: Array) -> Array:
        gamma, delta = shapes
        return cls._inverse_link((position.score - gamma) / delta)


class JohnsonSU(_Johnson):
    """Unbounded: gamma + delta asinh((X - loc) / scale) is standard normal."""

    __init__ = _Johnson.__init__

    @staticmethod
    def _link(z: Array) -> Pair:
        return jnp.arcsinh(z), -jnp.log(jnp.hypot(1, z))

    @staticmethod
    def _inverse_link(w: Array) -> Array:
        return jnp.sinh(w)

    @classmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]:
        gamma, delta = shapes
        w = delta**-2
        variance = jnp.expm1(w) * (jnp.exp(w) * jnp.cosh(2 * gamma / delta) + 1) / 2
        return -jnp.exp(w / 2) * jnp.sinh(gamma / delta), jnp.sqrt(variance)


class JohnsonSB(_Johnson):
    """Bounded by loc and loc + scale: gamma + delta logit((X - loc) / scale) is standard normal."""

    __init__ = _Johnson.__init__

    @classmethod
    def _unit_support(cls, *shapes: Array) -> tuple[Any, Any]:
        return 0.0, 1.0

    @staticmethod
    def _link(z: Array) -> Pair:
        return jnp.log(z) - jnp.log1p(-z), -jnp.log(z) - jnp.log1p(-z)

    @staticmethod
    def _inverse_link(w: Array) -> Array:
        return jax.nn.sigmoid(w)

    @classmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]:
        nodes, weights = tanh_sinh()
        z = cls._unit_quantile(nodes, *(shape[..., None] for shape in shapes))
        mean = (weights * z).sum(-1)
        return mean, jnp.sqrt((weights * (z - mean[..., None]) ** 2).sum(-1))


class JohnsonSL(_Johnson):
    """A lognormal that starts at loc: gamma + delta log((X - loc) / scale) is standard normal."""

    __init__ = _Johnson.__init__

    @classmethod
    def _unit_support(cls, *shapes: Array) -> tuple[Any, Any]:
        return 0.0, jnp.inf

    @staticmethod
    def _link(z: Array) -> Pair:
        return jnp.log(z), -jnp.log(z)

    @staticmethod
    def _inverse_link(w: Array) -> Array:
        return jnp.exp(w)

    @classmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]:
        gamma, delta = shapes
        mean = jnp.exp(0.5 / delta**2 - gamma / delta)
        return mean, mean * jnp.sqrt(jnp.expm1(delta**-2))
