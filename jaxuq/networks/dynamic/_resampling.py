"""Weighted moments, systematic resampling, and the Liu-West jitter of static parameters."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine import materialized
from ...numerics import as_float, epsilon
from ...runtime import on_cpu

_WEIGHT_SCALE = 2**30
_MANY, _FOLDS = 4096, 8


def along(weights: Any, x: Any) -> Array:
    return weights.reshape(-1, *[1] * (x.ndim - 1))


def folded(step: Array, function: Any, *arrays: Any, join: Any = jnp.add) -> Array:
    """`function` of arrays over particles, with stretches joined so that few rows are left.

    That loop fuses and vectorizes, which XLA's reductions on a CPU do not.
    """
    count = len(arrays[0])
    if count < _MANY or count % _FOLDS or not on_cpu():
        return function(*arrays)

    def compute() -> Array:
        stretches = zip(*(jnp.split(x, _FOLDS) for x in arrays), strict=True)
        return functools.reduce(join, (function(*stretch) for stretch in stretches))

    return materialized(step, compute)


def moments(weights: Any, x: Any, variances: Any = None, step: Any = None) -> tuple[Any, Any]:
    """The mean and the sd of particles that may each have a variance."""
    xp: Any = np if isinstance(x, np.ndarray) else jnp

    def total(function: Any, *arrays: Any) -> Any:
        def weighted(w: Any, *terms: Any) -> Any:
            return xp.where(w > 0, w * function(*terms), 0)

        arrays = along(weights, x), *arrays
        return (weighted(*arrays) if step is None else folded(step, weighted, *arrays)).sum(0)

    mass = total(lambda: 1)
    mean = total(lambda x: x, x) / mass
    squares = total(lambda x: (x - mean) ** 2, x)
    squares += 0 if variances is None else total(lambda v: v, variances)
    squares /= mass
    return mean, xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))


def _depth(count: int) -> int:
    """Particles are resampled in the order of the columns of a table with so many rows.

    Running totals then add whole rows, which is several times faster than adding single numbers.
    """
    return math.gcd(count, 32) if count >= _MANY else 1


def in_resampling_order(x: Any) -> Any:
    """Particles in the order in which they are resampled, where relatives are neighbours."""
    return x.reshape(_depth(len(x)), -1, *x.shape[1:]).swapaxes(0, 1).reshape(x.shape)


def index_of_rank(rank: Array, count: int) -> Array:
    """The index of the particle that has this rank in the order of resampling."""
    shift = _depth(count).bit_length() - 1
    return (rank & (_depth(count) - 1)) * (count >> shift) + (rank >> shift)


def _running_total(rows: Array, step: Array) -> Array:
    if len(rows) == 1 or not on_cpu():
        sums, within = rows.sum(0, dtype=rows.dtype), jnp.cumsum(rows, 0, rows.dtype)
    else:
        sums, within = lax.scan(lambda sums, row: (sums + row, sums + row), 0 * rows[0], rows)
    return within + materialized(step, lambda: jnp.cumsum(sums, dtype=rows.dtype) - sums)


def systematic_resample(
    weights: Array, offset: Array, count: int, step: Array
) -> tuple[Array, Array]:
    """The parent of each of `count` children; and the rank at which each parent's children end.

    Weights are summed as integers, so that rounding never picks one that is zero. Children are
    counted, not searched for.
    """
    shares = lax.stop_gradient(weights).reshape(_depth(len(weights)), -1)
    totals = materialized(
        step, lambda: _running_total(_floor_to_int(shares * _WEIGHT_SCALE + 0.5), step)
    )

    def ends_of() -> Array:
        scaled = as_float(totals) * (count / as_float(totals[-1, -1])) + offset
        return jnp.where(totals == totals[-1, -1], count, jnp.minimum(_floor_to_int(scaled), count))

    ends = materialized(step, ends_of).ravel()
    indices = materialized(step, lambda: jnp.where(ends < count, index_of_rank(ends, count), count))
    marks = jnp.zeros(count, np.int32).at[indices].add(1, mode="drop", wrap_negative_indices=False)
    marks = marks.reshape(_depth(count), -1)
    return materialized(
        step, lambda: index_of_rank(_running_total(marks, step), len(weights))
    ).ravel(), ends


def _floor_to_int(x: Array) -> Array:
    """Rounded down, from 0 up. In float64 the bits give it faster than a conversion."""
    if x.dtype != np.float64:
        return x.astype(np.int32)
    return lax.bitcast_convert_type(jnp.floor(x) + 2.0**52, np.int64).astype(np.int32)


def bandwidth(count: int, size: int) -> float:
    """Half of Silverman's bandwidth, since each jitter makes the distribution more normal."""
    return (4 / (count * (size + 2))) ** (1 / (size + 4)) / 2


def liu_west_jitter(
    scores: Array, values: Array, normals: Array, width: float
) -> tuple[Array, Array]:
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
    moved = centre + sd * (
        math.sqrt(1 - width**2) * unit + width * jnp.matmul(root, normals, precision="highest")
    )
    new = moved[len(scores) :]
    new = jnp.where(is_held, values, jnp.where(is_positive, high * jnp.exp(new), new))
    inside = (new > low) & (new < high) & (values > low) & (values < high)
    is_taken = (inside | is_held).all(0) & jnp.isfinite(root).all()
    return jnp.where(is_taken, moved[: len(scores)], scores), jnp.where(is_taken, new, values)
