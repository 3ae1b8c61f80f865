"""An increasing function of the normal score, as short polynomials that are looked up."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from ..runtime import PlainModule
from ._elementary import as_float, epsilon
from ._fusion_hints import materialize, materialize_if_reused
from ._tables import count_below, entry

_OCTAVES, _BITS = 10, 5
"""The plain pieces split each octave of |z| + 2 in 2**_BITS, since the tails are smoother."""
_HALF = _OCTAVES << _BITS
_MAX_SCORE = 2.0 ** (_OCTAVES + 1) - 2.25
_NODES = chebyshev.chebpts1(8)
_MAX_PIECES = 4095
_NARROWEST = 1e-13
_TOLERANCE = 1e-12
"""A value is the true one at a score that is off by at most this, times 1 + |z|."""

Solve = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From scores to the function's values, and to the error that their own rounding leaves."""


def _plain_edges() -> np.ndarray:
    octave, step = np.divmod(np.arange(_HALF + 1), 1 << _BITS)
    distances = 2.0 ** (octave + 1) * (1 + step / (1 << _BITS)) - 2
    return np.concatenate([-distances[:0:-1], distances])


def _fit_chebyshev(
    solve: Solve, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev coefficients (term, piece), and whether the last two may be left out."""
    middle, half = (low + high) / 2, (high - low) / 2
    values, rounding = solve(middle + half * _NODES[:, None])
    level = values.mean(0)
    series = np.linalg.solve(chebyshev.chebvander(_NODES, 7), values - level)
    series[0] += level
    slope = np.abs(np.diff(values, axis=0) / np.diff(_NODES)[:, None]).min(0) / half
    allowed = _TOLERANCE * (1 + np.abs(middle)) * slope + rounding.min(0)
    is_accurate = np.abs(series[6:]).sum(0) <= allowed
    # What is still steep at this width is a gap, and no value may fall inside it.
    is_step = half < _NARROWEST * (1 + np.abs(middle))
    series = np.where(is_step, np.eye(8, 1) * values[-1], series)
    return series, is_accurate | is_step


@functools.cache
def _to_powers(count: int) -> np.ndarray:
    """From Chebyshev terms on [-1, 1] to powers of the distance from -1."""
    shifted = (chebyshev.Chebyshev.basis(k, [0, 2]) for k in range(count))
    columns = [term.convert(kind=np.polynomial.Polynomial).coef for term in shifted]
    return np.stack([np.pad(x, (0, count - len(x))) for x in columns], 1)


class PiecewisePolynomial(PlainModule):
    """Quintics, or cubics in float32, out to a score of 2,045. Beyond that they stay level.

    Attributes:
        powers: shaped (power, piece), of the fraction of the piece that lies below the score.
        edges: None for the plain pieces, whose place follows from the bits of the score.
    """

    powers: Array | np.ndarray
    edges: Array | np.ndarray | None

    @classmethod
    def of(cls, solve: Solve) -> "PiecewisePolynomial | None":
        """Pieces are halved until each is accurate. None if that takes too many."""
        edges, count = _plain_edges(), 6 if epsilon() < 1e-10 else 4
        low, high, starts, kept = edges[:-1], edges[1:], [], []
        while len(low):
            if len(low) + sum(map(len, starts)) > _MAX_PIECES:
                return None
            with np.errstate(all="ignore"):
                series, is_accurate = _fit_chebyshev(solve, low, high)
            starts.append(low[is_accurate])
            kept.append(series[:count, is_accurate])
            cuts = np.linspace(low[~is_accurate], high[~is_accurate], 3)
            low, high = cuts[:-1].ravel(), cuts[1:].ravel()
        order = np.argsort(np.concatenate(starts))
        powers = _to_powers(count) @ np.hstack(kept)[:, order] * 2.0 ** np.arange(count)[:, None]
        if len(starts) == 1:
            return cls(powers, None)
        # One size for all, so that other numbers compile nothing.
        spare = _MAX_PIECES - len(order)
        ends = np.concatenate([np.concatenate(starts)[order], np.full(spare + 1, edges[-1])])
        return cls(np.pad(powers, ((0, 0), (0, spare))), ends)

    def _piece(self, z: Array) -> tuple[Array, Array]:
        """Its index, and the fraction of it that lies below `z`."""
        frozen = lax.stop_gradient(z)
        if self.edges is not None:
            edges = as_float(self.edges)
            index = count_below(edges[1:], frozen)
            low, high = (entry(ends, index) for ends in (edges[:-1], edges[1:]))
            return index, (z - low) / (high - low)
        bits = lax.bitcast_convert_type((jnp.abs(frozen) + 2).astype(np.float32), np.int32)
        outward = (bits >> (23 - _BITS)) - (128 << _BITS)
        start = lax.bitcast_convert_type(bits & -(1 << (23 - _BITS)), np.float32) - 2
        density = lax.bitcast_convert_type(((254 + _BITS) - (bits >> 23)) << 23, np.float32)
        is_below = frozen < 0
        fraction = (z + jnp.where(is_below, start, -start)) * density + is_below
        return materialize(_HALF + jnp.where(is_below, ~outward, outward)), materialize_if_reused(
            fraction
        )

    def __call__(self, score: Array) -> Array:
        index, fraction = self._piece(
            materialize_if_reused(jnp.clip(score, -_MAX_SCORE, _MAX_SCORE))
        )
        *lower, total = (entry(row, index) for row in as_float(self.powers))
        for term in reversed(lower):
            total = total * fraction + term
        return materialize_if_reused(total)
