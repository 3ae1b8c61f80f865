"""Multistart minimization on the unit cube, for thousands of problems at once under `vmap`.

The local search is Rprop (Riedmiller and Braun 1993), which reads only the signs of the gradient.
So it needs no line search and no scaling, lands exactly on corners, and copes with the kinks of a
sample quantile. The bounded methods of the libraries run on the host, or cannot skip a costly run.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import as_float, epsilon
from ._outer import sampled_interval_points

Value = Callable[[Array, Array], Array]
"""The objective, as a function of a point and of whether its value is needed."""
_LONGEST_STEP = 0.25
_NUM_ROUNDS = 4
_RELATIVE_TOLERANCE = 1e-3
"""The fraction of the range of values by which a search may still be improving when it stops."""


@dataclasses.dataclass(frozen=True)
class SearchBudget:
    num_starts: int
    max_steps: int
    tolerance: float
    num_grid: int
    """The grid points along each coordinate that a coordinate scan tries."""
    batch: int
    """The points that are evaluated at once."""


class CubeMinimum(NamedTuple):
    point: Array
    value: Array
    calls: Array
    has_converged: Array


def map_indices(function: Callable[[Array, Array], Array], count: int, batch: int) -> Array:
    """`function(index, is_real)` for each index under `count`."""
    batch = min(batch, count)
    index = np.arange(-(-count // batch) * batch, dtype=np.int32).reshape(-1, batch)
    values = lax.map(jax.vmap(lambda k: function(jnp.minimum(k, count - 1), k < count)), index)
    return values.reshape(-1, *values.shape[2:])[:count]


class _RpropState(NamedTuple):
    point: Array
    step: Array
    direction: Array
    best: CubeMinimum
    is_moving: Array
    taken: Array
    value_at_three_quarters: Array
    """The best value after three quarters of the steps."""


@dataclasses.dataclass(frozen=True)
class Minimizer:
    """Multistart Rprop, alternating with coordinate scans.

    `with_slope` gives the value and the gradient. Without it, one-sided differences are used.
    """

    value: Value
    with_slope: Callable[[Array, Array], tuple[Array, Array]] | None
    effort: SearchBudget

    def _value_and_gradient(self, point: Array, step: Array, needed: Array) -> tuple[Array, Array]:
        if self.with_slope is not None:
            return self.with_slope(point, needed)
        # The difference is short at a bound, so that a minimum just inside is not stepped over.
        distance = jnp.where((point == 0) | (point == 1), jnp.minimum(step / 4, 0.01), step / 4)
        offset, axes = jnp.where(point > 0.5, -distance, distance), jnp.arange(point.size)

        def moved(k: Array, is_real: Array) -> Array:
            return self.value(jnp.where(axes == k, point + offset, point), needed & is_real)

        values = map_indices(moved, point.size + 1, self.effort.batch)
        return values[-1], (values[:-1] - values[-1]) * jnp.sign(offset)

    def _rprop(self, start: Array, step: Array, needed: Array, scale: Array) -> CubeMinimum:
        effort = self.effort
        """Rprop: a step grows by 1.25 while the sign holds, and halves when it flips."""
        calls = 1 if self.with_slope else start.size + 1

        def advance(state: _RpropState) -> _RpropState:
            point, best = state.point, state.best
            value, gradient = self._value_and_gradient(point, state.step, state.is_moving)
            is_better = value <= best.value
            best = CubeMinimum(
                jnp.where(is_better, point, best.point),
                jnp.where(is_better, value, best.value),
                best.calls + calls,
                best.has_converged | ~jnp.isnan(gradient).any(),
            )
            direction = -jnp.sign(jnp.nan_to_num(gradient))
            direction = jnp.where(jnp.clip(point + direction, 0, 1) == point, 0, direction)
            turn = direction * state.direction
            factor = jnp.where(turn > 0, 1.25, jnp.where(turn < 0, 0.5, 1))
            step = jnp.clip(state.step * factor, effort.tolerance / 4, 2 * _LONGEST_STEP)
            count = state.taken + 1
            return _RpropState(
                jnp.clip(point + direction * step, 0, 1),
                step,
                jnp.where(turn < 0, 0, direction),
                best,
                ((direction != 0) & (step > effort.tolerance)).any() & (count < effort.max_steps),
                count,
                jnp.where(
                    4 * count <= 3 * effort.max_steps, best.value, state.value_at_three_quarters
                ),
            )

        unknown, zero = as_float(np.inf), jnp.int32(0)
        best = CubeMinimum(start, unknown, zero, jnp.asarray(False))
        first = _RpropState(start, step + 0 * start, 0 * start, best, needed, zero, unknown)
        last = lax.while_loop(lambda state: state.is_moving, advance, first)
        is_gaining = last.value_at_three_quarters - last.best.value > _RELATIVE_TOLERANCE * scale
        is_cut_short = is_gaining & (last.taken == effort.max_steps)
        return last.best._replace(has_converged=last.best.has_converged & ~is_cut_short)

    def _coordinate_scan(self, best: CubeMinimum, needed: Array) -> tuple[CubeMinimum, Array]:
        """The best change of one coordinate across its range, and all improving changes at once.

        This escapes the local minima, whose number grows with the number of intervals.
        """
        grid, axes = as_float(np.linspace(0, 1, self.effort.num_grid)), jnp.arange(best.point.size)

        def moved(k: Array, is_real: Array) -> Array:
            axis, to = k // grid.size, grid[k % grid.size]
            is_new = needed & is_real & (best.point[axis] != to)
            value = self.value(jnp.where(axes == axis, to, best.point), is_new)
            return jnp.where(is_new & ~jnp.isnan(value), value, jnp.inf)

        values = map_indices(moved, axes.size * grid.size, self.effort.batch).reshape(axes.size, -1)
        least = values.min(1)
        joint = jnp.where(least < best.value, grid[values.argmin(1)], best.point)
        calls = needed * (best.point[:, None] != grid).sum(dtype=np.int32)
        single = jnp.where(axes == least.argmin(), joint, best.point)
        value = jnp.minimum(least.min(), best.value)
        return CubeMinimum(single, value, best.calls + calls, best.has_converged), joint

    def __call__(self, points: Array, values: Array, needed: Array) -> CubeMinimum:
        """The minimum, from the best of `points` (coordinate, point) with these `values`."""
        effort, (size, count) = self.effort, points.shape
        finite = jnp.isfinite(values)
        scale = jnp.where(finite, values, -jnp.inf).max() - jnp.where(finite, values, jnp.inf).min()
        rounding = 16 * epsilon() * jnp.where(finite, jnp.abs(values), 0).max()
        scale = jnp.maximum(scale, rounding / _RELATIVE_TOLERANCE)
        order = lax.top_k(
            -jnp.where(jnp.isnan(values), jnp.inf, values), min(effort.num_starts, count)
        )[1]
        slot = jnp.arange(effort.num_starts)
        is_centre = (slot == effort.num_starts - 1) & (slot > 0)
        starts = jnp.where(is_centre[:, None], 0.5, points.T[order[slot % order.size]])
        spacing = min(_LONGEST_STEP, max(0.5 * count ** (-1 / size), 4 * effort.tolerance))
        steps = as_float(jnp.where(is_centre, _LONGEST_STEP, spacing))

        def one_round(state: tuple) -> tuple:
            number, is_open, best, starts, steps = state
            wanted = is_open & ((number == 0) | (slot < 2))
            ends = jax.vmap(self._rprop, (0, 0, 0, None))(starts, steps, wanted, scale)
            local_best = jax.tree.map(lambda x: x[ends.value.argmin()], ends)
            is_tied = ends.value <= local_best.value + _RELATIVE_TOLERANCE * scale
            local_best = jax.tree.map(
                lambda x, y: jnp.where(local_best.value <= best.value, x, y), local_best, best
            )
            # A descent that only confirms the scan's point may differ from it by rounding.
            local_best = local_best._replace(
                calls=best.calls + ends.calls.sum(dtype=np.int32),
                has_converged=(ends.has_converged & is_tied).any(),
            )
            if not effort.num_grid:
                return number + 1, jnp.asarray(False), local_best, starts, steps
            best, joint = self._coordinate_scan(local_best, is_open)
            gain = local_best.value - best.value
            best = best._replace(
                has_converged=best.has_converged & ~(gain > _RELATIVE_TOLERANCE * scale)
            )
            is_open &= (gain > 1e-3 * _RELATIVE_TOLERANCE * scale) & (number + 1 < _NUM_ROUNDS)
            starts = jnp.where(slot[:, None] == 0, joint, best.point)
            return number + 1, is_open, best, starts, 0 * steps + 0.25 / (effort.num_grid - 1)

        best = CubeMinimum(starts[0], as_float(np.inf), jnp.int32(0), jnp.asarray(True))
        first = jnp.int32(0), needed, best, starts, steps
        return lax.while_loop(lambda state: state[1], one_round, first)[2]


def minimize_on_cube(
    value: Value,
    size: int,
    *,
    key: Array,
    num_points: int = 64,
    is_differentiable: bool = True,
    effort: SearchBudget | None = None,
) -> CubeMinimum:
    """The minimum of `value` on [0, 1]^size: corners and Sobol' points, then Rprop from the best.

    It works under `jit` and `vmap`. For the gradient of a minimum, stop the gradients of what
    `value` closes over, and evaluate it again at the minimizer.
    """
    effort = effort or SearchBudget(4, 200, 1e-5, 9 if size > 1 else 0, 16)
    points = sampled_interval_points(key, size, num_points)
    values = map_indices(lambda k, is_real: value(points[:, k], is_real), num_points, effort.batch)
    minimize = Minimizer(value, jax.value_and_grad(value) if is_differentiable else None, effort)
    minimum = minimize(points, values, jnp.asarray(True))
    return minimum._replace(calls=minimum.calls + num_points)
