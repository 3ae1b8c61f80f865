"""The quantiles of a family whose shape varies, as a polynomial in the score and the shape.

It holds where nearly all points fall. A chunk with a point beyond that is solved for after all.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from numpy.polynomial import chebyshev

from ..runtime import PlainModule
from ._elementary import as_float, epsilon, fast_log
from ._fusion_hints import rarely_run

_MAX_SCORE, _SQUASH = 5.4, 7.0
"""One score in 15 million is beyond the reach. Squashing the tails saves a quarter of the terms."""
_STRETCH = float(np.hypot(_MAX_SCORE, _SQUASH) / _MAX_SCORE)
_SIDES = {1: (8, 8), 2: (4, 4, 4)}
"""The terms of a block along each axis, by the count of shapes that vary."""
_DEGREES = {1: (64, 32), 2: (48, 24, 24)}
_MAX_BLOCKS = 128
_LOCAL_TERMS = 56

Exact = Callable[..., Array]
"""The function itself, of a score and all the shapes."""


def _tolerance() -> float:
    """In the score."""
    return max(1e-11, 8 * epsilon())


def _squashed(z: Array) -> Array:
    return _STRETCH * z / jnp.sqrt(z * z + _SQUASH**2)


def _scores_at(squashed: np.ndarray) -> np.ndarray:
    v = squashed / _STRETCH
    return _SQUASH * v / np.sqrt(1 - v * v)


def _with_partials(function: Callable[..., Array]) -> Callable[..., Array]:
    """An elementwise function with open-ended loops, differentiable in any mode and order."""
    wrapped = jax.custom_jvp(function)

    def partial(k: int, *arguments: Array) -> Array:
        def along(x: Array) -> Array:
            return function(*arguments[:k], x, *arguments[k + 1 :])

        return jax.jvp(along, (arguments[k],), (jnp.ones_like(arguments[k]),))[1]

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        moving = ((k, x) for k, x in enumerate(tangents) if not isinstance(x, SymbolicZero))
        value = wrapped(*primals)
        terms = (_with_partials(functools.partial(partial, k))(*primals) * x for k, x in moving)
        return value, sum(terms, jnp.zeros_like(value))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _with_exact_fallback(
    value: Array, misses: Array, exact: Exact, z: Array, shapes: Sequence[Array]
) -> Array:
    """`value`, with the exact one where it `misses`.

    Over many points a branch would become a select and run both sides. A loop runs only if some
    point needs it.
    """

    def solve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        value, misses = state
        solved = rarely_run(exact)(
            jnp.where(misses, z, 0), *(jnp.where(misses, x, 1) for x in shapes)
        )
        return jnp.where(misses, solved, value), jnp.zeros_like(misses)

    return lax.while_loop(lambda state: state[1].any(), solve, (value, misses))[0]


def _analysis_matrix(count: int) -> np.ndarray:
    """From values at Chebyshev's nodes to the coefficients of his polynomials."""
    matrix = chebyshev.chebvander(chebyshev.chebpts1(count), count - 1).T * (2 / count)
    matrix[0] /= 2
    return matrix


@functools.cache
def _to_blocks(count: int, side: int) -> np.ndarray:
    """From Chebyshev's polynomials to x**j times `_lift(x, i)`, whose degree is i side + j.

    Plain powers of so high a degree would cancel.
    """
    basis = np.zeros((count, count))
    for degree in range(count):
        block, power = divmod(degree, side)
        term = chebyshev.poly2cheb(np.eye(power + 1)[power])
        for bit in (k for k in range(block.bit_length()) if block >> k & 1):
            term = chebyshev.chebmul(term, np.eye((side << bit) + 1)[-1])
        basis[: degree + 1, degree] = term
    return np.linalg.inv(basis)


