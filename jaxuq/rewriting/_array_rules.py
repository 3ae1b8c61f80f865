"""Operations on arrays that have the axes of the samples after their own.

An operand either has all of those axes, each of its full length or of 1, or has none of them.
A rule takes an equation, its operands and the shape of the samples that those span. It gives None
to leave the equation to `vmap`, as are all those that keep the order of the axes anyway.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..numerics import materialize, materialize_if_reused
from ..runtime import bind

Shape = tuple[int, ...]
Rule = Callable[[JaxprEqn, Sequence[Array], Shape], Any]

_BROADCASTING = (
    *("add", "add_any", "sub", "mul", "div", "rem", "pow", "atan2", "max", "min", "nextafter"),
    *("and", "or", "xor", "eq", "ne", "lt", "le", "gt", "ge", "lt_to", "le_to", "eq_to"),
    *("shift_left", "shift_right_logical", "shift_right_arithmetic", "complex"),
    *("vectorized_pow", "vectorized_atan2", "vectorized_rem"),
)
_REDUCTIONS = {
    **dict.fromkeys(("reduce_sum", "vectorized_reduce_sum"), lax.add),
    **dict.fromkeys(("reduce_max", "vectorized_reduce_max"), lax.max),
    **dict.fromkeys(("reduce_min", "vectorized_reduce_min"), lax.min),
    **{"reduce_prod": lax.mul, "reduce_and": lax.bitwise_and, "reduce_or": lax.bitwise_or},
}
_CUMULATIVE = {"cumsum": lax.add, "cumprod": lax.mul, "cummax": lax.max, "cummin": lax.min}
_MAX_UNROLLED_TERMS = 16
"""The terms of a sum, or the entries to sort, that get an operation each."""
_MAX_TERMS = 1024
"""Of a sum that is taken in order, whose rounding grows with their count."""
_MAX_PRODUCTS = 2048
"""For one sample, in a product of two arrays that both vary."""


def rank_of(atom: Any) -> int:
    return len(atom.aval.shape)


def samples_of(atom: Any, x: Array) -> Shape:
    return x.shape[rank_of(atom) :]


def broadcast_to_samples(atom: Any, x: Array, samples: Shape) -> Array:
    """With the axes of the samples at these lengths."""
    return lax.broadcast_in_dim(x, atom.aval.shape + samples, range(x.ndim))


def _all_broadcast(equation: JaxprEqn, operands: Sequence[Array], samples: Shape) -> list[Array]:
    return [
        broadcast_to_samples(*pair, samples) for pair in zip(equation.invars, operands, strict=True)
    ]


def _trailing(rank: int, samples: Shape) -> Shape:
    return tuple(range(rank, rank + len(samples)))


def _aligned(atom: Any, x: Array, rank: int, samples: Shape) -> Array:
    """With as many axes as a result of this rank. One number for all samples stays one."""
    if x.ndim == rank_of(atom):
        return lax.expand_dims(x, _trailing(rank, samples)) if x.ndim else x
    return lax.expand_dims(x, range(rank - rank_of(atom)))


def _broadcasting(equation: JaxprEqn, operands: Sequence[Array], samples: Shape) -> Any:
    rank, pairs = rank_of(equation.outvars[0]), zip(equation.invars, operands, strict=True)
    return bind(equation, [_aligned(*pair, rank, samples) for pair in pairs])


def _selecting(equation: JaxprEqn, operands: Sequence[Array], samples: Shape) -> Any:
    result: Any = equation.outvars[0].aval
    pairs = zip(equation.invars, operands, strict=True)
    aligned = (_aligned(*pair, result.ndim, samples) for pair in pairs)
    return bind(equation, [jnp.broadcast_to(x, result.shape + samples) for x in aligned])


def _joining(equation: JaxprEqn, operands: Sequence[Array], samples: Shape) -> Any:
    return bind(equation, _all_broadcast(equation, operands, samples))


def _broadcast_in_dim(equation: JaxprEqn, operands: Sequence[Array], samples: Shape) -> Any:
    shape, places = equation.params["shape"], equation.params["broadcast_dimensions"]
    places = (*places, *_trailing(len(shape), samples))
    return [lax.broadcast_in_dim(operands[0], shape + samples, places)]


def _reshape(equation: JaxprEqn, operands: Sequence[Array], samples: Shape) -> Any:
    if equation.params["dimensions"] is not None:
        return None
    return [lax.reshape(operands[0], equation.params["new_sizes"] + samples)]


def _row(x: Array, place: Array) -> Array:
    return lax.dynamic_index_in_dim(x, place, 0, False, allow_negative_indices=False)


def _reduce_unrolled(combine: Any, term: Callable[..., Array], *arrays: Array) -> Array:
    """The terms along the first axis of `arrays`, a few in each pass over the samples.

    XLA's own reductions would read each sample's terms in turn, far apart as they lie.
    """
    count = len(arrays[0])
    passes = (count - 1) // _MAX_UNROLLED_TERMS
    head = count - passes * _MAX_UNROLLED_TERMS

    def add(k: Array, total: Array) -> Array:
        places = (
            k * _MAX_UNROLLED_TERMS + offset for offset in range(head, head + _MAX_UNROLLED_TERMS)
        )
        terms = (term(*(_row(x, place) for x in arrays)) for place in places)
        return combine(total, functools.reduce(combine, terms))

    total = functools.reduce(combine, map(term, *(jnp.unstack(x[:head]) for x in arrays)))
    return lax.fori_loop(np.int32(0), np.int32(passes), add, total) if passes else total


def _reduction(equation: JaxprEqn, operands: Sequence[Array], samples: Shape) -> Any:
    (x,), axes = operands, equation.params["axes"]
    count = math.prod(x.shape[k] for k in axes)
    if not 0 < count <= _MAX_TERMS:
        return None
    x = jnp.moveaxis(x, axes, tuple(range(len(axes))))
    combine = _REDUCTIONS[equation.primitive.name]
    return [_reduce_unrolled(combine, lambda term: term, x.reshape(count, *x.shape[len(axes) :]))]


def _cumulative(equation: JaxprEqn, operands: Sequence[Array], samples: Shape) -> Any:
    (x,), axis, reverse = operands, equation.params["axis"], equation.params["reverse"]
    if not 1 < x.shape[axis] <= _MAX_TERMS:
        return None
    combine = _CUMULATIVE[equation.primitive.name]

    def extend(k: Array, x: Array) -> Array:
        place, before = (x.shape[axis] - 1 - k, x.shape[axis] - k) if reverse else (k, k - 1)
        total = combine(*(lax.dynamic_index_in_dim(x, index, axis) for index in (before, place)))
        return lax.dynamic_update_index_in_dim(x, materialize(total), place, axis)

    return [lax.fori_loop(np.int32(1), np.int32(x.shape[axis]), extend, x)]


def _sort(equation: JaxprEqn, operands: Sequence[Array], samples: Shape) -> Any:
    """Rank sort: each entry's position is the count of those that come before it."""
    axis, count = equation.params["dimension"], operands[0].shape[equation.params["dimension"]]
    is_real = jnp.issubdtype(operands[0].dtype, jnp.floating)
    if equation.params["num_keys"] != 1 or not is_real or not 1 < count <= _MAX_UNROLLED_TERMS:
        return None
    arrays = materialize_if_reused(_all_broadcast(equation, operands, samples))
    keys = arrays[0]
    places = lax.broadcasted_iota(np.int32, keys.shape, axis)

    def comes_first(k: int, key: Array) -> Array:
        is_tied = (key == keys) | (jnp.isnan(key) & jnp.isnan(keys))
        return jnp.where(is_tied, k < places, (key < keys) | jnp.isnan(keys)).astype(np.int32)

    ranks = materialize(sum(comes_first(*pair) for pair in enumerate(jnp.split(keys, count, axis))))

    def ordered(x: Array) -> Array:
        for rank, entry in zip(
            jnp.split(ranks, count, axis), jnp.split(x, count, axis), strict=True
        ):
            x = jnp.where(rank == places, entry, x)
        return materialize_if_reused(x)

    return list(map(ordered, arrays))


