"""A normal belief carried through a function and conditioned on some of its outputs.

Beliefs hold a square root of their covariance, which stays valid in float32 and in any units.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics import as_float, epsilon, normal_logpdf, safe_sqrt


def times(matrix: Array, vector: Array) -> Array:
    """A product that fuses, also when it is mapped over many particles."""
    return (matrix * vector).sum(-1)


def sigma_points(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Julier and Uhlmann's, with kappa = max(3 - size, 0), so that no weight is negative."""
    spread = max(size, 3)
    points = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]) * np.sqrt(spread)
    weights = np.array([1 - size / spread, *[0.5 / spread] * (2 * size)])
    return points[weights > 0], weights[weights > 0]


def transform(
    function: Callable[[Array], Array], size: int, is_unscented: bool
) -> tuple[Array, Array]:
    """The mean, and a root of the covariance, of a function of standard normal coordinates."""
    if is_unscented:
        points, weights = map(as_float, sigma_points(size))
        values = jax.vmap(function)(points).T
        mean = values[:, 0] + times(values - values[:, :1], weights)
        return mean, (values - mean[:, None]) * jnp.sqrt(weights)
    factor, mean = jax.jacfwd(lambda u: (function(u),) * 2, has_aux=True)(jnp.zeros(size))
    return mean, factor


def _direction(row: Array) -> tuple[Array, Array]:
    peak = lax.stop_gradient(jnp.abs(row).max(initial=0))
    scaled = row / jnp.where(peak > 0, peak, 1)
    length = safe_sqrt((scaled * scaled).sum())
    return scaled / jnp.where(length > 0, length, 1), length * peak


def condition(
    mean: Array, factor: Array, rows: np.ndarray, seen: Array, is_exact: np.ndarray
) -> tuple[Array, Array, Array, Array]:
    """Given these values of these rows, one at a time. NaN is lost.

    Also their log density, and the most sds by which one missed its prediction.
    """

    def one(belief: tuple[Array, Array], reading: Any) -> tuple[tuple[Array, Array], Any]:
        (mean, factor), (row, y, before) = belief, reading
        unit, sd = _direction(factor[row])
        # A row without noise that earlier readings have settled is left with only rounding.
        is_new = ~jnp.isnan(y) & ~(sd <= 8 * epsilon() * before)
        sd = jnp.where(is_new, sd, 1)
        surprise = (jnp.where(is_new, y, mean[row]) - mean[row]) / sd
        gain = jnp.where(is_new, times(factor, unit), 0)
        log = jnp.where(is_new, normal_logpdf(surprise) - jnp.log(sd), 0)
        return (mean + gain * surprise, factor - gain[:, None] * unit), (log, surprise)

    readings: Any = rows, seen, is_exact * jnp.abs(factor[rows]).max(1, initial=0)
    (mean, factor), (logs, misses) = lax.scan(one, (mean, factor), readings, unroll=len(rows) <= 2)
    return mean, factor, logs.sum(), jnp.abs(misses).max(initial=0)


def square(factor: Array) -> Array:
    """A square root of the same covariance, by Gram and Schmidt. It may be singular."""

    def one(rest: Array, row: Array) -> tuple[Array, Array]:
        unit = _direction(rest[row])[0]
        column = times(rest, unit)
        return rest - column[:, None] * unit, column

    return lax.scan(one, factor, jnp.arange(len(factor)), unroll=len(factor) <= 2)[1].T
