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

QuadraticExpansion = Callable[[Array, Array], tuple[Array, Array, Array]]
"""The value, gradient and Hessian at a position, given a typical width for each coordinate."""


class NewtonMinimum(NamedTuple):
    """Where a damped Newton search stands.

    Attributes:
        curvature: the Hessian H, or its Gauss-Newton approximation.
        scales: the square roots of H's diagonal, by which the coordinates are scaled (Marquardt).
        newton_decrement: g' H^-1 g, which is twice what a full Newton step would still gain.
    """

    position: Array
    value: Array
    gradient: Array
    curvature: Array
    scales: Array
    newton_decrement: Array
    num_steps: Array

    def factor(self, least: float) -> Array:
        """A triangular root of the inverse curvature, after `least` is added to that."""
        eigenvalues, eigenvectors = jnp.linalg.eigh(
            self.curvature / jnp.outer(self.scales, self.scales)
        )
        precision = (
            eigenvectors * jnp.maximum(jnp.abs(eigenvalues), 100 * epsilon()) @ eigenvectors.T
        )
        root = jnp.linalg.cholesky(precision + jnp.diag(least / self.scales**2))
        return solve_triangular(root, jnp.diag(1 / self.scales), lower=True).T


def central_differences(function: Callable[[Array], Array], position: Array, steps: Array) -> Array:
    """Central differences, with the coordinates along the last axis."""
    steps = jnp.maximum(steps, 64 * epsilon() * jnp.abs(position))
    moved = position + jnp.stack([jnp.diag(steps), -jnp.diag(steps)])
    ahead, behind = jax.vmap(jax.vmap(function))(moved)
    return jnp.moveaxis(ahead - behind, 0, -1) / jnp.diag(moved[0] - moved[1])


def quadratic_expansion(
    objective: Callable[[Array], Array], is_differentiable: bool
) -> QuadraticExpansion:
    """The Hessian is by forward differences of the gradient, which may itself be by differences."""

    def expansion_at(position: Array, widths: Array) -> tuple[Array, Array, Array]:
        relative_step = 4 * epsilon() ** (1 / 3 if is_differentiable else 1 / 5)
        steps = jnp.maximum(relative_step * widths, 64 * epsilon() * jnp.abs(position))

        def by_differences(at: Array) -> tuple[Array, Array]:
            return objective(at), central_differences(objective, at, steps)

        moved = position + jnp.concatenate([jnp.zeros((1, len(steps))), jnp.diag(steps)])
        value_and_gradient = jax.value_and_grad(objective) if is_differentiable else by_differences
        values, gradients = jax.vmap(value_and_gradient)(moved)
        curvature = (gradients[1:] - gradients[0]) / (jnp.diag(moved[1:]) - position)[:, None]
        return values[0], gradients[0], (curvature + curvature.T) / 2

    return expansion_at


def damped_newton(
    expansion_at: QuadraticExpansion,
    start: Array,
    *,
    max_steps: int,
    absolute: float = 0.0,
    relative: float = 0.0,
    least_scale: float = 0.0,
) -> NewtonMinimum:
    """Minimize from `start`, until the Newton decrement is below `absolute` + `relative` * value.

    Negative eigenvalues of the Hessian are replaced by their absolute values, so that each step
    descends. A step to where anything is not finite is rejected. The value stays infinite if that
    is so at the start. `least_scale` is the inverse of the greatest width of a coordinate.
    """

    def step(state: tuple[NewtonMinimum, Array, Array]) -> tuple[NewtonMinimum, Array, Array]:
        old, damping, _ = state
        eigenvalues, eigenvectors = jnp.linalg.eigh(
            old.curvature / jnp.outer(old.scales, old.scales)
        )
        rotated_gradient, eigenvalues = (
            (old.gradient / old.scales) @ eigenvectors,
            jnp.abs(eigenvalues) + 8 * epsilon(),
        )
        position = (
            old.position - eigenvectors @ (rotated_gradient / (eigenvalues + damping)) / old.scales
        )
        value, gradient, curvature = expansion_at(position, 1 / old.scales)
        is_first = old.num_steps == 0
        is_better = jnp.isfinite(value + gradient.sum() + curvature.sum()) & (value < old.value)
        # Scales fall slowly, so that a parameter which loses its effect does not run away.
        scales = jnp.sqrt(jnp.abs(jnp.diag(curvature)))
        scales = jnp.maximum(scales, jnp.where(is_first, 0, old.scales / 2))
        scales = jnp.maximum(jnp.where(scales > 0, scales, 1), max(least_scale, 1e-15))
        new = NewtonMinimum(
            position, value, gradient, curvature, scales, old.newton_decrement, old.num_steps
        )
        kept = jax.tree.map(lambda a, b: jnp.where(is_better, a, b), new, old)
        newton_decrement = jnp.where(is_first, jnp.inf, (rotated_gradient**2 / eigenvalues).sum())
        rounding = jnp.where(is_better, 0, 64 * epsilon())
        is_done = newton_decrement < absolute + jnp.maximum(relative, rounding) * jnp.abs(
            kept.value
        )
        is_done |= ~is_better & (is_first | (damping > 1e12) | (position == old.position).all())
        kept = kept._replace(newton_decrement=newton_decrement, num_steps=old.num_steps + 1)
        return kept, jnp.where(is_better, jnp.maximum(damping / 5, 1e-20), damping * 4), is_done

    size, infinite = len(start), as_float(jnp.inf)
    first = NewtonMinimum(
        start, infinite, jnp.zeros(size), jnp.eye(size), jnp.ones(size), infinite, jnp.int32(0)
    )
    state = first, as_float(1), jnp.asarray(False)
    return lax.while_loop(lambda s: ~s[2] & (s[0].num_steps < max_steps), step, state)[0]
