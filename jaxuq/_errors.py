"""The exceptions and the warning that jaxuq raises."""

import contextlib
import contextvars
import dataclasses
import difflib
import itertools
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

_MAX_OFFERED = 60


class UQError(ValueError):
    """Bad input to jaxuq. The message names the cause and the remedy."""


class ModelError(UQError, TypeError):
    """The model cannot be called with these inputs, or JAX cannot trace it."""


class EvaluationError(UQError, RuntimeError):
    """The model gave NaN or infinity at some points."""


class CountError(UQError):
    """A count is no whole number, or lies outside its limits."""


class UQWarning(UserWarning):
    """A result stands, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Issue a `UQWarning` that points at the user's own line."""
    libraries = [sys.modules[name].__file__ for name in ("jaxuq", "equinox") if name in sys.modules]
    folders = tuple(str(Path(file).parent) for file in libraries if file)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(folders):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UQWarning, stacklevel=level)


@dataclasses.dataclass(eq=False)
class Ledger:
    """What befalls one analysis on its way."""

    cautions: list[str] = dataclasses.field(default_factory=list)
    explain_failure: Callable[[], str] = str
    """That of the simulator whose run failed last, however deep it lies in the model."""
    is_quiet: bool = False
    """Cautions from within go no further out."""


Ledgers = tuple[Ledger, ...]
"""Of each analysis under way, from the outermost to the innermost."""
_ledgers: contextvars.ContextVar[Ledgers] = contextvars.ContextVar("ledgers", default=())


def open_ledgers() -> Ledgers:
    return _ledgers.get()


@contextlib.contextmanager
def new_ledger(*, is_quiet: bool = False) -> Iterator[Ledger]:
    ledger = Ledger(is_quiet=is_quiet)
    token = _ledgers.set((*open_ledgers(), ledger))
    try:
        yield ledger
    finally:
        _ledgers.reset(token)


def caution(message: str, ledgers: Ledgers | None = None) -> None:
    """Warn of what may make a result wrong. The analyses under way keep the text in their results.

    Args:
        ledgers: all of which get it, quiet or not. Another thread has none of its own.
    """
    if ledgers is None:
        inner = itertools.takewhile(lambda ledger: not ledger.is_quiet, reversed(open_ledgers()))
        ledgers = tuple(inner)[::-1]
    if not ledgers or message not in ledgers[-1].cautions:
        for ledger in (ledger for ledger in ledgers if message not in ledger.cautions):
            ledger.cautions.append(message)
        warn(message)


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Hold back each `UQWarning`. The list gets their distinct texts when the block ends."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UQWarning)
        yield notes
    notes += dict.fromkeys(str(w.message) for w in caught if w.category is UQWarning)
    for other in (w for w in caught if w.category is not UQWarning):
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or else all of them."""
    choices = list(choices)
    close = difflib.get_close_matches(str(word), choices, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    more = f" and {len(choices) - _MAX_OFFERED:,} more" * (len(choices) > _MAX_OFFERED)
    return (
        f"Choose from: {', '.join(choices[:_MAX_OFFERED])}{more}." if choices else "There is none."
    )


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise UQError(f"{name}={value!r} is not known. {suggest(value, choices)}")


def check_count(name: str, value: object, limit: int, *, least: int = 1) -> int:
    """`value` as an int; a whole float such as 1e6 is accepted."""
    try:
        count = int(value)  # pyright: ignore[reportArgumentType]
    except (TypeError, ValueError, OverflowError):
        count = None
    if count is None or count != value or count < least or isinstance(value, bool):
        kind = "a positive integer" if least == 1 else f"an integer of at least {least}"
        raise CountError(f"{name} must be {kind} that is not traced, but got {value!r}.")
    if count > limit:
        raise CountError(f"{name}={count:,} is past the limit of {limit:,}. Use a smaller number.")
    return count


def check_level(level: Any) -> None:
    if not (hasattr(level, "__float__") and 0 < level < 1):
        raise UQError(f"level must lie between 0 and 1, such as 0.95, but got {level!r}.")
