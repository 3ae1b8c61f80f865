"""Swapping the logarithms in a model for one that vectorizes.

On the CPU, XLA calls the C library for each float64 logarithm, and the whole loop around that call
then runs one point at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from .._compiling import on_cpu
from ..numerics import fast_log


def _swapped(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name in ("jit", "scan"):
        inner = _with_fast_logs(equation.params["jaxpr"])
        is_same = inner is equation.params["jaxpr"]
        return equation if is_same else equation.replace(params={**equation.params, "jaxpr": inner})
    shape: Any = equation.outvars[0].aval if equation.primitive is lax.log_p else None
    if shape is None or shape.dtype != np.float64 or shape.weak_type:
        return equation
    (call,) = jax.make_jaxpr(jax.jit(fast_log))(shape).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _with_fast_logs(traced: ClosedJaxpr) -> ClosedJaxpr:
    equations = [_swapped(equation) for equation in traced.eqns]
    if all(new is old for new, old in zip(equations, traced.eqns, strict=True)):
        return traced
    return ClosedJaxpr(traced.jaxpr.replace(eqns=equations), traced.consts)


def call_vectorizably(function: Callable[..., jax.Array], *arguments: Any) -> jax.Array:
    """`function(*arguments)`, within a few units in the last place of each logarithm."""
    if not on_cpu():
        return function(*arguments)
    traced = _with_fast_logs(jax.make_jaxpr(function)(*arguments))
    return jaxpr_as_fun(traced)(*jax.tree.leaves(arguments))[0]
