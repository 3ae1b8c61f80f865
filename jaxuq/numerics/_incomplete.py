"""Incomplete gamma and beta functions and their inverses, differentiable in every argument.

Each works on the axis where its density is log-concave, so that Newton's method is safe: the
gamma on t = log(x / a), the beta on s = log(x / (1 - x)). The continued fractions are Legendre's
and that of DiDonato and Morris (1992).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from ._elementary import LOG_SQRT_2PI, epsilon, fast_log, horner, log1mexp
from ._roots import invert_tails
from ._tails import Tails

_MAX_TERMS = 20_000
_Terms = Callable[[Array, tuple[Array, ...]], tuple[Array, Array]]


def stirling_error(a: Array) -> Array:
    """log Gamma(a) less Stirling's formula, which keeps large shapes from cancelling."""
    large, small = jnp.maximum(a, 9), jnp.minimum(a, 11)
    bernoulli = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
    series = horner(bernoulli, 1 / (large * large)) / large
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - LOG_SQRT_2PI
    return jnp.where(a > 10, series, direct)


def log_gamma_curvature(x: Array) -> Array:
    """(log Gamma(1 + x) + euler_gamma x) / x^2, smooth through 0."""
    from scipy.special import zeta

    small = jnp.abs(x) < 0.3
    series = horner([float(zeta(k)) / k for k in range(30, 1, -1)], -jnp.where(small, x, 0))
    safe = jnp.where(small, 1, x)
    return jnp.where(small, series, (gammaln(1 + safe) + np.euler_gamma * safe) / safe**2)


def _steed_start(terms: _Terms, arguments: tuple[Array, ...]) -> tuple[Array, ...]:
    numerator, denominator = terms(jnp.ones((), arguments[0].dtype), arguments)
    return numerator / denominator, numerator / denominator, 1 / denominator


def _steed_step(
    terms: _Terms, m: Array, arguments: tuple[Array, ...], state: tuple[Array, ...]
) -> tuple[Array, ...]:
    total, increment, ratio = state
    numerator, denominator = terms(m, arguments)
    next_ratio = 1 / (denominator + numerator * ratio)
    increment = -numerator * ratio * next_ratio * increment
    return total + increment, increment, next_ratio


def _is_unconverged(state: Any) -> Array:
    return (jnp.abs(state[1]) > epsilon() * jnp.abs(state[0])).any()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _continued_fraction(terms: _Terms, arguments: tuple[Array, ...]) -> Array:
    """a1 / (b1 + a2 / (b2 + ...)) by Steed's method, for `terms(m, arguments)` = (a_m, b_m)."""
    _, state = lax.while_loop(
        lambda carry: (carry[0] < _MAX_TERMS) & _is_unconverged(carry[1]),
        lambda carry: (carry[0] + 1, _steed_step(terms, carry[0], arguments, carry[1])),
        (jnp.full((), 2, arguments[0].dtype), _steed_start(terms, arguments)),
    )
    return jnp.where(jnp.abs(state[1]) > epsilon() * jnp.abs(state[0]), jnp.nan, state[0])


@_continued_fraction.defjvp
def _(
    terms: _Terms, primals: tuple[tuple[Array, ...]], tangents: tuple[tuple[Array, ...]]
) -> tuple[Array, Array]:
    (arguments,) = primals

    def partial_derivative(direction: Array) -> Array:
        seed = tuple(jnp.full_like(x, direction[i]) for i, x in enumerate(arguments))

        def step(carry: tuple) -> tuple:
            m, state, slope = carry
            advance = partial(_steed_step, terms, m)
            return m + 1, *jax.jvp(advance, (arguments, state), (seed, slope))

        # At a whole shape the fraction ends early but its derivative does not: watch both.
        return lax.while_loop(
            lambda carry: (
                (carry[0] < _MAX_TERMS) & (_is_unconverged(carry[1]) | _is_unconverged(carry[2]))
            ),
            step,
            (
                jnp.full((), 2, direction.dtype),
                *jax.jvp(partial(_steed_start, terms), (arguments,), (seed,)),
            ),
        )[2][0]

    slopes = jax.vmap(partial_derivative)(jnp.eye(len(arguments), dtype=arguments[0].dtype))
    return _continued_fraction(terms, arguments), (slopes * jnp.stack(tangents[0])).sum(0)


def _both_tails(log_tail: Array, is_lower: Array) -> tuple[Array, Array]:
    log_tail = jnp.minimum(log_tail, -np.finfo(log_tail.dtype).tiny)  # Rounding may pass 0.
    other = log1mexp(log_tail)
    return jnp.where(is_lower, log_tail, other), jnp.where(is_lower, other, log_tail)


def gamma_log_density(a: Array, t: Array) -> Array:
    """The log density of t = log(x / a) when x is Gamma(a)."""
    return a * (t - jnp.expm1(t)) + 0.5 * jnp.log(a) - LOG_SQRT_2PI - stirling_error(a)


