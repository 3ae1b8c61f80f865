"""Splitting a tree into its arrays and the rest, once for many calls of a kernel."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax


class Skeleton:
    """Everything in a tree but its arrays. Equal skeletons share a compiled kernel."""

    def __init__(self, structure: Any, leaves: Sequence[Any]) -> None:
        self.structure = structure
        # The type is kept because 1 == 1.0 == True, although a model may tell them apart.
        self.constants = tuple(None if eqx.is_array(x) else (type(x), x) for x in leaves)
        self._hash = hash((structure, self.constants))

    def fill(self, arrays: Sequence[Any]) -> Any:
        remaining = iter(arrays)
        leaves = [next(remaining) if entry is None else entry[1] for entry in self.constants]
        return jax.tree.unflatten(self.structure, leaves)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Skeleton)
            and self.structure == other.structure
            and self.constants == other.constants
        )


def split(tree: Any) -> tuple[list[Any], Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    return [leaf for leaf in leaves if eqx.is_array(leaf)], Skeleton(structure, leaves)


def shape_of(array: Any) -> jax.ShapeDtypeStruct:
    """What a kernel sees of `array`."""
    return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype, True))
