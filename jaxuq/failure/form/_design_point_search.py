"""The design-point search in standard normal space, and its inverse on a sphere.

The step is the HL-RF step (Hasofer and Lind 1974, Rackwitz and Fiessler 1978). Its tangential part
has the length of Barzilai and Borwein (1988), and a step is halved until it lowers the merit
function |z|^2 / 2 + c |g(z)|. No matrix is kept, so thousands of searches run at once.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine import can_trace
from ...numerics import as_float, default_float
from ..limit_state._limit_state import LimitState, normal_points

Function = Callable[[Array, Array], Array]
"""A limit state, as a function of a point and of whether its value is needed."""
Mode = Literal["reverse", "forward", "differences"]
NUM_RECORDED_STEPS = 32
_START_RADIUS = 3.0
_MIN_STEP_FRACTION = 1e-3
_NUM_PROBES = 8


def _norm(z: Array) -> Array:
    # Scaled first, since the square of a slope in pascals may overflow in float32.
    top = lax.stop_gradient(jnp.abs(z).max())
    return top * jnp.sqrt(jnp.square(z / jnp.where(top > 0, top, 1)).sum())


def unit(z: Array) -> Array:
    return z / _norm(z)


@dataclasses.dataclass(frozen=True)
class Differentiator:
    """How derivatives are taken. `step` is in standard deviations."""

    mode: Mode
    step: float
    is_on_host: bool

    @classmethod
    def of(cls, limit: LimitState, step: float | None) -> "Differentiator":
        is_double = default_float() == np.float64
        is_on_host, mode = limit.problem.layout.calls_host, "differences"
        if step is None and limit.problem.model.is_differentiable:
            z = jax.ShapeDtypeStruct((limit.size,), default_float())
            for name, transform in (("reverse", jax.grad), ("forward", jax.jacfwd)):
                if can_trace(transform(lambda z: limit.at(z).sum()), z):
                    mode = name
                    break
        return cls(mode, step or (1e-3 if is_double else 1e-2), is_on_host)  # pyright: ignore

    def cost(self, size: int) -> int:
        return size + 1 if self.mode == "differences" else 1

    @property
    def tolerance(self) -> float:
        if self.mode == "differences" or self.is_on_host:
            return 2e-3
        return 1e-7 if default_float() == np.float64 else 1e-3

    def __call__(self, function: Function, z: Array, needed: Array) -> tuple[Array, Array]:
        if self.mode == "reverse":
            return jax.value_and_grad(function)(z, needed)
        if self.mode == "forward":
            return jax.jacfwd(lambda z: (function(z, needed),) * 2, has_aux=True)(z)[::-1]
        moves = self.step * jnp.eye(z.size + 1, z.size, dtype=z.dtype)
        values = jax.vmap(function, (0, None))(z + moves, needed)
        return values[-1], (values[:-1] - values[-1]) / self.step

    @property
    def has_hessian(self) -> bool:
        return self.mode != "differences" and not self.is_on_host

    def hessian(self, function: Function, z: Array, needed: Array) -> Array:
        def slope(z: Array) -> Array:
            return self(function, z, needed)[1]

        if self.has_hessian:
            return jax.jacfwd(slope)(z)
        moves = 20 * self.step * jnp.eye(z.size, dtype=z.dtype)
        ahead, behind = jax.vmap(jax.vmap(slope))(z + jnp.stack([moves, -moves]))
        rows = (ahead - behind) / (40 * self.step)
        return (rows + rows.T) / 2

    def hessian_cost(self, size: int) -> int:
        return 1 if self.has_hessian else 2 * size * self.cost(size)


class SearchEnd(NamedTuple):
    """Where one search stopped.

    Attributes:
        first: the value at its start.
        has_crossed: whether it saw values on both sides of zero.
        distances: from the origin, at each of the first steps.
    """

    z: Array
    value: Array
    slope: Array
    is_converged: Array
    first: Array
    has_crossed: Array
    calls: Array
    crashes: Array
    distances: Array


class _HLRFState(NamedTuple):
    end: SearchEnd
    step: Array
    fraction: Array
    tangential: Array
    least_residual: Array
    is_moving: Array


@dataclasses.dataclass(frozen=True)
class HLRFSearch:
    slopes: Differentiator
    max_steps: int
    tolerance: float

    def __call__(self, function: Function, start: Array, radius: Array | None = None) -> SearchEnd:
        """To the nearest zero of `function`; or with a `radius`, to its least value there."""

        def retract(z: Array) -> Array:
            return z if radius is None else radius * unit(z)

        def lowers_merit(walk: _HLRFState, z: Array, value: Array) -> Array:
            end = walk.end
            if radius is not None:
                return value < end.value
            penalty = 2 * jnp.maximum(_norm(end.z), _norm(end.z + walk.step)) + 0.1
            gain = penalty * (jnp.abs(end.value) - jnp.abs(value)) / _norm(end.slope)
            return (jnp.square(z) - jnp.square(end.z)).sum() / 2 < gain

        def advance(walk: _HLRFState) -> _HLRFState:
            end, is_first = walk.end, walk.end.calls == 0
            z = retract(end.z + walk.fraction * walk.step)
            value, gradient = self.slopes(function, z, walk.is_moving)
            normal = unit(gradient)
            if radius is None:
                distance, tangential = value / _norm(gradient), z - (z * normal).sum() * normal
            else:
                distance, tangential = jnp.zeros_like(value), z + radius * normal
            residual = jnp.hypot(distance, _norm(tangential))
            is_taken = jnp.isfinite(residual) & (
                is_first | lowers_merit(walk, z, value) | (residual < 0.9 * walk.least_residual)
            )
            moved = z - end.z
            along = moved - (moved * normal).sum() * normal
            length, curvature = (
                jnp.square(along).sum(),
                (along * (tangential - walk.tangential)).sum(),
            )
            step_length = jnp.where(curvature > 0, jnp.clip(length / curvature, 0.01, 20), 2)
            step_length = jnp.where(4 * length > jnp.square(moved).sum(), step_length, 1)
            step = -distance * normal - step_length * tangential
            step *= jnp.minimum(1, (4 + _norm(z) / 2) / _norm(step))
            fraction = jnp.where(is_taken, 1, walk.fraction / 2)
            is_converged = is_taken & (residual <= self.tolerance)
            first = jnp.where(is_first, value, end.first)
            new = z, value, gradient, step, tangential, jnp.minimum(residual, walk.least_residual)
            old = end.z, end.value, end.slope, walk.step, walk.tangential, walk.least_residual
            z, kept, gradient, step, tangential, least = jax.tree.map(
                lambda x, y: jnp.where(is_taken | is_first, x, y), new, old
            )
            end = SearchEnd(
                z,
                kept,
                gradient,
                is_converged,
                first,
                end.has_crossed | (jnp.sign(value) * jnp.sign(first) <= 0),
                end.calls + 1,
                end.crashes + ~jnp.isfinite(value),
                jnp.where(jnp.arange(NUM_RECORDED_STEPS) >= end.calls, _norm(z), end.distances),
            )
            is_stuck = (fraction < _MIN_STEP_FRACTION) | (is_first & ~is_taken) | (_norm(z) > 40)
            is_moving = ~(is_converged | is_stuck) & (end.calls < self.max_steps)
            return _HLRFState(end, step, fraction, tangential, least, is_moving)

        zero, no, none, origin = as_float(0.0), jnp.asarray(False), jnp.int32(0), 0 * start
        end = SearchEnd(
            start, zero, origin, no, zero, no, none, none, jnp.zeros(NUM_RECORDED_STEPS, zero.dtype)
        )
        first = _HLRFState(end, origin, zero + 1, origin, zero + jnp.inf, ~no)
        return lax.while_loop(lambda walk: walk.is_moving, advance, first).end


def starting_points(key: Array, size: int, count: int) -> Array:
    """The origin, and then pairs of opposite points, shaped (point, coordinate)."""
    drawn = normal_points(key, 5, size, 0, count // 2 + 1).score.T
    if size == 2:  # Random directions would often leave a wide gap here.
        angles = drawn[0, 0] + np.pi * np.arange(len(drawn)) / max(count // 2, 1)
        drawn = jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
    pairs = _START_RADIUS * jax.vmap(unit)(drawn)[:, None] * as_float(np.array([[1.0], [-1.0]]))
    return jnp.concatenate([jnp.zeros_like(drawn[:1]), pairs.reshape(-1, size)])[:count]


def has_lower_neighbour(
    function: Function, end: SearchEnd, sign: Any, key: Array
) -> tuple[Array, int]:
    """The second-order check: whether `sign * function` falls along the sphere; and its cost."""
    count = min(_NUM_PROBES, 2 * (end.z.size - 1))
    if not count:
        return jnp.asarray(False), 0
    radius, normal = _norm(end.z), unit(end.slope)
    drawn = normal_points(key, 6, end.z.size, 0, count // 2).score.T
    tangents = jax.vmap(unit)(drawn - (drawn * normal).sum(1, keepdims=True) * normal)
    probes = radius * jax.vmap(unit)(end.z + 0.2 * radius * jnp.concatenate([tangents, -tangents]))
    values = jax.vmap(function, (0, None))(probes, end.is_converged & (radius > 0))
    is_lower = sign * (values - end.value) < -2e-3 * jnp.maximum(radius, 1) * _norm(end.slope)
    return is_lower.any() & (radius > 0), count


def hides_a_jump(function: Function, slopes: Differentiator, end: SearchEnd) -> tuple[Array, Array]:
    """Whether coordinates with a zero derivative change the value anyway; and the cost."""
    is_flat = end.slope == 0
    needed = end.is_converged & is_flat.any()
    probes = end.z + as_float(np.array([[-2.0], [2.0]])) * is_flat
    values, probe_gradients = jax.vmap(lambda z: slopes(function, z, needed))(probes)
    has_moved = jnp.abs(values - end.value) > 1e-2 * _norm(end.slope)
    is_still_flat = ((probe_gradients == 0) | ~is_flat).all(1)
    return needed & (has_moved & is_still_flat).any(), needed * 2 * slopes.cost(end.z.size)


def distance_sensitivity(function: Function, end: SearchEnd) -> Array:
    """A term whose derivative is that of beta: d beta = dg / |grad g| at the design point."""
    value = function(end.z, end.is_converged)
    return jnp.where(end.is_converged, value / jnp.where(end.is_converged, _norm(end.slope), 1), 0)


def implicit_design_point(function: Function, slopes: Differentiator, end: SearchEnd) -> Array:
    """`end.z`, with its derivative by the implicit function theorem on the KKT conditions."""
    length = jnp.where(end.is_converged, _norm(end.slope), 1)
    normal = jnp.where(end.is_converged, end.slope / length, 1)
    beta, needed = -(end.z * normal).sum(), end.is_converged
    hessian = lax.stop_gradient(slopes.hessian(function, end.z, needed)) * needed / length
    matrix = jnp.block(
        [[jnp.eye(end.z.size) + beta * hessian, normal[:, None]], [normal, 0 * beta]]
    )
    value, slope = slopes(function, end.z, needed)
    residual = jnp.where(needed, jnp.append(beta * slope, value) / length, 0)
    return end.z - jnp.linalg.solve(matrix, residual - lax.stop_gradient(residual))[:-1]
