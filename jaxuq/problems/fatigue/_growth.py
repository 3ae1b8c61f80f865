"""One crack, grown cycle by cycle: Paris's law with a threshold, and Wheeler's retardation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...errors import UQError

_STRETCH = 50
"""Steps whose loads are looked up together, so that the loop over them only does arithmetic."""
_MAX_CYCLES = 10**9
ShapeFactor = float | Array | Callable[[Array], Array]


class Material(NamedTuple):
    """da/dN = retardation * coefficient * dK**exponent * (1 - threshold / dK)**threshold_exponent.

    The retardation is (r / (front - a))**wheeler_exponent while the plastic zone of a cycle,
    r = plastic_factor * (K_max / yield_stress)**2, lies inside the furthest earlier one. Multiply
    `coefficient` by the error of the law itself.
    """

    coefficient: Any
    """Paris's C."""
    exponent: Any = 3
    """Paris's m."""
    threshold: Any = 0
    """The range of the stress intensity at or below which a crack rests."""
    threshold_exponent: Any = 0.5
    """How sharply growth slows near the threshold."""
    wheeler_exponent: Any = 0
    """With 0, an overload retards nothing."""
    yield_stress: Any = 450
    """For the size of the plastic zone."""
    plastic_factor: Any = 1 / math.pi
    """Likewise."""


class Loading(NamedTuple):
    """Blocks of like cycles: the count, and the greatest and least stress, of each. They repeat."""

    lengths: Any
    """The cycles in each block."""
    maxima: Any
    """The greatest stress in each block."""
    minima: Any
    """The least stress in each block."""

    def at(self, cycles: Array) -> tuple[Array, Array]:
        """The greatest stress and the range in some rising cycles, counted from 0."""
        lengths, maxima, minima = jnp.broadcast_arrays(
            *(jnp.array(x, float, ndmin=1) for x in self)
        )
        is_one = len(lengths) == 1
        block = jnp.zeros_like(cycles) if is_one else _blocks(lax.stop_gradient(lengths), cycles)
        return maxima[block], (maxima - minima)[block]


def _blocks(lengths: Array, cycles: Array) -> Array:
    """Walks on from the block of the first cycle, since few blocks end among the others."""
    lengths = jnp.maximum(jnp.round(lengths), 0).astype(np.int32)
    ends, count = jnp.cumsum(lengths), len(lengths)
    place = cycles[0] % jnp.maximum(ends[-1], 1)
    first = jnp.minimum((ends <= place).sum(), count - 1).astype(np.int32)

    def goes_on(state: tuple[Array, ...]) -> Array:
        return (state[1] <= cycles[-1]) & (ends[-1] > 0)

    def walk(state: tuple[Array, ...]) -> tuple[Array, ...]:
        block, end, blocks = state
        block = jnp.where(block + 1 < count, block + 1, 0)
        return block, end + lengths[block], jnp.where(cycles >= end, block, blocks)

    start = first, cycles[0] - place + ends[first], jnp.full_like(cycles, first, np.int32)
    return lax.while_loop(goes_on, walk, start)[2]


def _scrambled(words: Array) -> Array:
    """The finalizer of MurmurHash3. JAX's own generator would cost more than a short history."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        words = (words ^ (words >> shift)) * np.uint32(factor)
    return words ^ (words >> 16)


def constant_loading(maximum: Any, minimum: Any = 0.0) -> Loading:
    """Every cycle goes from the stress `minimum` to `maximum`.

    Returns:
        The `Loading`, for `grow`.
    """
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

    Returns:
        The `Loading`, for `grow`.
    """
    seed = lax.bitcast_convert_type(lax.stop_gradient(jnp.asarray(history, np.float32)), np.uint32)
    counters = _scrambled(jnp.arange(1, 3 * num_blocks + 1, dtype=np.uint32)).reshape(3, -1)
    draws = ((_scrambled(_scrambled(seed) + counters) >> 8).astype(float) + 0.5) / 2**24
    pairs = zip(draws, (length, maximum, minimum), strict=True)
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
    grows = ~(span <= material.threshold)  # NaN must not pass for a crack at rest.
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


