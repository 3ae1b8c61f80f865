"""The parts of a float, and polynomials that are as short as its precision allows.

The functions of this package must hold whether or not the compiler fuses a product with a sum, and
although XLA folds (x + a) + b into x + (a + b) for constants a and b. So they cut floats by masks.
"""

import functools
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from jax import Array, lax

from ..numerics import float_bits, horner

_TAYLOR_TERMS = 32
PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459230781640628")
LOG_2 = Fraction("0.693147180559945309417232121458176568075500134360255254")


def select(condition: Array, if_true: Any, if_false: Any) -> Array:
    """`where`, for a number and an array or for two arrays of one shape. It traces faster."""
    like = if_true if isinstance(if_true, Array) else if_false
    cases = (x if isinstance(x, Array) else lax.full_like(like, x) for x in (if_false, if_true))
    return lax.select_n(condition, *cases)


def clamp(x: Array, low: float, high: float) -> Array:
    """NaN stays. Each comparison is one instruction, where `minimum` takes several."""
    x = select(x < low, low, x)
    return select(x > high, high, x)


def nearest_whole(x: Array) -> Array:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def from_bits(bits: Array, like: Array) -> Array:
    return lax.bitcast_convert_type(bits, like.dtype)


def sign_bit(x: Array) -> Array:
    return float_bits(x) & np.iinfo(f"i{x.dtype.itemsize}").min


def flip_sign(x: Array, sign: Array) -> Array:
    """-x where the bit `sign` is set, and otherwise x."""
    return from_bits(float_bits(x) ^ sign, x)


def odd_bit(whole: Array) -> Array:
    """The sign bit, set where a float of at most 22 binary digits is odd."""
    in_last_digit = whole + 1.5 * 2.0 ** np.finfo(whole.dtype).nmant
    return float_bits(in_last_digit) << (8 * whole.dtype.itemsize - 1)


def leading_half(x: Array) -> Array:
    """The first half of the digits, so that the product of two such floats is exact."""
    return from_bits(float_bits(x) & -(1 << (np.finfo(x.dtype).nmant + 2) // 2), x)


def power_of_two(whole: Array) -> Array:
    """For an exponent in the range of normal floats."""
    info = np.finfo(whole.dtype)
    return from_bits(float_bits(whole + (2.0**info.nmant + info.maxexp - 1)) << info.nmant, whole)


def pieces_of(number: Fraction, digits: int, count: int) -> list[float]:
    """Floats that sum to `number`, of which all but the last have so many binary digits."""
    pieces = []
    for _ in range(count - 1):
        mantissa, exponent = np.frexp(float(number))
        pieces.append(float(np.ldexp(np.round(mantissa * 2**digits), exponent - digits)))
        number -= Fraction(pieces[-1])
    return [*pieces, float(number)]


def _chebyshev_polynomials(count: int, low: float, high: float) -> list[np.ndarray]:
    """The first few on an interval, each by its coefficients from the constant up."""
    line = np.array([-(low + high), 2]) / (high - low)
    rows = [np.ones(1), line]
    while len(rows) < count:
        rows.append(2 * np.convolve(line, rows[-1]) - np.append(rows[-2], [0, 0]))
    return rows


class Series:
    """A power series on an interval, shortened by Chebyshev economization.

    Args:
        coefficient: that of each power.
        weight: the relative error of the final result, for each unit of error in this sum.
    """

    def __init__(
        self, coefficient: Callable[[int], float], low: float, high: float, weight: float
    ) -> None:
        self.coefficient, self.domain, self.weight = coefficient, [low, high], weight
        self._economized = functools.cache(self._economize)

    def _economize(self, dtype: np.dtype) -> list[float]:
        terms = np.array([self.coefficient(k) for k in range(_TAYLOR_TERMS)], float)
        allowed = float(np.finfo(dtype).eps) / (2 * self.weight)
        polynomials = _chebyshev_polynomials(len(terms), *self.domain)
        while True:
            top = polynomials[len(terms) - 1]
            if (allowed := allowed - abs(share := terms[-1] / top[-1])) < 0:
                return terms[::-1].tolist()
            terms = (terms - share * top)[:-1]

    def __call__(self, x: Array) -> Array:
        return horner(self._economized(x.dtype), x)
