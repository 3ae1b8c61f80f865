"""Factors and solves of many small matrices, with the samples along the last axis.

LAPACK takes one matrix at a time, and for a small one spends more on the call than on the sums.
Here each step of the elimination is one loop over many samples. The arguments and results are
those of `jax.lax.linalg`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import materialize, materialize_if_reused

MAX_UNKNOWNS = 16
_SHORTEST_ROW = 32


def _with_samples_last(function: Callable[..., Any], *operands: Array) -> Any:
    """`function` of arrays shaped (row, column, sample), on one row of samples at a time.

    A row fits in the cache, where all of them would not. Merging the axes of the samples would cost
    a division for each element.
    """
    batch = operands[0].shape[:-2]
    is_grid = len(batch) == 2 and batch[1] >= _SHORTEST_ROW
    grid = batch if is_grid else (1, -1)
    rows = [jnp.moveaxis(x.reshape(*grid, *x.shape[-2:]), 1, -1) for x in operands]
    results = lax.map(lambda row: function(*row), rows)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 1).reshape(*batch, *x.shape[1:-1]), results)


def _with_lapack_fallback(
    quick: Callable[..., Any], plain: Callable[..., Any], *operands: Array
) -> Any:
    """The results of `quick`, which also gives each pivot and the size of what it came from.

    Whether a matrix that is singular, or holds an infinity, has an answer depends on the order of
    the operations. LAPACK decides, as it does in a short run, on one matrix at a time, for which
    it needs no threads.
    """

    def one_by_one() -> Any:
        results = lax.map(
            lambda matrices: plain(*matrices), [jnp.moveaxis(x, -1, 0) for x in operands]
        )
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), results)

    results, pivots, sizes = quick(*operands)
    margins = materialize(abs(pivots) - float(jnp.finfo(sizes.dtype).eps) ** 0.75 * sizes)
    return lax.cond((functools.reduce(jnp.minimum, margins) > 0).all(), lambda: results, one_by_one)


def _column_sizes(a: Array) -> Array:
    return functools.reduce(jnp.add, map(abs, jnp.unstack(a)))


def _diagonal(a: Array) -> Array:
    return a.reshape(-1, a.shape[-1])[:: len(a) + 1]


def _at(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _put(array: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _for_each_row(size: int, step: Callable[[Array, Any], Any], state: Any) -> Any:
    return lax.fori_loop(np.int32(0), np.int32(size), step, state)


def _picked(options: Array, choice: Array) -> Array:
    """`options[choice]` for each sample. Unlike a look-up, a chain of selections vectorizes."""
    first, *others = jnp.unstack(options)
    for place, option in enumerate(others, 1):
        first = jnp.where(choice == place, option, first)
    return first


def _argmax(sizes: Array) -> Array:
    greatest, *others = jnp.unstack(sizes)
    best = jnp.zeros_like(greatest)
    for place, size in enumerate(others, 1):
        is_greater = size > greatest
        best, greatest = jnp.where(is_greater, place, best), jnp.where(is_greater, size, greatest)
    return best


def _pivot(a: Array, k: Array, is_spent: Array) -> tuple[Array, Array, Array]:
    """Column k, the place of its greatest entry among the rows that are left, and that row."""
    column = materialize_if_reused(_at(a, k, 1))
    sizes = jnp.where(is_spent, -1, abs(column))
    best = materialize_if_reused(_argmax(sizes))
    return column, best, materialize_if_reused(_picked(a, best))


def _gauss_jordan(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Gauss-Jordan elimination with partial pivoting: the solution, pivots and column sizes."""
    size = len(a)
    rows = jnp.arange(size, dtype=a.dtype)[:, None]

    def eliminate(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        both, pivots, steps = state
        column, best, row = _pivot(both, k, steps >= 0)
        ratios = materialize_if_reused(jnp.where(rows == best, 0, column * (1 / _at(row, k))))
        steps = jnp.where(rows == best, k.astype(a.dtype), steps)
        return both - ratios[:, None] * row, _put(pivots, k, _at(row, k)), steps

    state = jnp.concatenate([a, b], 1), jnp.zeros_like(a[0]), jnp.full_like(a[0], -1)
    both, pivots, steps = _for_each_row(size, eliminate, state)
    pairs = zip(jnp.unstack(steps), jnp.unstack(both[:, size:]), strict=True)
    ordered = sum(jnp.where(step == rows[:, None], side, 0) for step, side in pairs)
    return ordered / pivots[:, None], pivots, _column_sizes(a)


def plain_solve(a: Array, b: Array) -> Array:
    """Outside its `jit`, by whose name it would be swapped again."""
    return jnp.linalg.solve.__wrapped__(a, b)  # pyright: ignore


def solve(matrices: Array, sides: Array) -> Array:
    """In one loop, where factors and two triangular solves take three."""
    return _with_samples_last(
        functools.partial(_with_lapack_fallback, _gauss_jordan, plain_solve), matrices, sides
    )


def _lu(a: Array) -> tuple[list[Array], Array, Array]:
    """The rows stay where they are, and are put in the order of their pivots only at the end."""
    size = len(a)
    rows = jnp.arange(size, dtype=a.dtype)[:, None]

    def eliminate(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        a, upper, multipliers, order, is_spent = state
        column, best, row = _pivot(a, k, is_spent)
        ratios = materialize_if_reused(column / _at(row, k))
        kept = _put(upper, k, row), _put(multipliers, k, ratios), _put(order, k, best)
        return a - ratios[:, None] * row, *kept, is_spent | (rows == best)

    blank = jnp.zeros_like(a)
    state = a, blank, blank, blank[0], blank[0] > 0
    _, upper, multipliers, order, _ = _for_each_row(size, eliminate, state)
    lower = _picked(multipliers.swapaxes(0, 1), order[:, None])

    def swap(k: Array, places: Array) -> Array:
        return jnp.where((rows > k) & (places == k), materialize_if_reused(_at(places, k)), places)

    swaps = _for_each_row(size, swap, order)
    factors = jnp.where(rows[:, None] > rows, lower, upper)
    results = [factors, swaps.astype(np.int32), order.astype(np.int32)]
    return results, _diagonal(upper), _column_sizes(a)


def lu(matrices: Array) -> list[Array]:
    """Gaussian elimination with partial pivoting: the factors, the swaps and the permutation."""
    return _with_samples_last(
        functools.partial(_with_lapack_fallback, _lu, lax.linalg.lu_p.bind), matrices
    )


def _cholesky(a: Array) -> tuple[Array, Array, Array]:
    rows = np.arange(len(a), dtype=np.int32)[:, None]

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, columns = state
        pivot = _at(_at(a, k, 1), k)
        column = materialize_if_reused(_at(a, k, 1) * (1 / lax.sqrt(pivot)))
        return a - column[:, None] * column, _put(columns, k, column)

    factor = _for_each_row(len(a), eliminate, (a, jnp.zeros_like(a)))[1].swapaxes(0, 1)
    return jnp.where(rows[:, None] >= rows, factor, 0), _diagonal(factor) ** 2, _diagonal(a)


def cholesky(matrices: Array) -> Array:
    """From the lower triangles."""
    checked = functools.partial(_with_lapack_fallback, _cholesky, lax.linalg.cholesky_p.bind)
    return _with_samples_last(checked, matrices)


def _substitution(a: Array, b: Array, *, axis: int, goes_down: bool, unit_diagonal: bool) -> Array:
    def substitute(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (b, solved), k = state, step if goes_down else len(a) - 1 - step
        column = _at(a, k, axis)
        x = materialize_if_reused(_at(b, k)) if unit_diagonal else _at(b, k) / _at(column, k)
        return b - column[:, None] * x, _put(solved, k, x)

    return _for_each_row(len(a), substitute, (b, jnp.zeros_like(b)))[1]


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
    is_transposed = transpose_a == left_side
    solve = functools.partial(
        _substitution,
        axis=0 if is_transposed else 1,
        goes_down=lower != is_transposed,
        unit_diagonal=unit_diagonal,
    )
    x = _with_samples_last(solve, matrices, sides if left_side else sides.mT)
    return x if left_side else x.mT
