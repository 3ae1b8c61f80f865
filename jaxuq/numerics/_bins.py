"""Counting values into bins, in place of sorting them.

The bin of a value is computed, not searched for: it is a smooth imitation of a pilot sample's
CDF, with a logarithmic part that keeps far tails resolved. Thresholds and the pilot's most
repeated values cut the bins, so that counts there are exact.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime import PlainModule, on_cpu
from ._elementary import default_float, from_ordinal, just_below, to_ordinal
from ._tables import count_below, entry

_NUM_ATOMS = 3
_ANCHORS = np.array([0.0, 0.1, 0.5, 0.9, 1.0])
_CENTRE = _ANCHORS.size // 2
_THRESHOLDS, _ATOMS = slice(-2 * _NUM_ATOMS), slice(-2 * _NUM_ATOMS, None)
_NEIGHBOURS = np.array([[0.01, 0.02, 0.3, 0.75, 0.97], [0.03, 0.25, 0.7, 0.98, 0.99]])
_LOGARITHMIC_SHARE = 0.2
_OCTAVES = 24
_WIDE_SHARE, _MARGIN, _MAX_OCTAVES = 0.65, 10, 126
"""Of an output that spans many octaves: the logarithm's share, and its reach past the pilot."""
_MAX_OFFSET = 1e30
_SORT_FROM_VALUES_PER_BIN = 16
"""Values for each counter, from which a GPU sorts tied ones before it counts them."""
_MAX_NARROW_COLUMNS = 64
_MAX_CACHED_COUNTS = 2**16
"""The counts that stay in the cache."""
_ONE = 127 << 23
"""The bits of 1.0 in float32."""


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int32)


def _from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float32)


def _column(table: Array, k: int, like: Array) -> Array:
    return table[:, k].reshape((-1,) + (1,) * (like.ndim - 1))


def _logarithmic_part(pilot_quantiles: Array, width: Array, resolution: int) -> tuple[Array, ...]:
    """The pivot and width of the logarithmic part, and the `weights` and `reach` of a `Binning`.

    As a rule it lies about the median. For a pilot that spans many octaves it reaches further and
    gets more bins, and if that has one sign, it is the logarithm of the value itself.
    """
    least, median, greatest = (pilot_quantiles[:, 0, k] for k in (0, _CENTRE, -1))
    near, far = jnp.abs(pilot_quantiles[:, 1, 0]), jnp.abs(pilot_quantiles[:, 2, -1])
    near, far = jnp.minimum(near, far), jnp.maximum(near, far)
    sign = jnp.where(least > 0, 1, jnp.where(greatest < 0, -1, 0))
    size = jnp.abs(median)
    is_one_sided = (sign != 0) & ((far > 2.0**8 * size) | (size > 2.0**20 * near))
    pivot = jnp.where(is_one_sided, 0, median)
    span = jnp.maximum(greatest - pivot, pivot - least)
    is_wide = is_one_sided | (span > 2.0**14 * width)
    nearest = jnp.where(is_one_sided, jnp.minimum(jnp.abs(least), jnp.abs(greatest)), width)
    narrow = jnp.maximum(nearest * 2.0**-_MARGIN, span * 2.0 ** (2 * _MARGIN - _MAX_OCTAVES))
    width = jnp.where(is_wide, jnp.maximum(narrow, jnp.finfo(narrow.dtype).tiny), width)
    spanned = (_bits((span / width).astype(np.float32)) - _ONE) >> 23
    octaves = jnp.where(is_wide, jnp.minimum(spanned + 2 * _MARGIN, _MAX_OCTAVES), _OCTAVES)
    half = (resolution - 0.01) / 2
    logarithmic = half * jnp.where(is_wide, _WIDE_SHARE, _LOGARITHMIC_SHARE)
    shift = jnp.where(is_one_sided, 0.95 * sign * logarithmic, 0)
    step = (logarithmic + jnp.abs(shift)) / (octaves * 2.0**23)
    weights = jnp.stack([resolution / 2 - shift, (half - logarithmic) / _ANCHORS.size, step], 1)
    return pivot, width, weights.astype(np.float32), (octaves.astype(np.int32) << 23)[:, None]


