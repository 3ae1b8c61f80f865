"""A distribution that acts as another one, and adds something of its own."""

import abc
from collections.abc import Callable, Iterator
from typing import Any

from jax import Array

from ..numerics import Tails
from ._base import Condition, Distribution, Pair


class Delegating(Distribution):
    @property
    @abc.abstractmethod
    def _wrapped(self) -> Any: ...

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self._wrapped.value_shape

    def _support(self) -> Pair:
        return self._wrapped._support()

    def _interior(self) -> Array:
        return self._wrapped._interior()

    def _kinks(self) -> tuple[Array, ...]:
        return self._wrapped._kinks()

    def _logpdf(self, x: Array) -> Array:
        return self._wrapped._logpdf(x)

    def _log_tails(self, x: Array) -> Pair:
        return self._wrapped._log_tails(x)

    def _quantile(self, position: Tails) -> Array:
        return self._wrapped._quantile(position)

    def _moments(self) -> Pair:
        return self._wrapped._moments()

    def _conditions(self, read: Callable[[Any], Any]) -> Iterator[Condition]:
        return self._wrapped._conditions(read)
