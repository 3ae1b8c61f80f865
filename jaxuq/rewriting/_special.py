"""The error function and the logarithm of the gamma function, from operations that vectorize."""

import math

import numpy as np
from jax import Array

from ..numerics import horner, is_double, normal_distance
from ._exponentials import exp, log, log1p
from ._floats import Series, clamp, flip_sign, leading_half, nearest_whole, select, sign_bit

# exp(x^2) erfc(x), from scripts/fit_rationals.py. All are positive, so nothing cancels.
# fmt: off
_SINGLE = (
    (0.5641962556772913, 3.9404276498665745, 12.569857443001549, 21.267488972465962,
     17.162751253376825),
    (1.0, 6.984673868559245, 22.772170304368824, 41.25704255190694, 40.633589623034624,
     17.1627511577973),
)
_DOUBLE = (
    (0.5641895835460821, 10.724565145089135, 99.81971507545393, 588.4992424517081,
     2403.617520604609, 7028.756725779329, 14717.383474867058, 21364.834354197974,
     19704.010236241073, 8989.410507496956),
    (1.0, 19.008796790267077, 177.42583841032672, 1052.5921458016644, 4348.264080127918,
     12970.185808684688, 28128.829398469752, 43599.373101212295, 46054.691447520454,
     29847.473777370018, 8989.410507496958),
)
# fmt: on
_ERF = Series(lambda k: (-1) ** k / (math.factorial(k) * (k + 0.5) * math.pi**0.5), 0, 0.25, 1)
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_LEAST_STIRLING = 8.5


def _log_gamma_term(k: int) -> float:
    from scipy.special import zetac

    return (-1) ** (k + 1) * zetac(k + 1) / (k + 1) if k else 1 - np.euler_gamma


_LOG_GAMMA = Series(_log_gamma_term, -0.5, 0.5, 8)
"""log(Gamma(2 + z)) / z."""


def _upper_tail(size: Array) -> Array:
    size = clamp(size, 0, 30)
    (top, bottom), high = _DOUBLE if is_double(size) else _SINGLE, leading_half(size)
    return (
        horner(top, size) / horner(bottom, size) * exp(-high * high, (high - size) * (high + size))
    )


def erfc(x: Array) -> Array:
    tail = _upper_tail(abs(x))
    return select(x < 0, 2 - tail, tail)


def erf(x: Array) -> Array:
    return select(abs(x) < 0.5, x * _ERF(x * x), flip_sign(1 - _upper_tail(abs(x)), sign_bit(x)))


def erf_inv(x: Array) -> Array:
    v = abs(log1p(-abs(x)))
    return flip_sign(select(v < np.inf, normal_distance(v) * math.sqrt(0.5), v), sign_bit(x))


def is_not_positive(x: Array) -> Array:
    """Where `lgamma` does not hold."""
    return x <= 0


def lgamma(x: Array) -> Array:
    """Stirling's series for a large x. Otherwise the recurrence leads to the series about 2."""
    is_large, whole = x > _LEAST_STIRLING, nearest_whole(x)
    z = x - whole
    factors = select(whole == 0, x * (1 + x), select(whole == 1, x, 1))
    for k in range(2, int(_LEAST_STIRLING)):
        factors = select(whole > k, factors * (z + k), factors)
    logarithm = log(select(is_large, x, factors))
    near = z * _LOG_GAMMA(z) + select(whole < 2, -logarithm, logarithm)
    correction = horner(_STIRLING, 1 / (x * x)) / x + (0.5 * math.log(2 * math.pi) - 0.5)
    return select(is_large, (x - 0.5) * (logarithm - 1) + correction, near)
