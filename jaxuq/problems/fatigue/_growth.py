"""One crack, grown cycle by cycle: Paris's law with a threshold, and Wheeler's retardation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._errors import UQError

_STRETCH = 50
"""Steps whose loads are looked up together, so that the loop over them only does arithmetic."""
_MAX_STEPS = 10**8
ShapeFactor = float | Array | Callable[[Array], Array]


class Material(NamedTuple):
    """da/dN = retardation * coefficient * dK**exponent * (1 - threshold / dK)**threshold_exponent.

    The retardation is (r / (front - a))**wheeler_exponent while the plastic zone of a cycle,
    r = plastic_factor * (K_max / yield_stress)**2, lies inside the furthest earlier one. Multiply
    `coefficient` by the error of the law itself.
    """

    coefficient: Any
    exponent: Any = 3
    threshold: Any = 0
    threshold_exponent: Any = 0.5
    wheeler_exponent: Any = 0
    yield_stress: Any = 450
    plastic_factor: Any = 1 / math.pi


class Loading(NamedTuple):
    """Blocks of like cycles: the count, and the greatest and least stress, of each. They repeat."""

    lengths: Any
    maxima: Any
    minima: Any

    def at(self, cycles: Array) -> tuple[Array, Array]:
        """The greatest stress and the range in these cycles, of which the first is number 0."""
        lengths, maxima, minima = jnp.broadcast_arrays(
            *(jnp.atleast_1d(jnp.asarray(x)) for x in self)
        )
        ends = jnp.cumsum(lengths)
        block = jnp.searchsorted(ends, cycles % ends[-1], side="right", method="scan_unrolled")
        block = jnp.minimum(block, len(ends) - 1)
        return maxima[block], (maxima - minima)[block]


def constant_loading(maximum: Any, minimum: Any = 0.0) -> Loading:
    return Loading(1, maximum, minimum)


def block_loading(
    history: Any,
    *,
    length: tuple[Any, Any],
    maximum: tuple[Any, Any],
    minimum: tuple[Any, Any],
    num_blocks: int = 128,
) -> Loading:
    """Random blocks, whose length and stresses are each uniform within a (low, high).

    `history`, an input `Uniform(0, 1)`, seeds them all, so that the whole sequence is one source.
    It repeats after `num_blocks`.
    """
    seed = lax.bitcast_convert_type(lax.stop_gradient(jnp.asarray(history, np.float32)), np.uint32)
    draws = jax.random.uniform(jax.random.key(seed), (3, num_blocks), np.float32)
    pairs = zip(draws.astype(float), (length, maximum, minimum), strict=True)
    lengths, maxima, minima = (low + (high - low) * u for u, (low, high) in pairs)
    return Loading(jnp.maximum(jnp.ceil(lengths), 1), maxima, minima)


def _is_zero(value: Any) -> bool:
    return isinstance(value, int | float) and value == 0


def _times_powers(value: Array, *powers: tuple[Array, Any]) -> Array:
    """By products and roots for whole and half exponents, and for the rest by one exponential."""
    logs = []
    for base, exponent in powers:
        if isinstance(exponent, int | float) and 2 * exponent % 1 == 0 and 0 <= exponent < 10:
            value *= base ** int(exponent) * (jnp.sqrt(base) if exponent % 1 else 1)
        else:
            logs.append(exponent * jnp.log(base))
    return value * jnp.exp(sum(logs)) if logs else value


def _rate(material: Material, span: Array, slowing: Any) -> Array:
    """`span` is the range of the stress intensity."""
    grows = span > material.threshold
    # A base of 1 below the threshold keeps the gradient finite there.
    span = jnp.where(grows, span, material.threshold + 1)
    powers = [(span, material.exponent)]
    if not _is_zero(material.threshold):
        powers.append((1 - material.threshold / span, material.threshold_exponent))
    if slowing is not None:
        powers.append((slowing, material.wheeler_exponent))
    return jnp.where(grows, _times_powers(material.coefficient * jnp.ones_like(span), *powers), 0)


def _intensity(shape_factor: ShapeFactor, size: Array) -> Array:
    """For a unit stress."""
    factor = shape_factor(size) if callable(shape_factor) else shape_factor
    return factor * jnp.sqrt(math.pi * size)


def grow(
    initial_size: Any,
    material: Material,
    loading: Loading,
    *,
    num_cycles: int,
    at: Any = None,
    shape_factor: ShapeFactor = 1.12,
    critical_size: Any = 5e-3,
    stride: int = 1,
) -> dict[str, Array]:
    """One history of a crack. Its memory does not grow with the cycles, and float32 is sound.

    Args:
        at: the cycles after which the size is wanted, from 0 to `num_cycles`; by default the last.
        shape_factor: Y in K = Y * stress * sqrt(pi * size); a number, or a function of the size.
        critical_size: where the part fails, and the crack is held.
        stride: cycles in one step. Above 1 a step takes the load and the size of its middle, so
            it must be short beside the blocks, and a lone overload may be missed.

    Returns:
        "size", shaped like `at`; "failed", whether the critical size was reached; and "life", the
        cycles until then, which is `num_cycles` for a part that did not fail.
    """
    if not all(isinstance(own, int) and own > 0 for own in (num_cycles, stride)):
        raise UQError("num_cycles and stride must be positive integers that are not traced.")
    if num_cycles % stride or (num_steps := num_cycles // stride) > _MAX_STEPS:
        raise UQError(
            f"num_cycles must be a multiple of stride, and at most {_MAX_STEPS:,} times it."
        )
    wanted = jnp.asarray(num_cycles if at is None else at, float) / stride
    start, critical = jnp.asarray(initial_size, float), jnp.asarray(critical_size, float)
    stretch = min(_STRETCH, num_steps)

    def rate(size: Array, front: Array, peak: Array, span: Array) -> tuple[Array, Array]:
        unit = _intensity(shape_factor, size)
        if _is_zero(material.wheeler_exponent):
            return _rate(material, unit * span, None), front
        zone = material.plastic_factor * (unit * jnp.maximum(peak, 0) / material.yield_stress) ** 2
        front = jnp.maximum(front, size + zone)
        is_inside = size + zone < front
        slowing = jnp.where(is_inside, zone / jnp.where(is_inside, front - size, 1), 1)
        return _rate(material, unit * span, jnp.maximum(slowing, 1e-30)), front

    def step(state: tuple[Array, ...], load: tuple[Array, Array]) -> tuple[Any, Array]:
        size, lost, front = state
        change, reached = rate(size, front, *load)
        if stride > 1:
            middle = jnp.minimum(size + change * stride / 2, critical)
            change, reached = rate(middle, reached, *load)
        # A cycle adds less than float32 can hold beside the size, so the rounding is carried on.
        change = jnp.where(size >= critical, 0, change * stride - lost)
        grown = size + change
        return (grown, (grown - size) - change, reached), grown

    def several(carry: Any, first: Array) -> tuple[Any, None]:
        state, sizes, life = carry
        steps = first + jnp.arange(stretch)
        peak, span = loading.at(steps * stride + stride // 2)
        following, after = lax.scan(step, state, (peak, jnp.where(steps < num_steps, span, 0)))
        before = jnp.concatenate([state[0][None], after[:-1]])
        place = jnp.clip(jnp.ceil(wanted - first).astype(int) - 1, 0, stretch - 1)
        between = before[place] + (wanted - first - place) * (after - before)[place]
        is_here = (wanted >= first) & (wanted <= jnp.minimum(first + stretch, num_steps))
        crosses = (before < critical) & (after >= critical)
        lived = jnp.where(crosses, (critical - before) / jnp.where(crosses, after - before, 1), 1)
        life += jnp.where((before < critical) & (steps < num_steps), lived, 0).sum()
        return (following, jnp.where(is_here, between, sizes), life), None

    zero = jnp.zeros_like(start)
    carry = (start, zero, zero), jnp.full(wanted.shape, jnp.nan, start.dtype), zero
    (last, *_), sizes, life = lax.scan(several, carry, jnp.arange(0, num_steps, stretch))[0]
    return {
        "size": jnp.minimum(sizes, critical),
        "life": jnp.where(jnp.isnan(last), jnp.nan, life * stride),
        "failed": last >= critical,
    }


def cycles_to_size(
    initial_size: Any,
    final_size: Any,
    material: Material,
    stress_range: Any,
    *,
    shape_factor: ShapeFactor = 1.12,
) -> Array:
    """The life at constant amplitude, by quadrature; infinite below the threshold.

    With an exponent of 3 or more, `final_size` may be infinite.
    """
    nodes, weights = np.polynomial.legendre.leggauss(48)
    # In 1 / sqrt(size) the integrand is nearly constant, and squares crowd the nodes at the start.
    shares = (nodes + 1) / 2
    first, last = (
        lax.rsqrt(jnp.asarray(initial_size, float)),
        lax.rsqrt(jnp.asarray(final_size, float)),
    )
    roots = first + (last - first) * shares**2
    spans = stress_range * jax.vmap(lambda own: _intensity(shape_factor, own))(roots**-2)
    slopes = 2 * roots**-3 * (first - last) * shares * weights
    starts = stress_range * _intensity(shape_factor, first**-2) > material.threshold
    cycles = jnp.where(starts, (slopes / _rate(material, spans, None)).sum(), jnp.inf)
    return jnp.where(last < first, cycles, 0)
