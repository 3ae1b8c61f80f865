"""Jitted functions, keyed on what their arguments hold and kept in memory and on disk."""

import collections
import functools
import hashlib
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import jax.core
import numpy as np

from ..runtime import (
    bytes_of,
    chosen_devices,
    constants_in,
    full_precision,
    is_eager,
    known_options,
    memory_share,
    on_cpu,
    setting,
    tracing_context,
    wanted_options,
)
from ._ahead import compile_planned_kernels, is_ahead
from ._disk import cache_folder, entry_path, read_entry, source_digest, write_entry
from ._executables import Executable, compile_kernel, load_kernel, ready_executable, summarize_trace
from ._fingerprint import fingerprint
from ._functions import traces_in_kernel
from ._memory_maps import clear_when_maps_run_low, free_memory_maps
from ._skeleton import Skeleton, shape_of, split, type_of, with_functions_bound

P = ParamSpec("P")
T = TypeVar("T")

_MAX_CACHED = 2048
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_memory_cache: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.RLock()
clear_when_maps_run_low(_memory_cache.clear)


def _cached_in_memory(key: Any, make: Callable[[], T]) -> T:
    with _lock:
        if (value := _memory_cache.get(key)) is not None:
            _memory_cache.move_to_end(key)
            return value
    if traces_in_kernel() is None:
        free_memory_maps()
    value = make()
    with _lock:
        _memory_cache[key] = value
        if len(_memory_cache) > _MAX_CACHED:
            _memory_cache.popitem(last=False)
    return value


@functools.cache
def _first_device() -> frozenset[Any]:
    return frozenset(jax.devices()[:1]) if jax.process_count() == 1 else frozenset()


def _is_on_first_device(arrays: Sequence[Any]) -> bool:
    """Whether a kernel can be compiled ahead. Otherwise `jit` works out where it runs."""
    first, default = _first_device(), setting("jax_default_device")
    if not first or chosen_devices() or any(map(setting, _DEBUGGING)):
        return False
    placed = (x.sharding.device_set for x in arrays if isinstance(x, jax.Array))
    return (default is None or default in first) and all(devices == first for devices in placed)


_text_of = functools.cache(str)


def _portable_key(skeleton: Skeleton, shapes: Sequence[Any], *others: Any) -> bytes | None:
    """None if the key holds something that another process could not recognize."""
    types = [(x.shape, _text_of(x.dtype), x.weak_type) for x in shapes]
    key = fingerprint((skeleton.fingerprint, types, others))
    return key.digest if key.is_portable else None


def _path_for(skeleton: Skeleton, shapes: Sequence[Any], *others: Any) -> Path | None:
    key = cache_folder() and _portable_key(skeleton, shapes, *others)
    return entry_path(key) if key else None


def _in_numpy(function: Callable[..., T], arguments: Any, named: Any) -> T:
    def on_host(x: Any) -> Any:
        if isinstance(x, jax.ShapeDtypeStruct):
            return np.zeros(x.shape, x.dtype)
        return np.asarray(x) if isinstance(x, jax.Array) else x

    def canonical(x: Any) -> np.ndarray:
        array = np.asarray(x)
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)

    arguments, named = jax.tree.map(on_host, (arguments, named))
    with np.errstate(all="ignore"):
        return jax.tree.map(canonical, function(*arguments, **named))


class Prepared(Generic[T]):
    """A kernel with its leading arguments given, for many calls with little work on the host."""

    def __init__(self, executable: Executable, fixed: Sequence[Any], key: Any) -> None:
        self._executable, self.fixed, self._key = executable, fixed, key
        self.runs_alone = executable.summary.runs_alone and on_cpu()

    @property
    def shapes(self) -> T:
        """What it returns, with a `ShapeDtypeStruct` for each array."""
        return self._executable.summary.results.fill(self._executable.summary.shapes)

    def with_arrays(self, fixed: Sequence[Any]) -> "Prepared[T]":
        """For leading arguments that differ only in their numbers."""
        return Prepared(self._executable, fixed, self._key)

    def on(self, device: Any) -> "Prepared[T]":
        return self.with_arrays(jax.device_put(self.fixed, device))

    def __call__(self, *varying: Any) -> T:
        """The other arguments, which must hold only arrays, of the shapes that were announced."""
        if is_ahead():
            return self.shapes
        if not self._executable.function.done():
            compile_planned_kernels()
        try:
            function = self._executable.function.result()
        except Exception:
            _memory_cache.pop(self._key, None)
            raise
        outputs = function(*self.fixed, *jax.tree.leaves(varying))
        return self._executable.summary.results.fill(outputs)


