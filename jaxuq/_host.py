"""What a model that runs on the host needs from the analysis around it."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

_raised: list[BaseException] = []
_needed: contextvars.ContextVar[Any] = contextvars.ContextVar("needed", default=(None, True))


@contextlib.contextmanager
def inside_callback() -> Iterator[None]:
    """Keep an exception for `host_errors`, since JAX passes on only its text."""
    try:
        yield
    except BaseException as error:
        _raised[:] = [error]
        raise


@contextlib.contextmanager
def host_errors() -> Iterator[None]:
    """Raise what a callback raised, Ctrl-C included, in place of JAX's wrapper."""
    _raised.clear()
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError):
        if not _raised:
            raise
        raise _raised.pop() from None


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
