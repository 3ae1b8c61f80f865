"""Binning a small run's sample when a reading first needs bins.

A traced run of few samples would spend nine tenths of its time on its histogram, and its result
would be ten times as large. Quantiles and probabilities are read from the sample itself, so only
their errors and their gradients come here.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels import brief_jit
from ..numerics import (
    NUM_REPLICATES,
    BinnedCDFs,
    Binning,
    Histogram,
    SampleCDF,
    accumulate,
    add_drift,
    as_float,
)
from ..runtime import on_cpu

PILOT_LENGTH = 64
RESOLUTION = 2048
_ELEMENTS_AT_ONCE = 32


def _binned_element(
    values: Array, least: Array, greatest: Array, thresholds: Array
) -> tuple[tuple[Array, ...], Array]:
    frozen, thresholds = lax.stop_gradient(values)[None], thresholds[None]
    pilot = frozen[..., :PILOT_LENGTH].reshape(1, -1)
    binning = Binning.fit(pilot, ~jnp.isnan(pilot[0]), thresholds, RESOLUTION)
    count_type = np.uint16 if on_cpu() else np.uint32
    empty = Histogram.empty(thresholds, RESOLUTION, NUM_REPLICATES, count_type)
    replicates = jnp.arange(NUM_REPLICATES, dtype=np.int32)[:, None]
    histogram, cells = empty.with_binning(binning).locate(frozen, jnp.asarray(True), replicates)
    histogram, drift = histogram.count(cells), jnp.zeros((empty.counts.shape[1], 1), values.dtype)
    ranges = histogram.ranges(least.min()[None], greatest.max()[None])
    tables = (*ranges, accumulate(histogram.counts))
    return tuple(x[0] for x in tables), add_drift(drift, cells // NUM_REPLICATES, values)


@brief_jit
def binned(sample: SampleCDF, thresholds: Array) -> tuple[BinnedCDFs, Array]:
    """The counts and their drift, as a longer run would have kept them."""
    shape, batch = sample.least.shape[:-1], thresholds.shape[:-1]
    thresholds = thresholds.reshape(*batch, *[1] * (len(shape) - len(batch)), thresholds.shape[-1])
    thresholds = jnp.broadcast_to(as_float(thresholds), (*shape, thresholds.shape[-1]))
    arrays = sample.values, sample.least, sample.greatest, thresholds
    if not shape:
        tables, drift = _binned_element(*arrays)
    else:
        rows = [x.reshape(math.prod(shape), *x.shape[len(shape) :]) for x in arrays]
        size = min(_ELEMENTS_AT_ONCE, math.prod(shape))
        tables, drift = lax.map(lambda row: _binned_element(*row), rows, batch_size=size)
        *tables, drift = (x.reshape(*shape, *x.shape[1:]) for x in (*tables, drift))
    fields: Any = (*tables, sample.least, sample.greatest)
    return BinnedCDFs(*fields), drift
