"""Conditional probability tables."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Categorical, as_number
from ..errors import UQError
from ..models import Arguments, Model
from ..numerics import as_float
from ..runtime import is_concrete

States = tuple[float, ...]


def combination(states: Sequence[States], values: Sequence[Array]) -> tuple[Array, Array]:
    """Which combination of the parents' states this is, and whether it is one of them at all."""
    index, is_known = jnp.asarray(0), jnp.asarray(True)
    for parent_states, value in zip(states, values, strict=True):
        matches = as_float(parent_states) == value
        index, is_known = index * len(parent_states) + matches.argmax(), is_known & matches.any()
    return index, is_known


def pick(rows: Any, states: Sequence[States], values: Sequence[Array]) -> Array:
    """The row for the parents' states; NaN if a parent has a value that the table lacks."""
    if not states:
        return as_float(rows)[0]
    index, is_known = combination(states, values)
    return jnp.where(is_known, as_float(rows)[index], jnp.nan)


def categorical(probabilities: Array, states: States) -> Categorical:
    is_index = states == tuple(range(len(states)))
    return Categorical(probabilities, values=None if is_index else np.array(states))


class ConditionalTable(Model):
    """A discrete node whose probabilities are looked up by the states of its parents.

    Args:
        probabilities: with an axis for each parent, and a last one for the node's own states.
        parents: their names, if their states are 0, 1, 2 and so on; or a dict from each name to
            the values that its axis stands for.
        states: the node's own values, or names for them. By default 0, 1, 2 and so on.
    """

    probabilities: Any
    """The table, with an axis for each parent and a last one for the node's states."""
    parents: tuple[str, ...] = eqx.field(static=True)
    """The names of the parents, in the order of the axes."""
    parent_states: tuple[States, ...] = eqx.field(static=True)
    """The values that each parent's axis stands for."""
    states: States = eqx.field(static=True)
    """The node's own values."""
    state_names: tuple[str, ...] | None = eqx.field(static=True)
    """The names of those, if they have any."""

    def __init__(
        self,
        probabilities: Any,
        parents: Sequence[str] | Mapping[str, Sequence[float]] = (),
        *,
        states: Sequence[float] | Sequence[str] | None = None,
    ) -> None:
        table = self.probabilities = as_number(probabilities, "ConditionalTable's probabilities")
        self.parents = (parents,) if isinstance(parents, str) else tuple(parents)
        if table.ndim != len(self.parents) + 1 or not table.size:
            raise UQError(
                f"A table with {len(self.parents)} parents needs {len(self.parents) + 1} axes, the "
                f"last for its own states, but has the shape {table.shape}."
            )
        is_named = states is not None and all(isinstance(state, str) for state in states)
        self.state_names = tuple(map(str, states)) if states is not None and is_named else None
        given = (
            list(parents.values()) if isinstance(parents, Mapping) else [None] * len(self.parents)
        )
        axes = [
            tuple(
                map(float, range(size) if values is None else as_number(values, "A table's states"))
            )
            for size, values in zip(
                table.shape, [*given, None if is_named else states], strict=True
            )
        ]
        *parent_states, self.states = axes
        self.parent_states = tuple(parent_states)
        sizes = tuple(
            len(set(values)) for values in (*parent_states, self.state_names or self.states)
        )
        if sizes != table.shape:
            raise UQError(
                f"The table's shape is {table.shape}, but distinct states number {sizes}."
            )
        if is_concrete(table):
            is_valid = (table >= 0).all(-1) & (abs(table.sum(-1) - 1) <= 1e-5)
            if not is_valid.all():
                row = np.argwhere(~is_valid)[0]
                raise UQError(
                    "Probabilities must not be negative, and must add up to 1 along the last axis, "
                    f"but row {row.tolist()} is {table[tuple(row)].tolist()}."
                )

    @property
    def output_states(self) -> tuple[str, ...] | None:
        return self.state_names

    @property
    def definition(self) -> str:
        return f"table of {' x '.join(map(str, self.probabilities.shape))}"

    @property
    def arguments(self) -> Arguments:
        return Arguments(self.parents)

    def evaluate(self, values: Mapping[str, Array], needed: Array) -> Categorical:
        rows = self.probabilities.reshape(math.prod(self.probabilities.shape[:-1]), -1)
        probabilities = pick(rows, self.parent_states, [values[name] for name in self.parents])
        return categorical(probabilities, self.states)
