"""Proving from its jaxpr that a function is affine. Numerical probes could miss a far kink."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

CONSTANT, AFFINE, OTHER = 0, 1, 2
_LINEAR = set(
    "add add_any sub neg reshape broadcast_in_dim squeeze expand_dims transpose slice rev copy "  # noqa: SIM905
    "concatenate stack unstack split pad tile reduce_sum cumsum".split()
)
_LOOKUPS = ("gather", "dynamic_slice", "div")


def _degree(equation: Any, input_degrees: list[int]) -> int:
    name = equation.primitive.name
    if name in _LINEAR:
        return max(input_degrees)
    if name in ("mul", "dot_general"):
        return min(sum(input_degrees), OTHER)
    if name in _LOOKUPS and not any(input_degrees[1:]):
        return input_degrees[0]
    if name == "select_n" and not input_degrees[0]:
        return max(input_degrees)
    if name == "convert_element_type" and jnp.issubdtype(
        equation.params["new_dtype"], jnp.floating
    ):
        return input_degrees[0]
    if name == "integer_pow" and equation.params["y"] == 1:
        return input_degrees[0]
    if name in ("scatter", "scatter-add") and not input_degrees[1]:
        return max(input_degrees)
    return OTHER


def _propagate_degrees(jaxpr: Any, given: Sequence[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, given, strict=True))

    def read(variables: Any) -> list[int]:
        return [CONSTANT if isinstance(v, Literal) else known.get(v, CONSTANT) for v in variables]

    for equation in jaxpr.eqns:
        if any(input_degrees := read(equation.invars)):
            if equation.primitive.name in ("jit", "pjit"):
                output_degrees = _propagate_degrees(equation.params["jaxpr"].jaxpr, input_degrees)
            else:
                output_degrees = [_degree(equation, input_degrees)] * len(equation.outvars)
            known.update(zip(equation.outvars, output_degrees, strict=True))
    return read(jaxpr.outvars)


def degrees(function: Callable[..., Any], varying: Any, *others: Any) -> Any:
    """How each array of `function(varying, *others)` depends on `varying`, such as `AFFINE`."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(varying, *others)
    input_degrees = [AFFINE] * len(jax.tree.leaves(varying)) + [CONSTANT] * len(
        jax.tree.leaves(others)
    )
    return jax.tree.unflatten(
        jax.tree.structure(shapes), _propagate_degrees(traced.jaxpr, input_degrees)
    )
