"""Symmetric distributions with heavier tails than the normal."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import LOG_2, Tails, beta_log_tails, beta_logit_quantile, epsilon, log_beta
from ._base import Condition, Pair
from ._family import LocationScale, Parameter, RootQuantileFamily


class Logistic(LocationScale):
    """P(X <= x) = 1 / (1 + exp(-(x - loc) / scale))."""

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

    @classmethod
    def _unit_logpdf(cls, z: Array, *shapes: Array) -> Array:
        return jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)

    @classmethod
    def _unit_log_tails(cls, z: Array, *shapes: Array) -> Pair:
        return jax.nn.log_sigmoid(z), jax.nn.log_sigmoid(-z)

    @classmethod
    def _unit_quantile(cls, position: Tails, *shapes: Array) -> Array:
        return position.log_lower - position.log_upper

    @classmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]:
        return 0.0, math.pi / math.sqrt(3)


def _log_peak(df: Array) -> Array:
    return -log_beta(df / 2, jnp.full_like(df, 0.5)) - jnp.log(df) / 2


def _student_root(df: Array, position: Tails) -> tuple[Array, Array, Array, Array]:
    """Whether the quantile is central, and its value if so; else its sign and log(df / x**2)."""
    offset = position.lower - position.upper
    central = jnp.abs(offset) < epsilon() ** 0.4
    thin = jnp.where(offset < 0, position.log_lower, position.log_upper)
    both_tails = Tails.from_logs(
        jnp.where(central, -LOG_2, thin + LOG_2),
        jnp.log(jnp.abs(jnp.where(central, 0.5, offset))),
    )
    s = beta_logit_quantile(df / 2, jnp.full_like(df, 0.5), both_tails)
    return central, offset / 2 * jnp.exp(-_log_peak(df)), jnp.sign(offset), s


class StudentT(LocationScale, RootQuantileFamily):  # pyright: ignore[reportIncompatibleVariableOverride]
    """Student's t with `df` degrees of freedom. `scale` is not the sd, which can replace it."""

    _names = ("df", "loc", "scale")
    _forms = ("df loc? scale?", "df mean spread")
    _defaults: ClassVar[Mapping[str, float]] = {"loc": 0.0, "scale": 1.0}
    _positive = ("df",)

    def __init__(
        self,
        df: Parameter = None,
        *,
        loc: Parameter = None,
        scale: Parameter = None,
        mean: Parameter = None,
        sd: Parameter = None,
        cov: Parameter = None,
    ) -> None:
        self._store(df=df, loc=loc, scale=scale, mean=mean, sd=sd, cov=cov)

    def _requirements(self, given: Mapping[str, Any]) -> Iterator[Condition]:
        if "mean" in given:
            yield given["df"] > 2, "a finite sd needs df greater than 2"

    def _interior(self) -> Array:
        return self._values()[1]

    @classmethod
    def _unit_logpdf(cls, z: Array, *shapes: Array) -> Array:
        (df,) = shapes
        return _log_peak(df) - (df + 1) / 2 * jnp.log1p(z * z / df)

    @classmethod
    def _unit_log_tails(cls, z: Array, *shapes: Array) -> Pair:
        (df,) = shapes
        # The beta function's argument is singular at the centre, where the CDF is a line.
        central = jnp.abs(z) < epsilon() ** 0.4
        line = jnp.exp(_log_peak(df)) * jnp.where(central, z, 0)
        s = jnp.log(df) - 2 * jnp.log(jnp.abs(jnp.where(central, 1, z)))
        thin = beta_log_tails(df / 2, jnp.full_like(df, 0.5), s)[0] - LOG_2
        thick = jnp.log1p(-jnp.exp(thin))
        return (
            jnp.where(central, jnp.log(0.5 + line), jnp.where(z < 0, thin, thick)),
            jnp.where(central, jnp.log(0.5 - line), jnp.where(z < 0, thick, thin)),
        )

    @classmethod
    def _unit_quantile(cls, position: Tails, *shapes: Array) -> Array:
        (df,) = shapes
        central, line, sign, s = _student_root(df, position)
        return jnp.where(central, line, sign * jnp.sqrt(df) * jnp.exp(-s / 2))

    @classmethod
    def _root(cls, position: Tails, *shapes: Array) -> Array:
        """asinh(x / sqrt(df)), which is finite where x overflows."""
        (df,) = shapes
        central, line, sign, s = _student_root(df, position)
        angle = jnp.where(s < -40, LOG_2 - s / 2, jnp.arcsinh(jnp.exp(-jnp.maximum(s, -40) / 2)))
        return jnp.where(central, jnp.arcsinh(line / jnp.sqrt(df)), sign * angle)

    def _from_root(self, root: Array) -> Array:
        df, loc, scale = self._values()
        return loc + scale * jnp.sqrt(df) * jnp.sinh(root)

    @classmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]:
        (df,) = shapes
        sd = jnp.sqrt(df / jnp.where(df > 2, df - 2, 1))
        no_sd = jnp.where(df > 1, jnp.inf, jnp.nan)
        return jnp.where(df > 1, 0.0, jnp.nan), jnp.where(df > 2, sd, no_sd)
