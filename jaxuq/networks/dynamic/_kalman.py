"""The square-root Kalman filter: the extended and the unscented prediction, and the update.

A state holds a factor S of its covariance S S^T, which stays valid in float32 and in any units.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics import as_float, epsilon, normal_logpdf, safe_sqrt


def matvec(matrix: Array, vector: Array) -> Array:
    """A matrix-vector product that fuses, also when it is mapped over many particles."""
    return (matrix * vector).sum(-1)


def sigma_points(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Julier and Uhlmann's sigma points, with kappa = max(3 - size, 0): no weight is negative."""
    spread = max(size, 3)
    points = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]) * np.sqrt(spread)
    weights = np.array([1 - size / spread, *[0.5 / spread] * (2 * size)])
    return points[weights > 0], weights[weights > 0]


def propagate_moments(
    function: Callable[[Array], Array], size: int, is_unscented: bool
) -> tuple[Array, Array]:
    """The mean and a covariance factor of a function of standard normal coordinates.

    That is the unscented transform, or else the linearization of the extended Kalman filter.
    """
    if is_unscented:
        points, weights = map(as_float, sigma_points(size))
        values = jax.vmap(function)(points).T
        mean = values[:, 0] + matvec(values - values[:, :1], weights)
        return mean, (values - mean[:, None]) * jnp.sqrt(weights)
    factor, mean = jax.jacfwd(lambda u: (function(u),) * 2, has_aux=True)(jnp.zeros(size))
    return mean, factor


def _unit_and_norm(row: Array) -> tuple[Array, Array]:
    peak = lax.stop_gradient(jnp.abs(row).max(initial=0))
    scaled = row / jnp.where(peak > 0, peak, 1)
    length = safe_sqrt((scaled * scaled).sum())
    return scaled / jnp.where(length > 0, length, 1), length * peak


def kalman_update(
    mean: Array, factor: Array, rows: np.ndarray, seen: Array, is_noiseless: np.ndarray
) -> tuple[Array, Array, Array, Array]:
    """The Kalman update for the values `seen` of these `rows`, one at a time. NaN is skipped.

    This is Potter's square-root form, for a covariance S S^T. A reading's noise is among the
    columns of S, so the reading is a row of the state. With s that row of S and u = s / |s|, the
    update is mean += S u (y - mean[row]) / |s| and S -= (S u) u^T. `is_noiseless` marks readings
    with no noise at all. It also returns the readings' log density, and their largest innovation
    in sds.
    """

    def one(belief: tuple[Array, Array], reading: Any) -> tuple[tuple[Array, Array], Any]:
        (mean, factor), (row, y, initial_size) = belief, reading
        unit, sd = _unit_and_norm(factor[row])
        # A row without noise that earlier readings have settled is left with only rounding.
        is_new = ~jnp.isnan(y) & ~(sd <= 8 * epsilon() * initial_size)
        sd = jnp.where(is_new, sd, 1)
        innovation = (jnp.where(is_new, y, mean[row]) - mean[row]) / sd
        gain = jnp.where(is_new, matvec(factor, unit), 0)
        log = jnp.where(is_new, normal_logpdf(innovation) - jnp.log(sd), 0)
        return (mean + gain * innovation, factor - gain[:, None] * unit), (log, innovation)

    readings: Any = rows, seen, is_noiseless * jnp.abs(factor[rows]).max(1, initial=0)
    (mean, factor), (logs, innovations) = lax.scan(
        one, (mean, factor), readings, unroll=len(rows) <= 2
    )
    return mean, factor, logs.sum(), jnp.abs(innovations).max(initial=0)


def square_factor(factor: Array) -> Array:
    """A square factor of the same covariance, by Gram-Schmidt. It may be singular."""

    def one(rest: Array, row: Array) -> tuple[Array, Array]:
        unit = _unit_and_norm(rest[row])[0]
        column = matvec(rest, unit)
        return rest - column[:, None] * unit, column

    return lax.scan(one, factor, jnp.arange(len(factor)), unroll=len(factor) <= 2)[1].T
