"""A quantile function that is costly to solve for, as a spline in the normal score."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels import brief_jit
from ..numerics import Tails, as_float, entry, materialize
from ._base import Distribution
from ._tabulated import memoized

_MAX_SCORE, _STEPS_PER_UNIT = 12, 8
_SCORES = np.linspace(-_MAX_SCORE, _MAX_SCORE, 2 * _MAX_SCORE * _STEPS_PER_UNIT + 1)
_MAX_CHECKED_SCORE = 6.5
_MAX_ERRORS = np.where(np.abs(_SCORES) <= 4, 1e-3, 5e-3)
"""In the score, of a spline through every other node. The full one is several times closer.

Far out, a list of families has a bend where those that are bounded end.
"""


@brief_jit
def _quantiles(distribution: Distribution, scores: Any) -> tuple[Array, Array]:
    return distribution.quantile(Tails.from_score(scores)), distribution._support()[0]


def _solved(distribution: Distribution) -> tuple[np.ndarray, np.ndarray]:
    with jax.enable_x64(True):
        x, low = map(np.asarray, _quantiles(distribution, _SCORES))
    return x, low


class QuantileSpline(eqx.Module):
    """Cubic pieces of asinh((y - centre) / unit), where y is x, or log(x - low) above a bound."""

    pieces: Any
    centre: Any
    unit: Any
    low: Any

    @classmethod
    def of(cls, distribution: Distribution) -> "QuantileSpline | None":
        """None where a spline would not be accurate."""
        from scipy.interpolate import CubicSpline

        # Solving takes seconds, and each analysis of a fit would ask for the same again.
        x, low = memoized(_solved, distribution)
        with np.errstate(all="ignore"):
            y = x if np.isinf(low) else np.log(np.clip(x - low, 1e-300, 1e300))
            centre, above = np.interp([0, 1], _SCORES, y)
            shape = np.arcsinh((y - centre) / (above - centre))
            if not np.isfinite(shape).all():
                return None
            half = CubicSpline(_SCORES[::2], shape[::2])(_SCORES)
            errors = np.abs((half - shape) / np.gradient(shape, _SCORES))
        if not (errors <= _MAX_ERRORS)[np.abs(_SCORES) <= _MAX_CHECKED_SCORE].all():
            return None
        pieces, bound = CubicSpline(_SCORES, shape).c, None if np.isinf(low) else low
        return cls(pieces, np.asarray(centre), np.asarray(above - centre), bound)

    def __call__(self, score: Array) -> Array:
        score = jnp.clip(score, -_MAX_SCORE, _MAX_SCORE)
        step = jnp.minimum(jnp.floor(score * _STEPS_PER_UNIT), _MAX_SCORE * _STEPS_PER_UNIT - 1)
        index = materialize(step.astype(np.int32) + _MAX_SCORE * _STEPS_PER_UNIT)
        t = score - step / _STEPS_PER_UNIT
        a, b, c, d = (entry(as_float(row), index) for row in self.pieces)
        y = as_float(self.centre) + as_float(self.unit) * jnp.sinh(((a * t + b) * t + c) * t + d)
        return y if self.low is None else as_float(self.low) + jnp.exp(y)