class Binning(PlainModule):
    """The bins of each output. Every array has the output as its first axis."""

    anchors: Array
    inverse_widths: Array
    cuts: Array
    has_ties: Array
    weights: Array
    """In bins: the place of the centre, and the heights of a ramp and of the logarithm's step."""
    reach: Array
    """Of the logarithm, in its steps."""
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
        weights, reach = jnp.zeros((size, 3), np.float32), jnp.zeros((size, 1), np.int32)
        return cls(anchors, widths, cuts, jnp.zeros((), bool), weights, reach, resolution)

    @classmethod
    def fit(cls, pilot: Array, usable: Array, thresholds: Array, resolution: int) -> "Binning":
        """From a `pilot` shaped (output, point) and `thresholds` shaped (output, threshold)."""
        count = usable.sum()
        keys = to_ordinal(jnp.where(usable, lax.stop_gradient(pilot), jnp.inf))
        ordered = from_ordinal(lax.sort(keys, is_stable=False))
        ranks = np.concatenate([_ANCHORS[None], _NEIGHBOURS]) * jnp.maximum(count - 1, 0)
        pilot_quantiles = jnp.where(count > 0, ordered[:, ranks.astype(np.int32)], 0)
        anchors = pilot_quantiles[:, 0]
        gaps = jnp.abs(pilot_quantiles[:, 1:] - anchors[:, None])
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
        pivot, width, weights, reach = _logarithmic_part(
            pilot_quantiles, widths[:, _CENTRE], resolution
        )
        anchors, widths = anchors.at[:, _CENTRE].set(pivot), widths.at[:, _CENTRE].set(width)
        return cls(anchors, 1 / widths, cuts, has_ties, weights, reach, resolution)

    def offsets(self, values: Array) -> Array:
        """`values` (output, *points) in float32, which fits twice as many into a vector.

        They are measured from the sharpest anchor, where the bins need the most digits.
        """
        sharpest = self.inverse_widths.argmax(1)[:, None]
        origin = _column(jnp.take_along_axis(self.anchors, sharpest, 1), 0, values)
        unit = _column(self.inverse_widths, _CENTRE, values)
        return ((lax.stop_gradient(values) - origin) * unit).astype(np.float32)

    def cuts_below(self, values: Array, cuts: slice) -> Array | int:
        selected, values = self.cuts[:, cuts], lax.stop_gradient(values)
        if selected.shape[1] > 32:
            return jax.vmap(count_below)(jnp.sort(selected, axis=1), values)
        return sum(
            (values > _column(selected, k, values)).astype(np.int32)
            for k in range(selected.shape[1])
        )

    def index(self, values: Array) -> Array:
        """The bin of each finite value, which never falls as the value rises."""
        return self.uncut_index(self.offsets(values)) + self.cuts_below(values, slice(None))

    def uncut_index(self, offsets: Array) -> Array:
        centres = jnp.clip(self.offsets(self.anchors), -_MAX_OFFSET, _MAX_OFFSET)
        ratios = self.inverse_widths / self.inverse_widths[:, _CENTRE, None]
        ratios = jnp.clip(ratios, 1 / _MAX_OFFSET, _MAX_OFFSET).astype(np.float32)

        def distance(k: int) -> Array:
            return (offsets - _column(centres, k, offsets)) * _column(ratios, k, offsets)

        def signed(magnitude: Array, u: Array) -> Array:
            return _from_bits(_bits(magnitude) | (_bits(u) & np.int32(-(2**31))))

        distances = [distance(k) for k in range(_ANCHORS.size)]
        # The bits of a float are a piecewise linear logarithm of it, so negating them gives a
        # rough reciprocal that is still monotone, at a fraction of the cost of dividing.
        logs = [jnp.minimum(_bits(1 + jnp.abs(u)), 2 * _ONE) for u in distances]
        ramps = (
            signed(1 - _from_bits(2 * _ONE - x), u) for x, u in zip(logs, distances, strict=True)
        )
        smooth = functools.reduce(jnp.add, ramps)
        central, bits = distances[_CENTRE], logs[_CENTRE] - _ONE
        bits = jnp.minimum(bits, _column(self.reach, 0, offsets))
        octaves = signed(bits.astype(np.float32), central)
        centre, ramp, step = (_column(self.weights, k, offsets) for k in range(3))
        place = (centre + smooth * ramp + octaves * step).astype(np.int32)
        return jnp.clip(place, 0, self.resolution - 1)

    def edges(self, least: Array, greatest: Array) -> tuple[Array, Array]:
        """The first and the last float of each bin, within the range of the data."""
        bins = np.arange(self.resolution, dtype=np.int32)
        shape, most = (len(least), self.resolution), np.finfo(np.float32).max
        # In two stages, so that the costly search is in float32.
        limits = _greatest_float_where(lambda x: self.uncut_index(x) <= bins, shape, np.float32)
        limits = jnp.where(limits == most, np.inf, jnp.where(limits == -most, np.nan, limits))
        uncut = _greatest_float_where(lambda x: self.offsets(x) <= limits, shape, least.dtype)
        tops = to_ordinal(jax.vmap(_merge_sorted)(uncut, jnp.sort(self.cuts, axis=1)))
        first, last = to_ordinal(least)[:, None], to_ordinal(greatest)[:, None]
        top = jnp.maximum(jnp.minimum(tops, last), first - 1)
        bottom = jnp.concatenate([first, top[:, :-1] + 1], axis=1)
        return from_ordinal(jnp.minimum(bottom, top)), from_ordinal(top)


