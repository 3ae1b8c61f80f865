"""Multistart minimization on the unit cube, for thousands of problems at once under `vmap`.

The local steps are Riedmiller and Braun's Rprop, which reads only the signs of slopes. So it needs
no line search and no units, lands exactly on corners, and copes with the kinks of a sample's
quantile. The libraries' bounded methods run on the host, or cannot skip a costly run.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import as_float, epsilon
from ._outer import sampled_places

Value = Callable[[Array, Array], Array]
"""Of a place and whether it is needed."""
_LONGEST_STEP = 0.25
_NUM_ROUNDS = 4
_MATERIAL = 1e-3
"""The part of the range of values by which a search may still be gaining when it stops."""


@dataclasses.dataclass(frozen=True)
class Effort:
    num_starts: int
    max_steps: int
    tolerance: float
    num_grid: int
    """The places along each coordinate that a scan tries."""
    batch: int
    """The places evaluated at once."""


class CubeMinimum(NamedTuple):
    place: Array
    value: Array
    calls: Array
    is_settled: Array


def in_batches(function: Callable[[Array, Array], Array], count: int, batch: int) -> Array:
    """`function(index, is_real)` for each index under `count`."""
    batch = min(batch, count)
    index = np.arange(-(-count // batch) * batch, dtype=np.int32).reshape(-1, batch)
    values = lax.map(jax.vmap(lambda k: function(jnp.minimum(k, count - 1), k < count)), index)
    return values.reshape(-1, *values.shape[2:])[:count]


class _Descent(NamedTuple):
    place: Array
    step: Array
    heading: Array
    best: CubeMinimum
    is_moving: Array
    taken: Array
    earlier: Array
    """The best value after three quarters of the steps."""


@dataclasses.dataclass(frozen=True)
class Minimizer:
    """`with_slope` gives the value and the gradient; without it, slopes are differences."""

    value: Value
    with_slope: Callable[[Array, Array], tuple[Array, Array]] | None
    effort: Effort

    def _probe(self, place: Array, step: Array, needed: Array) -> tuple[Array, Array]:
        if self.with_slope is not None:
            return self.with_slope(place, needed)
        # Short at an end, so that a dip just inside is not stepped over.
        reach = jnp.where((place == 0) | (place == 1), jnp.minimum(step / 4, 0.01), step / 4)
        offset, axes = jnp.where(place > 0.5, -reach, reach), jnp.arange(place.size)

        def moved(k: Array, is_real: Array) -> Array:
            return self.value(jnp.where(axes == k, place + offset, place), needed & is_real)

        values = in_batches(moved, place.size + 1, self.effort.batch)
        return values[-1], (values[:-1] - values[-1]) * jnp.sign(offset)

    def _descend(self, start: Array, step: Array, needed: Array, scale: Array) -> CubeMinimum:
        effort = self.effort
        calls = 1 if self.with_slope else start.size + 1

        def advance(state: _Descent) -> _Descent:
            place, best = state.place, state.best
            value, slope = self._probe(place, state.step, state.is_moving)
            is_better = value <= best.value
            best = CubeMinimum(
                jnp.where(is_better, place, best.place),
                jnp.where(is_better, value, best.value),
                best.calls + calls,
                best.is_settled | ~jnp.isnan(slope).any(),
            )
            heading = -jnp.sign(jnp.nan_to_num(slope))
            heading = jnp.where(jnp.clip(place + heading, 0, 1) == place, 0, heading)
            turn = heading * state.heading
            factor = jnp.where(turn > 0, 1.25, jnp.where(turn < 0, 0.5, 1))
            step = jnp.clip(state.step * factor, effort.tolerance / 4, 2 * _LONGEST_STEP)
            count = state.taken + 1
            return _Descent(
                jnp.clip(place + heading * step, 0, 1),
                step,
                jnp.where(turn < 0, 0, heading),
                best,
                ((heading != 0) & (step > effort.tolerance)).any() & (count < effort.max_steps),
                count,
                jnp.where(4 * count <= 3 * effort.max_steps, best.value, state.earlier),
            )

        unknown, zero = as_float(np.inf), jnp.int32(0)
        best = CubeMinimum(start, unknown, zero, jnp.asarray(False))
        first = _Descent(start, step + 0 * start, 0 * start, best, needed, zero, unknown)
        last = lax.while_loop(lambda state: state.is_moving, advance, first)
        is_gaining = last.earlier - last.best.value > _MATERIAL * scale
        is_cut_short = is_gaining & (last.taken == effort.max_steps)
        return last.best._replace(is_settled=last.best.is_settled & ~is_cut_short)

    def _scan(self, best: CubeMinimum, needed: Array) -> tuple[CubeMinimum, Array]:
        """The best change of one coordinate across its whole range, and all good ones together.

        This escapes the local extremes that multiply with the count of intervals.
        """
        grid, axes = as_float(np.linspace(0, 1, self.effort.num_grid)), jnp.arange(best.place.size)

        def moved(k: Array, is_real: Array) -> Array:
            axis, to = k // grid.size, grid[k % grid.size]
            is_new = needed & is_real & (best.place[axis] != to)
            value = self.value(jnp.where(axes == axis, to, best.place), is_new)
            return jnp.where(is_new & ~jnp.isnan(value), value, jnp.inf)

        values = in_batches(moved, axes.size * grid.size, self.effort.batch).reshape(axes.size, -1)
        least = values.min(1)
        joint = jnp.where(least < best.value, grid[values.argmin(1)], best.place)
        calls = needed * (best.place[:, None] != grid).sum(dtype=np.int32)
        single = jnp.where(axes == least.argmin(), joint, best.place)
        value = jnp.minimum(least.min(), best.value)
        return CubeMinimum(single, value, best.calls + calls, best.is_settled), joint

    def __call__(self, places: Array, values: Array, needed: Array) -> CubeMinimum:
        """From the best of `places` (coordinate, place), which have these `values`."""
        effort, (size, count) = self.effort, places.shape
        finite = jnp.isfinite(values)
        scale = jnp.where(finite, values, -jnp.inf).max() - jnp.where(finite, values, jnp.inf).min()
        rounding = 16 * epsilon() * jnp.where(finite, jnp.abs(values), 0).max()
        scale = jnp.maximum(scale, rounding / _MATERIAL)
        order = lax.top_k(
            -jnp.where(jnp.isnan(values), jnp.inf, values), min(effort.num_starts, count)
        )[1]
        slot = jnp.arange(effort.num_starts)
        is_centre = (slot == effort.num_starts - 1) & (slot > 0)
        starts = jnp.where(is_centre[:, None], 0.5, places.T[order[slot % order.size]])
        spacing = min(_LONGEST_STEP, max(0.5 * count ** (-1 / size), 4 * effort.tolerance))
        steps = as_float(jnp.where(is_centre, _LONGEST_STEP, spacing))

        def one_round(state: tuple) -> tuple:
            number, is_open, best, starts, steps = state
            wanted = is_open & ((number == 0) | (slot < 2))
            ends = jax.vmap(self._descend, (0, 0, 0, None))(starts, steps, wanted, scale)
            found = jax.tree.map(lambda x: x[ends.value.argmin()], ends)
            is_tied = ends.value <= found.value + _MATERIAL * scale
            found = jax.tree.map(
                lambda x, y: jnp.where(found.value <= best.value, x, y), found, best
            )
            # A descent that only confirms the scan's place may differ from it by rounding.
            found = found._replace(
                calls=best.calls + ends.calls.sum(dtype=np.int32),
                is_settled=(ends.is_settled & is_tied).any(),
            )
            if not effort.num_grid:
                return number + 1, jnp.asarray(False), found, starts, steps
            best, joint = self._scan(found, is_open)
            gain = found.value - best.value
            best = best._replace(is_settled=best.is_settled & ~(gain > _MATERIAL * scale))
            is_open &= (gain > 1e-3 * _MATERIAL * scale) & (number + 1 < _NUM_ROUNDS)
            starts = jnp.where(slot[:, None] == 0, joint, best.place)
            return number + 1, is_open, best, starts, 0 * steps + 0.25 / (effort.num_grid - 1)

        best = CubeMinimum(starts[0], as_float(np.inf), jnp.int32(0), jnp.asarray(True))
        first = jnp.int32(0), needed, best, starts, steps
        return lax.while_loop(lambda state: state[1], one_round, first)[2]


def minimize_on_cube(
    value: Value,
    size: int,
    *,
    key: Array,
    num_places: int = 64,
    is_differentiable: bool = True,
    effort: Effort | None = None,
) -> CubeMinimum:
    """The least of `value` on [0, 1]^size: corners and spread places, then a search from the best.

    It works under `jit` and `vmap`. For the gradient of a minimum, stop the gradients of what
    `value` closes over, and evaluate it again at the place found.
    """
    effort = effort or Effort(4, 200, 1e-5, 9 if size > 1 else 0, 16)
    places = sampled_places(key, size, num_places)
    values = in_batches(lambda k, is_real: value(places[:, k], is_real), num_places, effort.batch)
    minimize = Minimizer(value, jax.value_and_grad(value) if is_differentiable else None, effort)
    found = minimize(places, values, jnp.asarray(True))
    return found._replace(calls=found.calls + num_places)
