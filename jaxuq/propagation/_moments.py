"""The mean and the standard deviation of each outer point: summed, or read from its bins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..engine import masked
from ..numerics import BinnedCDFs, default_float


class Moments(NamedTuple):
    """Shaped (output, column). The variance is in a unit near the output's range."""

    size: Array
    mean: Array
    variance: Array

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Moments":
        return cls(*(jnp.zeros(shape, default_float()) for _ in range(3)))

    @classmethod
    def of(
        cls, outputs: Array, usable: Array | None, axis: int, least: Array, unit: Array
    ) -> "Moments":
        """Along `axis`. Sums start from the `least` value, so that they do not cancel."""
        origin = jnp.where(jnp.isfinite(least), least, 0)
        offsets = masked(
            usable, (outputs - jnp.expand_dims(origin, axis)) * (1 / unit)[..., None], 0
        )
        count = jnp.zeros_like(origin) + (
            outputs.shape[axis] if usable is None else usable.sum(axis)
        )
        first, second = (x.sum(axis) / jnp.maximum(count, 1) for x in (offsets, offsets * offsets))
        return cls(count, origin + unit * first, second - first**2)

    def merge(self, later: "Moments", unit: Array) -> "Moments":
        """The pairwise update of Chan, Golub and LeVeque (1979)."""
        count = self.size + later.size
        share, shift = later.size / jnp.maximum(count, 1), later.mean - self.mean
        between = jnp.where((share > 0) & (share < 1), shift / unit, 0) ** 2
        variance = self.variance + share * (later.variance - self.variance + (1 - share) * between)
        return Moments(count, self.mean + share * shift, variance)

    def add(self, tile: "Moments", first: Array, unit: Array) -> "Moments":
        """With a `tile` merged into the columns from `first` on."""
        tile_width = tile.size.shape[1]
        old = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, tile_width, 1), self)
        merged = old.merge(tile, unit)
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_slice_in_dim(x, y, first, 1), self, merged
        )


def bin_spans(xp: Any, curves: BinnedCDFs) -> tuple[Any, Any, Any, Any]:
    """Each column's least value and range, and its bins' middles and widths as shares of that."""
    least, greatest = (
        xp.where(xp.isfinite(x), x, 0)[..., None, :] for x in (curves.least, curves.greatest)
    )
    unit = xp.where(greatest > least, greatest - least, 1)
    low, high = (
        xp.nan_to_num((xp.clip(x[..., None], least, greatest) - least) / unit)
        for x in (curves.low, curves.high)
    )
    return least[..., 0, :], unit[..., 0, :], (low + high) / 2, high - low


def binned_moments(xp: Any, curves: BinnedCDFs) -> tuple[Any, Any, Any]:
    """The mean and the sd of each column from its bins, and their likely error from binning.

    The error is the variance within the bins, sum(mass * width^2) / 12, over the sd.
    """
    least, unit, middles, widths = bin_spans(xp, curves)
    totals = curves.totals[..., None, :]
    masses = xp.diff(curves.cumulative, axis=-2) / xp.where(totals > 0, totals, xp.nan)
    mean = (masses * middles).sum(-2)
    variance = (masses * (middles - mean[..., None, :]) ** 2).sum(-2)
    within_bins = (masses * widths**2).sum(-2) / 12
    total_sd = xp.sqrt(variance + within_bins)
    binning_error = within_bins / xp.where(total_sd > 0, total_sd, 1)
    return least + unit * mean, unit * xp.sqrt(variance), unit * binning_error