def _greatest_float_where(
    predicate: Callable[[Array], Array], shape: tuple[int, ...], dtype: Any
) -> Array:
    """The greatest finite float for which `predicate` is true, by bisection on its bits.

    It must be true for all smaller floats too.
    """
    most = to_ordinal(jnp.asarray(np.finfo(dtype).max))
    num_bits = 8 * most.dtype.itemsize

    def finite(ordinal: Array) -> Array:
        return from_ordinal(jnp.clip(ordinal, -most, most))

    def try_bit(k: Array, ordinal: Array) -> Array:
        # The first flips the sign of the least integer.
        trial = ordinal ^ (jnp.ones_like(most) << (num_bits - 1 - k).astype(most.dtype))
        return jnp.where(predicate(finite(trial)), trial, ordinal)

    start = jnp.full(shape, np.iinfo(most.dtype).min, most.dtype)
    return finite(lax.fori_loop(0, num_bits, try_bit, start, unroll=1 if on_cpu() else 8))


def _merge_sorted(many: Array, few: Array) -> Array:
    """Two sorted arrays as one."""
    places = jnp.arange(len(few)) + jnp.searchsorted(many, few)
    slots = jnp.arange(len(many) + len(few))
    taken = count_below(places, slots)
    return jnp.where(entry(places, taken) == slots, entry(few, taken), entry(many, slots - taken))


class Histogram(PlainModule):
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

        # The branch below has these written out, so that its loop is all in 32 bits.
        offsets = jnp.where(usable_points(values, needed), self.binning.offsets(values), jnp.nan)
        passed = self.binning.cuts_below(values, _THRESHOLDS)

        def cells(with_atoms: bool) -> Array:
            bins = self.binning.uncut_index(offsets) + passed
            bins += self.binning.cuts_below(values, _ATOMS) if with_atoms else 0
            rows = outputs * num_rows + bins + 1
            return jnp.where(jnp.isnan(offsets), self.counts.size, rows * num_columns + columns)

        # From the cells: computed a second time, a bin may round otherwise and lose its ties.
        def widened(least: Array, greatest: Array) -> tuple[Array, Array]:
            rows = (
                lax.div(cell_indices, np.asarray(num_columns, cell_indices.dtype))
                - outputs * num_rows
            )
            bins = jnp.where(cell_indices < self.counts.size, rows - 1, num_rows)
            if not on_cpu():
                low, high = _sorted_ranges(values, bins, self.binning.size)
                return jnp.minimum(least, low), jnp.maximum(greatest, high)
            ends = least.at[outputs, bins].min(values, mode="drop")
            return ends, greatest.at[outputs, bins].max(values, mode="drop")

        tied = self.binning.has_ties
        cell_indices = (
            lax.cond(tied, lambda: cells(True), lambda: cells(False)) if on_cpu() else cells(True)
        )
        ranges = lax.cond(
            tied, widened, lambda *unchanged: unchanged, self.bin_least, self.bin_greatest
        )
        return Histogram(self.binning, self.counts, *ranges), cell_indices

    def count(self, cells: Array) -> "Histogram":
        table = self.counts[0]
        if (
            on_cpu()
            and table.size <= min(_MAX_CACHED_COUNTS, 16 * cells[0].size) < self.counts.size / 4
        ):
            counts = _tally_by_output(self.counts, cells)
        elif on_cpu() or cells.size < _SORT_FROM_VALUES_PER_BIN * self.counts.size:
            counts = tally(self.counts, cells)
        else:
            counts = lax.cond(self.binning.has_ties, _tally_sorted, tally, self.counts, cells)
        return Histogram(self.binning, counts, self.bin_least, self.bin_greatest)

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


