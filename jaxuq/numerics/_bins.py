"""Counting values into bins, in place of sorting them.

The bin of a value is computed, not searched for: it is a smooth imitation of a pilot sample's
CDF, with a logarithmic part that keeps far tails resolved. Thresholds and the pilot's most
repeated values cut the bins, so that counts there are exact.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._elementary import default_float, from_ordinal, just_below, to_ordinal

_NUM_ATOMS = 3
_ANCHORS = np.array([0.0, 0.1, 0.5, 0.9, 1.0])
_NEIGHBOURS = np.array([[0.03, 0.02, 0.3, 0.75, 0.97], [0.03, 0.25, 0.7, 0.98, 0.97]])
_LOGARITHMIC_SHARE = 0.2
_OCTAVES = 24


class Binning(eqx.Module):
    """The bins of each output. Every array has the output as its first axis."""

    anchors: Array
    inverse_widths: Array
    cuts: Array
    has_ties: Array
    resolution: int = eqx.field(static=True)

    @staticmethod
    def count_bins(resolution: int, num_thresholds: int) -> int:
        return resolution + num_thresholds + 2 * _NUM_ATOMS

    @property
    def size(self) -> int:
        return self.resolution + self.cuts.shape[-1]

    @classmethod
    def blank(cls, thresholds: Array, resolution: int) -> "Binning":
        """Bins of the right shape, to carry until the pilot is in."""
        size, count = thresholds.shape
        anchors, widths = (jnp.zeros((size, _ANCHORS.size), default_float()) for _ in range(2))
        cuts = jnp.zeros((size, count + 2 * _NUM_ATOMS), default_float())
        return cls(anchors, widths, cuts, jnp.zeros((), bool), resolution)

    @classmethod
    def fit(cls, pilot: Array, usable: Array, thresholds: Array, resolution: int) -> "Binning":
        """From a `pilot` shaped (output, point) and `thresholds` shaped (output, threshold)."""
        count = usable.sum()
        keys = to_ordinal(jnp.where(usable, lax.stop_gradient(pilot), jnp.inf))
        ordered = from_ordinal(lax.sort(keys, is_stable=False))
        ranks = np.concatenate([_ANCHORS[None], _NEIGHBOURS]) * jnp.maximum(count - 1, 0)
        marks = jnp.where(count > 0, ordered[:, ranks.astype(np.int32)], 0)
        anchors = marks[:, 0]
        gaps = jnp.abs(marks[:, 1:] - anchors[:, None])
        span = anchors[:, -1:] - anchors[:, :1]
        fallback = jnp.where(span > 0, span / 4, jnp.where(anchors != 0, jnp.abs(anchors), 1))
        widths = jnp.minimum(jnp.where(gaps > 0, gaps, jnp.inf).min(1), fallback)

        position = jnp.arange(ordered.shape[1], dtype=np.int32)
        repeats = (ordered == jnp.roll(ordered, 1, axis=1)) & (position > 0) & (position < count)
        run_lengths = position - lax.cummax(jnp.where(repeats, 0, position), axis=1)
        run_lengths = jnp.where(jnp.roll(repeats, -1, axis=1), 0, run_lengths)
        lengths, where = lax.top_k(run_lengths.astype(np.float32), _NUM_ATOMS)
        atoms = jnp.where(lengths > 0, jnp.take_along_axis(ordered, where, axis=1), jnp.inf)
        cuts = jnp.concatenate([lax.stop_gradient(thresholds), just_below(atoms), atoms], axis=1)
        return cls(anchors, 1 / widths, cuts, (64 * repeats.sum(1) > count).any(), resolution)

    def index(self, values: Array) -> Array:
        """The bin of each finite value, which never falls as the value rises."""

        def column(table: Array, k: int) -> Array:
            return table[:, k].reshape((-1,) + (1,) * (values.ndim - 1))

        def distance(k: int) -> Array:
            scaled = (values - column(self.anchors, k)) * column(self.inverse_widths, k)
            return scaled.astype(np.float32)

        def signed(magnitude: Array, u: Array) -> Array:
            return lax.select(u < 0, -magnitude, magnitude)

        values = lax.stop_gradient(values)
        distances = [distance(k) for k in range(_ANCHORS.size)]
        smooth = sum(signed(1 - 1 / (1 + jnp.abs(u)), u) for u in distances)
        central = distances[_ANCHORS.size // 2]
        # The bits of a float are a piecewise linear logarithm of it.
        bits = lax.bitcast_convert_type(1 + jnp.abs(central), np.int32) - (127 << 23)
        octaves = signed(jnp.minimum(bits, _OCTAVES << 23).astype(np.float32), central)
        half = (self.resolution - 0.01) / 2
        place = (
            self.resolution / 2
            + smooth * (half * (1 - _LOGARITHMIC_SHARE) / _ANCHORS.size)
            + octaves * (half * _LOGARITHMIC_SHARE / (_OCTAVES << 23))
        )
        index = place.astype(np.int32)
        if self.cuts.shape[1] > 32:
            passed = jax.vmap(jnp.searchsorted)(jnp.sort(self.cuts, axis=1), values)
            return index + passed.astype(np.int32)
        for k in range(self.cuts.shape[1]):
            index = index + (values > column(self.cuts, k))
        return index

    def edges(self, least: Array, greatest: Array) -> tuple[Array, Array]:
        """The first and the last float of each bin, within the range of the data."""
        bins = jnp.arange(self.size, dtype=np.int32)
        first, last = (
            jnp.broadcast_to(to_ordinal(end)[:, None], (end.size, self.size))
            for end in (least, greatest)
        )

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            inside, beyond = bracket
            middle = (inside >> 1) + (beyond >> 1) + (inside & beyond & 1)
            fits = self.index(from_ordinal(middle)) <= bins
            return jnp.where(fits, middle, inside), jnp.where(fits, beyond, middle)

        top, _ = lax.fori_loop(0, 8 * least.dtype.itemsize, halve, (first - 1, last + 1))
        bottom = jnp.concatenate([first[:, :1], top[:, :-1] + 1], axis=1)
        return from_ordinal(jnp.minimum(bottom, top)), from_ordinal(top)


class Histogram(eqx.Module):
    """Counts by output, bin and column. A column is a replicate, or one CDF of a p-box.

    When the pilot has ties, each bin also tracks the range of its values. A bin that holds one
    value then gives a step in the CDF, not a ramp.
    """

    binning: Binning
    counts: Array
    bin_least: Array
    bin_greatest: Array

    @classmethod
    def empty(
        cls, thresholds: Array, resolution: int, num_columns: int, count_type: type
    ) -> "Histogram":
        binning = Binning.blank(thresholds, resolution)
        shape = (thresholds.shape[0], binning.size)
        least, greatest = (jnp.full(shape, end, default_float()) for end in (jnp.inf, -jnp.inf))
        return cls(binning, jnp.zeros((*shape, num_columns), count_type), least, greatest)

    def with_binning(self, binning: Binning) -> "Histogram":
        return Histogram(binning, self.counts, self.bin_least, self.bin_greatest)

    def add(self, values: Array, usable: Array, columns: Array) -> "Histogram":
        """Count `values` (output, *points). `usable` and `columns` broadcast to the points."""
        values = lax.stop_gradient(values)
        num_outputs, num_bins, num_columns = self.counts.shape
        outputs = jnp.arange(num_outputs, dtype=np.int32).reshape((-1,) + (1,) * (values.ndim - 1))
        bins = outputs * num_bins + self.binning.index(values)
        cells = jnp.where(usable, bins * num_columns + columns, self.counts.size).ravel()
        counts = self.counts.ravel().at[cells].add(1, mode="drop", wrap_negative_indices=False)

        def track(least: Array, greatest: Array) -> tuple[Array, Array]:
            bins = cells // num_columns
            return (
                least.ravel().at[bins].min(values.ravel(), mode="drop").reshape(least.shape),
                greatest.ravel().at[bins].max(values.ravel(), mode="drop").reshape(least.shape),
            )

        ranges = self.bin_least, self.bin_greatest
        ranges = lax.cond(self.binning.has_ties, track, lambda *same: same, *ranges)
        return Histogram(self.binning, counts.reshape(self.counts.shape), *ranges)

    def merge(self, other: "Histogram") -> "Histogram":
        """The counts of both, which must share their binning."""
        return Histogram(
            self.binning,
            self.counts + other.counts,
            jnp.minimum(self.bin_least, other.bin_least),
            jnp.maximum(self.bin_greatest, other.bin_greatest),
        )

    def ranges(self, least: Array, greatest: Array) -> tuple[Array, Array]:
        """The low and the high end of each bin, given each output's extremes."""
        low, high = self.binning.edges(least, greatest)
        seen_high = lax.cummax(self.bin_greatest, axis=1)
        seen_low = jnp.minimum(self.bin_least, seen_high)
        tied = self.binning.has_ties
        return jnp.where(tied, seen_low, low), jnp.where(tied, seen_high, high)


def accumulate(counts: Array) -> Array:
    """Counts (output, bin, column) summed along the bins, after a leading row of zeros."""

    def add_previous(k: Array, table: Array) -> Array:
        row = table[:, k - 1] + lax.dynamic_index_in_dim(counts, k - 1, 1, keepdims=False)
        return lax.dynamic_update_index_in_dim(table, row, k, 1)

    # Row by row, because XLA's cumulative sum takes several passes on the CPU.
    num_outputs, num_bins, num_columns = counts.shape
    table = jnp.zeros((num_outputs, num_bins + 1, num_columns), counts.dtype)
    return lax.fori_loop(1, num_bins + 1, add_previous, table)
