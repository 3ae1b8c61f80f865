"""Pearson types IV, V and VI, which are not among the usual families."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import Distribution
from ...numerics import (
    Tails,
    as_float,
    beta_log_density,
    beta_log_tails,
    beta_logit_quantile,
    gamma_log_density,
    gamma_log_quantile,
    gamma_log_tails,
)
from ..nonparametric import TabulatedDensity, tabulate

Pair = tuple[Array, Array]


class _Positive(Distribution):
    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    def _conditions(self, read: Callable[[Any], Any]) -> Iterator[tuple[Any, str]]:
        return iter(())

    def _support(self) -> Pair:
        return as_float(0), as_float(np.inf)

    def _interior(self) -> Array:
        return self._moments()[0]


class InverseGamma(_Positive):
    """Type V: 1 / X is a gamma of this shape and unit scale."""

    shape: Any

    def _logpdf(self, x: Array) -> Array:
        shape, safe = as_float(self.shape), jnp.where(x == 0, 1, x)
        value = gamma_log_density(shape, -jnp.log(shape * safe)) - jnp.log(safe)
        return jnp.where(x == 0, -jnp.inf, value)

    def _log_tails(self, x: Array) -> Pair:
        upper, lower = gamma_log_tails(as_float(self.shape), -jnp.log(as_float(self.shape) * x))
        return lower, upper

    def _quantile(self, position: Tails) -> Array:
        shape = as_float(self.shape)
        return jnp.exp(-gamma_log_quantile(shape, position.mirrored())) / shape

    def _moments(self) -> Pair:
        shape = as_float(self.shape)
        return 1 / (shape - 1), 1 / (shape - 1) / jnp.sqrt(shape - 2)


class BetaPrime(_Positive):
    """Type VI: X / (1 + X) is Beta(a, b)."""

    a: Any
    b: Any

    def _logpdf(self, x: Array) -> Array:
        a, b, log_x = as_float(self.a), as_float(self.b), jnp.log(jnp.where(x == 0, 1, x))
        limit = jax.lax.stop_gradient(jnp.where(a == 1, jnp.log(b), (1 - a) * jnp.inf))
        return jnp.where(x == 0, limit, beta_log_density(a, b, log_x) - log_x)

    def _log_tails(self, x: Array) -> Pair:
        return beta_log_tails(as_float(self.a), as_float(self.b), jnp.log(x))

    def _quantile(self, position: Tails) -> Array:
        return jnp.exp(beta_logit_quantile(as_float(self.a), as_float(self.b), position))

    def _moments(self) -> Pair:
        a, b = as_float(self.a), as_float(self.b)
        return a / (b - 1), jnp.sqrt(a * (a + b - 1) / (b - 2)) / (b - 1)


def _log_kernel(xp: Any, z: Any, m: Any, nu: Any, centre: Any, spread: Any) -> Any:
    """-m log(1 + y**2) - nu atan(y) at y = centre + spread z, minus its value at z = 0.

    Both differences are rearranged so that they do not cancel at small z.
    """
    step, base = spread * z, 1 + centre * centre
    ratio = step * (2 * centre + step) / base
    direct = 2 * xp.log(xp.hypot(1, centre + step)) - xp.log(base)
    is_near = abs(ratio) < 0.5
    log_ratio = xp.where(is_near, xp.log1p(xp.where(is_near, ratio, 0)), direct)
    return -m * log_ratio - nu * xp.arctan2(step, base + centre * step)


class PearsonIV(TabulatedDensity):
    """Type IV, with mean 0 and sd 1. Its density is exact, and its CDF comes from a table.

    Y = centre + spread X has a density in proportion to (1 + y**2)**-m exp(-nu atan(y)).
    """

    constants: Any

    @classmethod
    def create(cls, m: float, nu: float) -> "PearsonIV":
        r = 2 * m - 2
        constants = m, nu, -nu / r, math.hypot(r, nu) / r / math.sqrt(r - 1)
        seeds = np.sinh(np.linspace(-3, 3, 61))
        table = tabulate(lambda z: _log_kernel(np, z, *constants), seeds, -np.inf, np.inf)
        return cls(table, np.array(constants))

    def _logpdf(self, x: Array) -> Array:
        return _log_kernel(jnp, x, *as_float(self.constants)) - as_float(self._table.log_total)
