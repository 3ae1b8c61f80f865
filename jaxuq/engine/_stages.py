"""The compiled parts of a sweep that the host drives."""

import functools
import gc
import hashlib
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from .._compiling import compiler_options, full_precision, on_cpu, waits_on_pool
from .._devices import local_devices, one_device
from .._jaxprs import bytes_of, constants_in
from ._split import Skeleton, shape_of
from ._sweep import Sweep

_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_device",
    "jax_disable_most_optimizations",
)


class Stages(NamedTuple):
    """Compiled functions, each of which takes the sweep's arrays first."""

    start: Callable[..., Any]
    finish: Callable[..., Any]
    fork: Callable[..., Any]
    merge: Callable[..., Any]
    is_precise: Callable[..., Any]
    advance: Sequence[Callable[..., Any]]
    """One for each device."""
    digest: Callable[[], bytes]
    """Of the code that makes and advances the state, the model's included."""
    runs_alone: bool


def _advance(sweep: Sweep, state: Any, tables: Any, span: Array) -> Any:
    return lax.fori_loop(span[0], span[1], lambda i, s: sweep.step(tables, s, i), state)


def _stage(skeleton: Skeleton, name: str, *, donate: bool) -> Any:
    def function(arrays: Sequence[Array], *arguments: Any) -> Any:
        sweep = skeleton.fill(arrays)
        method = functools.partial(_advance, sweep) if name == "advance" else getattr(sweep, name)
        with full_precision():
            return method(*arguments)

    function.__name__ = name
    return jax.jit(function, donate_argnums=(1,) * donate)


def _placed(shapes: Any, device: Any) -> Any:
    own = jax.device_put(0, device).sharding

    def place(x: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type, sharding=own)

    return jax.tree.map(place, shapes)


def make_room(share: float = 0.85) -> None:
    """Drop all compiled kernels once the process has this share of its memory maps.

    Each kernel takes hundreds of the 65,530 that Linux allows, and XLA crashes when none is left.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        count = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if count > share * limit:
        _compile.cache_clear()
        jax.clear_caches()
        gc.collect()


@functools.lru_cache(maxsize=256)
def _compile(
    skeleton: Skeleton, arrays: tuple[Any, ...], others: tuple[Any, ...], _settings: Any
) -> Stages:
    """Each stage compiles in the background while the next is traced."""
    make_room()
    with ThreadPoolExecutor(6 + len(others)) as pool, warnings.catch_warnings(), one_device():
        # Only the large tables of a state find a place in what is made from it.
        warnings.filterwarnings("ignore", "Some donated buffers were not usable")

        def begin(lowered: Any, purpose: str = "brief") -> Any:
            return pool.submit(lowered.compile, compiler_options(purpose))

        start = _stage(skeleton, "start", donate=False).lower(arrays)
        pending, (tables, state) = [begin(start)], start.out_info
        shapes = arrays, state, tables, jax.ShapeDtypeStruct((2,), np.int32)
        stepping = _stage(skeleton, "advance", donate=True)
        traced = stepping.trace(*shapes)
        advance = traced.lower()
        advancing = [begin(advance, "hot")]
        advancing += [begin(stepping.lower(*_placed(shapes, own)), "hot") for own in others]
        purpose = "hot" if sum(x.size for x in jax.tree.leaves(state)) > 2**20 else "brief"
        pending += [
            begin(_stage(skeleton, "finish", donate=True).lower(arrays, state), purpose),
            begin(_stage(skeleton, "fork", donate=False).lower(arrays, state), purpose),
            begin(_stage(skeleton, "merge", donate=True).lower(arrays, state, state), purpose),
            begin(_stage(skeleton, "is_precise", donate=False).lower(arrays, state)),
        ]

    @functools.cache
    def digest() -> bytes:
        found = hashlib.sha256((start.as_text() + advance.as_text()).encode())
        # Newer JAX passes large constants as arguments, so the text no longer holds them.
        for array in constants_in(traced.jaxpr):
            found.update(bytes_of(array))
        return found.digest()

    brief: Any = [own.result() for own in pending]
    return Stages(
        *brief,
        advance=[own.result() for own in advancing],
        digest=digest,
        runs_alone=on_cpu() and waits_on_pool(traced.jaxpr.jaxpr),
    )


def stages_of(skeleton: Skeleton, arrays: Sequence[Any]) -> Stages:
    settings = on_cpu(), *(jax.config.values[name] for name in _SETTINGS)
    return _compile(skeleton, tuple(map(shape_of, arrays)), local_devices()[1:], settings)
