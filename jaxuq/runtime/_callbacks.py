"""What a model that runs on the host needs from the analysis around it."""

import contextlib
import contextvars
import logging
import re
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from ..errors import EvaluationError, UQError

_DRAIN_SECONDS = 5
_EQUINOX_ERROR = re.compile(r"EquinoxRuntimeError: (.*)")
_raised: list[BaseException] = []
_needed: contextvars.ContextVar[Any] = contextvars.ContextVar("needed", default=(None, True))
_interrupted, _has_called_back = threading.Event(), threading.Event()
_stoppers: list[Callable[[], None]] = []


def _should_log(record: logging.LogRecord) -> bool:
    """JAX would log the traceback of an error that `host_errors` is about to raise."""
    return not (record.exc_info and record.exc_info[1] in _raised)


@contextlib.contextmanager
def inside_callback() -> Iterator[None]:
    """Keep an exception for `host_errors`, since JAX passes on only its text."""
    _has_called_back.set()
    try:
        raise_if_interrupted()
        yield
    except BaseException as error:
        logging.getLogger("jax._src.callback").addFilter(_should_log)
        _raised[:] = [error]
        raise


def raise_if_interrupted() -> None:
    """Only the main thread hears Ctrl-C, and a callback may run on another."""
    if _interrupted.is_set():
        raise KeyboardInterrupt


@contextlib.contextmanager
def stopped_by(stop: Callable[[], None]) -> Iterator[None]:
    """At an interrupt, the main thread calls `stop`, and waits for the block to end."""
    _stoppers.append(stop)
    try:
        yield
    finally:
        _stoppers.remove(stop)


def stop_host_work() -> None:
    """End the runs under way, and let their callbacks save what has finished."""
    if _interrupted.is_set() or not _has_called_back.is_set():
        return
    _interrupted.set()
    for stop in list(_stoppers):
        stop()

    def drain() -> None:
        for array in jax.live_arrays():  # A kernel that is still running may call back again.
            with contextlib.suppress(Exception):
                array.block_until_ready()
        while _stoppers:
            time.sleep(0.01)
        _has_called_back.clear()
        _interrupted.clear()

    waiting = threading.Thread(target=drain, daemon=True)
    waiting.start()
    waiting.join(_DRAIN_SECONDS)


@contextlib.contextmanager
def host_errors() -> Iterator[None]:
    """Raise what a callback raised, Ctrl-C included, in place of JAX's wrapper."""
    _raised.clear()
    try:
        yield
    except KeyboardInterrupt:
        stop_host_work()
        raise
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if _raised:
            raise _raised.pop() from None
        if isinstance(error, UQError) or not (said := _EQUINOX_ERROR.search(str(error))):
            raise
        raise EvaluationError(
            f"A solver or a check in the model failed at some point: {said[1].strip()} That ends "
            "the whole batch. Pass throw=False to the solver, and return NaN where its result is "
            "not successful. Such points are then named and counted, as failed evaluations."
        ) from None


@contextlib.contextmanager
def marking_needed(needed: Any) -> Iterator[None]:
    token = _needed.set((get_opaque_trace_state(), needed))
    try:
        yield
    finally:
        _needed.reset(token)


def is_needed() -> Any:
    """For a simulator called inside a plain function: false where the point only pads a chunk."""
    trace, needed = _needed.get()
    # An inner jit would keep the flag past the trace that it belongs to.
    return needed if trace == get_opaque_trace_state() else True
