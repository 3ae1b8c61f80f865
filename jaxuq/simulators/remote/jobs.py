"""Calling a model at some points, and turning what goes wrong into data."""

import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

MAX_STDERR = 2**14

Outcome = tuple[Any, str | None, str, float]
"""The output or None, why the run failed or None, its stderr, and the seconds that it took."""


class RunFailed(Exception):
    """The model failed at this point."""

    def __init__(self, reason: str, stderr: str = "") -> None:
        super().__init__(reason)
        self.stderr = stderr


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


def attempt(function: Callable[..., Any], values: Mapping[str, Any]) -> Outcome:
    began, output, reason, stderr = time.perf_counter(), None, None, ""
    try:
        output = as_arrays(function(**values))
    except CannotRun:
        raise
    except RunFailed as error:
        reason, stderr = str(error), error.stderr
    except (Exception, SystemExit) as error:
        reason = f"{type(error).__name__}: {error}"[:1000]
        stderr = "".join(traceback.format_exception(error))
    return output, reason, stderr[-MAX_STDERR:], time.perf_counter() - began


def run_rows(function: Callable[..., Any], columns: Mapping[str, np.ndarray]) -> Sequence[Outcome]:
    """One call for each row, with plain numbers for scalars."""
    lists = [x.tolist() if x.ndim == 1 else list(x.copy()) for x in columns.values()]
    rows = zip(*lists, strict=True)
    return [attempt(function, dict(zip(columns, row, strict=True))) for row in rows]


def run_whole(function: Callable[..., Any], columns: Mapping[str, np.ndarray]) -> Sequence[Outcome]:
    """One call for all rows."""
    return [attempt(function, {name: x.copy() for name, x in columns.items()})]


def call_by_position(function: Callable[..., Any], names: Sequence[str], /, **values: Any) -> Any:
    return function(*[values.pop(name) for name in names], **values)