class _Crack(NamedTuple):
    """`lost` is the rounding of `size`, and `front` the furthest reach of a plastic zone."""

    size: Array
    lost: Array
    front: Array
    num_steps: Array
    last_change: Array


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
    if not all(isinstance(count, int) and count > 0 for count in (num_cycles, stride)):
        raise UQError("num_cycles and stride must be positive integers that are not traced.")
    if num_cycles % stride or num_cycles > _MAX_CYCLES:
        raise UQError(f"num_cycles must be a multiple of stride, and at most {_MAX_CYCLES:,}.")
    num_steps = num_cycles // stride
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

    def step(state: _Crack, load: tuple[Array, Array, Array]) -> tuple[_Crack, Array | None]:
        *stresses, counts = load
        change, front = rate(state.size, state.front, *stresses)
        if stride > 1:
            middle = jnp.minimum(state.size + change * stride / 2, critical)
            change, front = rate(middle, front, *stresses)
        goes = counts & ~(state.size >= critical)
        # A cycle adds less than float32 can hold beside the size, so the rounding is carried on.
        change = jnp.where(goes, change * stride - state.lost, 0)
        size, last = state.size + change, jnp.where(goes, change, state.last_change)
        following = _Crack(size, (size - state.size) - change, front, state.num_steps + goes, last)
        return following, None if at is None else size

    def several(carry: tuple[_Crack, Array], first: Array) -> tuple[Any, None]:
        (state, sizes), steps = carry, first + jnp.arange(stretch, dtype=np.int32)
        loads = *loading.at(steps * stride + stride // 2), steps < num_steps
        following, after = lax.scan(step, state, loads)
        if after is None:
            return (following, following.size), None
        place = jnp.clip(jnp.ceil(wanted - first).astype(int) - 1, 0, stretch - 1)
        before = jnp.where(place > 0, after[place - 1], state.size)
        between = before + (wanted - first - place) * (after[place] - before)
        is_here = (wanted >= first) & (wanted <= jnp.minimum(first + stretch, num_steps))
        return (following, jnp.where(is_here, between, sizes)), None

    zero, firsts = jnp.zeros_like(start), jnp.arange(0, num_steps, stretch, dtype=np.int32)
    state = _Crack(start, zero, zero, jnp.zeros((), np.int32), zero + jnp.inf)
    end, sizes = lax.scan(several, (state, jnp.full(wanted.shape, jnp.nan, float)), firsts)[0]
    failed = end.size >= critical
    beyond = jnp.maximum(end.size - critical, 0) / jnp.where(failed, end.last_change, 1)
    life = (end.num_steps - beyond) * stride
    return {"size": jnp.minimum(sizes, critical), "life": life, "failed": failed}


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

    Returns:
        The number of cycles in which the crack grows from `initial_size` to `final_size`.
    """
    nodes, weights = np.polynomial.legendre.leggauss(48)
    # In 1 / sqrt(size) the integrand is nearly constant, and squares crowd the nodes at the start.
    shares = (nodes + 1) / 2
    first, last = (
        lax.rsqrt(jnp.asarray(initial_size, float)),
        lax.rsqrt(jnp.asarray(final_size, float)),
    )
    roots = first + (last - first) * shares**2
    spans = stress_range * jax.vmap(lambda size: _intensity(shape_factor, size))(roots**-2)
    slopes = 2 * roots**-3 * (first - last) * shares * weights
    starts = stress_range * _intensity(shape_factor, first**-2) > material.threshold
    cycles = jnp.where(starts, (slopes / _rate(material, spans, None)).sum(), jnp.inf)
    return jnp.where(last < first, cycles, 0)
