"""What the search over intervals minimizes: smooth stand-ins for statistics of one sample."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import as_float, safe_sqrt

_ONE = 127 << 23
"""The bits of 1.0 in float32."""
_OCTAVES = 32 << 23
_HALVINGS = 20
_WINDOW = 1.5
"""The half-width of the ranks that stand in for a quantile, in binomial standard errors."""


class GoalKind(enum.IntEnum):
    MEAN = 0
    SD = 1
    QUANTILE = 2
    PROBABILITY = 3


class Goal(NamedTuple):
    """The least of `sign` times a `statistic` of one `element` of the output."""

    element: Array
    statistic: Array
    argument: Array
    sign: Array


def _lowest(shares: Array, usable: Array, rank: Array) -> tuple[Array, Array]:
    """How far each of `shares` is among the `rank` lowest, ties split evenly, and the last of them.

    The bits of a float are in its order, so halving them finds a rank without a sort.
    """
    bits = lax.bitcast_convert_type(shares.astype(np.float32), np.int32)
    keys = jnp.where(usable, jnp.clip(bits, _ONE - _OCTAVES + 1, _ONE), _ONE + 1)

    def halve(k: Array, low: Array) -> Array:
        middle = low + (_OCTAVES >> (k + 1)).astype(np.int32)
        return jnp.where((keys <= middle).sum(dtype=np.int32) < rank, middle, low)

    low = lax.fori_loop(np.int32(0), np.int32(_HALVINGS), halve, jnp.int32(_ONE - _OCTAVES))
    high = low + (_OCTAVES >> _HALVINGS)
    below, tied = keys <= low, (keys > low) & (keys <= high)
    part = (rank - below.sum()) / jnp.maximum(tied.sum(), 1)
    return jnp.where(below, 1, tied * part), as_float(lax.bitcast_convert_type(high, np.float32))


@jax.jit
def score(outputs: Array, goal: Goal) -> tuple[Array, Array]:
    """The goal's value for `outputs` (output, point), and weights that give its slope in them.

    A quantile becomes the mean of a window of ranks about it. A probability is a count with a
    soft edge, and it moves against the ranks nearest to the threshold, so it has a slope even
    where no sample crosses. The value is NaN if no point is usable.
    """
    usable, values = jnp.isfinite(outputs).all(0), outputs[goal.element]
    if values.size == 1:
        return jnp.where(usable[0], goal.sign * values[0], jnp.nan), goal.sign * usable
    count = as_float(usable.sum())
    origin = jnp.where(usable, values, jnp.inf).min()
    rises = jnp.where(usable, values - origin, 0)
    unit = jnp.where(rises.max() > 0, rises.max(), jnp.where(origin != 0, jnp.abs(origin), 1))
    shares, threshold = rises / unit, (goal.argument - origin) / unit
    mean = shares.sum() / count
    centred = jnp.where(usable, shares - mean, 0)

    is_count = goal.statistic == GoalKind.PROBABILITY
    hits = usable & (values <= goal.argument)
    rank = jnp.where(is_count, hits.sum(), jnp.clip(goal.argument, 0, 1) * count)
    reach = jnp.maximum(_WINDOW * jnp.sqrt(rank * (count - rank) / count), 1)
    ranks = jnp.clip(rank + jnp.stack([-reach, reach]), 0, count)
    (before, through), (first, last) = jax.vmap(_lowest, (None, None, 0))(shares, usable, ranks)
    window = (through - before) / (through - before).sum()
    level = (window * shares).sum()

    edge = jnp.minimum(threshold - first, last - threshold)
    soft = jnp.where(edge > 0, jnp.clip(0.5 + (threshold - shares) / (2 * edge), 0, 1), hits)
    nearness = (threshold - level) / (jnp.abs(threshold - level) + 1)
    cases = [
        (origin + unit * mean, usable / count),
        (unit * safe_sqrt((centred**2).sum() / count), centred),
        (origin + unit * level, window),
        (((soft * usable).sum() + nearness / 4) / count, -window),
    ]
    value, weights = (jnp.stack(column)[goal.statistic] for column in zip(*cases, strict=True))
    return goal.sign * value, goal.sign * weights
