"""Systems of components, and the events whose probabilities are wanted."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from ...engine import OutputLayout
from ...errors import UQError, check_choice, suggest
from ...numerics import array_module

Kind = Literal["series", "parallel"]
MAX_COMPONENTS = 256
NEEDS_A_MARGIN = (
    "Return a margin that is at or below zero at failure, such as strength - stress, and not a "
    "comparison."
)


@dataclasses.dataclass(frozen=True)
class System:
    """What `series` and `parallel` return."""

    kind: Kind
    """"series" or "parallel"."""
    members: "tuple[str | System, ...]"
    """The names of outputs, and other systems."""

    def __post_init__(self) -> None:
        if not self.members or not all(isinstance(x, str | System) for x in self.members):
            raise UQError(
                f"{self.kind} takes the names of outputs and other systems, as in "
                f'{self.kind}("a", "b"), but got {self.members!r}.'
            )

    def _names(self) -> Iterator[str]:
        for member in self.members:
            yield from [member] if isinstance(member, str) else member._names()

    def _in_words(self) -> str:
        parts = (f"{x} <= 0" if isinstance(x, str) else f"({x._in_words()})" for x in self.members)
        return (" or " if self.kind == "series" else " and ").join(parts)

    def __repr__(self) -> str:
        return f"{self.kind}({', '.join(map(repr, self.members))})"


def series(*members: "str | System") -> System:
    """A system that fails when any member does.

    Args:
        *members: names of outputs, or other systems.

    Returns:
        A `System`, for `reliability(..., system=)`.
    """
    return System("series", members)


def parallel(*members: "str | System") -> System:
    """A system that fails only when all of its members do.

    Args:
        *members: names of outputs, or other systems.

    Returns:
        A `System`, for `reliability(..., system=)`.
    """
    return System("parallel", members)


@dataclasses.dataclass(frozen=True)
class Events:
    """How a model's flat outputs make up failures.

    A component is one output. An array has failed once any element is at or below zero, and its
    first axis is time. Components lie along the first axis of what the methods take and give.

    Attributes:
        events: the system, if there is one, and then its components; or else every output.
        needs_all: a bare array fails only when all of its elements do.
    """

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    events: tuple[str | System, ...]
    needs_all: bool = False

    @classmethod
    def of(cls, layout: OutputLayout, system: Any) -> "Events":
        events = cls._of(layout, system)
        for k in layout.booleans:
            if events.used[k]:
                raise UQError(f"{events.names[k]} is true or false. {NEEDS_A_MARGIN}")
        return events

    @classmethod
    def _of(cls, layout: OutputLayout, system: Any) -> "Events":
        if isinstance(system, str):
            check_choice("system", system, ["series", "parallel"])
        elif not isinstance(system, System | None):
            raise UQError(
                'system must be "series", "parallel", or as in series("a", parallel("b", "c")), '
                f"but got {system!r}."
            )
        if layout.names is None:
            if isinstance(system, System):
                raise UQError("A system names outputs, so the model must return a dict of them.")
            return cls(("g",), layout.shapes, ("g",), system == "parallel")
        if len(layout.names) > MAX_COMPONENTS:
            raise UQError(f"The model has more than {MAX_COMPONENTS} outputs. Return an array.")
        if system is None:
            return cls(layout.names, layout.shapes, layout.names)
        system_kind: Any = system
        system = system if isinstance(system, System) else System(system_kind, layout.names)
        for name in system._names():
            if name not in layout.names:
                hint = suggest(name, layout.names)
                raise UQError(f"system: the model has no output {name!r}. {hint}")
        return cls(layout.names, layout.shapes, (system, *dict.fromkeys(system._names())))

    @property
    def has_system(self) -> bool:
        return isinstance(self.events[0], System)

    @property
    def num_main(self) -> int:
        """How many events were asked for. Those after them are a system's components."""
        return 1 if self.has_system else len(self.events)

    @property
    def used(self) -> tuple[bool, ...]:
        first = self.events[0]
        wanted = set(first._names()) if isinstance(first, System) else self.events
        return tuple(name in wanted for name in self.names)

    def main(self) -> "Events":
        return dataclasses.replace(self, events=self.events[: self.num_main])

    @property
    def num_times(self) -> int:
        """The length of the time axis, or 0 unless all the arrays that matter share one."""
        lengths = {
            shape[0] for shape, used in zip(self.shapes, self.used, strict=True) if used and shape
        }
        return lengths.pop() if len(lengths) == 1 and not self.needs_all else 0

    def shape_of(self, event: int) -> tuple[int, ...] | None:
        definition = self.events[event]
        return None if isinstance(definition, System) else self.shapes[self.names.index(definition)]

    def _rows(self, flat: Array) -> Iterator[Array]:
        start = 0
        for shape in self.shapes:
            size = math.prod(shape)
            yield flat[start : start + size].reshape(*(shape or (1,))[:1], -1, *flat.shape[1:])
            start += size

    def components(self, flat: Any) -> Array:
        """The margin of each component, which is NaN where the run crashed."""
        rows = list(self._rows(flat))
        margins = jnp.stack([x.max((0, 1)) if self.needs_all else x.min((0, 1)) for x in rows])
        is_finite = (
            jnp.isfinite(x).all((0, 1)) for x, used in zip(rows, self.used, strict=True) if used
        )
        return jnp.where(functools.reduce(jnp.logical_and, is_finite), margins, jnp.nan)

    def onsets(self, flat: Array) -> Array:
        """The first time at which each component has failed, or `num_times` if it never has."""
        onsets = []
        for rows in self._rows(flat):
            times = jnp.arange(len(rows), dtype=jnp.int32).reshape(-1, *[1] * (flat.ndim - 1))
            onsets.append(jnp.where(rows.min(1) <= 0, times, self.num_times).min(0))
        return jnp.stack(onsets)

    def _fold(self, event: str | System, values: Any, xp: Any) -> Array:
        if isinstance(event, str):
            return values[self.names.index(event)]
        fold = xp.minimum if event.kind == "series" else xp.maximum
        return functools.reduce(fold, (self._fold(member, values, xp) for member in event.members))

    def margin(self, components: Array, scales: Array, which: Any = None) -> Array:
        """Of one event or of all, with each component in its own scale."""
        return self.combine(components * (1 / scales)[:, None], which, array_module(components))

    def combine(self, values: Any, which: Any = None, xp: Any = jnp) -> Array:
        """From the components' margins or onsets, those of every event, or of `which`."""
        every: Sequence[Array] = [self._fold(event, values, xp) for event in self.events]
        if which is None:
            return xp.stack(every)
        return every[0] if len(every) == 1 else xp.stack(every)[which]
