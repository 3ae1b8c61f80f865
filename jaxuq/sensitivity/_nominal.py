"""Where a source stands when it is switched off."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import known_distribution
from ..engine import NUM_REPLICATES, Points, over_points, replicate_sizes
from ..inputs import Inputs, Part
from ..kernels import brief_jit
from ..numerics import Tails, as_float
from ._estimator import positive

_LENGTH = 512
_NUM_CANDIDATES = 512
_NUM_PROBES = 16


def _points(part: Part, length: int) -> list[Tails]:
    """The same at every call, so that the key does not decide what off means."""
    sizes = jnp.asarray(replicate_sizes(NUM_REPLICATES * length))
    points = Points.create(part.blocks, "sobol", jax.random.key(0), sizes, length=length)
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1), points.chunk(jnp.uint32(0), length))


def _medians(part: Part) -> list[Tails]:
    return [Tails.below(as_float(np.full(block.shape, 0.5))) for block in part.blocks]


def _centre(part: Part) -> dict[str, Array]:
    """The mean of each value. Whole numbers, and what has no mean, stand at their median."""
    medians = part.realize(_medians(part))[0]
    inner = known_distribution(part.quantity.unwrapped)
    if inner is not None:
        means = [inner.mean] if len(part.names) == 1 else list(inner.mean)
        means = dict(zip(part.names, means, strict=True))
    elif all(block.is_interval for block in part.blocks) and part.quantity.certain_range:
        means = medians
    else:
        values = over_points(part.realize, 1)(_points(part, _LENGTH))[0]
        means = {name: jnp.nanmean(as_float(x), -1) for name, x in values.items()}
    return {
        name: x
        if name in part.integer_names
        else jnp.where(jnp.isfinite(means[name]), means[name], x)
        for name, x in medians.items()
    }


def _typical(part: Part) -> list[Tails]:
    """Coordinates at their medians. Draws and families have no order, so take a central one."""
    medians = _medians(part)
    unordered = [block.picks_draw or block.source == "family" for block in part.blocks]
    if not any(unordered):
        return medians
    points = _points(part, _NUM_CANDIDATES // NUM_REPLICATES)

    def central(chosen: Array) -> Array:
        """The candidate for one block whose values lie nearest to the middle of all."""
        grid = [
            jax.tree.map(
                lambda x, k=k: jnp.where(k == chosen, x[..., None], x[..., None, :_NUM_PROBES]), own
            )
            for k, own in enumerate(points)
        ]
        distance = jnp.zeros(_NUM_CANDIDATES)
        for x in over_points(part.realize, 2)(grid)[0].values():
            gaps = jnp.abs(x - jnp.nanmedian(as_float(x), -2, keepdims=True))
            gaps = gaps / positive(jnp.nanmean(gaps, (-2, -1), keepdims=True))
            distance += (gaps**2).reshape(-1, *gaps.shape[-2:]).sum((0, 2))
        return jnp.nanargmin(distance)

    chosen = np.flatnonzero(unordered)
    for k, best in zip(chosen, jax.lax.map(central, chosen), strict=True):
        medians[k] = Tails(points[k].lower[..., best], points[k].upper[..., best])
    return medians


@brief_jit
def nominal(
    inputs: Inputs, whole: Sequence[bool], partly: Sequence[bool]
) -> tuple[dict[str, Array], list[Tails]]:
    """The values of the parts that go off as a whole, and the coordinates for those that do not."""
    values: dict[str, Any] = {}
    point = []
    for part, is_whole, is_partly in zip(inputs.parts, whole, partly, strict=True):
        values |= _centre(part) if is_whole else {}
        point += _typical(part) if is_partly else _medians(part)
    return values, point
