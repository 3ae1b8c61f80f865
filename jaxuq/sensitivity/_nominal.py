"""The nominal values at which a source is held when it is switched off."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import known_distribution
from ..engine import NUM_REPLICATES, Points, replicate_sizes, vmap_points
from ..inputs import Inputs, Part
from ..kernels import brief_jit
from ..numerics import Tails, as_float
from ._estimator import safe_divisor

_LENGTH = 512
_NUM_CANDIDATES = 512
_NUM_PROBES = 16


def _points(part: Part, length: int) -> list[Tails]:
    """Sobol' points with a fixed key, so that the user's key does not move the nominal values."""
    sizes = jnp.asarray(replicate_sizes(NUM_REPLICATES * length))
    points = Points.create(part.blocks, "sobol", jax.random.key(0), sizes, length=length)
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1), points.chunk(jnp.uint32(0), length))


def _medians(part: Part) -> list[Tails]:
    return [Tails.below(as_float(np.full(block.shape, 0.5))) for block in part.blocks]


def _centre(part: Part) -> dict[str, Array]:
    """The mean of each value; or the median, for integers and where there is no mean."""
    medians = part.realize(_medians(part))[0]
    inner = known_distribution(part.quantity.unwrapped)
    if inner is not None:
        means = [inner.mean] if len(part.names) == 1 else list(inner.mean)
        means = dict(zip(part.names, means, strict=True))
    elif all(block.is_interval for block in part.blocks) and part.quantity.certain_range:
        means = medians
    else:
        values = vmap_points(part.realize, 1)(_points(part, _LENGTH))[0]
        means = {name: jnp.nanmean(as_float(x), -1) for name, x in values.items()}
    return {
        name: x
        if name in part.integer_names
        else jnp.where(jnp.isfinite(means[name]), means[name], x)
        for name, x in medians.items()
    }


def _typical(part: Part) -> list[Tails]:
    """Median positions. Stored draws and families have no order, so a central one is chosen."""
    medians = _medians(part)
    unordered = [block.picks_draw or block.source == "family" for block in part.blocks]
    if not any(unordered):
        return medians
    points = _points(part, _NUM_CANDIDATES // NUM_REPLICATES)

    def central(chosen: Array) -> Array:
        """The candidate for one block whose values lie nearest to the middle of all."""
        grid = [
            jax.tree.map(
                lambda x, k=k: jnp.where(k == chosen, x[..., None], x[..., None, :_NUM_PROBES]),
                block_points,
            )
            for k, block_points in enumerate(points)
        ]
        distance = jnp.zeros(_NUM_CANDIDATES)
        for x in vmap_points(part.realize, 2)(grid)[0].values():
            deviations = jnp.abs(x - jnp.nanmedian(as_float(x), -2, keepdims=True))
            deviations = deviations / safe_divisor(jnp.nanmean(deviations, (-2, -1), keepdims=True))
            distance += (deviations**2).reshape(-1, *deviations.shape[-2:]).sum((0, 2))
        return jnp.nanargmin(distance)

    chosen = np.flatnonzero(unordered)
    for k, best in zip(chosen, jax.lax.map(central, chosen), strict=True):
        medians[k] = Tails(points[k].lower[..., best], points[k].upper[..., best])
    return medians


@brief_jit
def nominal(
    inputs: Inputs, fully_off: Sequence[bool], partly_off: Sequence[bool]
) -> tuple[dict[str, Array], list[Tails]]:
    """The values of the parts that are fully off, and the positions for those partly off."""
    values: dict[str, Any] = {}
    point = []
    for part, is_fully_off, is_partly_off in zip(inputs.parts, fully_off, partly_off, strict=True):
        values |= _centre(part) if is_fully_off else {}
        point += _typical(part) if is_partly_off else _medians(part)
    return values, point
