"""Damped Newton steps, which find a minimum and the curvature there in any units.

With the Gauss-Newton curvature this is the method of Levenberg and Marquardt. It needs no second
derivatives, which ODE solvers and simulators lack, and it traces the objective only once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ..numerics import as_float, epsilon

Local = Callable[[Array, Array], tuple[Array, Array, Array]]
"""The value, the gradient and the curvature at a position, given a width for each coordinate."""


class NewtonMinimum(NamedTuple):
    """`remaining` is twice what a full Newton step would still gain."""

    position: Array
    value: Array
    gradient: Array
    curvature: Array
    scales: Array
    remaining: Array
    num_steps: Array

    def factor(self, least: float) -> Array:
        """A triangular root of the inverse curvature, after `least` is added to that."""
        sharpness, axes = jnp.linalg.eigh(self.curvature / jnp.outer(self.scales, self.scales))
        precision = axes * jnp.maximum(jnp.abs(sharpness), 100 * epsilon()) @ axes.T
        root = jnp.linalg.cholesky(precision + jnp.diag(least / self.scales**2))
        return solve_triangular(root, jnp.diag(1 / self.scales), lower=True).T


def differences(function: Callable[[Array], Array], position: Array, steps: Array) -> Array:
    """Central differences, with the coordinates along the last axis."""
    steps = jnp.maximum(steps, 64 * epsilon() * jnp.abs(position))
    moved = position + jnp.stack([jnp.diag(steps), -jnp.diag(steps)])
    ahead, behind = jax.vmap(jax.vmap(function))(moved)
    return jnp.moveaxis(ahead - behind, 0, -1) / jnp.diag(moved[0] - moved[1])


def local_shape(objective: Callable[[Array], Array], is_differentiable: bool) -> Local:
    """The curvature comes from differences of the gradient."""

    def local(position: Array, widths: Array) -> tuple[Array, Array, Array]:
        share = 4 * epsilon() ** (1 / 3 if is_differentiable else 1 / 5)
        steps = jnp.maximum(share * widths, 64 * epsilon() * jnp.abs(position))

        def by_differences(at: Array) -> tuple[Array, Array]:
            return objective(at), differences(objective, at, steps)

        moved = position + jnp.concatenate([jnp.zeros((1, len(steps))), jnp.diag(steps)])
        sloped = jax.value_and_grad(objective) if is_differentiable else by_differences
        values, slopes = jax.vmap(sloped)(moved)
        curvature = (slopes[1:] - slopes[0]) / (jnp.diag(moved[1:]) - position)[:, None]
        return values[0], slopes[0], (curvature + curvature.T) / 2

    return local


def descend(
    local: Local,
    start: Array,
    *,
    max_steps: int,
    absolute: float = 0.0,
    relative: float = 0.0,
    least_scale: float = 0.0,
) -> NewtonMinimum:
    """From `start`, until `remaining` is below `absolute` plus `relative` times the value.

    A step to where anything is not finite is taken back. The value stays infinite if that is so at
    the start. `least_scale` is the inverse of the greatest width that a coordinate can have.
    """

    def step(state: tuple[NewtonMinimum, Array, Array]) -> tuple[NewtonMinimum, Array, Array]:
        old, damping, _ = state
        sharpness, axes = jnp.linalg.eigh(old.curvature / jnp.outer(old.scales, old.scales))
        along, sharpness = (old.gradient / old.scales) @ axes, jnp.abs(sharpness) + 8 * epsilon()
        position = old.position - axes @ (along / (sharpness + damping)) / old.scales
        value, gradient, curvature = local(position, 1 / old.scales)
        is_first = old.num_steps == 0
        is_better = jnp.isfinite(value + gradient.sum() + curvature.sum()) & (value < old.value)
        # Scales fall slowly, so that a parameter which loses its effect does not run away.
        scales = jnp.sqrt(jnp.abs(jnp.diag(curvature)))
        scales = jnp.maximum(scales, jnp.where(is_first, 0, old.scales / 2))
        scales = jnp.maximum(jnp.where(scales > 0, scales, 1), max(least_scale, 1e-15))
        new = NewtonMinimum(
            position, value, gradient, curvature, scales, old.remaining, old.num_steps
        )
        kept = jax.tree.map(lambda a, b: jnp.where(is_better, a, b), new, old)
        remaining = jnp.where(is_first, jnp.inf, (along**2 / sharpness).sum())
        rounding = jnp.where(is_better, 0, 64 * epsilon())
        is_done = remaining < absolute + jnp.maximum(relative, rounding) * jnp.abs(kept.value)
        is_done |= ~is_better & (is_first | (damping > 1e12) | (position == old.position).all())
        kept = kept._replace(remaining=remaining, num_steps=old.num_steps + 1)
        return kept, jnp.where(is_better, jnp.maximum(damping / 5, 1e-20), damping * 4), is_done

    size, infinite = len(start), as_float(jnp.inf)
    first = NewtonMinimum(
        start, infinite, jnp.zeros(size), jnp.eye(size), jnp.ones(size), infinite, jnp.int32(0)
    )
    state = first, as_float(1), jnp.asarray(False)
    return lax.while_loop(lambda s: ~s[2] & (s[0].num_steps < max_steps), step, state)[0]