class Kernel(Generic[P, T]):
    """Like `eqx.filter_jit`: arrays are traced, and all else is part of the key.

    A `UserFunction` among the arguments is keyed by its trace. On one device, a kernel whose key
    names nothing but jaxuq's own code is also kept on disk.

    Args:
        purpose: "plain", "hot", "large", "brief" or "tiny", as `wanted_options` takes it. With
            "numpy", an eager call compiles nothing, and gives the function NumPy's arrays.
        donates: the positions of the arguments that a call uses up.
    """

    def __init__(self, function: Callable[P, T], purpose: str, donates: Sequence[int] = ()) -> None:
        self.function, self.purpose, self.donates = function, purpose, donates
        self._variants: dict[str, Kernel[P, T]] = {purpose: self}
        functools.update_wrapper(self, function)

    def compiled_as(self, purpose: str) -> "Kernel[P, T]":
        """The same function, for a job whose size calls for other options."""
        if purpose not in self._variants:
            self._variants[purpose] = Kernel(self.function, purpose, self.donates)
        return self._variants[purpose]

    def __call__(self, *arguments: P.args, **named: P.kwargs) -> T:
        if is_eager():
            if self.purpose == "numpy":
                return _in_numpy(self.function, arguments, named)
            return self._prepare((arguments, named), ())()
        with full_precision():
            return with_functions_bound(self, (arguments, named), self._call_traced)

    def prepare(self, *fixed: Any, like: Sequence[Any] = (), moves: bool = False) -> Prepared[T]:
        """Begin to compile for these arguments, and further ones of the shapes of `like`.

        If it `moves`, it may be called on any device, and compiles on its first call there.
        """
        prepared = self._prepare(((*fixed, *like), {}), like, moves)
        if not is_ahead():
            # A small host array is cheaper to pass in each time than to place on the device.
            large = {k: x for k, x in enumerate(prepared.fixed) if x.size > 256}
            placed = jax.device_put(large) if large else {}
            prepared.fixed = [placed.get(k, x) for k, x in enumerate(prepared.fixed)]
        return prepared

    def _prepare(self, call: Any, like: Sequence[Any], moves: bool = False) -> Prepared[T]:
        def attempt(arrays: list[Any], skeleton: Skeleton) -> Prepared[T]:
            is_placed = not moves and _is_on_first_device(arrays)
            key = self, skeleton.key, tuple(map(type_of, arrays)), self._context(), is_placed
            executable = _cached_in_memory(
                key, lambda: self._executable(skeleton, arrays, is_placed)
            )
            return Prepared(executable, arrays[: len(arrays) - len(jax.tree.leaves(like))], key)

        with full_precision():
            return with_functions_bound(self, call, attempt)

    def _context(self) -> tuple[Any, ...]:
        options = wanted_options(self.purpose)
        is_plain = jax.config.read("jax_disable_most_optimizations")
        return chosen_devices(), options, is_plain, tracing_context(), memory_share()

    def _flat(self, skeleton: Skeleton, returned: list[Skeleton]) -> Callable[..., list[Any]]:
        function: Callable[..., Any] = self.function

        def flat(*arrays: Any) -> list[Any]:
            arguments, named = skeleton.fill(arrays)
            with skeleton.tracing(), full_precision():
                outputs, results = split(function(*arguments, **named))
            assert not results.functions, "A kernel must not return a user's function."
            returned[:] = [results]
            return outputs

        flat.__name__ = getattr(self.function, "__name__", "kernel")
        return flat

    def _donated(self, skeleton: Skeleton, count: int) -> list[int]:
        if not self.donates:
            return []
        places = skeleton.fill([_ArrayIndex(k) for k in range(count)])[0]
        leaves = jax.tree.leaves([places[k] for k in self.donates if k < len(places)])
        return [x.index for x in leaves if isinstance(x, _ArrayIndex)]

    def _executable(self, skeleton: Skeleton, arrays: list[Any], is_placed: bool) -> Executable:
        shapes, path = list(map(shape_of, arrays)), None
        if is_placed:
            path = _path_for(skeleton, shapes, self.function, self.donates, self._context())
        if path is not None and (loaded := load_kernel(path)) is not None:
            return loaded
        returned: list[Skeleton] = []
        options: Any = {"donate_argnums": self._donated(skeleton, len(arrays))}
        if not is_placed:
            options["compiler_options"] = known_options(wanted_options(self.purpose))
        jitted = jax.jit(self._flat(skeleton, returned), **options)
        traced = jitted.trace(*shapes)
        summary = summarize_trace(traced, returned[0])
        if not is_placed:
            return ready_executable(summary, jitted)
        return compile_kernel(traced, summary, wanted_options(self.purpose), path)

    def _call_traced(self, arrays: list[Any], skeleton: Skeleton) -> T:
        def make() -> tuple[Any, list[Skeleton]]:
            returned: list[Skeleton] = []
            return jax.jit(self._flat(skeleton, returned)), returned

        key = self, skeleton.key, tuple(map(type_of, arrays)), self._context()
        jitted, returned = _cached_in_memory(key, make)
        try:
            outputs = jitted(*arrays)
        except BaseException:
            _memory_cache.pop(key, None)  # It holds this call's traces of the functions.
            raise
        return returned[0].fill(outputs)

    def digest(self, *arguments: Any) -> bytes:
        """Of the code and the numbers of a call, which is the same in another process."""

        def attempt(arrays: list[Any], skeleton: Skeleton) -> bytes:
            shapes, context = list(map(shape_of, arrays)), tracing_context()
            code = _portable_key(skeleton, shapes, self.function, context)
            if code is None:
                traced = jax.jit(self._flat(skeleton, [])).trace(*shapes)
                # Newer JAX passes large constants as arguments, so the text no longer holds them.
                arrays = [*arrays, *constants_in(traced.jaxpr)]
                code = traced.lower().as_text().encode()
            return hashlib.sha256(
                b"".join([source_digest(), code, *map(bytes_of, arrays)])
            ).digest()

        return with_functions_bound(self, (arguments, {}), attempt)


