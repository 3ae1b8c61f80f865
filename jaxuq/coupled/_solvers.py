"""Solving u = G(u) for one sample. Under `vmap`, a sample that is done asks for no more runs."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import epsilon

SOLVERS = ("anderson", "fixed_point", "newton", "least_squares")
Pass = Callable[[Array, Array], tuple[Array, Any]]
"""From u and whether it is needed, to G(u) and whatever else the pass gives."""
_ANDERSON_DEPTH = 5
_NUM_PROBES = 3


def solve_linear(matrix: Array, vector: Array) -> Array:
    # A batch of LAPACK calls would cost a scalar loop more than its disciplines do.
    return vector / matrix[0, 0] if len(matrix) == 1 else jnp.linalg.solve(matrix, vector)


def difference_step() -> float:
    return 1e-5 if epsilon() < 1e-10 else 2e-3


def jacobian(function: Callable[[Array], Array], x: Array, value: Array, steps: Any) -> Array:
    """Of a function that is `value` at x: by forward differences, or exact if `steps` is None."""
    if steps is None:
        return jax.jacfwd(function)(x)
    moved = x + jnp.diag(steps * jnp.ones_like(x))
    return (jax.vmap(function)(moved) - value[None]).T / (jnp.diag(moved) - x)[None]


def _pick(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), new, old)


class Point(NamedTuple):
    u: Array
    g: Array
    rest: Any
    merit: Array


class Solved(NamedTuple):
    """The best point found. `residual` is relative, and `passes` includes differences."""

    u: Array
    rest: Any
    is_converged: Array
    residual: Array
    passes: Array


class _Iteration(NamedTuple):
    trial: Array
    base: Point
    best: Point
    memory: Any
    scale: Array
    first_merit: Array
    steps: Array
    passes: Array
    steps_without_progress: Array
    is_converged: Array
    is_moving: Array


@dataclasses.dataclass(frozen=True)
class Solver:
    """One of `SOLVERS`, with its settings.

    Attributes:
        sizes: of the variables that make up u. Each is measured against its own largest element.
        by_differences: whether slopes cost a pass for each element of u.
        floor: the least size of any variable, where u has known units.
        longest: likewise, the most that an element of u may move in one step.
    """

    name: str
    tolerance: float
    max_passes: int
    sizes: tuple[int, ...]
    relaxation: float = 1.0
    by_differences: bool = False
    floor: float = 0.0
    longest: float | None = None

    @property
    def needs_slopes(self) -> bool:
        return self.name in ("newton", "least_squares")

    def largest(self, vector: Array) -> Array:
        """For each element, the largest magnitude in its variable."""
        if len(self.sizes) == len(vector):
            return jnp.maximum(jnp.abs(vector), self.floor)
        ends = itertools.pairwise(itertools.accumulate(self.sizes, initial=0))
        tops = [jnp.full(b - a, jnp.abs(vector[a:b]).max()) for a, b in ends]
        return jnp.maximum(jnp.concatenate(tops), self.floor)

    def __call__(
        self,
        run: Pass,
        start: Array,
        needed: Array,
        rounding: Callable[[Point, Array, Array], Array] | None = None,
    ) -> Solved:
        """`rounding(point, attempt, needed)` is a residual that G cannot resolve, for one pass."""
        run = jax.jit(run)  # So that it is traced once.
        shapes = jax.eval_shape(run, start, needed)[1]
        rest = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan, x.dtype), shapes)
        worst, none = jnp.asarray(jnp.inf, start.dtype), jnp.int32(0)
        point = Point(start, start * jnp.nan, rest, worst)
        first = _Iteration(
            *(start, point._replace(rest=None), point, self._no_memory(start), 0 * start, worst),
            *(none, none, none, jnp.asarray(False), jnp.asarray(needed)),
        )
        end = lax.while_loop(lambda x: x.is_moving, lambda x: self._advance(run, x), first)
        best, change = end.best, jnp.abs(end.best.g - end.best.u)
        allowed = self.tolerance * self.largest(best.g)
        is_converged, passes = end.is_converged, end.passes
        if rounding is not None:
            # Where terms cancel to nearly zero, no relative tolerance can be met.
            has_fallen = best.merit < end.first_merit / 2
            is_tiny = (change <= epsilon() * end.scale).all() & has_fallen
            is_near = has_fallen | (self.largest(best.g) <= 2 * end.scale)

            def is_open(state: tuple[Array, Array]) -> Array:
                return ~state[1] & jnp.isfinite(best.merit) & (state[0] < _NUM_PROBES)

            def probe(state: tuple[Array, Array]) -> tuple[Array, Array]:
                noise = self.largest(rounding(best, state[0], is_open(state)))
                return state[0] + 1, (change <= jnp.maximum(noise, allowed) * is_near).all()

            probes, is_converged = lax.while_loop(is_open, probe, (none, is_converged | is_tiny))
            passes += probes
        size = jnp.maximum(self.largest(best.g), self.largest(best.u))
        residual = (change / jnp.where(size > 0, size, 1)).max()
        return Solved(best.u, best.rest, is_converged, residual, passes)

    def _advance(self, run: Pass, state: _Iteration) -> _Iteration:
        u, is_first = state.trial, state.steps == 0
        g, rest = run(u, state.is_moving)
        size, change = self.largest(g), jnp.abs(g - u)
        is_finite = jnp.isfinite(change).all()
        is_new = is_finite & (state.scale == 0)
        scale = jnp.where(is_new, jnp.maximum(size, self.largest(u)), state.scale)
        unit = jnp.where(scale > 0, scale, 1)
        merit = jnp.where(is_finite, jnp.square(change / unit).sum(), jnp.inf)
        first_merit = jnp.where(is_first, merit, state.first_merit)
        # A runaway u also makes the relative residual small, so the absolute one must fall too.
        has_fallen = is_first | (merit < first_merit / 2)
        is_converged = is_finite & has_fallen & (change <= self.tolerance * size).all()
        is_better = is_converged | (merit < 0.9999 * state.best.merit)
        is_taken = is_better if self.needs_slopes else is_finite
        idle, steps = jnp.where(is_better, 0, state.steps_without_progress + 1), state.steps + 1
        is_moving = ~is_converged & (steps < self.max_passes) & (is_finite | ~is_first)
        is_moving &= state.is_moving & (idle < max(self.max_passes // 8, 12))
        point, passes = Point(u, g, None, merit), state.passes + 1
        base = _pick(is_taken, point, state.base)
        if self.needs_slopes:
            is_wanted = is_moving & is_taken
            trial, memory = self._newton_step(run, state, base, unit, is_wanted)
            passes += is_wanted * np.int32(len(u) * self.by_differences)
        elif self.name == "anderson":
            trial, memory = self._anderson_step(state, point, unit, size)
            memory = _pick(is_taken, memory, state.memory)
        else:
            trial, memory = u + self.relaxation * (g - u), ()
        # Where the slopes are singular, a plain step may lead off that point.
        trial = jnp.where(jnp.isfinite(trial).all(), trial, base.g)
        if self.longest is not None:
            trial = u + (trial - u) * jnp.minimum(1, self.longest / jnp.abs(trial - u).max())
        if self.name != "least_squares":
            trial = jnp.where(is_taken, trial, (u + base.u) / 2)
        best = _pick(is_better, point._replace(rest=rest), state.best)
        counts = steps, passes, idle
        return _Iteration(
            trial, base, best, memory, scale, first_merit, *counts, is_converged, is_moving
        )

    def _no_memory(self, u: Array) -> Any:
        if self.name == "anderson":
            return [(0 * u, 0 * u)] * (min(_ANDERSON_DEPTH, len(u)) - 1)
        if self.name == "least_squares":
            return jnp.zeros((len(u), len(u)), u.dtype), jnp.asarray(1e-3, u.dtype)
        return ()

    def _anderson_step(
        self, state: _Iteration, new: Point, unit: Array, size: Array
    ) -> tuple[Array, Any]:
        """Anderson acceleration, by Gram-Schmidt on the latest changes of the residual."""
        old, residual = state.base, new.g - new.u
        change = residual - (old.g - old.u)
        # Extrapolating from mere rounding would throw u far away.
        is_real = (jnp.abs(change) > 16 * epsilon() * size).any()
        moved = new.u - old.u + self.relaxation * change
        history = [_pick(is_real, (change, moved), (0 * new.u, 0 * new.u)), *state.memory]
        trial, left, basis = new.u + self.relaxation * residual, residual / unit, []
        for change, moved in history:
            top = jnp.abs(change / unit).max()
            change, moved = (x / jnp.where(top > 0, top, 1) for x in (change / unit, moved))
            for axis, along in basis:
                share = (axis * change).sum()
                change, moved = change - share * axis, moved - share * along
            length = jnp.sqrt(jnp.square(change).sum())
            inverse = jnp.where(length > epsilon() ** 0.33, 1 / length, 0)
            basis.append((change * inverse, moved * inverse))
            trial -= (basis[-1][0] * left).sum() * basis[-1][1]
        return trial, history[:-1]

    def _newton_step(
        self, run: Pass, state: _Iteration, base: Point, unit: Array, is_wanted: Array
    ) -> tuple[Array, Any]:
        """Newton's step, or that of Levenberg and Marquardt, in each variable's own unit."""
        steps = difference_step() * unit if self.by_differences else None
        slopes = jacobian(lambda u: run(u, is_wanted)[0], state.trial, base.g, steps)
        identity = jnp.eye(len(unit), dtype=unit.dtype)
        matrix, residual = identity - slopes * unit[None] / unit[:, None], (base.g - base.u) / unit
        if self.name == "newton":
            return base.u + unit * solve_linear(matrix, residual), ()
        matrix = jnp.where(is_wanted, matrix, state.memory[0])
        damping = jnp.where(is_wanted, state.memory[1] / 10, jnp.maximum(state.memory[1] * 10, 0.1))
        normal = jnp.matmul(matrix.T, matrix, precision=lax.Precision.HIGHEST)
        damped = normal * (1 + damping * identity)
        step = solve_linear(damped, (matrix * residual[:, None]).sum(0))
        return base.u + unit * step, (matrix, damping)
