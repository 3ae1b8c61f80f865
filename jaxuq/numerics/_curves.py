"""Reading CDFs from binned counts."""

from typing import Any, NamedTuple

import numpy as np

from ..runtime import PlainModule


class SideCounts(NamedTuple):
    """Counts on each side of a value, by column. They are whole where a bin ends at the value."""

    below: Any
    above: Any
    interpolation_error: Any
    """The likely error of interpolating inside a bin, as a count."""


def _take(xp: Any, table: Any, index: Any, axis: int) -> Any:
    if axis == -2 and table.ndim == 2:
        # A flat gather takes half the time, and this is the inner loop of every quantile.
        return table.ravel()[index * table.shape[1] + xp.arange(table.shape[1])]
    table = table.reshape((1,) * (index.ndim - table.ndim) + table.shape)
    return xp.take_along_axis(table, index, axis)


class BinnedCDFs(PlainModule):
    """Empirical CDFs on shared bins, linear inside a bin. Leading axes are the output's.

    Methods take `xp`, which is NumPy or jax.numpy, and arguments that broadcast with the output.

    Attributes:
        low, high: the ends of each bin, shaped (..., bin).
        cumulative: counts before each bin and after the last, shaped (..., bin + 1, column).
        least, greatest: the extremes of each column, shaped (..., column).
    """

    low: Any
    high: Any
    cumulative: Any
    least: Any
    greatest: Any

    @property
    def totals(self) -> Any:
        return self.cumulative[..., -1, :]

    def pooled(self, xp: Any) -> "BinnedCDFs":
        """All columns as one. Its counts are floats, since they may pass 2**32."""
        cumulative = (self.cumulative * 1.0).sum(-1, keepdims=True)
        extremes = self.least.min(-1, keepdims=True), self.greatest.max(-1, keepdims=True)
        return BinnedCDFs(self.low, self.high, cumulative, *extremes)

    def _bin(self, xp: Any, index: Any) -> tuple[Any, Any, Any, Any]:
        """The counts before and through bin `index` (..., 1 or column), and its ends by column."""
        index = xp.minimum(index, self.low.shape[-1] - 1)
        before, through = (
            _take(xp, self.cumulative, index[..., None, :] + k, -2)[..., 0, :] for k in (0, 1)
        )
        low = xp.maximum(_take(xp, self.low, index, -1), self.least)
        high = xp.minimum(_take(xp, self.high, index, -1), self.greatest)
        filled = through > before
        return before, through, xp.where(filled, low, 0), xp.where(filled, high, 0)

    def read(self, xp: Any, value: Any) -> SideCounts:
        value = value[..., None]
        before, through, low, high = self._bin(xp, (self.high <= value).sum(-1, keepdims=True))
        ramp = (xp.clip(value, low, high) - low) / xp.where(high > low, high - low, 1)
        share = xp.where(value >= high, 1, ramp) + xp.where(xp.isnan(value), xp.nan, 0)
        mass, after = (through - before) * 1.0, (self.totals - through) * 1.0
        # The density changes across a bin by about the bin's part of the nearer tail.
        change = 2 * mass / xp.maximum(xp.minimum(before * 1.0, after) + mass, 1)
        error = share * (1 - share) * mass * change / 2
        return SideCounts(before + share * mass, after + (1 - share) * mass, error)

    def _bin_of_rank(self, xp: Any, wanted: Any) -> Any:
        num_bins = self.low.shape[-1]
        if xp is np and wanted.ndim == 1 and num_bins < 256:
            # Comparing every count, in bytes, is quicker than the gathers of a search.
            return (self.cumulative[1:] < wanted).view(np.uint8).sum(0, np.uint8).astype(int)
        index = xp.zeros(wanted.shape, int)
        for power in reversed(range(num_bins.bit_length())):
            trial = xp.minimum(index + 2**power, num_bins)
            count = _take(xp, self.cumulative, trial[..., None, :], -2)[..., 0, :]
            index = xp.where(count < wanted, trial, index)
        return index

    def quantile(self, xp: Any, probability: Any) -> Any:
        """By column; `probability` has a last axis of 1 or of the columns."""
        rank = probability * self.totals
        # Eased, so that a rank rounded just past a whole count stays on that count's step.
        eased = rank * (1 - 4 * xp.finfo(rank.dtype).eps)
        wanted = xp.clip(xp.ceil(xp.nan_to_num(eased)), 1, xp.maximum(self.totals, 1))
        index = self._bin_of_rank(xp, wanted.astype(self.cumulative.dtype))
        before, through, low, high = self._bin(xp, index)
        share = xp.clip((rank - before) / xp.maximum(through - before, 1), 0, 1)
        value = xp.where(share == 1, high, low + share * (high - low))
        return xp.where((self.totals > 0) & (probability >= 0) & (probability <= 1), value, xp.nan)

    def excess(self, xp: Any, edge: Any, *, upper: bool) -> tuple[Any, Any]:
        """By column, the summed distances of the values beyond `edge`, and their likely error.

        `edge` has a last axis of 1 or of the columns. Values count as even within their bin.
        """
        mass, sign = xp.diff(self.cumulative, axis=-2) * 1.0, 1 if upper else -1
        limits = self.least[..., None, :], self.greatest[..., None, :]
        low, high = (
            xp.where(mass > 0, xp.clip(x[..., None], *limits), 0) for x in (self.low, self.high)
        )
        far = xp.maximum(sign * ((high if upper else low) - edge[..., None, :]), 0)
        inside = xp.minimum(far, high - low)
        mass = mass * xp.where(high > low, inside / xp.where(high > low, high - low, 1), far > 0)
        total = (mass * (far - inside / 2)).sum(-2)
        # A tail's density falls across a bin by about the bin's width over the tail's depth.
        per_depth = mass.sum(-2) / xp.where(total > 0, total, xp.inf)
        return total, (mass * inside * (inside * per_depth[..., None, :])).sum(-2) / 12

    def tail_mean(self, xp: Any, probability: Any, *, upper: bool) -> Any:
        """By column, the mean beyond a quantile (Rockafellar and Uryasev 2000)."""
        edge = self.quantile(xp, probability)
        size = xp.maximum((1 - probability if upper else probability) * self.totals, 1)
        return edge + (1 if upper else -1) * self.excess(xp, edge, upper=upper)[0] / size
