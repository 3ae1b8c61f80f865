"""Evaluating an input at evenly spread points of its cube, to check it before any analysis."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax import Array

from ..kernels import brief_jit
from ..numerics import Tails
from ..runtime import Batch, map_batches
from ._marginal import Marginal
from ._uncertain import Block, Uncertain

NUM_PROBES = 2**14
"""As many as a fit has draws by default, so that each of them is met."""
_BATCH = 4096
THINNEST_TAIL = 2.0**-53
"""As far as a sampler reaches: 8.2 standard deviations of a normal distribution."""


@brief_jit
def _realize(quantity: Uncertain, points: list[Tails]) -> Array:
    return jax.vmap(quantity.realize)(points)


def _values(quantity: Uncertain, points: list[Tails]) -> np.ndarray:
    with jax.core.eval_context(), jax.enable_x64(True):
        return np.asarray(_realize(quantity, points), np.float64)


@functools.lru_cache(maxsize=8)
def _design(size: int) -> np.ndarray:
    """Each column meets each of `NUM_PROBES` equal cells once."""
    from scipy.stats import qmc

    if size > qmc.Sobol.MAXDIM:
        return np.random.default_rng(0).random((NUM_PROBES, size))
    return qmc.Sobol(size, scramble=False).random(NUM_PROBES) + 0.5 / NUM_PROBES


def _uniforms_by_block(blocks: Sequence[Block]) -> list[np.ndarray]:
    ends = np.cumsum([block.size for block in blocks])
    columns = np.split(_design(int(ends[-1])), ends[:-1], axis=1)
    return [u.reshape(NUM_PROBES, *block.shape) for u, block in zip(columns, blocks, strict=True)]


def _tails(lower: np.ndarray, upper: np.ndarray) -> Tails:
    return Tails(lower, upper)  # pyright: ignore[reportArgumentType]


def probe_points(blocks: Sequence[Block]) -> list[Tails]:
    """Evenly spread points. In the first half of them, intervals are at their ends."""
    points = []
    for block, u in zip(blocks, _uniforms_by_block(blocks), strict=True):
        if block.is_interval:
            u = np.concatenate([u[: NUM_PROBES // 2].round(), u[NUM_PROBES // 2 :]])
        points.append(_tails(u, 1 - u))
    return points


def values_at_scores(
    marginal: Marginal, scores: np.ndarray, others: Sequence[Tails], count: int
) -> np.ndarray:
    """Values shaped (score, probe), at the first `count` probes of the other blocks."""
    from scipy.special import ndtr

    def at_batch(batch: Batch) -> Any:
        node, probe = np.divmod(batch.rows, count)
        position = _tails(ndtr(scores[node]), ndtr(-scores[node]))
        return _values(marginal, [position, *jax.tree.map(lambda x: x[probe], list(others))])

    return map_batches(at_batch, scores.size * count, _BATCH).reshape(scores.size, count)


def value_range(quantity: Uncertain, tail: float = THINNEST_TAIL) -> tuple[float, float]:
    """The least and greatest value of a scalar, with each coordinate up to `tail` from its ends."""
    if quantity.certain_range is not None:
        low, high = quantity.certain_range
        return float(low), float(high)
    inside, corners = [], []
    for block, u in zip(quantity.blocks, _uniforms_by_block(quantity.blocks), strict=True):
        edge = 0.0 if block.is_interval or block.picks_draw else tail
        inside.append(_tails(np.clip(u, edge, 1 - edge), np.clip(1 - u, edge, 1 - edge)))
        ends = np.where(u < 0.5, edge, 1 - edge), np.where(u < 0.5, 1 - edge, edge)
        corners.append(inside[-1] if block.picks_draw else _tails(*ends))
    values = np.concatenate([_values(quantity, inside), _values(quantity, corners)])
    return float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
