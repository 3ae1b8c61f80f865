"""Searching and reading small tables, in forms that vectorize."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._fusion_hints import materialize

_MAX_COMPARED = 24


def entry(table: Array, index: Array) -> Array:
    """Without the test for a negative index, which takes as long as the look-up."""
    return table.at[index].get(mode="clip", wrap_negative_indices=False)


def count_below(
    table: Array, key: Array, is_below: Callable[[Array, Array], Array] = operator.lt
) -> Array:
    """How many of a sorted `table` are less than `key`.

    The key is compared with a few evenly spaced entries, and only the rest is a binary search.
    """
    table, key = lax.stop_gradient((table, key))
    num_halvings = (max(len(table) - 1, 0) // _MAX_COMPARED).bit_length()
    stride = 1 << num_halvings
    passed = (is_below(x, key) for x in jnp.unstack(table[stride - 1 :: stride]))
    count = materialize(stride * sum(passed, jnp.zeros(key.shape, np.int32)))
    if not num_halvings:
        return count

    def halve(k: Array, count: Array) -> Array:
        further = count + (np.int32(stride // 2) >> k)
        return jnp.where(is_below(entry(table, further - 1), key), further, count)

    return jnp.minimum(lax.fori_loop(np.int32(0), np.int32(num_halvings), halve, count), len(table))


def products(table: Array, factors: Array) -> Array:
    """For each column of `factors`, the product of those entries along the last axis."""
    return functools.reduce(operator.mul, (jnp.take(table, k, -1, mode="clip") for k in factors))


@jax.jit
def sum_of_products(table: Array, factors: Array, coefficients: Array) -> Array:
    column = jnp.transpose(coefficients[None])
    return jnp.matmul(products(table, factors), column, precision="highest")[..., 0]
