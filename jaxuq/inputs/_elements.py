"""Inputs that are arrays, as one input for each independent element."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..distributions import Family, Truncated, Uncertain, known_distribution
from ._inputs import Inputs, Part
from ._kinds import Belief, Interval
from ._trees import InputTree, Vector


def _row(shape: tuple[int, ...], index: int, parameter: Any) -> Any:
    xp = np if isinstance(parameter, np.ndarray) else jnp
    return xp.broadcast_to(parameter, shape)[index, ...]


def _elements(quantity: Uncertain) -> Any:
    """Nested lists of quantities, as far as its elements are independent."""
    shape, inner = (
        quantity.value_shape,
        quantity.about if isinstance(quantity, Belief) else quantity,
    )
    if isinstance(inner, Vector):
        rows = [x if inner is quantity or not x.blocks else Belief(x) for x in inner.elements]
        return list(map(_elements, rows))
    family = inner.dist if isinstance(inner, Truncated) else inner
    is_elementwise = isinstance(family, Family) and known_distribution(inner) is not None
    if not shape or not (is_elementwise or isinstance(inner, Interval)):
        return quantity
    rows = (jax.tree.map(functools.partial(_row, shape, k), quantity) for k in range(shape[0]))
    return list(map(_elements, rows))


def by_element(inputs: Inputs) -> Inputs:
    """With each element named like "load[2]". The model still gets the whole array."""
    parts, trees = [], []
    for part in inputs.parts:
        elements = None if part.names[1:] or not part.blocks else _elements(part.quantity)
        if type(elements) is not list:
            parts.append(part)
            continue
        tree, named = InputTree.of(part.names[0], _as_tuples(elements))
        parts += [Part((name,), quantity) for name, quantity in named.items()]
        trees.append(InputTree(tree.name, tree.structure, tree.paths, tree.fixed, is_stacked=True))
    return Inputs._of_parts(parts, (*trees, *inputs.trees)) if trees else inputs


def _as_tuples(rows: Any) -> Any:
    """A list of distributions would be taken for one input."""
    return tuple(map(_as_tuples, rows)) if type(rows) is list else rows
