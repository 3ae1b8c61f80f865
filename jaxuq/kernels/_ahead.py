"""Using the wait for one kernel to trace and compile those that will follow it."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

_planned: contextvars.ContextVar[list[Callable[[], Any]] | None] = contextvars.ContextVar(
    "planned", default=None
)
_is_ahead = contextvars.ContextVar("is_ahead", default=False)


@contextlib.contextmanager
def compiling_ahead(calls: Callable[[], Any]) -> Iterator[None]:
    """If the block has to wait for the compiler, `calls` is made first, with shapes for arrays.

    There each kernel only begins to compile, and returns the shapes of its results. So `calls` must
    change nothing, and all that a wrong guess in it can cost is time.
    """
    token = _planned.set([calls])
    try:
        yield
    finally:
        _planned.reset(token)


def is_ahead() -> bool:
    """Whether kernels return shapes now, in place of arrays."""
    return _is_ahead.get()


@contextlib.contextmanager
def not_compiling_ahead() -> Iterator[None]:
    """Around a trace, which is kept, and so must not depend on when it was made."""
    tokens = _is_ahead.set(False), _planned.set(None)
    try:
        yield
    finally:
        _is_ahead.reset(tokens[0])
        _planned.reset(tokens[1])


def compile_ahead(calls: Callable[[], Any]) -> None:
    """Make `calls` now, as `compiling_ahead` would, so that the slowest kernel begins first."""
    token = _is_ahead.set(True)
    try:
        with contextlib.suppress(Exception):  # The real call will meet it, and report it.
            calls()
    finally:
        _is_ahead.reset(token)


def compile_planned_kernels() -> None:
    if planned := _planned.get():
        compile_ahead(planned.pop())
