"""The outputs of one chunk, arranged so that the usual case is cheap to reduce."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics import usable_points
from ..rewriting import vectorized
from ..runtime import is_eager, on_cpu

_FOLDS, _SHORT_SUM = 8, 32
T = TypeVar("T")


def materialized(step: Array, compute: Callable[[], T]) -> T:
    """`compute()` behind a fusion barrier, so that a CPU writes it to memory once.

    XLA would otherwise fuse the computation into every loop that reads it, and many such loops no
    longer vectorize. The barrier is a branch on `step >= 0`, which is always true but which XLA
    cannot fuse across. A GPU gets no barrier, since recomputing is cheaper there than loading.
    """
    if not on_cpu() or is_eager():
        return compute()
    traced_once = jax.jit(compute)
    shapes = traced_once.eval_shape()

    def never() -> Any:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    return lax.cond(step >= 0, traced_once, never)


def masked(usable: Array | None, values: Array, fill: float) -> Array:
    """`values` with `fill` at the points that are not usable. None means that all are."""
    return values if usable is None else jnp.where(usable, values, fill)


class Chunk(NamedTuple):
    """`outputs` is shaped (output, *points). `needed` is false at points that only pad it."""

    outputs: Array
    needed: Array

    @property
    def usable(self) -> Array:
        return usable_points(self.outputs, self.needed)

    @property
    def failed(self) -> Array:
        return self.needed & ~jnp.isfinite(self.outputs).all(0)

    def folded(self, axis: int) -> tuple[Array, Array]:
        """The elementwise minimum and maximum of eight slices of `axis`; NaN where any is NaN.

        This first stage of a reduction vectorizes better than XLA's own, which is then left with an
        eighth of the work.
        """
        values, size = lax.stop_gradient(self.outputs), self.outputs.shape[axis]
        length = -(-size // _FOLDS)
        starts = {min(start, size - length) for start in range(0, size, length)}
        parts = [lax.slice_in_dim(values, k, k + length, axis=axis) for k in sorted(starts)]
        return functools.reduce(jnp.minimum, parts), functools.reduce(jnp.maximum, parts)

    def reduce(self, is_full: Array, reduction: Callable[[Array | None], T], *proxies: Array) -> T:
        """`reduction(None)` if no point is padding and none failed, or else `reduction(usable)`.

        Masks would double the passes over the chunk, and few chunks need them. `proxies` are
        smaller arrays that are finite only if the outputs are. A GPU always masks, since a branch
        costs it more.
        """
        if not on_cpu():
            return reduction(self.usable)
        total = sum(proxies or [lax.stop_gradient(self.outputs)], start=jnp.zeros(())).sum()
        clean = is_full & jnp.isfinite(total)
        return lax.cond(clean, lambda: reduction(None), lambda: reduction(self.usable))


def sums_along(terms: Callable[..., T], axis: int, *arrays: Array | None) -> T:
    """The sum along `axis` of each of `terms(*arrays)`, which works element by element.

    On a CPU, eight slices are first added elementwise. That vectorizes, and leaves less to sum.
    """
    size = jax.tree.leaves(arrays)[0].shape[axis]
    count = _FOLDS if on_cpu() and size > _SHORT_SUM and size % _FOLDS == 0 else 1
    slices = ([None] * count if x is None else jnp.split(x, count, axis) for x in arrays)
    parts = (terms(*pieces) for pieces in zip(*slices, strict=True))
    folded = jax.tree.map(lambda *each: functools.reduce(jnp.add, each), *parts)
    return vectorized(functools.partial(jax.tree.map, lambda x: x.sum(axis)))(folded)