class _ArrayIndex:
    """A leaf that stands for the array at this index."""

    def __init__(self, index: int) -> None:
        self.index = index


def inspected(
    function: Callable[..., T], *arguments: Any, with_rules: bool = False
) -> tuple[Any, T]:
    """The arguments with their functions bound, and what a trace of `function` finds out from them.

    Nothing is compiled. `function` must return no array, and is traced once for each key.
    `with_rules` keeps custom derivatives in the trace, even if it differentiates nothing.
    """

    def attempt(arrays: list[Any], skeleton: Skeleton) -> tuple[Any, T]:
        def trace() -> list[T]:
            shapes, results = list(map(shape_of, arrays)), []
            path = _path_for(skeleton, shapes, function, context)
            if path is not None and (stored := read_entry(path)) is not None:
                return stored

            def flat(*arrays: Any) -> None:
                with skeleton.tracing():
                    results.append(function(*skeleton.fill(arrays)))

            jax.make_jaxpr(flat)(*shapes)
            if path is not None:
                write_entry(path, results)
            return results

        context = tracing_context()
        key = function, skeleton.key, tuple(map(type_of, arrays)), context
        (result,) = _cached_in_memory(key, trace)
        return skeleton.fill(arrays) if skeleton.functions else arguments, result

    with full_precision():
        return with_functions_bound(function, arguments, attempt, with_rules=with_rules)


def cached_on_disk(make: Callable[[], T], content: Any) -> T:
    """`make()`, or what it gave in an earlier process. `content` must be all that it depends on."""
    key = not chosen_devices() and cache_folder() and fingerprint((content, tracing_context()))
    path = entry_path(key.digest) if key and key.is_portable else None
    if path is None:
        return make()
    if (value := read_entry(path)) is None:
        write_entry(path, value := make())
    return value


def brief_jit(function: Callable[P, T]) -> Kernel[P, T]:
    """For a kernel that takes longer to compile than to run."""
    return Kernel(function, "brief")


def tiny_jit(function: Callable[P, T]) -> Kernel[P, T]:
    """For a kernel with so little work that it need not be optimized at all."""
    return Kernel(function, "tiny")


def hot_jit(function: Callable[P, T]) -> Kernel[P, T]:
    """For a kernel whose speed matters."""
    return Kernel(function, "hot")
