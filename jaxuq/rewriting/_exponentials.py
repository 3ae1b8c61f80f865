"""Logarithms, exponentials, powers and the hyperbolic functions, from operations that vectorize."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import binary_parts
from ._floats import (
    LOG_2,
    Series,
    clamp,
    flip_sign,
    leading_half,
    nearest_whole,
    pieces_of,
    power_of_two,
    select,
    sign_bit,
)

MODEST_EXPONENT = 3
_LOG_2 = float(LOG_2)
_ATANH_REACH = (3 - 2 * math.sqrt(2)) ** 2
"""Of s^2, where s = (m - 1) / (m + 1) and m is within a factor of sqrt(2) of 1."""
_ATANH = Series(lambda k: 2 / (2 * k + 3), 0, _ATANH_REACH, _ATANH_REACH / 2)
"""(2 atanh(s) - 2 s) / s^3."""
_ATANH_REST = Series(lambda k: 3 / (2 * k + 5), 0, _ATANH_REACH, 0.1)
"""(3 atanh(s) - 3 s - s^3) / s^5. A power may magnify its error 700 times."""
_EXPM1 = Series(lambda k: 1 / math.factorial(k + 2), -0.35, 0.35, 0.4)
"""(exp(r) - 1 - r) / r^2."""
_EXP2 = Series(lambda k: _LOG_2 ** (k + 1) / math.factorial(k + 1), -0.501, 0.501, 0.5)
"""(2^r - 1) / r."""


def _log_of_mantissa(excess: Array) -> Array:
    s = excess / (2 + excess)
    # 2 s is excess - s excess, in which the rounding of s counts for less.
    return excess - s * (excess - s * s * _ATANH(s * s))


def _log_of_parts(exponent: Array, excess: Array) -> Array:
    """log(2^exponent (1 + excess))."""
    return exponent * _LOG_2 + _log_of_mantissa(excess)


def _with_edges_of_log(x: Array, value: Array) -> Array:
    edge = select(x == 0, -np.inf, select(x < 0, np.nan, x))
    return select((x > 0) & (x < np.inf), value, edge)


def log(x: Array) -> Array:
    exponent, mantissa = binary_parts(x)
    return _with_edges_of_log(x, _log_of_parts(exponent, mantissa - 1))


def log1p(x: Array) -> Array:
    exponent, mantissa = binary_parts(1 + x)
    value = _log_of_parts(exponent, select(exponent == 0, x, mantissa - 1))
    return select(x == 0, x, _with_edges_of_log(1 + x, value))


def _range_reduced(x: Array, low: Array | None = None) -> tuple[Array, Array]:
    """n and p such that exp(x + low) = 2^n (1 + p)."""
    first, second = pieces_of(LOG_2, np.finfo(x.dtype).nmant - 11, 2)
    n = nearest_whole((x if low is None else x + low) * (1 / _LOG_2))
    r = (x - n * first) - n * second
    r = r if low is None else r + low
    return n, r + r * r * _EXPM1(r)


def _scaled(x: Array, n: Array) -> Array:
    """x 2^n, in two steps, since 2^n may overflow where the product does not."""
    half = lax.floor(0.5 * n)
    return x * power_of_two(half) * power_of_two(n - half)


def exp(x: Array, low: Array | None = None) -> Array:
    """exp(x + low), where the sum need not be a float."""
    reach = float(np.finfo(x.dtype).maxexp)
    n, p = _range_reduced(clamp(x, -reach, reach), low)
    return _scaled(1 + p, n)


def _quarters(x: Array) -> tuple[Array, Array]:
    """exp(x) / 4 and expm1(x) / 4, which overflow later than sinh does."""
    n, p = _range_reduced(clamp(x, -40, (np.finfo(x.dtype).maxexp + 1.25) * _LOG_2))
    unit = power_of_two(n - 2)
    return unit * p + unit, unit * p + (unit - 0.25)


def _is_tiny(x: Array) -> Array:
    return abs(x) < np.finfo(x.dtype).eps / 2


def expm1(x: Array) -> Array:
    return select(_is_tiny(x), x, 4 * _quarters(x)[1])


def sinh(x: Array) -> Array:
    whole, excess = _quarters(abs(x))
    return select(_is_tiny(x), x, flip_sign(2 * excess + 0.5 * (excess / whole), sign_bit(x)))


def cosh(x: Array) -> Array:
    whole = _quarters(abs(x))[0]
    return 2 * whole + 0.125 / whole


def _log_twice_if_large(x: Array, excess: Array) -> Array:
    """log1p(excess), or log(2 x) where that is the same and `excess` may have overflowed."""
    is_large = x > 1 / np.finfo(x.dtype).eps
    value = log1p(select(is_large, x, excess))
    return select(is_large, value + _LOG_2, value)


def asinh(x: Array) -> Array:
    excess = abs(x) + x * x / (1 + lax.sqrt(1 + x * x))
    return flip_sign(_log_twice_if_large(abs(x), excess), sign_bit(x))


def acosh(x: Array) -> Array:
    t = x - 1
    return select(x < 1, np.nan, _log_twice_if_large(x, t + lax.sqrt(t * (x + 1))))


def atanh(x: Array) -> Array:
    return flip_sign(0.5 * log1p(2 * abs(x) / (1 - abs(x))), sign_bit(x))


def cbrt(x: Array) -> Array:
    """An estimate from the logarithm, and one step of Newton's method."""
    size = abs(x)
    exponent, mantissa = binary_parts(size)
    n, p = _range_reduced(_log_of_parts(exponent, mantissa - 1) * (1 / 3))
    y = (1 + p) * power_of_two(n)
    y = y - (y - size / (y * y)) * (1 / 3)
    return select((size > 0) & (size < np.inf), flip_sign(y, sign_bit(x)), x)


