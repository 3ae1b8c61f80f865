"""The objectives of the search over intervals: smoothed statistics of one inner sample."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import as_float, safe_sqrt

_BITS_OF_ONE = 127 << 23
"""The bits of 1.0 in float32."""
_OCTAVES = 32 << 23
_NUM_BISECTIONS = 20
_WINDOW = 1.5
"""The half-width of the ranks that stand in for a quantile, in binomial standard errors."""


class Statistic(enum.IntEnum):
    MEAN = 0
    SD = 1
    QUANTILE = 2
    PROBABILITY = 3


class Objective(NamedTuple):
    """Minimize `sign` times a `statistic` of one `element` of the output."""

    element: Array
    statistic: Array
    argument: Array
    sign: Array


def _smooth_rank_mask(scaled: Array, usable: Array, rank: Array) -> tuple[Array, Array]:
    """A mask of the `rank` lowest of `scaled`, with ties split evenly, and the last of them.

    Positive floats are ordered like their bits, so bisection on the bits selects without a sort.
    """
    bits = lax.bitcast_convert_type(scaled.astype(np.float32), np.int32)
    keys = jnp.where(
        usable, jnp.clip(bits, _BITS_OF_ONE - _OCTAVES + 1, _BITS_OF_ONE), _BITS_OF_ONE + 1
    )

    def bisect(k: Array, low: Array) -> Array:
        middle = low + (_OCTAVES >> (k + 1)).astype(np.int32)
        return jnp.where((keys <= middle).sum(dtype=np.int32) < rank, middle, low)

    low = lax.fori_loop(
        np.int32(0), np.int32(_NUM_BISECTIONS), bisect, jnp.int32(_BITS_OF_ONE - _OCTAVES)
    )
    high = low + (_OCTAVES >> _NUM_BISECTIONS)
    below, tied = keys <= low, (keys > low) & (keys <= high)
    part = (rank - below.sum()) / jnp.maximum(tied.sum(), 1)
    return jnp.where(below, 1, tied * part), as_float(lax.bitcast_convert_type(high, np.float32))


@jax.jit
def objective_value(outputs: Array, objective: Objective) -> tuple[Array, Array]:
    """The objective for `outputs` (output, point), and weights that serve as its gradient in them.

    A quantile is replaced by the mean of a window of order statistics around it. A probability is a
    count with a linear ramp at the threshold. Its gradient is minus that of the order statistics
    nearest to the threshold, which is not zero even where no sample crosses. The value is NaN if no
    point is usable.
    """
    usable, values = jnp.isfinite(outputs).all(0), outputs[objective.element]
    if values.size == 1:
        return jnp.where(usable[0], objective.sign * values[0], jnp.nan), objective.sign * usable
    count = as_float(usable.sum())
    origin = jnp.where(usable, values, jnp.inf).min()
    offsets = jnp.where(usable, values - origin, 0)
    unit = jnp.where(offsets.max() > 0, offsets.max(), jnp.where(origin != 0, jnp.abs(origin), 1))
    scaled, threshold = offsets / unit, (objective.argument - origin) / unit
    mean = scaled.sum() / count
    centred = jnp.where(usable, scaled - mean, 0)

    is_count = objective.statistic == Statistic.PROBABILITY
    hits = usable & (values <= objective.argument)
    rank = jnp.where(is_count, hits.sum(), jnp.clip(objective.argument, 0, 1) * count)
    half_width = jnp.maximum(_WINDOW * jnp.sqrt(rank * (count - rank) / count), 1)
    ranks = jnp.clip(rank + jnp.stack([-half_width, half_width]), 0, count)
    (before, through), (first, last) = jax.vmap(_smooth_rank_mask, (None, None, 0))(
        scaled, usable, ranks
    )
    window = (through - before) / (through - before).sum()
    window_mean = (window * scaled).sum()

    edge = jnp.minimum(threshold - first, last - threshold)
    soft = jnp.where(edge > 0, jnp.clip(0.5 + (threshold - scaled) / (2 * edge), 0, 1), hits)
    nearness = (threshold - window_mean) / (jnp.abs(threshold - window_mean) + 1)
    cases = [
        (origin + unit * mean, usable / count),
        (unit * safe_sqrt((centred**2).sum() / count), centred),
        (origin + unit * window_mean, window),
        (((soft * usable).sum() + nearness / 4) / count, -window),
    ]
    value, weights = (jnp.stack(column)[objective.statistic] for column in zip(*cases, strict=True))
    return objective.sign * value, objective.sign * weights
