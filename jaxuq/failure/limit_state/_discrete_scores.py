"""Normal scores for coordinates that pick a stored draw or a member of a grid.

Importance factors come from how far the failures lie out in each coordinate. The order of draws
means nothing, so for these coordinates the distance is read from the values that they give.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...distributions import Block
from ...inputs import Inputs, Part
from ...kernels import brief_jit
from ...numerics import Tails, as_float, normal_cdf

_NUM_CELLS = 2**14
_MAX_SCORE = 7.0
"""A grid has members far out in the tails, so its cells are even in the score, up to here."""
_NUM_PROBES = 8
_MAX_VALUES = 32
_STRATUM = 0.4


def is_pick(block: Block) -> bool:
    return block.picks_draw or block.picks_member


def cell_of(block: Block, z: Array) -> Array:
    share = normal_cdf(z) if block.picks_draw else (z / _MAX_SCORE + 1) / 2
    return jnp.clip((share * _NUM_CELLS).astype(np.int32), 0, _NUM_CELLS - 1)


def _cells(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The score at the middle of each, and its probability."""
    from scipy.special import ndtri

    middles = (np.arange(_NUM_CELLS) + 0.5) / _NUM_CELLS
    z = ndtri(middles) if block.picks_draw else _MAX_SCORE * (2 * middles - 1)
    weights = np.ones(_NUM_CELLS) if block.picks_draw else np.exp(-z * z / 2)
    return z, weights / weights.sum()


def _probes(part: Part) -> list[np.ndarray]:
    """A small Latin hypercube of scores, for the coordinates that are held."""
    from scipy.special import ndtri

    count, rng = _NUM_PROBES if len(part.blocks) > 1 else 1, np.random.default_rng(0)
    ranks = (rng.random((count, *block.shape)).argsort(0) for block in part.blocks)
    return [ndtri((rank + 0.5) / count) for rank in ranks]


@brief_jit
def _values(part: Part, block_index: int, z: Array, probes: list[Any]) -> Array:
    """Shaped (cell, probe, value), with the block at `place` moving through its cells."""

    def at(score: Array, held: list[Array]) -> Array:
        point = [Tails.from_score(score if k == block_index else x) for k, x in enumerate(held)]
        flat = jnp.concatenate([as_float(x).ravel() for x in part.realize(point)[0].values()])
        return flat[:: -(-flat.size // _MAX_VALUES)]

    return lax.map(lambda score: jax.vmap(at, (None, 0))(score, probes), z, batch_size=512)


def _scores(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    _, group = np.unique(values, return_inverse=True)
    masses = np.bincount(group, weights / weights.sum())
    below, above = np.cumsum(masses), np.cumsum(masses[::-1])[::-1]
    return (np.sign(above - below) * ndtri(np.minimum(below, above) - masses / 2))[group]


def _squared_scores(values: np.ndarray, weights: np.ndarray, max_components: int) -> np.ndarray:
    """Summed over the principal components of `values` (cell, value), with a mean of 1."""
    values = values[:, np.isfinite(values).all(0) & (values != values[0]).any(0)]
    values = values - weights @ values
    values /= np.sqrt(weights @ values**2)
    variances, axes = np.linalg.eigh((values.T * weights) @ values)
    components = (values @ axes[:, variances > 1e-6]).T[::-1][:max_components]
    if not len(components):
        return np.ones(len(weights))
    first = _scores(components[0], weights)
    # The others are scored given the first, or a funnel or a bend would count twice.
    total, strata = first**2, np.round(first / _STRATUM)
    for inside in (strata == stratum for stratum in np.unique(strata)):
        total[inside] += sum(
            _scores(component[inside], weights[inside]) ** 2 for component in components[1:]
        )
    return total - weights @ total + 1


def squared_scores(inputs: Inputs) -> tuple[np.ndarray, ...]:
    """For each block that picks a draw or a member, its squared normal score in each cell."""
    tables = []
    for part in inputs.parts:
        for block_index, block in enumerate(part.blocks):
            if is_pick(block):
                z, weights = _cells(block)
                values = np.asarray(_values(part, block_index, as_float(z), _probes(part)), float)
                # The probes only repeat each value's location and scale, so two components a value
                # suffice.
                max_components = 2 * values.shape[2]
                tables.append(_squared_scores(values.reshape(len(z), -1), weights, max_components))
    return tuple(tables)
