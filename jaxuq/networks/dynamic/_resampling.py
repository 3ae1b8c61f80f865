"""Weights, systematic resampling, and the moves that keep static parameters from collapsing."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics import as_float, epsilon

_WHOLE = 2**30


def along(weights: Array, x: Array) -> Array:
    return weights.reshape(-1, *[1] * (x.ndim - 1))


def moments(weights: Any, x: Any, variances: Any = 0.0, xp: Any = jnp) -> tuple[Any, Any]:
    """The mean and the sd of particles that each have a variance of their own."""
    weights = along(weights, x)
    x = xp.where(weights > 0, x, 0)
    mean = (weights * x).sum(0)
    squares = xp.where(weights > 0, weights * ((x - mean) ** 2 + variances), 0).sum(0)
    return mean, xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))


def _running_total(x: Array) -> Array:
    return jnp.cumsum(x, dtype=x.dtype)


def systematic(weights: Array, offset: Array, count: int) -> tuple[Array, Array]:
    """The parent of each of `count` children, and how many children come before each next parent.

    Weights are summed as integers, so that rounding never picks one that is zero. Children are
    counted, not searched for.
    """
    totals = _running_total((lax.stop_gradient(weights) * _WHOLE + 0.5).astype(np.int32))
    scaled = as_float(totals) * (count / as_float(totals[-1])) + offset
    ends = jnp.where(totals == totals[-1], count, jnp.minimum(scaled.astype(np.int32), count))
    marks = (
        jnp.zeros(count + 1, np.int32)
        .at[ends]
        .add(1, mode="promise_in_bounds", indices_are_sorted=True)
    )
    return _running_total(marks[:count]), ends


def bandwidth(count: int, size: int) -> float:
    """Silverman's, which falls with the count, so that the bias of the moves does too."""
    return min((4 / (count * (size + 2))) ** (1 / (size + 4)), 0.5)


def shake(scores: Array, values: Array, normals: Array, width: float) -> tuple[Array, Array]:
    """Liu and West's (2001) kernel, which keeps the mean and the covariance of all rows.

    Rows are coordinates and columns are particles. `scores` may go anywhere. `values` have bounds
    that are not known, so they stay within their range, and atoms at its ends stay where they are.
    """
    low, high = values.min(1, keepdims=True), values.max(1, keepdims=True)
    is_positive = low > 0
    free = jnp.where(is_positive, jnp.log(jnp.where(is_positive, values / high, 1)), values)
    is_held = (values % 1 == 0).all(1, keepdims=True) | (low == high) | ~jnp.isfinite(high - low)
    rows = jnp.concatenate([scores, jnp.where(is_held, 0, free)])
    centre = rows.mean(1, keepdims=True)
    sd = jnp.sqrt(((rows - centre) ** 2).mean(1, keepdims=True))
    unit = (rows - centre) / jnp.where(sd > 0, sd, 1)
    products = jnp.matmul(unit, unit.T, precision="highest") / unit.shape[1]
    root = jnp.linalg.cholesky(products + 100 * epsilon() * len(rows) * jnp.eye(len(rows)))
    moved = centre + sd * (math.sqrt(1 - width**2) * unit + width * root @ normals)
    new = moved[len(scores) :]
    new = jnp.where(is_held, values, jnp.where(is_positive, high * jnp.exp(new), new))
    inside = (new > low) & (new < high) & (values > low) & (values < high)
    is_taken = (inside | is_held).all(0) & jnp.isfinite(root).all()
    return jnp.where(is_taken, moved[: len(scores)], scores), jnp.where(is_taken, new, values)