def _lift(x: Array, block: Array, side: int, count: int) -> Array:
    """The product of T(side 2**k) at `x`, over the bits k of `block`."""
    for _ in range(side.bit_length() - 1):
        x = 2 * x * x - 1
    product = jnp.where(block & 1, x, 1)
    for bit in range(1, (count // side - 1).bit_length()):
        x = 2 * x * x - 1
        product *= jnp.where(block >> bit & 1, x, 1)
    return product


def _nested(terms: Sequence[Array], places: Sequence[Array], sides: Sequence[int]) -> Array:
    """Horner's rule on each axis, with the shapes innermost: a p-box shares them among points."""
    if not sides:
        return terms[0]
    size = len(terms) // sides[0]
    rows = [_nested(terms[k : k + size], places[1:], sides[1:]) for k in range(0, len(terms), size)]
    return functools.reduce(lambda total, row: total * places[0] + row, reversed(rows))


def _along_axes(matrices: Sequence[np.ndarray], tensor: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        tensor = np.tensordot(tensor, matrix, (0, 1))
    return tensor


class ShapeSurface(PlainModule):
    """A sum of dense blocks of terms. One loop takes as many as it needs, so its code is short.

    Attributes:
        varying: which of the shapes it is a function of. The others are fixed.
        middles, half_widths: of the ranges of their logarithms.
        places: of each block, along the score and each shape.
    """

    varying: tuple[int, ...] = eqx.field(static=True)
    middles: Any
    half_widths: Any
    blocks: Any
    places: Any
    num_blocks: Any

    @classmethod
    def of(cls, solve: Callable[..., Any], low: Any, high: Any) -> "ShapeSurface | None":
        """For shapes from `low` to `high`. None if it would not be accurate, or save no time."""
        varying = tuple(np.flatnonzero(high > low).tolist())
        middles, half_widths = np.log(low * high) / 2, 1.02 * np.log(high / low) / 2
        sides, degrees = _SIDES[len(varying)], _DEGREES[len(varying)]
        squashed, *others = np.meshgrid(*map(chebyshev.chebpts1, degrees), indexing="ij")
        offsets = dict(zip(varying, others, strict=True))
        shapes = (
            np.exp(middles[k] + half_widths[k] * offsets[k]) if k in offsets else low[k]
            for k in range(len(low))
        )
        scores = _scores_at(squashed)
        values = solve(scores, *shapes)
        allowed = _tolerance() * np.diff(values, axis=0) / np.diff(scores, axis=0)
        series = _along_axes(list(map(_analysis_matrix, degrees)), values)
        split = np.column_stack([np.floor_divide(degrees, sides), sides]).ravel().tolist()
        order = [*range(0, len(split), 2), *range(1, len(split), 2)]
        inner = tuple(range(1, len(split), 2))
        is_kept = ~(np.abs(series).reshape(split).max(inner, keepdims=True) < allowed.min() / 8)
        for axis in range(0, len(split), 2):
            is_kept = np.flip(np.logical_or.accumulate(np.flip(is_kept, axis), axis), axis)
        ends = (np.take(series, [-2, -1], axis) for axis in range(len(degrees)))
        if is_kept.sum() > _MAX_BLOCKS or not all(np.abs(x).max() < allowed.min() for x in ends):
            return None
        series = (series.reshape(split) * is_kept).reshape(degrees)
        blocks = _along_axes(list(map(_to_blocks, degrees, sides)), series)
        # The small ones first, so that they are not rounded away one by one.
        places = np.argwhere(is_kept.squeeze(inner))[::-1].astype(np.int32)
        blocks = blocks.reshape(split).transpose(order)[tuple(places.T)].reshape(len(places), -1)
        spare = ((0, _MAX_BLOCKS - len(places)), (0, 0))
        ranges = middles[list(varying)], half_widths[list(varying)]
        padded = np.pad(blocks, spare), np.pad(places, spare)
        return cls(varying, *ranges, *padded, np.asarray(len(places), np.int32))

    def __call__(self, exact: Exact, score: Array, *shapes: Array) -> Array:
        return _with_partials(functools.partial(self._value, exact))(score, *shapes)

    def _value(self, exact: Exact, z: Array, *shapes: Array) -> Array:
        middles, half_widths, blocks = map(as_float, (self.middles, self.half_widths, self.blocks))
        logs = (fast_log(shapes[k]) for k in self.varying)
        axes = [_squashed(z), *((x - middles[k]) / half_widths[k] for k, x in enumerate(logs))]
        sides, degrees = _SIDES[len(self.varying)], _DEGREES[len(self.varying)]

        def add_block(k: Array, total: Array) -> Array:
            terms, places = blocks[k], jnp.asarray(self.places)[k]
            lifts = itertools.starmap(_lift, zip(axes, places, sides, degrees, strict=True))
            block = _nested(jnp.unstack(terms), axes, sides)
            return total + functools.reduce(jnp.multiply, lifts) * block

        shape = jnp.broadcast_shapes(*(x.shape for x in (z, *shapes)))
        total = lax.fori_loop(np.int32(0), self.num_blocks, add_block, jnp.zeros(shape, z.dtype))
        misses = functools.reduce(jnp.logical_or, (jnp.abs(x) > 1 for x in axes))
        return _with_exact_fallback(total, jnp.broadcast_to(misses, shape), exact, z, shapes)


def with_local_series(exact: Exact, score: Array, *shapes: Array) -> Array:
    """For shapes that many points share, but that are not known until the kernel runs.

    A Chebyshev series in the score is fitted in the kernel, and summed by Clenshaw's recurrence.
    """

    def value(z: Array, *shapes: Array) -> Array:
        count = _LOCAL_TERMS if epsilon() < 1e-10 else _LOCAL_TERMS // 2
        scores = _scores_at(chebyshev.chebpts1(count))
        values = exact(as_float(scores), *shapes)
        terms = jnp.unstack((as_float(_analysis_matrix(count)) * values).sum(1))
        allowed = _tolerance() * (jnp.diff(values) / np.diff(scores)).min()
        is_accurate = abs(terms[-1]) + abs(terms[-2]) < allowed + epsilon() * abs(values).max()
        x = _squashed(z)
        last, before = terms[-1], 0.0
        for term in terms[-2:0:-1]:
            last, before = 2 * x * last + (term - before), last
        return _with_exact_fallback(
            terms[0] + x * last - before, (abs(x) > 1) | ~is_accurate, exact, z, shapes
        )

    return _with_partials(value)(score, *shapes)
