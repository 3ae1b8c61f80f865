"""Elementary functions that stay accurate, and differentiable, where the obvious form does not."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime import is_concrete

LOG_2 = math.log(2)
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


def default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def as_float(x: Any) -> Array:
    return jnp.asarray(x, default_float())


def array_module(*trees: Any) -> Any:
    """NumPy, and with it float64 and no compilation, unless something is traced."""
    return np if is_concrete(trees) else jnp


def is_double(x: Array) -> bool:
    return x.dtype == np.float64


def epsilon() -> float:
    return float(np.finfo(default_float()).eps)


def horner(coefficients: Sequence[float], x: Array) -> Array:
    """A polynomial, highest power first, unrolled so that XLA fuses it."""
    total = lax.full_like(x, coefficients[0])
    for coefficient in coefficients[1:]:
        total = lax.add(lax.mul(total, x), np.asarray(coefficient, x.dtype))
    return total


def float_bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64 if is_double(x) else np.int32)


def binary_parts(x: Array) -> tuple[Array, Array]:
    """e and m with x = 2^e m, where x is positive and m is within a factor of sqrt(2) of 1."""
    digits = np.finfo(x.dtype).nmant
    offset = float_bits(x) - np.asarray(math.sqrt(0.5), x.dtype).view(f"i{x.dtype.itemsize}")
    exponent = offset >> digits
    mantissa = lax.bitcast_convert_type(float_bits(x) - (exponent << digits), x.dtype)
    return exponent.astype(np.int32).astype(x.dtype), mantissa


def log_positive(x: Array) -> Array:
    """The logarithm of a positive, finite float, from operations that vectorize.

    XLA's own float64 logarithm calls the C library once per element on the CPU.

    It sums the series log(m) = 2 atanh((m - 1) / (m + 1)) for the mantissa m.
    """
    exponent, mantissa = binary_parts(x)
    s = (mantissa - 1) / (mantissa + 1)
    atanh_series = [2 / k for k in range(21 if is_double(x) else 9, 0, -2)]
    return exponent * LOG_2 + s * horner(atanh_series, s * s)


@jax.custom_jvp
def fast_log(x: Array) -> Array:
    """`log_positive` for any float, with an exact derivative."""
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x))
    return jnp.where((x > 0) & (x < jnp.inf), log_positive(x), edge)


fast_log.defjvps(lambda tangent, _, x: tangent / x)


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0, by whichever of two forms is accurate (Maechler 2012)."""
    near = x > -LOG_2
    return jnp.where(
        near,
        jnp.log(-jnp.expm1(jnp.where(near, x, -1))),
        jnp.log1p(-jnp.exp(jnp.where(near, -1, x))),
    )


def log_add(x: Array, y: Array) -> Array:
    """`logaddexp`, with a finite derivative when both are -inf."""
    empty = (x == -jnp.inf) & (y == -jnp.inf)
    return jnp.where(empty, -jnp.inf, jnp.logaddexp(jnp.where(empty, 0, x), y))


def log_sum(x: Array) -> Array:
    """`logsumexp` over the last axis, with a finite derivative when every term is -inf."""
    empty = jnp.all(x == -jnp.inf, axis=-1)
    return jnp.where(empty, -jnp.inf, jax.nn.logsumexp(jnp.where(empty[..., None], 0, x), axis=-1))


def safe_log(x: Array) -> Array:
    """The logarithm, with a zero derivative at 0."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def exprel(x: Array) -> Array:
    """expm1(x) / x, smooth through 0."""
    small = jnp.abs(x) < 0.02
    series = horner([1 / math.factorial(k) for k in range(8, 0, -1)], jnp.where(small, x, 0))
    safe = jnp.where(small, 1, x)
    return jnp.where(small, series, jnp.expm1(safe) / safe)


def log1prel(x: Array) -> Array:
    """log1p(x) / x, smooth through 0."""
    small = jnp.abs(x) < 0.02
    series = horner([1 / k for k in range(10, 0, -1)], -jnp.where(small, x, 0))
    safe = jnp.where(small, 1, x)
    return jnp.where(small, series, jnp.log1p(safe) / safe)


def _num_subnormals(dtype: Any) -> int:
    return 2 ** np.finfo(dtype).nmant - 1


def to_ordinal(x: Array) -> Array:
    """Integers that sort as the floats do, with neighbouring floats one apart.

    Subnormals are left out, because XLA flushes them to zero.
    """
    magnitude = jnp.maximum(float_bits(jnp.abs(x)) - _num_subnormals(x.dtype), 0)
    return jnp.where(x < 0, -magnitude, magnitude)


def from_ordinal(ordinal: Array) -> Array:
    dtype = np.float64 if ordinal.dtype == np.int64 else np.float32
    bits = jnp.where(ordinal == 0, 0, jnp.abs(ordinal) + _num_subnormals(dtype))
    magnitude = lax.bitcast_convert_type(bits, dtype)
    return jnp.where(ordinal < 0, -magnitude, magnitude)


def ordinal_midpoint(low: Array, high: Array) -> Array:
    """The float with as many floats below as above. Bisection with it ends in 64 steps."""
    a, b = to_ordinal(low), to_ordinal(high)
    return from_ordinal((a >> 1) + (b >> 1) + (a & b & 1))


def just_below(x: Array) -> Array:
    """The next float down."""
    x = lax.stop_gradient(x)
    return jnp.where(x > -jnp.inf, from_ordinal(to_ordinal(x) - 1), x)


def safe_sqrt(x: Array) -> Array:
    """The square root, with 0 and a zero derivative where rounding left x at or below 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))
