"""From a function of flat arrays to something that runs: by compiling, or from the disk."""

import functools
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from ..runtime import calls_host, carry_settings, known_options, uses_lapack, waits_on_pool
from ._disk import read_entry, write_entry
from ._skeleton import Skeleton, shape_of

_CACHE_HIT = "/jax/compilation_cache/cache_hits"
_CACHE_ASKED = "/jax/compilation_cache/compile_requests_use_cache"
_this_thread = threading.local()


class TraceSummary(NamedTuple):
    """What is known of a kernel once it is traced.

    Attributes:
        results: what it returns, less the arrays.
        shapes: of those arrays.
        runs_alone: whether it must not run beside another on the CPU.
    """

    results: Skeleton
    shapes: list[jax.ShapeDtypeStruct]
    runs_alone: bool
    uses_lapack: bool


class Executable(NamedTuple):
    """`function` may still be compiling, so that the caller can trace the next kernel meanwhile."""

    summary: TraceSummary
    function: Future[Callable[..., list[Any]]]


def _in_background(work: Callable[[], Any]) -> Future[Any]:
    future: Future[Any] = Future()
    settings = carry_settings()

    def run() -> None:
        try:
            with settings():
                future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="jaxuq compiler").start()
    return future


def summarize_trace(traced: Any, results: Skeleton) -> TraceSummary:
    jaxpr = traced.jaxpr.jaxpr
    shapes = [shape_of(aval) for aval in traced.jaxpr.out_avals]
    return TraceSummary(results, shapes, waits_on_pool(jaxpr), uses_lapack(jaxpr))


def ready_executable(summary: TraceSummary, function: Callable[..., list[Any]]) -> Executable:
    future: Future[Any] = Future()
    future.set_result(function)
    return Executable(summary, future)


@functools.cache
def _listen() -> None:
    def note(event: str, **_: Any) -> None:
        getattr(_this_thread, "events", []).append(event)

    jax.monitoring.register_event_listener(note)


def _compile(lowered: Any, options: Any) -> Any:
    try:
        return lowered.compile(dict(options))
    except jax.errors.JaxRuntimeError as error:
        if "option" not in str(error):
            raise
    return lowered.compile(known_options(options))


def _compile_afresh(lowered: Any, options: Any) -> tuple[Any, bool]:
    """And whether it is sure to be new. One from JAX's own cache is serialized without its code."""
    if jax.config.jax_compilation_cache_dir is None:  # pyright: ignore[reportAttributeAccessIssue]
        return _compile(lowered, options), True
    _listen()
    _this_thread.events = events = []
    return _compile(lowered, options), _CACHE_ASKED in events and _CACHE_HIT not in events


def compile_kernel(
    traced: Any, summary: TraceSummary, options: Any, path: Path | None
) -> Executable:
    with warnings.catch_warnings():
        # Only the large tables of a state find a place in what is made from it.
        warnings.filterwarnings("ignore", "Some donated buffers were not usable")
        lowered = traced.lower()
    path = None if calls_host(traced.jaxpr.jaxpr) else path

    def work() -> Any:
        compiled, is_new = _compile_afresh(lowered, options)
        if path is not None and is_new:
            try:
                code = serialize_executable.serialize(compiled)
            except (ValueError, NotImplementedError, TypeError, jax.errors.JaxRuntimeError):
                return compiled
            write_entry(path, (summary, code))
        return compiled

    return Executable(summary, _in_background(work))


@functools.cache
def _start_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call of it. A loaded kernel would crash without."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def load_kernel(path: Path) -> Executable | None:
    entry = read_entry(path)
    if entry is None:
        return None
    summary, code = entry
    if summary.uses_lapack:
        _start_lapack()
    devices: Sequence[Any] = jax.devices()[:1]
    load = functools.partial(serialize_executable.deserialize_and_load, execution_devices=devices)
    try:
        return ready_executable(summary, load(*code))
    except Exception:  # The driver or the runtime has changed in some way that the key lacks.
        return None
