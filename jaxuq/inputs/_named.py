"""Names for the bare intervals within some inputs, such as "P" and "h.mean"."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..distributions import RandomField
from ._dependent import Dependent
from ._imprecise import DistributionFree, FocalElements
from ._inputs import Inputs
from ._kinds import Interval

Named = tuple[str, Interval | None]
_SPECIAL = (Interval, FocalElements, DistributionFree, RandomField, Dependent)
_WRAPPERS = ("parameters", "quantity", "about", "distribution")


def _within(name: str, node: Any) -> Iterator[Named]:
    """In the order of the blocks. None stands for an interval with no values of its own."""
    if isinstance(node, Interval):
        yield name, node
    elif isinstance(node, FocalElements | DistributionFree):
        yield from ((f"{name}.{block.source}", None) for block in node.blocks if block.is_interval)
    elif isinstance(node, RandomField):
        yield from _within(name, node.marginal)
        yield from _within(f"{name}.length", node.length)
    elif isinstance(node, Dependent):
        for member, marginal in node.marginals.items():
            yield from _within(member, marginal)
        pairs = list(node.statement.entries())
        for slot, value in zip(node.statement.slots, node.statement.unknowns, strict=True):
            yield from _within(f"{'+'.join(pairs[slot])}.correlation", value)
    else:
        for path, leaf in jax.tree.leaves_with_path(node, lambda x: isinstance(x, _SPECIAL)):
            if isinstance(leaf, _SPECIAL):
                keys = jax.tree_util.keystr(path, simple=True, separator=".").split(".")
                kept = [key for key in keys if key not in _WRAPPERS]
                yield from _within(".".join([name, *kept]), leaf)


def named_intervals(inputs: Inputs) -> list[tuple[str, Interval]]:
    """One for each interval block. Where values mean nothing, it spans the positions 0 to 1."""
    intervals, seen = [], Counter()
    for part in inputs.parts:
        blocks = [block for block in part.blocks if block.is_interval]
        named = list(_within("+".join(part.names), part.quantity)) if blocks else []
        if len(named) != len(blocks):
            named = [(block.label, None) for block in blocks]
        for block, (name, interval) in zip(blocks, named, strict=True):
            seen[name] += 1
            unique = name if seen[name] == 1 else f"{name}.{seen[name]}"
            intervals.append((unique, interval or Interval(np.zeros(block.shape), 1)))
    return intervals
