"""Elementwise roots of increasing functions, differentiated implicitly.

Optimistix is not used here: the gradient of its root finder holds a host callback, which keeps a
kernel from lowering for a GPU.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ._elementary import epsilon, ordinal_midpoint, to_ordinal
from ._tails import Tails

_NEWTON_ONLY_STEPS = 12
_MAX_STEPS = _NEWTON_ONLY_STEPS + 2 * 66


def increasing_root(
    function: Callable[[Array], tuple[Array, Array]],
    low: Array,
    high: Array,
    start: Array,
    *,
    tolerance: Array | float,
    midpoint: Callable[[Array, Array], Array] = lambda low, high: (low + high) / 2,
) -> Array:
    """The least x in [low, high] with function(x)[0] >= 0, by safeguarded Newton steps.

    `function` gives the value and its slope. One more step follows once the value is within
    `tolerance` of zero. Where the slope is zero this is plain bisection, so jumps are found too.
    """
    low, high, start = jnp.broadcast_arrays(*map(lax.stop_gradient, (low, high, start)))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, low, high, done = state
        value, slope = function(x)
        newton = x - value / slope
        # Not against x: at the root, two loops that compute the value may disagree on its sign.
        inside = (newton >= low) & (newton <= high) & (slope >= 0) & (slope < jnp.inf)
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        close = inside & ((jnp.abs(value) <= tolerance) | (newton == x))
        trusted = close | (inside & ((count < _NEWTON_ONLY_STEPS) | (count % 2 == 0)))
        closed = to_ordinal(high) <= to_ordinal(low) + 1
        following = jnp.where(closed, high, jnp.where(trusted, newton, midpoint(low, high)))
        following = jnp.where(jnp.isnan(value), jnp.nan, following)
        finished = done | close | closed | jnp.isnan(value)
        return count + 1, jnp.where(done, x, following), low, high, finished

    def solve(_: object, x: Array) -> Array:
        state = (jnp.zeros((), jnp.int32), x, low, high, jnp.zeros(x.shape, bool))
        return lax.while_loop(lambda s: (s[0] < _MAX_STEPS) & ~s[-1].all(), step, state)[1]

    def tangent_solve(linear: Callable[[Array], Array], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope == 0, jnp.inf, slope)

    start = jnp.clip(start, low, high)
    return lax.custom_root(lambda x: function(x)[0], start, solve, tangent_solve)


def invert_tails(
    evaluate: Callable[[Array], tuple[Array, Array, Array]],
    target: Tails,
    low: Array,
    high: Array,
    start: Array,
    *,
    smooth: bool,
) -> Array:
    """A quantile, from `evaluate(x)` = (log lower tail, log upper tail, log density).

    The equation is solved in the logarithm of the thinner tail. `smooth` promises a log-concave
    density on a well-scaled axis; otherwise kinks, gaps and atoms are expected.
    """
    from_below = target.in_lower_half
    goal = jnp.where(from_below, target.log_lower, target.log_upper)

    def mismatch(x: Array) -> tuple[Array, Array]:
        log_lower, log_upper, log_density = evaluate(x)
        log_tail = jnp.where(from_below, log_lower, log_upper)
        value = jnp.where(from_below, log_tail - goal, goal - log_tail)
        return value, jnp.exp(log_density - log_tail)

    start = start + jnp.zeros_like(goal)
    rounding = 8 * epsilon() * jnp.abs(lax.stop_gradient(goal))
    if smooth:
        return increasing_root(mismatch, low, high, start, tolerance=epsilon() ** 0.55 + rounding)
    tolerance = epsilon() ** 0.75 + rounding
    return increasing_root(
        mismatch, low, high, start, tolerance=tolerance, midpoint=ordinal_midpoint
    )
