"""The Nataf model: Pearson's correlation as a power series in r, that of the normal scores.

With a and b the Hermite coefficients of two standardized marginals, it is the sum of
a[k] b[k] r**k (Mehler's formula). Each marginal thus needs one quadrature, in one dimension.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..numerics import array_module, as_float
from ._copulas import Pairs

FINE = 4096
"""Nodes of the rule for a marginal that is known, which is integrated once."""
COARSE = (32, 256)
"""Nodes of the rules for one that changes from sample to sample: if smooth, and if not."""
FINE_TERMS, COARSE_TERMS = 256, 31
_MAX_EDGE_SHARE = 1e-3


class QuadratureRule(NamedTuple):
    scores: np.ndarray
    root_weights: np.ndarray
    polynomials: np.ndarray
    """Orthonormal, from degree 1, and times `root_weights` so that none overflows."""


@functools.cache
def quadrature_rule(size: int) -> QuadratureRule:
    if size == COARSE[0]:
        scores, weights = np.polynomial.hermite_e.hermegauss(size)
    else:
        # Even steps do best at kinks and jumps. They are finest where the probability is.
        t = np.linspace(-3, 3, size)
        scores = 12 * np.sinh(t) / np.sinh(3)
        weights = np.cosh(t) * np.exp(-(scores**2) / 2)
    rows = [np.zeros(size), np.sqrt(weights / weights.sum())]
    for k in range(FINE_TERMS if size == FINE else COARSE_TERMS):
        rows.append((scores * rows[-1] - k**0.5 * rows[-2]) / (k + 1) ** 0.5)
    return QuadratureRule(scores, rows[1], np.stack(rows[2:]))


def standardized(values: Any) -> Any:
    """Values at a rule's scores (first axis), as a unit vector; NaN if there is no variance."""
    xp, (scores, roots, _) = array_module(values), quadrature_rule(len(values))
    roots = roots.reshape(-1, *[1] * (values.ndim - 1)).astype(values.dtype)
    with np.errstate(all="ignore"):
        y = (values - values[len(values) // 2]) * roots
        y = y / xp.abs(y).max(0)
        y = y - (y * roots).sum(0) * roots
        y = y / xp.sqrt((y * y).sum(0))
    count = int((scores > 0.9 * scores[-1]).sum())
    edge = (y[:count] ** 2).sum(0) + (y[-count:] ** 2).sum(0)
    return xp.where(edge < _MAX_EDGE_SHARE, y, np.nan)


def hermite_coefficients(unit: Any) -> Any:
    """The Hermite coefficients of what `standardized` gives, along the first axis."""
    polynomials = quadrature_rule(len(unit)).polynomials
    if array_module(unit) is np:
        return polynomials @ unit
    return jnp.matmul(as_float(polynomials), unit, precision="highest")


def mehler_terms(terms: Sequence[Any], pairs: Pairs) -> Any:
    """The coefficients a[k] b[k] of each pair, shaped (power, pair, ...)."""
    xp = array_module(terms)
    stacked = xp.stack(xp.broadcast_arrays(*terms), axis=1)
    first, second = np.transpose(pairs)
    return stacked[:, first] * stacked[:, second]


def mehler_series(units: Sequence[Any], pairs: Pairs) -> Any:
    """The series with two more terms, which make it exact at -1 and 1 even across jumps."""
    xp = array_module(units)
    series = mehler_terms([hermite_coefficients(unit) for unit in units], pairs)
    stacked = xp.stack(xp.broadcast_arrays(*units))
    first, second = (stacked[k] for k in np.transpose(pairs))
    comonotone, countermonotone = (first * second).sum(1), (first * second[:, ::-1]).sum(1)
    odd = (comonotone - countermonotone) / 2 - series[0::2].sum(0)
    even = (comonotone + countermonotone) / 2 - series[1::2].sum(0)
    return xp.concatenate([series, xp.stack([odd, even])])
