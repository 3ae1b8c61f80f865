"""Hints on where XLA should end one loop and begin the next, on a CPU. They change no value.

XLA copies a cheap operation into each loop that reads it, however long a chain of them is. The
hints hide behind a barrier, which it drops after it has simplified and before it fuses.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")
RARELY = "rarely run"
_FEWEST_ELEMENTS = 64


def _fusion_hint(name: str, form: Callable[[Array], Array]) -> Primitive:
    def on_cpu(x: Array) -> Array:
        return x if x.size < _FEWEST_ELEMENTS else form(x)

    hint = Primitive(name)
    hint.def_impl(lambda x: x)
    hint.def_abstract_eval(lambda x: x)
    mlir.register_lowering(hint, lambda _, x: [x])
    mlir.register_lowering(hint, mlir.lower_fun(on_cpu, False), platform="cpu")
    ad.primitive_jvps[hint] = lambda primals, tangents: (hint.bind(*primals), tangents[0])
    ad.primitive_transposes[hint] = lambda cotangent, _: [cotangent]
    batching.defvectorized(hint)
    return hint


def _divided(x: Array) -> Array:
    """A division counts as too costly to repeat, and LLVM later sees that this one is by 1."""
    return x if x.dtype == bool else lax.div(x, lax.optimization_barrier(jnp.ones_like(x)))


def _through_branch(x: Array) -> Array:
    return lax.cond(lax.optimization_barrier(np.True_), lambda x: x, jnp.zeros_like, x)


_ONCE, _APART = _fusion_hint("once", _divided), _fusion_hint("apart", _through_branch)
_FIRST = _fusion_hint("samples_first", lambda x: x)
batching.primitive_batchers[_FIRST] = lambda x, axes: (
    _FIRST.bind(jnp.moveaxis(x[0], axes[0], 0)),
    0,
)


def samples_first(x: Array) -> Array:
    """Under `vmap`, with the mapped axes leading, where most operations would move them anyway."""
    return _FIRST.bind(x)


def rarely_run(function: Callable[..., T]) -> Callable[..., T]:
    """For code that seldom runs, and so is not worth rewriting."""

    def call(*arguments: Array) -> T:
        return function(*arguments)

    call.__name__ = RARELY
    return jax.jit(call)


def materialize_if_reused(tree: T) -> T:
    """Written to memory if it is read more than once."""
    return jax.tree.map(_ONCE.bind, tree)


def materialize(tree: T) -> T:
    """Written to memory in any case, which keeps it out of a loop that does not vectorize."""
    return jax.tree.map(_APART.bind, tree)
