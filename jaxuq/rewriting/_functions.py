"""Functions that are swapped whole. One that is not recognized is left alone."""

import functools
import inspect
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..numerics import (
    count_below,
    entry,
    materialize,
    materialize_if_reused,
    samples_first,
    sum_of_products,
)
from ..runtime import equations_in
from ._primitives import Rewrite, make_batched
from ._solves import MAX_UNKNOWNS, plain_solve, solve

FLOATS = (np.float32, np.float64)
_MAX_TERMS = 16
_SOURCE = f" at {Path(jax.__file__).parent / '_src' / 'numpy'}"


def _search_left(table: Array, key: Array) -> Array:
    numbers = (~jnp.isnan(table)).sum(dtype=np.int32)
    return jnp.where(jnp.isnan(key), numbers, count_below(table, key))


def _search_right(table: Array, key: Array) -> Array:
    return jnp.where(jnp.isnan(key), len(table), count_below(table, key, operator.le))


def _by_term(table: Array, factors: Array, coefficients: Array) -> Array:
    """With the samples last, a factor is a row to read, and not an entry to look up for each."""
    rows = materialize(jnp.moveaxis(table, -1, 0))

    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        chosen = (lax.dynamic_index_in_dim(rows, k, 0, False) for k in jnp.unstack(term[0]))
        return total + functools.reduce(jnp.multiply, chosen, term[1]), None

    return lax.scan(add, jnp.zeros_like(rows[0]), (factors.T, coefficients), unroll=4)[0]


def product(a: Array, b: Array, **params: Any) -> Array:
    """`dot_general`. A short sum is written out, and so joins the loop that reads it."""
    (inner_a, inner_b), (batch, _) = params["dimension_numbers"]
    is_plain = a.dtype == b.dtype in FLOATS and params["preferred_element_type"] in (None, a.dtype)
    if not is_plain or batch or len(inner_a) != 1 or not 0 < a.shape[inner_a[0]] <= _MAX_TERMS:
        # The reshape after it would keep that loop from vectorizing, as would other strides.
        return materialize(samples_first(lax.dot_general_p.bind(a, b, **params)))
    columns, rows = (
        jnp.unstack(materialize_if_reused(a), axis=inner_a[0]),
        jnp.unstack(materialize_if_reused(b), axis=inner_b[0]),
    )
    pairs = zip(columns, rows, strict=True)
    terms = (
        x.reshape(x.shape + (1,) * y.ndim) * lax.expand_dims(y, range(x.ndim)) for x, y in pairs
    )
    return materialize_if_reused(functools.reduce(jnp.add, terms))


def quicker_function(call: JaxprEqn, rewrite: Rewrite) -> Callable[..., Array] | None:
    """For `linalg.solve`, `searchsorted`, which is the core of `interp`, and a chaos expansion."""
    name, body = call.params["name"], call.params["jaxpr"].jaxpr
    source = body.debug_info.func_src_info
    if name == "sum_of_products" and inspect.getfile(entry) in source and len(call.invars) == 3:
        return make_batched(sum_of_products.__wrapped__, _by_term, 1, rewrite).bind  # pyright: ignore
    if name not in ("searchsorted", "solve") or _SOURCE not in source:
        return None
    kinds: list[Any] = [x.aval for x in call.invars]
    if len(kinds) != 2 or not kinds[0].dtype == kinds[1].dtype in FLOATS or not kinds[0].size:
        return None
    first, second = kinds
    if name == "solve":
        is_small = first.ndim == 2 and second.ndim <= 2 and first.shape[0] <= MAX_UNKNOWNS
        if not is_small or not second.size:
            return None
        twin = make_batched(plain_solve, solve, 2, rewrite)
        return lambda a, b: twin.bind(a, b.reshape(len(a), -1)).reshape(b.shape)
    names = {inner.primitive.name for inner in equations_in(body)}
    if first.ndim != 1 or "scan" not in names or ("le_to" in names) == ("lt_to" in names):
        return None
    return _search_left if "le_to" in names else _search_right
