"""Observations in arrays of one size, so that data sets of unequal sizes share their kernels."""

import copy
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array, lax

from ..distributions import Distribution
from ..numerics import as_float
from ._data import Data

_MIN_CAPACITY = 2048
_NUM_BLOCKS = 128
_POINT_FIELDS = ("points", "counts", "entry")
_INTERVAL_FIELDS = ("intervals", "interval_counts", "interval_entry")


def _changed(data: Data, fields: tuple[str, ...], change: Any) -> Data:
    changed = copy.copy(data)
    for name in fields:
        if (column := getattr(data, name)) is not None:
            object.__setattr__(changed, name, change(name, column))
    return changed


class PaddedData(eqx.Module):
    """`data` with points and intervals past the real ones, which have no count.

    Data with no intervals get none. A kernel that allows for them takes three times as long to
    compile, and most fits have no use for it.
    """

    data: Data
    num_points: Any
    num_intervals: Any

    @classmethod
    def of(cls, data: Data) -> "PaddedData":
        sizes = len(data.points), len(data.intervals)
        capacity = max(_MIN_CAPACITY, 1 << (max(sizes) - 1).bit_length())

        def padded(name: str, column: np.ndarray) -> np.ndarray:
            if name in _INTERVAL_FIELDS and not len(column):
                return column
            # Repeating a real observation keeps every term and its derivative finite.
            repeats = len(column) and not name.endswith("counts")
            widths = [(0, capacity - len(column))] + [(0, 0)] * (column.ndim - 1)
            return np.pad(column, widths, "edge" if repeats else "constant")

        return cls(
            _changed(data, _POINT_FIELDS + _INTERVAL_FIELDS, padded),
            *(np.asarray(size, np.int32) for size in sizes),
        )

    @property
    def capacity(self) -> int:
        return len(self.data.points)

    def unpadded(self) -> Data:
        def real(name: str, column: Any) -> np.ndarray:
            size = self.num_points if name in _POINT_FIELDS else self.num_intervals
            return np.asarray(column, float)[: int(size)]

        return _changed(self.data, _POINT_FIELDS + _INTERVAL_FIELDS, real)

    def log_likelihood(self, distribution: Distribution) -> Array:
        """Summed over those blocks that hold observations. It has forward derivatives only."""
        size = self.capacity // _NUM_BLOCKS

        def summed(fields: tuple[str, ...], count: Any) -> Array:
            def add_block(number: Array, total: Array) -> Array:
                def block(name: str, column: Any) -> Array:
                    length = size if name in fields else 0
                    return lax.dynamic_slice_in_dim(column, number * size, length)

                data = _changed(self.data, _POINT_FIELDS + _INTERVAL_FIELDS, block)
                return total + data.log_likelihood(distribution)

            return lax.fori_loop(0, (count + size - 1) // size, add_block, as_float(0))

        total = summed(_POINT_FIELDS, self.num_points)
        if len(self.data.intervals):
            total += summed(_INTERVAL_FIELDS, self.num_intervals)
        return total