def _tally_by_output(counts: Array, cells: Array) -> Array:
    """Copying each output's table streams it into the cache, where counting would wait for it."""

    def add(k: Array, counts: Array) -> Array:
        table, output_cells = (lax.dynamic_index_in_dim(x, k, 0, False) for x in (counts, cells))
        return lax.dynamic_update_index_in_dim(
            counts, tally(table, output_cells - k * table.size), k, 0
        )

    return lax.fori_loop(np.int32(0), np.int32(len(counts)), add, counts)


def _starts(ordered: Array, count: int) -> Array:
    """Where each whole number up to `count` begins in `ordered`."""
    return jnp.searchsorted(ordered, jnp.arange(count + 1, dtype=np.int32), method="scan_unrolled")


def _sorted_ranges(values: Array, bins: Array, count: int) -> tuple[Array, Array]:
    """Each bin's extremes. On a GPU, tied values would queue to update the same one."""
    keys = to_ordinal(jnp.where(bins < count, values, jnp.inf))
    keys, bins = lax.sort_key_val(*(x.reshape(len(x), -1) for x in (keys, bins)), is_stable=False)
    starts = jax.vmap(_starts, (0, None))(bins, count)
    low, high = (
        from_ordinal(jnp.take_along_axis(keys, k, 1)) for k in (starts[:, :-1], starts[:, 1:] - 1)
    )
    is_filled = jnp.diff(starts) > 0
    return jnp.where(is_filled, low, jnp.inf), jnp.where(is_filled, high, -jnp.inf)


def _tally_sorted(counts: Array, cells: Array) -> Array:
    added = jnp.diff(_starts(lax.sort(cells.ravel().astype(np.int32)), counts.size))
    return counts + added.reshape(counts.shape).astype(counts.dtype)


def _accumulate_blocks(counts: Array) -> Array:
    """Along narrow rows: within all the blocks of them at once, and then from block to block."""

    def running(rows: Array) -> Array:
        return lax.scan(
            lambda total, row: (total + row, total + row), jnp.zeros_like(rows[0]), rows
        )[1]

    size, width = counts.shape
    side = math.isqrt(size - 1) + 1
    blocks = jnp.pad(counts, ((0, side * side - size), (0, 0))).reshape(side, side, width)
    within = running(blocks.swapaxes(0, 1))
    return (within + (running(within[-1]) - within[-1])).swapaxes(0, 1).reshape(-1, width)[:size]


def accumulate(counts: Array) -> Array:
    """Counts (output, row, column) summed along the rows."""

    def add_row(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, total = state
        total = total + lax.dynamic_index_in_dim(table, k, 1)
        return lax.dynamic_update_index_in_dim(table, total, k, 1), total

    if not on_cpu():
        return jnp.cumsum(counts, 1, counts.dtype)
    if counts.shape[2] <= _MAX_NARROW_COLUMNS:
        return lax.map(_accumulate_blocks, counts)
    # Row by row and in place, because XLA's cumulative sum takes several passes on the CPU.
    return lax.fori_loop(1, counts.shape[1], add_row, (counts, counts[:, :1]))[0]
