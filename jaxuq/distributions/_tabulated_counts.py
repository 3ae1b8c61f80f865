"""A table of the steps of a distribution of counts, in place of a search for each quantile."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels import brief_jit
from ..numerics import Tails, as_float, count_below
from ..runtime import is_concrete
from ._base import Distribution
from ._delegating import Delegating
from ._parameters import unknowns_in
from ._tabulated import BATCH, memoized

_MAX_SCORE = 37.0
"""The table reaches to probabilities of 1e-299 in both tails."""
_MAX_ENTRIES = 2**22


def _level(log_lower: Array, log_upper: Array) -> Array:
    """One number that rises with the probability, and is accurate in both tails."""
    return jnp.where(log_lower <= log_upper, log_lower, -log_upper)


class TabulatedCounts(Delegating):
    """Along the last axis of `levels` is the `_level` of the CDF at each count from `first` on."""

    distribution: Distribution
    first: Any
    levels: Any

    @property
    def _wrapped(self) -> Distribution:
        return self.distribution

    @property
    def is_integer(self) -> bool:
        return True

    def _quantile(self, position: Tails) -> Array:
        search = jnp.vectorize(count_below, signature="(n),()->()")
        level = _level(position.log_lower, position.log_upper)
        return as_float(self.first) + search(as_float(self.levels), level)

    def __repr__(self) -> str:
        return repr(self.distribution)


@brief_jit
def _ends(distribution: Distribution) -> Array:
    scores = np.multiply.outer([-_MAX_SCORE, _MAX_SCORE], np.ones(distribution.value_shape))
    return distribution.quantile(Tails.from_score(as_float(scores)))


@brief_jit
def _levels(distribution: Distribution, counts: Any) -> Array:
    return _level(*distribution.log_tails(counts))


def _tabulated(distribution: Distribution) -> Distribution:
    with jax.enable_x64(True):
        first, last = np.asarray(_ends(distribution))
        # Few sizes, so that new parameters seldom compile anything.
        size = BATCH * 4 ** math.ceil(math.log(max(np.max(last - first) / BATCH, 1), 4))
        if size * first.size > _MAX_ENTRIES:
            return distribution
        batches = np.split(np.add.outer(np.arange(size), first), size // BATCH)
        levels = np.concatenate([_levels(distribution, counts) for counts in batches])
    return TabulatedCounts(distribution, np.asarray(first), np.moveaxis(levels, 0, -1))


def with_tabulated_counts(distribution: Distribution) -> Distribution:
    """With a table if it gives whole numbers and is fully known; otherwise unchanged."""
    if not distribution.is_integer or unknowns_in(distribution) or not is_concrete(distribution):
        return distribution
    return memoized(_tabulated, distribution)
