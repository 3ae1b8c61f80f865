"""Counting values into bins, in place of sorting them.

The bin of a value is computed, not searched for: it is a smooth imitation of a pilot sample's
CDF, with a logarithmic part that keeps far tails resolved. Thresholds and the pilot's most
repeated values cut the bins, so that counts there are exact.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._elementary import default_float, from_ordinal, just_below, to_ordinal

_NUM_ATOMS = 3
_ANCHORS = np.array([0.0, 0.1, 0.5, 0.9, 1.0])
_NEIGHBOURS = np.array([[0.01, 0.02, 0.3, 0.75, 0.97], [0.03, 0.25, 0.7, 0.98, 0.99]])
_LOGARITHMIC_SHARE = 0.2
_OCTAVES = 24
_ONE = 127 << 23
"""The bits of 1.0 in float32."""


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int32)


def _from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float32)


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
        atoms = jnp.where(lengths > 1, jnp.take_along_axis(ordered, where, axis=1), jnp.inf)
        cuts = jnp.concatenate([lax.stop_gradient(thresholds), just_below(atoms), atoms], axis=1)
        # One pair of equal values is common in float32, and says nothing.
        has_ties = (lengths > 1).any() | (64 * repeats.sum(1) > count).any()
        return cls(anchors, 1 / widths, cuts, has_ties, resolution)

    def index(self, values: Array, *, with_atoms: bool = True) -> Array:
        """The bin of each finite value, which never falls as the value rises."""

        def column(table: Array, k: int) -> Array:
            return table[:, k].reshape((-1,) + (1,) * (values.ndim - 1))

        def distance(k: int) -> Array:
            scaled = (values - column(self.anchors, k)) * column(self.inverse_widths, k)
            return scaled.astype(np.float32)

        def signed(magnitude: Array, u: Array) -> Array:
            return _from_bits(_bits(magnitude) | (_bits(u) & np.int32(-(2**31))))

        values = lax.stop_gradient(values)
        distances = [distance(k) for k in range(_ANCHORS.size)]
        # The bits of a float are a piecewise linear logarithm of it, so negating them gives a
        # rough reciprocal that is still monotone, at a fraction of the cost of dividing.
        logs = [jnp.minimum(_bits(1 + jnp.abs(u)), 2 * _ONE) for u in distances]
        ramps = (
            signed(1 - _from_bits(2 * _ONE - x), u) for x, u in zip(logs, distances, strict=True)
        )
        smooth = functools.reduce(jnp.add, ramps)
        central, bits = distances[_ANCHORS.size // 2], logs[_ANCHORS.size // 2] - _ONE
        octaves = signed(jnp.minimum(bits, _OCTAVES << 23).astype(np.float32), central)
        half = (self.resolution - 0.01) / 2
        place = (
            self.resolution / 2
            + smooth * (half * (1 - _LOGARITHMIC_SHARE) / _ANCHORS.size)
            + octaves * (half * _LOGARITHMIC_SHARE / (_OCTAVES << 23))
        )
        index = place.astype(np.int32)
        cuts = self.cuts if with_atoms else self.cuts[:, : -2 * _NUM_ATOMS]
        if cuts.shape[1] > 32:
            passed = jax.vmap(jnp.searchsorted)(jnp.sort(cuts, axis=1), values)
            return index + passed.astype(np.int32)
        for k in range(cuts.shape[1]):
            index = index + (values > column(cuts, k))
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

    Row 0 of the counts stays empty, so that they can be accumulated in place.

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
        counts = jnp.zeros((shape[0], binning.size + 1, num_columns), count_type)
        return cls(binning, counts, least, greatest)

    def with_binning(self, binning: Binning) -> "Histogram":
        return Histogram(binning, self.counts, self.bin_least, self.bin_greatest)

    def emptied(self) -> "Histogram":
        """The same bins with no counts."""
        counts = jnp.zeros_like(self.counts)
        return Histogram(self.binning, counts, self.bin_least, self.bin_greatest)

    def locate(self, values: Array, needed: Array, columns: Array) -> tuple["Histogram", Array]:
        """The cell of each of `values` (output, *points), with the bins' ranges brought up to date.

        `needed` and `columns` broadcast to the points. A point that is not usable gets no cell.
        """
        values = lax.stop_gradient(values)
        num_outputs, num_rows, num_columns = self.counts.shape
        outputs = jnp.arange(num_outputs, dtype=np.int32).reshape((-1,) + (1,) * (values.ndim - 1))

        def cells(bins: Array) -> Array:
            rows = outputs * num_rows + bins + 1
            return jnp.where(
                usable_points(values, needed), rows * num_columns + columns, self.counts.size
            )

        def with_ties(least: Array, greatest: Array) -> tuple[Array, Array, Array]:
            bins = self.binning.index(values)
            where = outputs, jnp.where(usable_points(values, needed), bins, num_rows)
            ends = least.at[where].min(values, mode="drop")
            return cells(bins), ends, greatest.at[where].max(values, mode="drop")

        def without_ties(least: Array, greatest: Array) -> tuple[Array, Array, Array]:
            return cells(self.binning.index(values, with_atoms=False)), least, greatest

        ranges = self.bin_least, self.bin_greatest
        found, *ranges = lax.cond(self.binning.has_ties, with_ties, without_ties, *ranges)
        return Histogram(self.binning, self.counts, *ranges), found

    def count(self, cells: Array) -> "Histogram":
        return Histogram(self.binning, tally(self.counts, cells), self.bin_least, self.bin_greatest)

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


def usable_points(values: Array, needed: Array) -> Array:
    """Those of the `needed` points at which all `values` (output, *points) are finite."""
    finite = jnp.isfinite(values)
    # Without a reduction, the mask fuses into the loop that reads it.
    return needed & (finite[0] if len(finite) == 1 else finite.all(0))


def tally(counts: Array, cells: Array) -> Array:
    """`counts` with one more at each of the flat indices `cells` that lies inside it."""
    flat = counts.ravel().at[cells.ravel()].add(1, mode="drop", wrap_negative_indices=False)
    return flat.reshape(counts.shape)


def accumulate(counts: Array) -> Array:
    """Counts (output, row, column) summed along the rows."""

    def add_row(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, total = state
        total = total + lax.dynamic_index_in_dim(table, k, 1)
        return lax.dynamic_update_index_in_dim(table, total, k, 1), total

    # Row by row and in place, because XLA's cumulative sum takes several passes on the CPU.
    return lax.fori_loop(1, counts.shape[1], add_row, (counts, counts[:, :1]))[0]
