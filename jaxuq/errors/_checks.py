"""Checks of the arguments that many calls share."""

import difflib
from collections.abc import Iterable
from typing import Any, SupportsFloat, cast

from ._exceptions import CountError, UQError

_MAX_OFFERED = 60


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or else all of them."""
    choices = list(choices)
    close = difflib.get_close_matches(str(word), choices, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    if not choices:
        return "There is none."
    more = f" and {len(choices) - _MAX_OFFERED:,} more" if len(choices) > _MAX_OFFERED else ""
    return f"Choose from: {', '.join(choices[:_MAX_OFFERED])}{more}."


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
    if not (isinstance(level, SupportsFloat) and 0 < cast(Any, level) < 1):
        raise UQError(f"level must lie between 0 and 1, such as 0.95, but got {level!r}.")