def _dot_general(equation: JaxprEqn, operands: Sequence[Array], samples: Shape) -> Any:
    (inner_a, inner_b), (batch_a, batch_b) = equation.params["dimension_numbers"]
    (a, b), (rank_a, rank_b) = operands, map(rank_of, equation.invars)
    result: Any = equation.outvars[0].aval
    if a.ndim == rank_a:
        return bind(equation, operands)
    free_a = [k for k in range(rank_a) if k not in (*inner_a, *batch_a)]
    free_b = [k for k in range(rank_b) if k not in (*inner_b, *batch_b)]
    if b.ndim == rank_b:
        numbers = (inner_b, inner_a), (batch_b, batch_a)
        (swapped,) = bind(equation, [b, a], dimension_numbers=numbers)
        first, count = len(batch_a), len(free_b)
        moved = range(first, first + count)
        return [jnp.moveaxis(swapped, tuple(moved), tuple(k + len(free_a) for k in moved))]
    count = math.prod(a.shape[k] for k in inner_a)
    is_plain = a.dtype == b.dtype == result.dtype != bool
    if not is_plain or not 0 < count * result.size <= _MAX_PRODUCTS:
        return None
    a = a.transpose(*inner_a, *batch_a, *free_a, *_trailing(rank_a, samples))
    b = b.transpose(*inner_b, *batch_b, *free_b, *_trailing(rank_b, samples))
    a, b = (x.reshape(count, *x.shape[len(inner_a) :]) for x in materialize_if_reused((a, b)))
    start = 1 + len(batch_a)
    a = lax.expand_dims(a, range(start + len(free_a), 1 + result.ndim))
    b = lax.expand_dims(b, range(start, start + len(free_a)))
    return [materialize_if_reused(_reduce_unrolled(lax.add, lax.mul, a, b))]


