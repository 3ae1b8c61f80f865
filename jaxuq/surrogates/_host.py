"""Driving jitted kernels from the host: in float64 for fitting, and in chunks for prediction."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..kernels import brief_jit, hot_jit
from ..runtime import Progress, is_eager, num_threads, on_cpu

T = TypeVar("T")

_CPU_BLOCK = 64
"""The covariances of this many points with a few hundred runs stay in the cache."""


def to_host(tree: T) -> T:
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def in_double(function: Callable[..., Any], *, hot: bool = False) -> Callable[..., Any]:
    """`function` jitted and run in float64 whatever the default, with NumPy arrays as results."""
    compiled = (hot_jit if hot else brief_jit)(function)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        with jax.enable_x64(True):
            return to_host(compiled(*arguments, **named))

    return call


def _blocks(function: Callable[..., Any], subject: Any, x: Any) -> Any:
    return lax.map(lambda block: function(subject, block), x)


_compiled = hot_jit(_blocks)


def over_rows(
    function: Callable[[Any, Any], Any], subject: Any, x: Any, progress: bool | None = False
) -> Any:
    """`function(subject, x)`, whose results have a row for each row of `x`, in bounded memory."""
    count, most = len(x), _CPU_BLOCK if on_cpu() else 2**14
    if not is_eager() and count <= most:
        return function(subject, jnp.asarray(x))
    if not is_eager():
        padded = jnp.pad(x, ((0, -count % most), (0, 0)), mode="edge")
        blocks = _blocks(jax.checkpoint(function), subject, padded.reshape(-1, most, x.shape[1]))
        return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:count], blocks)
    # Two shapes serve every count: a few blocks for each call, or many.
    batch = most * ((64 if count > 64 * most else 4) if on_cpu() else 1)
    subject = jax.tree.map(lambda v: jnp.asarray(v) if eqx.is_array(v) else v, subject)
    is_double, starts = jax.config.values["jax_enable_x64"], range(0, max(count, 1), batch)

    def at(start: int) -> Any:
        rows = np.zeros((batch, x.shape[1]))
        rows[: count - start] = x[start : start + batch]
        with jax.enable_x64(is_double):  # JAX keeps this setting by thread.
            return to_host(_compiled(function, subject, rows.reshape(-1, most, x.shape[1])))

    parts, pool = [at(0)], ThreadPoolExecutor(num_threads())
    try:
        with Progress("predict", count, progress, "points") as bar:
            for part in pool.map(at, starts[1:]) if on_cpu() else map(at, starts[1:]):
                parts.append(part)
                bar.update(len(parts) * batch)
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *y: np.concatenate(y).reshape(-1, *y[0].shape[2:])[:count], *parts)
