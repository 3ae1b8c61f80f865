"""A hint that a value be computed in a loop of its own, and written to memory once.

On the CPU, XLA copies a cheap operation into each loop that reads it, however long a chain of them
is. A loop that ends in a look-up does not vectorize, and would take the whole chain with it.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")
_FEWEST_ELEMENTS = 128


def _through_branch(x: Array) -> Array:
    """XLA drops a barrier before it fuses, but only after it has removed the idle branches."""
    if x.size < _FEWEST_ELEMENTS:
        return x
    return lax.cond(lax.optimization_barrier(np.True_), lambda x: x, jnp.zeros_like, x)


_apart = Primitive("apart")
_apart.def_impl(lambda x: x)
_apart.def_abstract_eval(lambda x: x)
mlir.register_lowering(_apart, lambda _, x: [x])
mlir.register_lowering(_apart, mlir.lower_fun(_through_branch, False), platform="cpu")
ad.primitive_jvps[_apart] = lambda primals, tangents: (_apart.bind(*primals), tangents[0])
batching.defvectorized(_apart)


def apart(tree: T) -> T:
    return jax.tree.map(_apart.bind, tree)
