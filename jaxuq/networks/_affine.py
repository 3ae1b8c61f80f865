"""Proving, from its traced operations, that a function is affine. Probes could miss a far kink."""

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


def _degree(equation: Any, given: list[int]) -> int:
    name = equation.primitive.name
    if name in _LINEAR:
        return max(given)
    if name in ("mul", "dot_general"):
        return min(sum(given), OTHER)
    if name in _LOOKUPS and not any(given[1:]):
        return given[0]
    if name == "select_n" and not given[0]:
        return max(given)
    if name == "convert_element_type" and jnp.issubdtype(
        equation.params["new_dtype"], jnp.floating
    ):
        return given[0]
    if name == "integer_pow" and equation.params["y"] == 1:
        return given[0]
    if name in ("scatter", "scatter-add") and not given[1]:
        return max(given)
    return OTHER


def _follow(jaxpr: Any, given: Sequence[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, given, strict=True))

    def read(variables: Any) -> list[int]:
        return [CONSTANT if isinstance(v, Literal) else known.get(v, CONSTANT) for v in variables]

    for equation in jaxpr.eqns:
        if any(own := read(equation.invars)):
            if equation.primitive.name in ("jit", "pjit"):
                found = _follow(equation.params["jaxpr"].jaxpr, own)
            else:
                found = [_degree(equation, own)] * len(equation.outvars)
            known.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)


def degrees(function: Callable[..., Any], varying: Any, *others: Any) -> Any:
    """How each array of `function(varying, *others)` depends on `varying`, such as `AFFINE`."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(varying, *others)
    given = [AFFINE] * len(jax.tree.leaves(varying)) + [CONSTANT] * len(jax.tree.leaves(others))
    return jax.tree.unflatten(jax.tree.structure(shapes), _follow(traced.jaxpr, given))