def _gamma_terms(m: Array, arguments: tuple[Array, ...]) -> tuple[Array, Array]:
    a, excess = arguments
    share = (a + excess) / (a + (2 * m - 1))
    is_lower = excess < 1
    lower = m + m * share + (a + m) * (2 * m + 1 - excess) / (a + 2 * m + 1)
    return (
        jnp.where(is_lower, (a + (m - 1)) * m * share * share, m * (a - m)),
        jnp.where(is_lower, lower, excess + 2 * m + 1),
    )


def gamma_log_tails(a: Array, t: Array) -> tuple[Array, Array]:
    """log P(a, x) and log Q(a, x) at x = a exp(t)."""
    t = jnp.minimum(t, 0.4 * np.log(np.finfo(t.dtype).max))
    excess = a * jnp.expm1(t)
    is_lower = excess < 1
    first = jnp.where(is_lower, a * (1 - excess) / (a + 1), excess + 1)
    fraction = first + _continued_fraction(_gamma_terms, tuple(jnp.broadcast_arrays(a, excess)))
    return _both_tails(gamma_log_density(a, t) - fast_log(fraction), is_lower)


def gamma_log_quantile(a: Array, target: Tails) -> Array:
    """log(x / a) for the quantile x of Gamma(a), by Newton from the Wilson-Hilferty guess."""
    low = (target.log_lower + gammaln(a + 1)) / a - jnp.log(a)
    chernoff = -target.log_upper / a
    high = jnp.log1p(jnp.sqrt(2 * chernoff) + chernoff)
    wilson_hilferty = 1 - 1 / (9 * a) + target.score / (3 * jnp.sqrt(a))
    start = jnp.maximum(3 * fast_log(jnp.maximum(wilson_hilferty, 0)), low)
    return invert_tails(
        lambda t: (*gamma_log_tails(a, t), gamma_log_density(a, t)),
        target,
        low - 1 - 0.01 * jnp.abs(low),
        high + 0.01,
        start,
        smooth=True,
    )


def beta_log_density(a: Array, b: Array, s: Array) -> Array:
    """The log density of s = log(x / (1 - x)) when x is Beta(a, b)."""
    t = s - jnp.log(a / b)
    near = jnp.abs(t) < 1
    t = jnp.where(near, t, 0)

    def log_ratio_to_mean(a: Array, b: Array, s: Array, t: Array) -> Array:
        central = -jnp.log1p(b / (a + b) * jnp.expm1(-t))
        return jnp.where(near, central, jnp.log1p(b / a) - jax.nn.softplus(-s))

    return (
        a * log_ratio_to_mean(a, b, s, t)
        + b * log_ratio_to_mean(b, a, -s, -t)
        + 0.5 * jnp.log(a / (a + b) * b)
        - LOG_SQRT_2PI
        + (stirling_error(a + b) - stirling_error(a) - stirling_error(b))
    )


def log_beta(a: Array, b: Array) -> Array:
    return -a * jnp.log1p(b / a) - b * jnp.log1p(a / b) - beta_log_density(a, b, jnp.log(a / b))


def _beta_terms(m: Array, arguments: tuple[Array, ...]) -> tuple[Array, Array]:
    a, b, x, gap = arguments
    share = x / (a + (2 * m - 1))
    return (
        (a + (m - 1)) * share * (a + b + (m - 1)) * share * m * (b - m),
        m + m * (b - m) * share + (a + m) * (gap + 1 + m * (2 - x)) / (a + 2 * m + 1),
    )


def beta_log_tails(a: Array, b: Array, s: Array) -> tuple[Array, Array]:
    """log I_x(a, b) and log(1 - I_x(a, b)) at s = log(x / (1 - x))."""
    log_density = beta_log_density(a, b, s)
    is_lower = s < jnp.log((a + 1) / (b + 1))
    a, b, s = jnp.where(is_lower, a, b), jnp.where(is_lower, b, a), jnp.where(is_lower, s, -s)
    x = jax.nn.sigmoid(s)
    gap = a * jax.nn.sigmoid(-s) - b * x
    fraction = a * (gap + 1) / (a + 1) + _continued_fraction(_beta_terms, (a, b, x, gap))
    return _both_tails(log_density - fast_log(fraction), is_lower)


def beta_logit_quantile(a: Array, b: Array, target: Tails) -> Array:
    """log(x / (1 - x)) for the quantile x of Beta(a, b)."""
    low = (target.log_lower + jnp.log(a) + log_beta(a, b)) / a
    high = -(target.log_upper + jnp.log(b) + log_beta(a, b)) / b
    start = jnp.clip(jnp.log(a / b) + target.score * jnp.sqrt(1 / a + 1 / b), low, high)
    return invert_tails(
        lambda s: (*beta_log_tails(a, b, s), beta_log_density(a, b, s)),
        target,
        low - 1 - 0.01 * jnp.abs(low),
        high + 1 + 0.01 * jnp.abs(high),
        start,
        smooth=True,
    )
