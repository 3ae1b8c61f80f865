"""Plain entries of a study file: numbers, pairs, and keys checked against a function's."""

import inspect
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from ..errors import UQError, suggest
from ..kernels import tiny_jit
from ._schema import StudyError

_SUPPLIED = ("self", "key", "progress")


def is_numeric(entry: Any) -> bool:
    return all(map(is_numeric, entry)) if isinstance(entry, list) else type(entry) in (int, float)


def as_pair(entry: Any) -> list[Any]:
    if not (isinstance(entry, list) and len(entry) == 2 and is_numeric(entry)):
        raise UQError(f"should be [low, high], but is {entry!r}.")
    return entry


def key_for(seed: int, purpose: str) -> Array:
    """By name, so that adding a table or an input changes the draws of no other."""
    return _folded(np.uint32(seed), np.uint32(zlib.crc32(purpose.encode())))


@tiny_jit
def _folded(seed: Any, number: Any) -> Array:
    return jax.random.fold_in(jax.random.key(seed), number)


def check_keys(
    key: str,
    given: Mapping[str, Any],
    function: Callable[..., Any],
    *,
    name: str,
    filled: Iterable[str] = (),
    others: Iterable[str] = (),
) -> None:
    """`given` must hold the arguments of `function` that the study has not `filled` by itself.

    `others` are further keys of the table, which a misspelling may have been meant for.
    """
    accepted = {
        word: parameter
        for word, parameter in inspect.signature(function).parameters.items()
        if word not in (*_SUPPLIED, *filled) and parameter.kind != parameter.VAR_POSITIONAL
    }
    for word in given:
        if word not in accepted:
            hint = suggest(word, [*accepted, *others, "epistemic"])
            raise StudyError(f"{key}.{word}: {name} has no such key. {hint}")
    for word, parameter in accepted.items():
        if parameter.default is parameter.empty and word not in given:
            raise StudyError(f"{key}.{word}: this is missing, and {name} needs it.")
