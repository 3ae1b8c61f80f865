"""Realizing the inputs of one family together, so that a kernel's code does not grow with them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels import split, type_of
from ..numerics import Tails
from ._inputs import Inputs, Part, merge_values


def group_alike(parts: Sequence[Part]) -> list[list[int]]:
    """The indices of the parts, grouped where they differ only in their name and their numbers."""
    groups: dict[Any, list[int]] = {}
    for index, part in enumerate(parts):
        arrays, skeleton = split(part.quantity)
        is_unique = len(part.names) > 1 or skeleton.functions
        key = index if is_unique else (skeleton.key, tuple(map(type_of, arrays)))
        groups.setdefault(key, []).append(index)
    return list(groups.values())


class StackedInputs:
    """The same inputs, with the parts that are alike stacked into one where they are many.

    Attributes:
        blocks: those of the stacks, with the members along a first axis.
        coordinates: for each coordinate of `blocks`, its index among those of the inputs.
    """

    def __init__(self, inputs: Inputs, min_stacked: int | None) -> None:
        """`fewest` parts make a stack. With None there are no stacks."""
        parts = self.parts = inputs.parts
        stacks = [
            group
            for group in (group_alike(parts) if min_stacked and len(parts) >= min_stacked else ())
            if min_stacked and len(group) >= min_stacked and parts[group[0]].blocks
        ]
        stacked = {index for group in stacks for index in group}
        self.groups = [[index] for index in range(len(parts)) if index not in stacked] + stacks
        sizes = [block.size for block in inputs.blocks]
        spans = inputs.split(np.split(np.arange(sum(sizes)), np.cumsum(sizes, dtype=int)[:-1]))
        self.blocks, rows = [], [np.zeros(0, int)]
        for group in self.groups:
            for k, block in enumerate(parts[group[0]].blocks):
                shape = (len(group), *block.shape) if group[1:] else block.shape
                self.blocks.append(dataclasses.replace(block, shape=shape))
                rows += [spans[index][k] for index in group]
        self.coordinates = np.concatenate(rows)

    def point_of(self, position: Tails) -> list[Tails]:
        """From the inputs' coordinates in one vector."""
        point, start = [], 0
        for block in self.blocks:
            rows, start = self.coordinates[start : start + block.size], start + block.size
            if block.size and (np.diff(rows) == 1).all():
                rows = slice(rows[0], rows[-1] + 1)
            point.append(jax.tree.map(lambda x, r=rows, b=block: x[r].reshape(b.shape), position))
        return point

    def realize(
        self, point: Sequence[Tails], over: Callable[[Any], Any] = lambda function: function
    ) -> tuple[dict[str, Array], Array]:
        """As `Inputs.realize`, for a point of `blocks`.

        `over` maps a function of one point over many. The map over a stack's members goes outside
        it, so that the points stay along the last axes, where they vectorize.
        """
        singles, stacks, remaining = [], [], iter(point)
        for group in self.groups:
            members = [self.parts[index] for index in group]
            group_point = [next(remaining) for _ in members[0].blocks]
            if group[1:]:
                stacks.append(_realize_stack(members, group_point, over))
            else:
                singles.append((members[0], group_point))

        def joined(points: list[Any], stacks: list[Any]) -> tuple[dict[str, Array], Array]:
            pairs = zip(singles, points, strict=True)
            return merge_values(
                [*(part.realize(part_point) for (part, _), part_point in pairs), *stacks]
            )

        return over(joined)([part_point for _, part_point in singles], stacks)


def _realize_stack(
    members: list[Part], point: list[Tails], over: Callable[[Any], Any]
) -> tuple[dict[str, Array], Array]:
    skeleton = split(members[0].unnamed())[1]
    arrays = [
        jnp.stack(same_leaves)
        for same_leaves in zip(*(split(part)[0] for part in members), strict=True)
    ]
    values, valid = jax.vmap(lambda leaves, x: over(skeleton.fill(leaves).realize)(x))(
        arrays, point
    )
    names = (part.names[0] for part in members)
    return dict(zip(names, jnp.unstack(values[""]), strict=True)), valid.all(0)
