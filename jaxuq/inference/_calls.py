"""What the calls that infer or search have in common, before and after their work."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from ..errors import UQError, UQWarning, analysis_scope, suggest, warn
from ..results import Cost, Result
from ..runtime import is_concrete, is_eager

T = TypeVar("T")


def check_host(name: str) -> None:
    if not is_eager():
        raise UQError(f"{name} runs on the host. Call it outside jit, vmap and grad.")


def check_options(
    options: Iterable[str], function: Callable[..., Any], *, but: Iterable[str] = ()
) -> None:
    """Refuse any of `options` that is not a keyword-only argument of `function`."""
    taken = inspect.signature(function).parameters.values()
    known = [
        parameter.name
        for parameter in taken
        if parameter.kind is parameter.KEYWORD_ONLY and parameter.name not in but
    ]
    for name in options:
        if name not in known:
            raise UQError(f"There is no option {name!r}. {suggest(name, known)}")


def without_runs(status: Any = 0) -> tuple[Any, Cost]:
    """The status and the cost of a result that ran no model."""
    none: Any = np.zeros(1, np.uint32)
    return np.asarray(status, np.int32) if is_concrete(status) else status, Cost(none, none)


def issue_warnings(result: T) -> T:
    """`result`, after its warnings have been issued. Under a trace, its status stands in."""
    is_known = is_concrete(result) or not isinstance(result, Result)
    for text in result.warnings if is_known else ():  # pyright: ignore[reportAttributeAccessIssue]
        warn(text)
    return result


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings of inner analyses. The outer one reports what matters."""
    with warnings.catch_warnings(), analysis_scope(is_quiet=True) as scope:
        warnings.simplefilter("ignore", UQWarning)
        yield
    for text in scope.cautions:  # Only those that must not be silenced reach a quiet scope.
        warn(text)