def _split_sum(larger: Array, smaller: Array, smallest: Array) -> tuple[Array, Array]:
    """The leading half of a sum, and its rest."""
    high = leading_half(larger + smaller + smallest)
    return high, ((larger - high) + smaller) + smallest


def _log2_in_two(x: Array) -> tuple[Array, Array]:
    """The leading half of log2(x), and its rest, to ten more binary digits than one float has.

    With s = (m - 1) / (m + 1), log2(m) is s (3 + s^2 + 3 s^4 / 5 + ...) times 2 / (3 log 2).
    """
    exponent, mantissa = binary_parts(x)
    excess, inverse = mantissa - 1, 1 / (mantissa + 1)
    s, excess_high = excess * inverse, leading_half(excess)
    s_high, square = leading_half(s), s * s
    residual = ((excess - 2 * s_high) - s_high * excess_high) - s_high * (excess - excess_high)
    s_low = residual * inverse
    rest = square * square * _ATANH_REST(square) + s_low * (s_high + s)
    sum_high, sum_low = _split_sum(lax.full_like(x, 3), s_high * s_high, rest)
    main, other = s_high * sum_high, s_low * sum_high + sum_low * s
    high = leading_half(main + other)
    low = (main - high) + other
    factor = 2 / (3 * LOG_2)
    first, second = pieces_of(factor, (np.finfo(x.dtype).nmant + 1) // 2, 2)
    return _split_sum(exponent, first * high, second * high + float(factor) * low)


def _two_to(main: Array, other: Array) -> Array:
    """2^(main + other), where the sum need not be a float."""
    reach = np.finfo(main.dtype).maxexp + 8
    n = nearest_whole(clamp(main + other, -reach, reach))
    r = clamp((main - n) + other, -1, 1)
    return _scaled(1 + r * _EXP2(r), n)


def _with_edges_of_power(x: Array, y: Array, value: Array) -> Array:
    """From the `value` for the size of x, which holds where that is positive and finite."""
    size = abs(x)
    edge = select(y < 0, select(size == 0, np.inf, lax.full_like(x, 0)), select(y > 0, size, y))
    value = select((size > 0) & (size < np.inf), value, select(size == size, edge, size))
    is_whole, half = lax.floor(y) == y, 0.5 * y
    is_odd = is_whole & (lax.floor(half) != half)
    value = flip_sign(value, jnp.where(is_odd, sign_bit(x), 0))
    value = select((x < 0) & (x > -np.inf) & ~is_whole, np.nan, value)
    return select((y == 0) | (x == 1), 1, value)


def power(x: Array, y: Array) -> Array:
    high, low = _log2_in_two(abs(x))
    # Past this, only a base of 1 gives neither 0 nor infinity.
    reach = 2.0 ** (np.finfo(x.dtype).nmant + 14)
    bounded = clamp(y, -reach, reach)
    y_high = leading_half(bounded)
    value = _two_to(y_high * high, (bounded - y_high) * high + bounded * low)
    return _with_edges_of_power(x, y, value)


def modest_power(x: Array, y: Array) -> Array:
    """With the logarithm of the mantissa in one float, whose error the exponent magnifies."""
    exponent, mantissa = binary_parts(abs(x))
    y_high, rest = leading_half(y), _log_of_mantissa(mantissa - 1)
    value = _two_to(y_high * exponent, (y - y_high) * exponent + y * (1 / _LOG_2) * rest)
    return _with_edges_of_power(x, y, value)