def _are_shared(equation: JaxprEqn, operands: Sequence[Array], places: slice) -> bool:
    """Whether these operands are the same for all the samples."""
    return not any(map(samples_of, equation.invars[places], operands[places]))


def _starts(given: Sequence[Array], samples: Shape) -> list[Any]:
    return [*given, *[np.zeros((), given[0].dtype if given else np.int32)] * len(samples)]


def _dynamic_slice(equation: JaxprEqn, operands: Sequence[Array], samples: Shape) -> Any:
    if not _are_shared(equation, operands, slice(1, None)):
        return None
    sizes = equation.params["slice_sizes"] + samples
    return bind(equation, [operands[0], *_starts(operands[1:], samples)], slice_sizes=sizes)


def _dynamic_update_slice(equation: JaxprEqn, operands: Sequence[Array], samples: Shape) -> Any:
    if not _are_shared(equation, operands, slice(2, None)):
        return None
    whole, part = (broadcast_to_samples(equation.invars[k], operands[k], samples) for k in (0, 1))
    return bind(equation, [whole, part, *_starts(operands[2:], samples)])


def _gather(equation: JaxprEqn, operands: Sequence[Array], samples: Shape) -> Any:
    if not _are_shared(equation, operands, slice(1, 2)):
        return None
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    offsets = (*numbers.offset_dims, *_trailing(rank_of(equation.outvars[0]), samples))
    numbers = numbers._replace(offset_dims=offsets)
    return bind(equation, operands, dimension_numbers=numbers, slice_sizes=(*sizes, *samples))


def _scatter(equation: JaxprEqn, operands: Sequence[Array], samples: Shape) -> Any:
    if not _are_shared(equation, operands, slice(1, 2)):
        return None
    whole, updates = (
        broadcast_to_samples(equation.invars[k], operands[k], samples) for k in (0, 2)
    )
    numbers = equation.params["dimension_numbers"]
    window = (*numbers.update_window_dims, *_trailing(rank_of(equation.invars[2]), samples))
    numbers = numbers._replace(update_window_dims=window)
    return bind(equation, [whole, operands[1], updates], dimension_numbers=numbers)


RULES: dict[str, Rule] = {
    **dict.fromkeys(_BROADCASTING, _broadcasting),
    **dict.fromkeys(("select_n", "clamp"), _selecting),
    **dict.fromkeys(("concatenate", "stack"), _joining),
    **dict.fromkeys(_REDUCTIONS, _reduction),
    **dict.fromkeys(_CUMULATIVE, _cumulative),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul"), _scatter),
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "sort": _sort,
    "dot_general": _dot_general,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "samples_first": lambda _, operands, __: operands,
}
