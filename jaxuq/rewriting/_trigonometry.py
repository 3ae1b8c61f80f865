"""The circular functions, their inverses and the remainder, from operations that vectorize."""

import math
from fractions import Fraction

import numpy as np
from jax import Array, lax

from ..numerics import is_double
from ._floats import (
    PI,
    Series,
    flip_sign,
    leading_half,
    nearest_whole,
    odd_bit,
    pieces_of,
    select,
    sign_bit,
)


def _sine_term(k: int) -> float:
    return (-1) ** (k + 1) / math.factorial(2 * k + 3)


_SINE = Series(_sine_term, 0, 2.47, 3.9)
"""(sin(r) - r) / r^3, out to a right angle."""
_NEAR_SINE = Series(_sine_term, 0, 0.62, 0.7)
_NEAR_COSINE = Series(lambda k: (-1) ** (k + 1) / math.factorial(2 * k + 2), 0, 0.62, 0.9)
"""(cos(r) - 1) / r^2, out to half a right angle."""
_TAN_EIGHTH = math.sqrt(2) - 1
_ARCTANGENT = Series(lambda k: (-1) ** (k + 1) / (2 * k + 3), 0, 0.172, 0.2)
_ARCSINE = Series(
    lambda k: math.comb(2 * k + 2, k + 1) / (4 ** (k + 1) * (2 * k + 3)), 0, 0.25, 0.5
)


def _turn_digits(x: Array) -> int:
    """The binary digits that a count of right angles may have."""
    return 21 if is_double(x) else 13


def is_huge_angle(x: Array) -> Array:
    """Where `sin`, `cos` and `tan` of this module do not hold."""
    return abs(x) > 2.0 ** _turn_digits(x)


def _less_multiple(x: Array, count: Array, angle: Fraction) -> Array:
    """x - count angle, by Cody and Waite's pieces of the angle, whose multiples are exact."""
    digits = np.finfo(x.dtype).nmant + 1 - _turn_digits(x)
    for piece in pieces_of(angle, digits, 4 if is_double(x) else 5):
        x = x - count * piece
    return x


def _odd(series: Series, r: Array) -> Array:
    return r + r * (r * r) * series(r * r)


def sin(x: Array) -> Array:
    count = nearest_whole(abs(x) * (1 / math.pi))
    return flip_sign(_odd(_SINE, _less_multiple(abs(x), count, PI)), odd_bit(count) ^ sign_bit(x))


def cos(x: Array) -> Array:
    count = lax.floor(abs(x) * (1 / math.pi))
    return flip_sign(_odd(_SINE, -_less_multiple(abs(x), count + 0.5, PI)), odd_bit(count))


def tan(x: Array) -> Array:
    count = nearest_whole(abs(x) * (2 / math.pi))
    r, is_odd = _less_multiple(abs(x), count, PI / 2), odd_bit(count) < 0
    sine, cosine = _odd(_NEAR_SINE, r), 1 + r * r * _NEAR_COSINE(r * r)
    return flip_sign(select(is_odd, -cosine, sine) / select(is_odd, sine, cosine), sign_bit(x))


def atan2(y: Array, x: Array) -> Array:
    is_steep = abs(y) > abs(x)
    short, long = select(is_steep, abs(x), abs(y)), select(is_steep, abs(y), abs(x))
    # So that the sum cannot overflow, nor the difference be flushed to zero.
    scale = select(long > 1, 0.5, lax.full_like(x, 2.0**60))
    is_diagonal = scale * short >= _TAN_EIGHTH * (scale * long)
    top = select(is_diagonal, scale * short - scale * long, short)
    ratio = top / select(is_diagonal, scale * short + scale * long, long)
    angle = _odd(_ARCTANGENT, select(short == long, 0, ratio))
    angle = select(is_diagonal & (short > 0), angle + math.pi / 4, angle)
    angle = select(is_steep, math.pi / 2 - angle, angle)
    return flip_sign(select(sign_bit(x) < 0, math.pi - angle, angle), sign_bit(y))


def atan(x: Array) -> Array:
    size = abs(x)
    is_diagonal, is_steep = size > _TAN_EIGHTH, size > 1 / _TAN_EIGHTH
    top = select(is_steep, -1, select(is_diagonal, size - 1, size))
    angle = _odd(_ARCTANGENT, top / select(is_steep, size, select(is_diagonal, size + 1, 1)))
    angle = select(is_steep, angle + math.pi / 2, select(is_diagonal, angle + math.pi / 4, angle))
    return flip_sign(angle, sign_bit(x))


def _small_arcsine(x: Array) -> tuple[Array, Array]:
    """Whether |x| > 1/2; and then acos(|x|) / 2, or else asin(|x|)."""
    is_large = abs(x) > 0.5
    square = select(is_large, 0.5 - 0.5 * abs(x), x * x)
    sine = select(is_large, lax.sqrt(square), abs(x))
    return is_large, sine + sine * square * _ARCSINE(square)


def asin(x: Array) -> Array:
    is_large, angle = _small_arcsine(x)
    return flip_sign(select(is_large, math.pi / 2 - 2 * angle, angle), sign_bit(x))


def acos(x: Array) -> Array:
    is_large, angle = _small_arcsine(x)
    near_end = select(x < 0, math.pi - 2 * angle, 2 * angle)
    return select(is_large, near_end, math.pi / 2 - flip_sign(angle, sign_bit(x)))


def is_hard_remainder(x: Array, y: Array) -> Array:
    """Where `remainder` does not hold: a huge quotient, or a divisor at the edge of the floats."""
    info = np.finfo(x.dtype)
    is_extreme = (abs(y) > info.max * info.eps) | (abs(y) < info.tiny / info.eps)
    return is_extreme | (abs(x) > 2.0 ** (info.nmant // 2 - 1) * abs(y))


def remainder(x: Array, y: Array) -> Array:
    """C's `fmod`, which is exact."""
    size, divisor = abs(x), abs(y)
    count, high = nearest_whole(size / divisor), leading_half(divisor)
    rest = (size - count * high) - count * (divisor - high)
    return flip_sign(select(rest < 0, rest + divisor, rest), sign_bit(x))
