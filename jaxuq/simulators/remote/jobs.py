"""Calling a model at some points, and turning what goes wrong into data."""

import errno
import subprocess
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .processes import was_stopped

MAX_STDERR = 2**14

_OUT_OF_RESOURCES = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE, errno.ENOMEM)

Attempt = tuple[Any, str | None, str, float, bool]
"""The fields of an `Outcome`, as a plain tuple that any executor can send back."""


class RunFailed(Exception):
    """The run failed. If `is_transient`, the cause may have lain with the machine."""

    def __init__(self, reason: str, stderr: str = "", *, is_transient: bool = False) -> None:
        super().__init__(reason)
        self.stderr, self.is_transient = stderr, is_transient


class CannotRun(Exception):
    """No point can be run, so the fault must not be held against this one."""


def as_arrays(output: Any) -> Any:
    if isinstance(output, Mapping) and output and all(isinstance(name, str) for name in output):
        return {name: as_arrays(value) for name, value in output.items()}
    try:
        array = np.asarray(output)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise RunFailed(f"it returned {output!r:.200}, not real numbers or a dict of them")
    return array.astype(float)


def is_finite(output: Any) -> bool:
    if isinstance(output, dict):
        return all(map(is_finite, output.values()))
    return bool(np.isfinite(output).all())


def _is_of_the_machine(error: BaseException) -> bool:
    if isinstance(error, subprocess.CalledProcessError):
        return was_stopped(error.returncode)
    if isinstance(error, OSError) and error.errno in _OUT_OF_RESOURCES:
        return True
    return isinstance(error, MemoryError | ImportError | ConnectionError)


def attempt(function: Callable[..., Any], values: Mapping[str, Any]) -> Attempt:
    began, output, reason, stderr, is_transient = time.perf_counter(), None, None, "", False
    try:
        output = as_arrays(function(**values))
    except CannotRun:
        raise
    except RunFailed as error:
        reason, stderr, is_transient = str(error), error.stderr, error.is_transient
    except (Exception, SystemExit) as error:
        reason = f"{type(error).__name__}: {error}"[:1000]
        stderr = "".join(traceback.format_exception(error))
        is_transient = _is_of_the_machine(error)
    return output, reason, stderr[-MAX_STDERR:], time.perf_counter() - began, is_transient


def run_rows(function: Callable[..., Any], columns: Mapping[str, np.ndarray]) -> Sequence[Attempt]:
    """One call for each row, with plain numbers for scalars."""
    lists = [x.tolist() if x.ndim == 1 else list(x.copy()) for x in columns.values()]
    rows = zip(*lists, strict=True)
    return [attempt(function, dict(zip(columns, row, strict=True))) for row in rows]


def run_whole(function: Callable[..., Any], columns: Mapping[str, np.ndarray]) -> Sequence[Attempt]:
    """One call for all rows."""
    return [attempt(function, {name: x.copy() for name, x in columns.items()})]


def call_by_position(function: Callable[..., Any], names: Sequence[str], /, **values: Any) -> Any:
    return function(*[values.pop(name) for name in names], **values)
