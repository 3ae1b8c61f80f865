"""Factors and solves of many small matrices, with the samples along the last axis.

LAPACK takes one matrix at a time, and for a small one spends more on the call than on the sums.
Here each step of the elimination is one loop over all the samples. The arguments and results are
those of `jax.lax.linalg`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MAX_UNKNOWNS = 16


def _samples_last(matrices: Array) -> Array:
    return jnp.moveaxis(matrices.reshape(-1, *matrices.shape[-2:]), 0, -1)


def _samples_first(values: Array, like: Array) -> Array:
    return jnp.moveaxis(values, -1, 0).reshape(*like.shape[:-2], *values.shape[:-1])


def _at(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _for_each_row(size: int, step: Callable[[Array, Any], Any], state: Any) -> Any:
    return lax.fori_loop(np.int32(0), np.int32(size), step, state)


def lu(matrices: Array) -> list[Array]:
    """Gaussian elimination with partial pivoting: the factors, the swaps and the permutation."""
    size, count = matrices.shape[-1], math.prod(matrices.shape[:-2])
    rows = np.arange(size, dtype=np.int32)[:, None]

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, swaps, order = state
        column, best = _at(a, k, 1), jnp.full(count, k)
        largest = jnp.abs(_at(column, k))
        for i in range(1, size):
            is_larger = (i > k) & (jnp.abs(column[i]) > largest)
            best, largest = (
                jnp.where(is_larger, i, best),
                jnp.where(is_larger, abs(column[i]), largest),
            )
        pivot_row = jnp.take_along_axis(a, best[None, None], 0, mode="promise_in_bounds")[0]
        pivot = _at(pivot_row, k)
        multipliers = jnp.where(rows == best, _at(column, k), column) / jnp.where(
            pivot == 0, 1, pivot
        )
        swapped = jnp.where((rows == best)[:, None], _at(a, k), a)
        reduced = jnp.where(
            rows == k, multipliers[:, None], swapped - multipliers[:, None] * pivot_row
        )
        a = jnp.where(
            (rows == k)[:, None],
            pivot_row,
            jnp.where((rows[:, None] > k) & (rows >= k), reduced, swapped),
        )
        chosen = jnp.take_along_axis(order, best[None], 0, mode="promise_in_bounds")
        order = jnp.where(rows == k, chosen, jnp.where(rows == best, _at(order, k), order))
        return a, lax.dynamic_update_index_in_dim(swaps, best, k, 0), order

    order = jnp.broadcast_to(rows, (size, count))
    factors = _for_each_row(size, eliminate, (_samples_last(matrices), order, order))
    return [_samples_first(x, matrices) for x in factors]


def cholesky(matrices: Array) -> Array:
    """From the lower triangles. A matrix that is not positive definite gives NaN there."""
    size = matrices.shape[-1]
    rows = np.arange(size, dtype=np.int32)[:, None]

    def eliminate(k: Array, a: Array) -> Array:
        column = _at(a, k, 1)
        pivot = _at(column, k)
        column = column / jnp.where(pivot > 0, lax.sqrt(pivot), jnp.nan)
        return jnp.where(
            rows == k, column[:, None], jnp.where(rows > k, a - column[:, None] * column, a)
        )

    factor = _for_each_row(size, eliminate, _samples_last(matrices))
    factor = jnp.where(jnp.isnan(factor[-1, -1]), jnp.nan, factor)
    return _samples_first(jnp.where(rows[:, None] >= rows, factor, 0), matrices)


def triangular_solve(
    matrices: Array,
    sides: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    a, b = _samples_last(matrices), _samples_last(sides)
    b = b if left_side else b.swapaxes(0, 1)
    is_transposed, size = transpose_a == left_side, len(a)
    rows, goes_down = np.arange(size, dtype=np.int32)[:, None, None], lower != is_transposed

    def substitute(step: Array, b: Array) -> Array:
        k = step if goes_down else size - 1 - step
        column = _at(a, k, 0 if is_transposed else 1)
        x = _at(b, k) if unit_diagonal else _at(b, k) / _at(column, k)
        is_ahead = rows > k if goes_down else rows < k
        return jnp.where(rows == k, x, jnp.where(is_ahead, b - column[:, None] * x, b))

    x = _for_each_row(size, substitute, b)
    return _samples_first(x if left_side else x.swapaxes(0, 1), sides)
