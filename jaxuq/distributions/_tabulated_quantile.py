"""A table of the quantiles of any one continuous distribution, such as a mixture."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels import brief_jit
from ..numerics import PiecewisePolynomial, Tails, as_float
from ..runtime import is_concrete
from ._base import Distribution, Pair
from ._delegating import Delegating
from ._parameters import unknowns_in
from ._tabulated import BATCH, evaluate_in_float64, memoized


class TabulatedQuantile(Delegating):
    """A distribution with a table of y against the normal score, where y is a transform of x.

    With two bounds y is the logit of x between them, and with one the log of the distance from it.
    With none it is asinh((x - centre) / unit).
    """

    distribution: Distribution
    table: PiecewisePolynomial
    low: Any
    high: Any
    centre: Any
    unit: Any

    @property
    def _wrapped(self) -> Distribution:
        return self.distribution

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
        return repr(self.distribution)


@brief_jit
def _quantiles(distribution: Distribution, scores: Any) -> tuple[Array, Pair]:
    return distribution.quantile(Tails.from_score(scores)), distribution._support()


def _tabulated(distribution: Distribution) -> Distribution:
    def quantiles(scores: Any) -> np.ndarray:
        return evaluate_in_float64(lambda z: _quantiles(distribution, z)[0], scores)

    with jax.enable_x64(True):
        central_quantiles, ends = jax.device_get(
            _quantiles(distribution, np.linspace(-1, 1, BATCH))
        )
    (low, high), centre = ends, central_quantiles[BATCH // 2]
    distances = centre - low, high - centre, np.quantile(np.diff(central_quantiles), 0.1) * BATCH
    unit = next(x for x in distances if x < np.inf)
    tiny, huge, eps = 1e-300, 1e300, np.finfo(float).eps

    def solve(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.clip(quantiles(np.clip(scores, -38, 38)), -huge, huge)
        rounding = 16 * eps * np.abs(x) + 16 * tiny
        left, right = (np.clip(distance, rounding / 64, None) for distance in (x - low, high - x))
        if low == -np.inf and high == np.inf:
            return np.arcsinh((x - centre) / unit), rounding / np.hypot(x - centre, unit)
        above, below = (
            np.log(np.where(distance < np.inf, distance, unit)) for distance in (left, right)
        )
        y = above - below
        return y, rounding / np.minimum(left, right) + 4 * eps * (np.abs(above) + np.abs(below))

    table = PiecewisePolynomial.of(solve)
    bounds = [end if np.isfinite(end) else None for end in ends]
    if table is None:
        return distribution
    return TabulatedQuantile(
        distribution, table, bounds[0], bounds[1], np.asarray(centre), np.asarray(unit)
    )


def with_tabulated_quantile(distribution: Distribution) -> Distribution:
    """With a table if it is continuous, scalar and fully known; otherwise unchanged."""
    if (
        distribution.has_atoms
        or distribution.value_shape
        or unknowns_in(distribution)
        or not is_concrete(distribution)
    ):
        return distribution
    return memoized(_tabulated, distribution)
