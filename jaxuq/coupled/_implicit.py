"""One feedback loop, solved, with the derivatives that the implicit function theorem gives."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr

from ..runtime import calls_host
from ._solvers import Point, Solved, Solver, solve_linear

_MAX_DENSE = 32


@dataclasses.dataclass(frozen=True, eq=False)
class _Loop:
    """A traced pass. Its arguments are what it closed over, its inputs, u, and `needed`."""

    traced: Jaxpr
    solver: Solver

    def run(self, known: Sequence[Any], u: Array, needed: Array) -> tuple[Array, list[Array]]:
        count = len(self.traced.constvars)
        g, *rest = jax.core.eval_jaxpr(self.traced, known[:count], *known[count:], u, needed)
        return g, rest


def solve_loop(
    run: Callable[[list[Array], Array, Array], tuple[Array, list[Array]]],
    inputs: list[Array],
    start: Array,
    needed: Array,
    solver: Solver,
) -> Solved:
    """The u with `run(inputs, u, needed)[0] == u`. Derivatives of any order reach its `rest`."""
    # Tracing exposes the arrays that the disciplines close over, which may be differentiated.
    closed = jax.make_jaxpr(run)(inputs, start, needed)
    loop = _Loop(closed.jaxpr, solver)
    if not calls_host(closed.jaxpr):
        # Padding costs nothing here, and a slope at an unsolved start might not be finite.
        needed = jnp.asarray(True)
    return _solved(loop, lax.stop_gradient(start), needed, [*closed.consts, *inputs])


def _nudged(x: Array, index: int, attempt: Array, tolerance: float) -> Array:
    """Within the tolerance, each number in its own way. Whole numbers may be counts, and stay."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    phases = (np.arange(1, x.size + 1).reshape(x.shape) * (index + 1) * 2.4).astype(x.dtype)
    factor = 1 + tolerance * jnp.cos(phases * (attempt + 1).astype(x.dtype))
    return lax.select(x == jnp.round(x), x, x * factor)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solved(loop: _Loop, start: Array, needed: Array, known: list[Any]) -> Solved:
    count = len(loop.traced.constvars)

    def rounding(point: Point, attempt: Array, needed: Array) -> Array:
        inputs = enumerate(map(jnp.asarray, known[count:]))
        nearby = [_nudged(x, k, attempt, loop.solver.tolerance) for k, x in inputs]
        return loop.run([*known[:count], *nearby], point.u, needed)[0] - point.g

    return loop.solver(functools.partial(loop.run, known), start, needed, rounding)


def _by_iteration(
    solver: Solver, is_solved: Array, matvec: Callable[..., Array], b: Array
) -> Array:
    def rounding(point: Point, *_: Array) -> Array:
        return 100 * solver.tolerance * (jnp.abs(point.g) + jnp.abs(b))

    solved = solver(lambda x, _: (x - matvec(x) + b, None), b, is_solved, rounding)
    return jnp.where(solved.is_converged, solved.u, jnp.where(is_solved, jnp.nan, 0))


def _tangents(loop: _Loop, primals: Any, tangents: Any) -> tuple[Solved, Solved]:
    """The implicit function theorem: (I - G_u) du = G_x dx at the solution."""
    solved, (_, needed, known) = _solved(loop, *primals), primals
    is_solved, solver = needed & solved.is_converged, loop.solver
    moving = {k: x for k, x in enumerate(tangents[2]) if not isinstance(x, SymbolicZero)}
    moving = {k: x for k, x in moving.items() if x.dtype != jax.dtypes.float0}

    def run(u: Array, moved: dict[int, Array]) -> tuple[Array, list[Array]]:
        return loop.run([moved.get(k, x) for k, x in enumerate(known)], u, is_solved)

    at = {k: known[k] for k in moving}
    linear = jax.linearize(run, solved.u, at)[1]
    zero_tangents = jax.tree.map(jnp.zeros_like, at)
    direct = linear(jnp.zeros_like(solved.u), moving)[0]

    def matvec(shift: Array) -> Array:
        return shift - jnp.where(is_solved, linear(shift, zero_tangents)[0], 0)

    if len(direct) <= _MAX_DENSE or solver.needs_slopes or solver.by_differences:
        matrix = jax.vmap(matvec, out_axes=1)(jnp.eye(len(direct), dtype=direct.dtype))
        shift = solve_linear(matrix, direct)
    else:
        iterate = functools.partial(_by_iteration, solver, is_solved)
        shift = lax.custom_linear_solve(matvec, direct, iterate, iterate)
    none = np.zeros((), jax.dtypes.float0)
    return solved, Solved(shift, linear(shift, moving)[1], none, jnp.zeros_like(direct[0]), none)  # pyright: ignore


_solved.defjvp(_tangents, symbolic_zeros=True)
