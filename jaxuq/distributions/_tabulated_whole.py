"""A table of the quantiles of any one continuous distribution, such as a mixture or a cut."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels import brief_jit
from ..numerics import ScorePieces, Tails, as_float
from ..runtime import is_concrete
from ._base import Distribution, Pair
from ._delegating import Delegating
from ._parameters import unknowns_in
from ._tabulated import BATCH, in_batches, remembered


class TabulatedWhole(Delegating):
    """The table is of the logarithm of the distance from each bound, or else of a sinh's angle."""

    whole: Distribution
    table: ScorePieces
    low: Any
    high: Any
    centre: Any
    unit: Any

    @property
    def _wrapped(self) -> Distribution:
        return self.whole

    def _quantile(self, position: Tails) -> Array:
        y = self.table(position.score)
        if self.low is not None and self.high is not None:
            return Tails(jax.nn.sigmoid(y), jax.nn.sigmoid(-y)).between(*self._support())
        unit = as_float(self.unit)
        if self.low is not None:
            return as_float(self.low) + unit * jnp.exp(y)
        if self.high is not None:
            return as_float(self.high) - unit * jnp.exp(-y)
        return as_float(self.centre) + unit * jnp.sinh(y)

    def __repr__(self) -> str:
        return repr(self.whole)


@brief_jit
def _quantiles(whole: Distribution, scores: Any) -> tuple[Array, Pair]:
    return whole.quantile(Tails.from_score(scores)), whole._support()


def _tabulated(whole: Distribution) -> Distribution:
    def quantiles(scores: Any) -> np.ndarray:
        return in_batches(lambda z: _quantiles(whole, z)[0], scores)

    with jax.enable_x64(True):
        marks, ends = jax.device_get(_quantiles(whole, np.linspace(-1, 1, BATCH)))
    (low, high), centre = ends, marks[BATCH // 2]
    distances = centre - low, high - centre, np.quantile(np.diff(marks), 0.1) * BATCH
    unit = next(x for x in distances if x < np.inf)
    tiny, huge, eps = 1e-300, 1e300, np.finfo(float).eps

    def solve(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.clip(quantiles(np.clip(scores, -38, 38)), -huge, huge)
        rounding = 16 * eps * np.abs(x) + 16 * tiny
        left, right = (np.clip(gap, rounding / 64, None) for gap in (x - low, high - x))
        if low == -np.inf and high == np.inf:
            return np.arcsinh((x - centre) / unit), rounding / np.hypot(x - centre, unit)
        above, below = (np.log(np.where(gap < np.inf, gap, unit)) for gap in (left, right))
        y = above - below
        return y, rounding / np.minimum(left, right) + 4 * eps * (np.abs(above) + np.abs(below))

    table = ScorePieces.of(solve)
    bounds = [end if np.isfinite(end) else None for end in ends]
    if table is None:
        return whole
    return TabulatedWhole(whole, table, bounds[0], bounds[1], np.asarray(centre), np.asarray(unit))


def tabulated_whole(whole: Distribution) -> Distribution:
    """`whole` itself, unless it is continuous, of one number, and known."""
    if whole.has_atoms or whole.value_shape or unknowns_in(whole) or not is_concrete(whole):
        return whole
    return remembered(_tabulated, whole)
