"""The quantiles of many gamma distributions as polynomials, in place of an iterated root.

For each shape a, log(x / a) is a Chebyshev series in a squashed normal score. The series has no
loop, so it vectorizes, and it compiles in a fraction of the time.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from ...numerics import as_float, entry

_TERMS = 24
_REACH = 8.3
"""No sampler's point has a larger score."""
_SQUASH = 9.0
_STRETCH = float(np.hypot(_REACH, _SQUASH) / _REACH)
_NUM_SHAPES = 256
_TOLERANCE = 1e-5


def _scaled_logs(shapes: np.ndarray, squashed: np.ndarray) -> np.ndarray:
    """sqrt(a) log(x / a), shaped (score, shape)."""
    from scipy import special

    v = squashed[:, None] / _STRETCH
    z, a, root = _SQUASH * v / np.sqrt(1 - v * v), np.minimum(shapes, 1e4), np.sqrt(shapes)
    tail = special.ndtr(-np.abs(z))
    x = np.where(z < 0, special.gammaincinv(a, tail), special.gammainccinv(a, tail))
    # SciPy loses digits at large shapes, where the Cornish-Fisher expansion has them all.
    terms = z, (z**2 - 1) / 3, (z**3 - 7 * z) / 36, (16 - 7 * z**2 - 3 * z**4) / 810
    excess = sum(term / root ** (k + 1) for k, term in enumerate(terms))
    return root * np.log(np.where(shapes > 1e4, 1 + excess, x / a))


def gamma_series(shapes: np.ndarray) -> np.ndarray | None:
    """Coefficients (term, shape), or None if a shape is too small for them to be accurate."""
    from scipy.interpolate import CubicSpline

    logs = np.log(shapes)
    if not np.all(np.isfinite(logs) & (shapes > 0.1)):
        return None
    knots, nodes = (
        np.linspace(logs.min(), logs.max() + 0.1, _NUM_SHAPES),
        chebyshev.chebpts1(_TERMS),
    )
    series = CubicSpline(
        knots, chebyshev.chebfit(nodes, _scaled_logs(np.exp(knots), nodes), _TERMS - 1), axis=1
    )
    between, scores = (knots[1:] + knots[:-1])[::8] / 2, chebyshev.chebpts2(_TERMS + 1)
    exact = _scaled_logs(np.exp(between), scores)
    errors = np.abs(chebyshev.chebval(scores, series(between)).T - exact) / (1 + np.abs(exact))
    return series(logs) / np.sqrt(shapes) if errors.max() < _TOLERANCE else None


def gamma_log_ratio(series: Any, index: Array, score: Array) -> Array:
    """log(x / a) for the shape at `index`, by Clenshaw's recurrence."""
    terms = [entry(row, index) for row in as_float(series)]
    z = jnp.clip(score, -_REACH, _REACH)
    twice = 2 * _STRETCH * z / jnp.sqrt(z * z + _SQUASH**2)
    last, before = terms[-1], 0.0
    for term in terms[-2:0:-1]:
        last, before = term + twice * last - before, last
    return terms[0] + twice / 2 * last - before
