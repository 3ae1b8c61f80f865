"""Exact quantiles and probabilities of a small sample. A kernel selects, and the host sorts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime import PlainModule
from ._elementary import just_below, ordinal_midpoint


def _count(flags: Array) -> Array:
    """Over the last two axes. Adding the rows first vectorizes, which XLA's reduction does not."""
    return sum(row.astype(np.int32) for row in jnp.unstack(flags, axis=-2)).sum(-1, np.int32)  # pyright: ignore


def _greatest(values: Array, is_counted: Array) -> Array:
    rows = list(jnp.unstack(jnp.where(is_counted, values, -jnp.inf), axis=-2))
    while len(rows) > 1:
        rows = list(map(jnp.maximum, rows[::2], rows[1::2]))
    return rows[0].max(-1)


class SampleCDF(PlainModule):
    """The empirical CDF of `values`, which are NaN where there is none.

    They are shaped (..., replicate, position), and the leading axes are the output's. Methods take
    `xp`, which is NumPy or jax.numpy, and arguments that broadcast with the output.

    Attributes:
        least, greatest, totals: of each replicate.
    """

    values: Any
    least: Any
    greatest: Any
    totals: Any

    @property
    def size(self) -> Any:
        return self.totals.sum(-1, dtype=np.int32)

    def _sorted(self) -> np.ndarray:
        return np.sort(self.values.reshape(*self.values.shape[:-2], -1))

    def count_below(self, xp: Any, value: Any) -> Any:
        """How many are at or below `value`."""
        if xp is not np:
            return _count(self.values <= value[..., None, None])
        ordered = self._sorted()
        rows = np.arange(ordered[..., 0].size).reshape(ordered.shape[:-1])
        rows, value = np.broadcast_arrays(rows, value)
        ordered, counts = ordered.reshape(-1, ordered.shape[-1]), np.zeros(value.shape, int)
        for power in reversed(range(ordered.shape[-1].bit_length())):
            trial = np.minimum(counts + 2**power, ordered.shape[-1])
            counts = np.where(ordered[rows, trial - 1] <= value, trial, counts)
        return counts

    def _select(self, rank: Array) -> Array:
        """The order statistic of this rank, by bisection on the bits until it stands alone."""
        values, shape = lax.stop_gradient(self.values), rank.shape

        def is_open(state: tuple[Array, Array, Array]) -> Array:
            low, high, count = state
            return (count > rank) & (low < just_below(high))

        def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (low, high, count), middle = state, ordinal_midpoint(*state[:2])
            below = self.count_below(jnp, middle)
            is_upper = below >= rank
            narrowed = (middle, high, count), (low, middle, below)
            return tuple(jnp.where(is_upper, y, x) for x, y in zip(*narrowed, strict=True))  # pyright: ignore

        ends = just_below(self.least.min(-1)), self.greatest.max(-1), self.size
        start: Any = tuple(jnp.broadcast_to(lax.stop_gradient(x), shape) for x in ends)
        high = lax.while_loop(lambda state: is_open(state).any(), halve, start)[1]
        return _greatest(values, values <= high[..., None, None])

    def quantile(self, xp: Any, probability: Any) -> Any:
        """The least value with this share of the sample at or below it."""
        rank = probability * self.size
        # Eased, so that a rank rounded just past a whole count stays on that count's step.
        eased = xp.nan_to_num(rank * (1 - 4 * xp.finfo(rank.dtype).eps))
        rank = xp.clip(xp.ceil(eased), 1, xp.maximum(self.size, 1)).astype(np.int32)
        if xp is np:
            ordered = self._sorted()
            ordered = ordered.reshape((1,) * (rank.ndim + 1 - ordered.ndim) + ordered.shape)
            value = np.take_along_axis(ordered, rank[..., None] - 1, -1)[..., 0]
        else:
            value = self._select(rank)
        return xp.where((self.size > 0) & (probability >= 0) & (probability <= 1), value, xp.nan)

    def tail_mean(self, xp: Any, probability: Any, *, upper: bool) -> Any:
        """The mean beyond a quantile (Rockafellar and Uryasev 2000)."""
        edge, sign = self.quantile(xp, probability), 1 if upper else -1
        excess = sign * (self.values - edge[..., None, None])
        count = xp.maximum((1 - probability if upper else probability) * self.size, 1)
        return edge + sign * xp.where(excess > 0, excess, 0).sum((-2, -1)) / count
