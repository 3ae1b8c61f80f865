"""The quantiles of many gamma distributions as polynomials, in place of a root search.

For each shape a, log(x / a) is a Chebyshev series in t = c z / sqrt(z**2 + s**2), where z is the
normal score, s is `_MAP_SCALE`, and c maps the range of z onto [-1, 1]. The series has no loop, so
it vectorizes, and it compiles in a fraction of the time.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from ...numerics import as_float, entry

_NUM_TERMS = 24
_MAX_SCORE = 8.3
"""No sample point has a larger normal score."""
_MAP_SCALE = 9.0
_MAP_NORMALIZER = float(np.hypot(_MAX_SCORE, _MAP_SCALE) / _MAX_SCORE)
_NUM_SHAPES = 256
_TOLERANCE = 1e-5


def _scaled_log_quantiles(shapes: np.ndarray, t: np.ndarray) -> np.ndarray:
    """sqrt(a) log(x / a) for the quantile x at each mapped score t, shaped (score, shape)."""
    from scipy import special

    v = t[:, None] / _MAP_NORMALIZER
    z, a, root = _MAP_SCALE * v / np.sqrt(1 - v * v), np.minimum(shapes, 1e4), np.sqrt(shapes)
    tail = special.ndtr(-np.abs(z))
    x = np.where(z < 0, special.gammaincinv(a, tail), special.gammainccinv(a, tail))
    # SciPy loses digits at large shapes, where the Cornish-Fisher expansion has them all.
    terms = z, (z**2 - 1) / 3, (z**3 - 7 * z) / 36, (16 - 7 * z**2 - 3 * z**4) / 810
    relative_offset = sum(term / root ** (k + 1) for k, term in enumerate(terms))
    return root * np.log(np.where(shapes > 1e4, 1 + relative_offset, x / a))


def gamma_series(shapes: np.ndarray) -> np.ndarray | None:
    """Chebyshev coefficients shaped (term, shape), or None if a shape is too small for accuracy.

    They are fitted on a grid in log shape, interpolated by a cubic spline, and checked between the
    grid's nodes.
    """
    from scipy.interpolate import CubicSpline

    logs = np.log(shapes)
    if not np.all(np.isfinite(logs) & (shapes > 0.1)):
        return None
    knots, nodes = (
        np.linspace(logs.min(), logs.max() + 0.1, _NUM_SHAPES),
        chebyshev.chebpts1(_NUM_TERMS),
    )
    series = CubicSpline(
        knots,
        chebyshev.chebfit(nodes, _scaled_log_quantiles(np.exp(knots), nodes), _NUM_TERMS - 1),
        axis=1,
    )
    midpoints, check_nodes = (knots[1:] + knots[:-1])[::8] / 2, chebyshev.chebpts2(_NUM_TERMS + 1)
    exact = _scaled_log_quantiles(np.exp(midpoints), check_nodes)
    errors = np.abs(chebyshev.chebval(check_nodes, series(midpoints)).T - exact) / (
        1 + np.abs(exact)
    )
    return series(logs) / np.sqrt(shapes) if errors.max() < _TOLERANCE else None


def gamma_log_ratio(series: Any, index: Array, score: Array) -> Array:
    """log(x / a) for the shape at `index`, by Clenshaw's recurrence."""
    terms = [entry(row, index) for row in as_float(series)]
    z = jnp.clip(score, -_MAX_SCORE, _MAX_SCORE)
    two_t = 2 * _MAP_NORMALIZER * z / jnp.sqrt(z * z + _MAP_SCALE**2)
    b1, b2 = terms[-1], 0.0
    for term in terms[-2:0:-1]:
        b1, b2 = term + two_t * b1 - b2, b1
    return terms[0] + two_t / 2 * b1 - b2
