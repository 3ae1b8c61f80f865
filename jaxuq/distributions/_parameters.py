"""How a distribution stores its parameters, each of which is a number or is uncertain itself."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..errors import UQError
from ..runtime import is_concrete
from ._uncertain import Block, Uncertain


class Unknown(eqx.Module):
    """Marks an uncertain parameter, as opposed to a distribution that is part of another."""

    quantity: Uncertain


def is_foreign_distribution(value: Any) -> bool:
    modules = (base.__module__ for base in type(value).__mro__)
    return any(name.startswith(("scipy.stats", "numpyro.distributions")) for name in modules)


def as_number(value: Any, what: str) -> Any:
    """A float array. Concrete values stay in NumPy float64, and are rounded only in a kernel."""
    if not is_concrete(value):
        return jnp.asarray(value) * 1.0
    try:
        array = np.asarray(value)
        if array.dtype.kind in "OUScmM" and not isinstance(value, int):
            raise TypeError
        numbers = array.astype(np.float64)
        return (
            np.where(np.ma.getmask(value), np.nan, numbers) if np.ma.is_masked(value) else numbers
        )
    except (TypeError, ValueError, OverflowError):
        raise UQError(f"{what} must be a number or an array of them, but got {value!r}.") from None


def parameter_shape(value: Any) -> tuple[int, ...]:
    return value.quantity.value_shape if isinstance(value, Unknown) else np.shape(value)


def _is_unknown(node: Any) -> bool:
    return isinstance(node, Unknown)


def unknowns_in(tree: Any) -> list[Uncertain]:
    leaves = jax.tree.leaves(tree, is_leaf=_is_unknown)
    return [leaf.quantity for leaf in leaves if _is_unknown(leaf)]


def parameter_blocks(tree: Any) -> Iterator[Block]:
    """The blocks of the unknowns in `tree`, labelled as the parameters of what holds them."""
    for block in (block for unknown in unknowns_in(tree) for block in unknown.blocks):
        yield dataclasses.replace(block, source="parameters") if block.source == "value" else block


def replace_unknowns(tree: Any, replace: Callable[[Uncertain], Any]) -> Any:
    """`tree` with `replace(quantity)` for each unknown, called in the order of `unknowns_in`."""
    return jax.tree.map(
        lambda leaf: replace(leaf.quantity) if _is_unknown(leaf) else leaf,
        tree,
        is_leaf=_is_unknown,
    )


def describe(value: Any) -> str:
    if isinstance(value, Unknown):
        return repr(value.quantity)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe, value))}]"
    if not isinstance(value, np.ndarray | np.number | jax.Array | float) or not is_concrete(value):
        return repr(value)
    formatter: Any = {"all": lambda x: f"{x:.10g}"}
    return np.array2string(np.asarray(value), separator=", ", threshold=8, formatter=formatter)
