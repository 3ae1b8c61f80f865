"""The outer points of a p-box: each draw of the beliefs, at each point of the intervals."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Block
from ..engine import Points, replicate_sizes
from ..numerics import Tails


def num_corners(num_intervals: int, num_points: int) -> int:
    """How many of the interval points are corners: all, if that takes at most half of them."""
    return min(2 ** min(num_intervals, 30), max(num_points // 2, min(num_points, 2)))


def default_interval_points(num_intervals: int) -> int:
    """Points of the intervals for each draw of the beliefs."""
    return min(4 * 2 ** min(num_intervals, 30), 64)


class OuterPoints(eqx.Module):
    """Outer point i is belief draw i // K at interval point i % K.

    The interval points are the corners, where monotone models have their extremes, then the
    centre, and then a space-filling sample.
    """

    beliefs: Points
    intervals: Points
    num_interval_points: int = eqx.field(static=True)

    @classmethod
    def create(
        cls, blocks: Sequence[Block], sampler: str, key: Array, shape: tuple[int, int]
    ) -> "OuterPoints":
        beliefs = [block for block in blocks if not block.is_interval]
        intervals = [block for block in blocks if block.is_interval]
        sizes = [jnp.asarray(replicate_sizes(count)) for count in shape]
        return cls(
            Points.create(beliefs, sampler, key, sizes[0], stream=1),
            Points.create(intervals, "sobol", key, sizes[1], stream=2),
            shape[1],
        )

    def at(self, index: Array) -> tuple[list[Tails], list[Tails]]:
        """The belief blocks and the interval blocks of these outer points."""
        draw, place = jnp.divmod(index, self.num_interval_points)
        return self.beliefs.at(draw), self._interval_points(place)

    def _interval_points(self, place: Array) -> list[Tails]:
        blocks = self.intervals.blocks
        if not blocks:
            return []
        count = sum(block.size for block in blocks)
        corners = num_corners(count, self.num_interval_points)
        # No error bar is taken over intervals, so one well-balanced replicate serves best.
        position = jnp.where(place > corners, place - corners - 1, place).astype(np.uint32)
        sampled = self.intervals.at_position(jnp.zeros_like(position), position)
        placed, first = [], 0
        for block, inside in zip(blocks, sampled, strict=True):
            if corners == 2**count:
                bits = np.arange(first, first + block.size).reshape(block.shape + (1,) * place.ndim)
                is_high = (place >> bits) & 1 == 1
            else:
                is_high = jnp.where(place < 2, place == 1, inside.lower > 0.5)
            first += block.size

            def choose(at_corner: Array, tail: Array) -> Array:
                return jnp.where(place < corners, at_corner, jnp.where(place == corners, 0.5, tail))

            placed.append(Tails(choose(is_high, inside.lower), choose(~is_high, inside.upper)))
        return placed
