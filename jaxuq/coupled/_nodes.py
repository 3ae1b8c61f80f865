"""The density of one pass, G(u, X), at the value u itself.

In standard normal space, G(u, z) = u is a surface. Its nearest point gives the first-order density.
Lines that cross it along its normals there give the exact one, as in line sampling.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..failure import by_block
from ..kernels import brief_jit
from ..numerics import Tails, epsilon, normal_cdf, normal_logpdf
from ._solvers import Solver, jacobian, solve_linear
from ._system import flatten, unflatten
from ._with_inputs import SystemWithInputs

_LONGEST_STEP = 3.0


class NodeDensity(NamedTuple):
    """At one node, for each of its lines.

    Attributes:
        log_likelihood: of G(u, X) at u, in the node's units. Minus infinity without a crossing.
        log_factor: of |det(I - G_u)|.
        variables: where the line crosses, side by side. Only the exact form needs them.
        distance: from the origin to the nearest point, signed by the first normal there.
        search_failed: whether the search failed.
        passes: of the disciplines that feed the cut; and of all.
    """

    log_likelihood: Any
    log_factor: Any
    variables: Any
    distance: Any
    search_failed: Any
    passes: Any


class Surface(eqx.Module):
    """The cut is `centre + axes @ node`, so that nodes are roughly standard normal."""

    setting: SystemWithInputs
    centre: Any
    axes: Any
    inverse: Any
    is_exact: Any
    by_difference: bool = eqx.field(static=True)

    @property
    def _steps(self) -> float | None:
        return (
            (1e-3 if epsilon() < 1e-10 else 2e-2) if self.setting.system._by_differences else None
        )

    def _solver(self, name: str, size: int) -> Solver:
        is_rough = self._steps is not None
        tolerance = 1e-2 if epsilon() > 1e-10 else 3e-3 if is_rough else 1e-5
        return Solver(name, tolerance, 60, (size,), 1.0, is_rough, 1.0, _LONGEST_STEP)

    def _made(self, node: Array, z: Array, needed: Array, runs_all: bool) -> dict[str, Array]:
        system, inputs = self.setting.system, self.setting.inputs
        values = inputs.realize(by_block(inputs.blocks, Tails.from_score(z)))[0]
        shapes = {name: system.start[name].shape for name in system.cut}
        held = unflatten(self.centre + (self.axes * node[None]).sum(1), shapes)
        members = None if runs_all else system._wiring.feeding(system.cut)
        return system._run_pass(self.setting.typed(values), held, needed, members)

    @eqx.filter_jit
    def residual(self, node: Array, z: Array, needed: Array) -> Array:
        """G(u, z) - u, in the units of the nodes."""
        made = self._made(node, z, needed, False)
        after = flatten([made[name] for name in self.setting.system.cut]) - self.centre
        return (self.inverse * after[None]).sum(1) - node

    def design_point(
        self, node: Array, target: Any, start: Array, needed: Array
    ) -> tuple[Any, Array]:
        """The point with `residual == target`, as the fixed point of Hasofer and Lind's step."""

        def step(z: Array, needed: Array) -> tuple[Array, Any]:
            residual = self.residual(node, z, needed)
            normals = jacobian(lambda z: self.residual(node, z, needed), z, residual, self._steps)
            gram = jnp.matmul(normals, normals.T, precision="highest")
            pull = solve_linear(gram, (normals * z[None]).sum(1) - residual + target)
            following = (normals * pull[:, None]).sum(0)
            return following, (following, normals)

        solved = self._solver("anderson", len(start))(step, start, needed)
        return solved, solved.passes * (1 if self._steps is None else len(start) + 1)

    def _log_factor(
        self, node: Array, z: Array, residual: Array, needed: Array
    ) -> tuple[Array, Array]:
        needed &= self.is_exact
        slopes = jacobian(lambda node: self.residual(node, z, needed), node, residual, self._steps)
        passes = needed * (1 if self._steps is None else len(node))
        return jnp.where(needed, _log_determinant(slopes), 0), passes

    def weigh(self, node: Array, needed: Array, lines: Array | None) -> NodeDensity:
        """`lines` holds a standard normal point on each. None takes the nearest point alone."""
        origin = jnp.zeros(self.setting.inputs.num_coordinates)
        solved, passes = self.design_point(node, 0, origin, needed)
        (z, normals), has_point = solved.rest, solved.is_converged
        search_failed, distance = needed & ~has_point, _signed_distance(z, normals)
        if lines is not None:
            # Any direction that crosses the surface will do, so the search need not have settled.
            is_usable = needed & jnp.isfinite(normals).all()
            axes = jnp.linalg.qr(normals.T)[0]
            each = jax.vmap(
                functools.partial(self._line_crossing, node, axes, solved.u, is_usable)
            )(lines)
            counts = each.passes.sum(0) + jnp.stack([passes, 0 * passes])
            return each._replace(
                distance=distance, search_failed=needed & ~is_usable, passes=counts
            )
        gram = jnp.matmul(normals, normals.T, precision="highest")
        log_likelihood = -(jnp.square(z).sum() + _log_determinant(2 * np.pi * gram)) / 2
        if self.by_difference:
            # The source's step of 0.001 u vanishes at u = 0, so it is kept to 0.001 sd or more.
            step = 1e-3 * jnp.maximum(jnp.abs(self.centre / self.axes[0] + node), 1)
            other, more = self.design_point(node, step, z, has_point)
            side, further = jnp.where(distance > 0, -1, 1), _signed_distance(*other.rest)
            mass = side * (normal_cdf(side * further) - normal_cdf(side * distance))
            log_likelihood, passes = jnp.log(mass / step[0]), passes + more
            has_point &= other.is_converged & (mass > 0)
        residual = (normals * (solved.u - z)[None]).sum(1)
        log_factor, more = self._log_factor(node, solved.u, residual, has_point)
        return NodeDensity(
            jnp.where(has_point, log_likelihood, -jnp.inf)[None],
            log_factor[None],
            jnp.zeros((1, 0)),
            distance,
            search_failed,
            jnp.stack([passes + more, 0 * passes]),
        )

    def _line_crossing(
        self, node: Array, axes: Array, near: Array, needed: Array, line: Array
    ) -> NodeDensity:
        foot = line - axes @ (line @ axes)

        def step(along: Array, needed: Array) -> tuple[Array, Array]:
            residual = self.residual(node, foot + axes @ along, needed)
            return along - residual, residual

        solver = self._solver("newton", len(node))
        solver = dataclasses.replace(solver, tolerance=solver.tolerance / 10)
        solved = solver(step, near @ axes, needed)
        along, residual, has_crossing = solved.u, solved.rest, solved.is_converged
        z = foot + axes @ along
        slopes = jacobian(
            lambda t: self.residual(node, foot + axes @ t, has_crossing),
            along,
            residual,
            self._steps,
        )
        log_likelihood = normal_logpdf(along).sum() - _log_determinant(slopes)
        log_factor, more = self._log_factor(node, z, residual, has_crossing)
        more += has_crossing * (1 if self._steps is None else len(node))
        made = self._made(node, z, has_crossing & self.is_exact, True)
        variables = flatten([made[name] for name in self.setting.system._reported])
        return NodeDensity(
            jnp.where(has_crossing, log_likelihood, -jnp.inf),
            log_factor,
            jnp.where(has_crossing, variables, 0),
            along[0],
            ~has_crossing,
            jnp.stack([solved.passes + more, has_crossing & self.is_exact]),
        )


def _signed_distance(z: Array, normals: Array) -> Array:
    return jnp.sign((normals[0] * z).sum()) * jnp.sqrt(jnp.square(z).sum())


def _log_determinant(matrix: Array) -> Array:
    return jnp.log(jnp.abs(matrix[0, 0])) if len(matrix) == 1 else jnp.linalg.slogdet(matrix)[1]


@brief_jit
def densities_at_nodes(
    surface: Surface, nodes: Any, needed: Any, lines: Array | None
) -> NodeDensity:
    return jax.vmap(surface.weigh, (0, 0, None))(nodes, needed, lines)
