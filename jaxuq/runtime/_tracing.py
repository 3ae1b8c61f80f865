"""Helpers for code that runs both eagerly and under `jit`, `vmap` or `grad`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from ..errors import UQError

T = TypeVar("T")
with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def is_eager() -> bool:
    """True outside every JAX transformation. Unlike a look at arguments, this sees closures too."""
    return get_opaque_trace_state() == _EAGER


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def mapped_size(tree: Any) -> int:
    """How many cases the `vmap`s around a call make of its arrays, unless a `jit` hides them."""

    def size(value: Any) -> int:
        if not isinstance(value, jax.core.Tracer):
            return np.size(value) if isinstance(value, np.ndarray | jax.Array) else 0
        # JAX's tracers of `vmap` and of derivatives wrap the value of the level below.
        below = getattr(value, "val" if type(value).__name__ == "BatchTracer" else "primal", None)
        return value.size if below is None else size(below)

    traced = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer) and x.size)
    return max((size(x) // x.size for x in traced), default=1) or 1


def while_loop(goes_on: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` in a trace, and otherwise Python's, which compiles nothing."""
    if not is_eager():
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def fori_loop(count: int, step: Callable[[Any, T], T], state: T) -> T:
    """`lax.fori_loop` from zero in a trace, and otherwise Python's."""
    if not is_eager():
        return jax.lax.fori_loop(np.int32(0), np.int32(count), step, state)
    for index in np.arange(count, dtype=np.int32):
        state = step(index, state)
    return state


def cond(is_true: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond` in a trace, and otherwise Python's `if`."""
    if not is_eager():
        return jax.lax.cond(is_true, if_true, if_false)
    return if_true() if is_true else if_false()


def select(is_true: Any, if_true: T, if_false: T) -> T:
    """One of two trees. A trace makes no branch for it."""
    if not is_eager():
        return jax.tree.map(partial(jnp.where, is_true), if_true, if_false)
    return if_true if is_true else if_false


def is_typed_key(value: Any) -> bool:
    """Whether it holds keys from `jax.random.key`, which NumPy cannot read."""
    dtype: Any = getattr(value, "dtype", None)
    # JAX raises on the dtypes of pandas.
    return type(dtype).__module__.startswith("jax.") and jnp.issubdtype(dtype, jax.dtypes.prng_key)


def check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = is_typed_key(key)
    if not (shape == () if typed else dtype == "uint32" and shape is not None and len(shape) == 1):
        raise UQError(f"key must be one JAX key, such as jax.random.key(0), but got {key!r}.")


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def refuse_gradient(message: str, value: Any, witness: Any) -> Any:
    """`value`, unless `witness` is being differentiated: counting would give a silent zero."""
    return value


@refuse_gradient.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> NoReturn:
    raise UQError(message)


def host_or_traced(tree: Any) -> tuple[Any, Any]:
    """NumPy and a host copy of `tree` if it is concrete, or else jax.numpy and `tree` itself.

    Questions put to a finished result need no compilation on the host, are answered in float64,
    and sort far faster there.
    """
    if is_concrete(tree):
        return np, jax.tree.map(_to_host, tree)
    return jnp, jax.tree.map(jnp.asarray, tree)


def _to_host(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array
