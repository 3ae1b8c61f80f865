"""Reverse-mode derivatives of models that fail at some points, or that loop until they converge."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from ...engine import Problem
from ...kernels import inspected
from ...numerics import Tails
from ...runtime import equations_in


@jax.custom_vjp
def zero_nonfinite_gradient(x: Array) -> Array:
    """The identity, whose gradient drops NaN: a node where the model fails has no weight."""
    return x


zero_nonfinite_gradient.defvjp(
    lambda x: (x, None), lambda _, g: (jnp.where(jnp.isfinite(g), g, 0),)
)


def run_model(values: dict[str, Array], problem: Problem) -> Array:
    return problem.outputs(values, jnp.asarray(True), jnp.asarray(True))


run_forward = eqx.filter_custom_jvp(run_model)
"""`run_model` through its forward-mode Jacobian, for loops that reverse mode cannot take."""


@run_forward.def_jvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (values, problem), moving = primals, {n: x for n, x in tangents[0].items() if x is not None}

    def twice(moved: dict[str, Array]) -> tuple[Array, Array]:
        flat = run_model(values | moved, problem)
        return flat, flat

    slopes, flat = jax.jacfwd(twice, has_aux=True)({name: values[name] for name in moving})
    parts = (slopes[name].reshape(len(flat), -1) @ x.ravel() for name, x in moving.items())
    return flat, sum(parts, start=jnp.zeros_like(flat))


def _is_differentiated(equation: JaxprEqn) -> bool:
    """A custom rule hides what is inside it."""
    return not equation.primitive.name.startswith("custom_")


def needs_forward(problem: Problem) -> bool:
    """Whether the model has a `while_loop`."""
    return inspected(_has_bare_loop, problem, with_rules=True)[1]


def _has_bare_loop(problem: Problem) -> bool:
    def run(half: Array) -> Array:
        point = [
            Tails.below(jnp.broadcast_to(half, block.shape)) for block in problem.inputs.blocks
        ]
        return run_model(problem.inputs.realize(point)[0], problem)

    met = equations_in(jax.make_jaxpr(run)(0.5).jaxpr, _is_differentiated)
    used = {equation.primitive.name for equation in met}
    return "while" in used and not any(name.startswith("custom_vjp") for name in used)
