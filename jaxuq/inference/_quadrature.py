"""Integrating a density of a few unconstrained coordinates on a grid."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array, lax

from .._compiling import brief_jit

_RULES = {1: (1025, 12.0), 2: (129, 7.0), 3: (49, 4.0), 4: (21, 3.0)}
"""By dimension: the nodes along an axis, and how far they reach before the sinh."""


class Grid(NamedTuple):
    """Nodes (node, coordinate) with weights that sum to 1, and the density's log integral.

    Attributes:
        error: how far `log_integral` moves with half the nodes on each axis, plus the weight of
            the outermost nodes. It is large if the density has no finite integral.
    """

    nodes: np.ndarray
    weights: np.ndarray
    is_outermost: np.ndarray
    log_integral: float
    error: float


@brief_jit
def _at_each(log_density: Callable[[Array], Array], batches: np.ndarray) -> Array:
    return lax.map(eqx.filter_vmap(log_density), batches)


def integrate(log_density: Callable[[Array], Array], draws: np.ndarray, *, width: int) -> Grid:
    """The trapezoid rule on sinh-stretched axes, which `draws` (draw, coordinate) place and scale.

    The stretch makes the error fall exponentially even with heavy tails. `width` is the number of
    floats that one evaluation needs, which sets how many are done at once.
    """
    from scipy.special import logsumexp

    dimension = draws.shape[1]
    count, reach = _RULES[dimension]
    steps = np.indices((count,) * dimension).reshape(dimension, -1).T
    t = (steps / (count - 1) * 2 - 1) * reach
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
    scales = np.sqrt(np.maximum(variances, 1e-30))
    nodes = np.median(draws, 0) + (np.sinh(t) * scales) @ axes.T
    batch = int(np.clip(2**18 // width, 1, 1024))
    padded = np.pad(nodes, ((0, -len(nodes) % batch), (0, 0)), mode="edge")
    logs = np.ravel(_at_each(log_density, padded.reshape(-1, batch, dimension)))[: len(nodes)]
    logs = np.where(logs < np.inf, logs, -np.inf)
    logs += np.log(np.cosh(t) * scales * 2 * reach / (count - 1)).sum(1)
    total = float(np.asarray(logsumexp(logs)))
    weights = np.exp(logs - total)
    is_outermost = ((steps == 0) | (steps == count - 1)).any(1)
    coarse = weights[(steps % 2 == 0).all(1)].sum() * 2**dimension
    error = abs(np.log(max(coarse, 1e-300))) + weights[is_outermost].sum()
    return Grid(nodes, weights, is_outermost, total, float(error))
