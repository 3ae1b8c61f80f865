"""Savings for the Equinox modules that every analysis touches many times."""

import functools
import weakref
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx

M = TypeVar("M", bound=eqx.Module)
T = TypeVar("T")


class PlainModule(eqx.Module):
    """Its methods are Python's own bound methods, and not trees.

    Equinox would build a module for each call of one, which costs more than most of them do.
    """

    __getattribute__ = object.__getattribute__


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
