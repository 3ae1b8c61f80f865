"""The outer points of a p-box: each draw of the beliefs, at each place in the intervals."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Block
from ..engine import Points, replicate_sizes
from ..inputs import Inputs, named_intervals
from ..kernels import brief_jit
from ..numerics import Tails, default_float
from ..runtime import PlainModule


def default_interval_points(num_intervals: int) -> int:
    """Points of the intervals for each draw of the beliefs."""
    return min(4 * 2 ** min(num_intervals, 30), 64)


def interval_rows(blocks: Sequence[Block], *, frees: bool) -> tuple[list[slice], int]:
    """Where each interval block lies among the coordinates of a place, and how many those are.

    If it `frees` them, the free blocks share the last one, which says which extreme they take.
    """
    intervals = [block for block in blocks if block.is_interval]
    count = sum(block.size for block in intervals if not (frees and block.is_free))
    rows, first = [], 0
    for block in intervals:
        if frees and block.is_free:
            rows.append(slice(count, count + 1))
        else:
            rows.append(slice(first, first + block.size))
            first += block.size
    return rows, count + frees


def one_net(blocks: Sequence[Block], key: Array, count: int, *, stream: int) -> list[Tails]:
    """A single well-balanced replicate, which serves best where no error bar is taken."""
    points = Points.create(blocks, "sobol", key, jnp.asarray(replicate_sizes(count)), stream=stream)
    position = jnp.arange(count, dtype=np.uint32)
    return points.at_position(jnp.zeros_like(position), position)


@brief_jit
def sampled_places(key: Array, size: int, count: int) -> Array:
    """Places in the unit cube, shaped (coordinate, place).

    First come corners, where monotone models have their extremes: all of them, if that takes at
    most half of the places. Then come the centre and a space-filling sample.
    """
    corners = min(2 ** min(size, 30), max(count // 2, min(count, 2)))
    place = jnp.arange(count)
    inside = one_net([Block("value", "epistemic", (size,))], key, count, stream=2)[0].lower
    if corners == 2**size:
        is_high = (place >> np.arange(size)[:, None]) & 1 == 1
    else:
        is_high = jnp.where(place < 2, place == 1, inside > 0.5)
    inside = jnp.where(place == corners, 0.5, jnp.roll(inside, corners + 1, axis=1))
    return jnp.where(place < corners, is_high, inside).astype(default_float())


class Places(PlainModule):
    """Outer point i is belief draw i // K at place i % K. The places that were found come first.

    Attributes:
        sampled: shaped (coordinate, place), the same for every draw.
        found: by the search, shaped (coordinate, draw, place).
    """

    sampled: Any
    found: Any

    @property
    def count(self) -> int:
        return self.found.shape[-1] + self.sampled.shape[-1]

    def at(self, xp: Any, index: Any) -> Any:
        """The places of these outer points, with the coordinate as a first axis."""
        (draw, place), num_found = xp.divmod(index, self.count), self.found.shape[-1]
        sampled = self.sampled[:, xp.maximum(place - num_found, 0)]
        if not num_found:
            return sampled
        found = self.found[:, draw, xp.minimum(place, num_found - 1)]
        return xp.where(place < num_found, found, sampled)


class Whereabouts(eqx.Module):
    """What turns an outer point into the values of the intervals, by name."""

    places: Places
    ends: tuple[tuple[Any, Any], ...]
    names: tuple[str, ...] = eqx.field(static=True)
    starts: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, inputs: Inputs, places: Places, *, frees: bool) -> "Whereabouts":
        blocks = [block for block in inputs.blocks if block.is_interval]
        entries = zip(
            blocks, named_intervals(inputs), interval_rows(blocks, frees=frees)[0], strict=True
        )
        kept = [(*named, rows) for block, named, rows in entries if not (frees and block.is_free)]
        return cls(
            places,
            tuple((interval.low, interval.high) for _, interval, _ in kept),
            tuple(name for name, _, _ in kept),
            tuple(rows.start for _, _, rows in kept),
        )

    def at(self, xp: Any, index: Any) -> dict[str, Any]:
        place, values = xp.moveaxis(self.places.at(xp, index), 0, -1), {}
        for name, start, ends in zip(self.names, self.starts, self.ends, strict=True):
            low, high = xp.broadcast_arrays(*ends)
            share = place[..., start : start + low.size].reshape(index.shape + low.shape)
            values[name] = (low * (1 - share) + high * share)[()]
        return values
