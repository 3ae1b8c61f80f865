"""The standard normal distribution, accurate in both tails."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from ._elementary import LOG_2, LOG_SQRT_2PI, horner, is_double, log_positive

# From scripts/fit_rationals.py. All are positive, so nothing cancels.
# fmt: off
_SINGLE = (
    (1.4145054104110009, 13.901061069661125, 23.747910640174617, 4.821371719983048,
     1.327380963350998),
    (1.0, 9.848068528461608, 18.506954491948623, 10.581636536913436, 3.318311829043897,
     0.637670465523749),
)
_DOUBLE = (
    (1.414216450875274, 216.90607157994236, 9103.485661862771, 144824.01621229458,
     1010409.5240426596, 3470405.779138963, 6504448.0485422565, 6549215.234185042,
     3330246.265530494, 1331357.7770194267, 313411.5268438996, 42827.42507655397),
    (1.0, 153.3773841119426, 6440.139688643326, 102741.34950708803, 725080.4765325404,
     2578450.6032773484, 5215511.43310498, 6117156.769033587, 4283761.561423648,
     2087392.5224457812, 734574.4360415996, 169588.81040137925, 22891.84666514416),
)
# fmt: on


def normal_logpdf(z: Array) -> Array:
    return -0.5 * z * z - LOG_SQRT_2PI


def normal_cdf(z: Array) -> Array:
    return 0.5 * erfc(-z * math.sqrt(0.5))


@jax.custom_jvp
def normal_logcdf(z: Array) -> Array:
    """log Phi(z). JAX's own `log_ndtr` is up to 8% off for positive z."""
    tail = normal_cdf(-jnp.abs(z))
    mills_series = [math.prod(range(1, 2 * k, 2)) for k in range(8, -1, -1)]
    far = normal_logpdf(z) + jnp.log(horner(mills_series, -1 / (z * z)) / -z)
    underflows = z < (-30 if is_double(z) else -10)
    return jnp.where(z > 0, jnp.log1p(-tail), jnp.where(underflows, far, jnp.log(tail)))


normal_logcdf.defjvps(lambda tangent, value, z: tangent * jnp.exp(normal_logpdf(z) - value))


@jax.jit
def normal_distance(v: Array) -> Array:
    """|z| at which the two tails together hold exp(-v), from a fitted rational function."""
    top, bottom = _DOUBLE if is_double(v) else _SINGLE
    r = jnp.sqrt(v + 0.5)
    return v * horner(top, r) / horner(bottom, r)


@jax.custom_jvp
def normal_quantile(lower: Array, upper: Array) -> Array:
    """The z with probability `lower` below it and `upper` above it, to a few ulp."""
    tail = jnp.minimum(lower, upper)
    distance = jnp.where(tail > 0, normal_distance(-log_positive(2 * tail)), jnp.inf)
    return jnp.where(lower < upper, -distance, distance)


@normal_quantile.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    z = normal_quantile(*primals)
    return z, jnp.where(z < 0, tangents[0], -tangents[1]) * jnp.exp(-normal_logpdf(z))


@jax.custom_jvp
def normal_quantile_of_logs(log_lower: Array, log_upper: Array) -> Array:
    """`normal_quantile` for tails so thin that only their logarithms are floats.

    Far out it iterates on the asymptotic series of the Mills ratio.
    """
    log_tail = jnp.minimum(log_lower, log_upper)
    v = -log_tail - LOG_2
    far = jnp.sqrt(-2 * log_tail)
    for _ in range(5 if is_double(v) else 3):
        mills = horner([105, 15, 3, 1, 1], -1 / (far * far)) / far
        far = jnp.sqrt(2 * (log_positive(mills) - log_tail - LOG_SQRT_2PI))
    distance = jnp.where(v < (740 if is_double(v) else 100), normal_distance(v), far)
    distance = jnp.where(v == jnp.inf, v, distance)
    return jnp.where(log_lower < log_upper, -distance, distance)


@normal_quantile_of_logs.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    z = normal_quantile_of_logs(*primals)
    slope = jnp.exp(jnp.minimum(*primals) - normal_logpdf(z))
    return z, jnp.where(z < 0, tangents[0], -tangents[1]) * slope
