"""Savings for the Equinox modules that every analysis touches many times."""

import functools
import types
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx

M = TypeVar("M", bound=eqx.Module)
T = TypeVar("T")


class PlainModule(eqx.Module):
    """Its methods are Python's own bound methods, and not trees.

    Equinox would build a module for each call of one, which costs more than most of them do.
    """

    if not TYPE_CHECKING:  # Or else a type checker would let any attribute pass.
        __getattribute__ = object.__getattribute__


class PublicModule(eqx.Module):
    """Only its public methods are trees, which a user may pass through `jit`."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str, /) -> Any:
            value = object.__getattribute__(self, name)
            if type(value) is types.MethodType and not name.startswith("_"):
                return super().__getattribute__(name)
            return value


def once_per_object(method: Callable[[M], T]) -> Callable[[M], T]:
    """Remembers the method's result while the module lives, since a module cannot hold it."""
    known: dict[int, T] = {}

    @functools.wraps(method)
    def remembered(module: M) -> T:
        if id(module) not in known:
            known[id(module)] = method(module)
            weakref.finalize(module, known.pop, id(module), None)
        return known[id(module)]

    return remembered
