"""Putting the twins into a traced function, through all its loops, branches, calls and rules."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, jaxpr_as_fun

from ..numerics import RARELY, fast_log
from ..runtime import equations_in, may_rewrite, on_cpu
from ._functions import FLOATS, product, quicker_function
from ._primitives import ELEMENTWISE, REDUCTIONS, SOLVES, make_twin
from ._side_by_side import side_by_side
from ._solves import MAX_UNKNOWNS

T = TypeVar("T")
Swap = Callable[[JaxprEqn], JaxprEqn]
_WITH_BODIES = (
    *("jit", "closed_call", "remat2", "cond", "scan", "while"),
    *("custom_jvp_call", "custom_vjp_call", "custom_linear_solve"),
)
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk")
_MAX_MULTIPLIED = 8
"""The greatest known power that is multiplied out. Each factor adds half an ulp."""
_MAX_UNROLLED = 512
"""The operations in one pass of a loop that is unrolled."""
_done: weakref.WeakKeyDictionary[Any, dict[Swap, Any]] = weakref.WeakKeyDictionary()


def _in_body(swap: Swap, body: Any) -> Any:
    """Remembered, since JAX differentiates and lowers a body once if it is the same object."""
    known = _done.setdefault(body, {})
    if swap not in known:
        jaxpr = getattr(body, "jaxpr", body)
        equations = list(map(swap, jaxpr.eqns))
        changed = None  # The body itself would keep its own entry alive.
        if any(new is not old for new, old in zip(equations, jaxpr.eqns, strict=True)):
            changed = jaxpr.replace(eqns=equations)
            changed = changed if jaxpr is body else ClosedJaxpr(changed, body.consts)
        known[swap] = changed
    return body if known[swap] is None else known[swap]


def _in_param(swap: Swap, value: Any) -> Any:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _in_body(swap, value)
    if isinstance(value, tuple) and any(isinstance(x, Jaxpr | ClosedJaxpr) for x in value):
        bodies = [_in_param(swap, x) for x in value]
        if any(new is not old for new, old in zip(bodies, value, strict=True)):
            return tuple(bodies) if type(value) is tuple else type(value)(*bodies)
    return value


def _in_rule(rule: Any) -> Any:
    """A custom derivative is traced when it is first needed, and gives its jaxpr first."""

    def traced(*arguments: Any) -> Any:
        jaxpr, *rest = rule.call_wrapped(*arguments)
        return _in_body(_vectorized, jaxpr), *rest

    return linear_util.wrap_init(traced, debug_info=rule.debug_info)


def _with_params(equation: JaxprEqn, params: dict[str, Any]) -> JaxprEqn:
    is_same = all(value is equation.params[name] for name, value in params.items())
    return equation if is_same else equation.replace(params=equation.params | params)


def _as_call(equation: JaxprEqn, function: Callable[..., Any]) -> JaxprEqn:
    (call,) = jax.make_jaxpr(jax.jit(function))(*(x.aval for x in equation.invars)).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


@functools.cache
def _twin(original: Primitive) -> Primitive:
    return make_twin(original, _rewritten)


def _rewritten(function: Callable[..., T], *arguments: Any) -> T:
    return _call(_vectorized, function, *arguments)


def _known_power(equation: JaxprEqn) -> JaxprEqn | None:
    exponent = equation.invars[1]
    if not isinstance(exponent, Literal) or np.ndim(exponent.val):
        return None
    if (value := float(exponent.val)) == 0.5:
        return equation  # XLA takes the root.
    if not value.is_integer() or abs(value) > _MAX_MULTIPLIED:
        return None
    params = {"y": int(value)}
    return equation.replace(primitive=lax.integer_pow_p, invars=equation.invars[:1], params=params)


def _vectorized(equation: JaxprEqn) -> JaxprEqn:
    original, params = equation.primitive, equation.params
    if original.name == "jit" and params["name"] == RARELY:
        return equation
    if original.name == "jit" and (quicker := quicker_function(equation, _rewritten)) is not None:
        return _as_call(equation, quicker)
    if original.name in _WITH_BODIES:
        changed = {name: _in_param(_vectorized, value) for name, value in params.items()}
        changed |= {name: _in_rule(params[name]) for name in _RULES if name in params}
        return _with_params(equation, changed)
    if original is lax.dot_general_p:
        return _as_call(equation, functools.partial(product, **params))
    if not any(original in table for table in (ELEMENTWISE, REDUCTIONS, SOLVES)):
        return equation
    first: Any = equation.invars[0].aval
    if first.dtype not in FLOATS:
        return equation
    if original in SOLVES:
        has_twin = 1 < first.shape[-1] == first.shape[-2] <= MAX_UNKNOWNS
    elif original in REDUCTIONS:
        has_twin = first.size > 1
    elif original is lax.pow_p and (known := _known_power(equation)) is not None:
        return known
    else:
        is_wanted = first.dtype == np.float64 or ELEMENTWISE[original].in_float32
        has_twin = is_wanted and params.get("accuracy") is None
    return equation.replace(primitive=_twin(original)) if has_twin else equation


def _with_fast_log(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name in ("jit", "scan"):
        return _with_params(equation, {"jaxpr": _in_body(_with_fast_log, equation.params["jaxpr"])})
    shape: Any = equation.outvars[0].aval if equation.primitive is lax.log_p else None
    if shape is None or shape.dtype != np.float64 or shape.weak_type:
        return equation
    return _as_call(equation, fast_log)


def _unrolled(equation: JaxprEqn) -> JaxprEqn:
    """On a GPU each pass of a loop is a launch, and takes its state through memory."""
    if equation.primitive.name not in _WITH_BODIES:
        return equation
    params = equation.params
    changed = {name: _in_param(_unrolled, value) for name, value in params.items()}
    if equation.primitive is lax.scan_p and params["unroll"] == 1:
        inner = list(equations_in(params["jaxpr"].jaxpr))
        if not any(x.primitive.name in ("scan", "while", "cond") or x.effects for x in inner):
            changed["unroll"] = max(min(_MAX_UNROLLED // max(len(inner), 1), params["length"]), 1)
    return _with_params(equation, changed)


def _call(swap: Swap, function: Callable[..., T], *arguments: Any, is_sample: bool = False) -> T:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    traced, leaves = _in_body(swap, traced), jax.tree.leaves(arguments)
    results = side_by_side(traced, *leaves) if is_sample else jaxpr_as_fun(traced)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def vectorized(
    function: Callable[..., T], *, is_sample: bool = False, for_store: bool = False
) -> Callable[..., T]:
    """`function` of arrays, to within a few units in the last place of each operation.

    `is_sample` says that it takes one sample, so that any `vmap` around it is over the samples.

    A store knows its points to the last bit. What runs before a simulator that has one must round
    as it always did, so there only the float64 logarithm is swapped.
    """
    if for_store:
        return functools.partial(_call, _with_fast_log, function) if on_cpu() else function
    if not may_rewrite():
        return function
    if not on_cpu():
        return functools.partial(_call, _unrolled, function)
    return functools.partial(_call, _vectorized, function, is_sample=is_sample)
