"""Turning a failed `equinox.error_if` into a failed evaluation.

Diffrax, Optimistix and Lineax raise through it when a solve fails, and one bad sample then ends a
whole batch. Here its condition is carried to the function's results instead, which become NaN. That
also removes its host callback, so the model runs on all cores and is cached on disk.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from ..runtime import bind, calls_host, equations_in

_CHECK = "branched_error_if_impl"


def _is_call(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit"


def _condition_of(equation: JaxprEqn) -> int | None:
    """If this is a check, the place of its condition. The values that it guards come before."""
    if not (_is_call(equation) and equation.params["name"] == _CHECK):
        return None
    given, returned = ([x.aval for x in atoms] for atoms in (equation.invars, equation.outvars))
    place = len(returned) - 1  # Equinox's `jit` returns a marker first.
    is_known = place < len(given) and getattr(given[place], "dtype", None) == np.bool_
    guarded: list[list[Any]] = [given[:place], returned[1:]]
    types = [[(x.shape, x.dtype) for x in avals] for avals in guarded]
    is_known = is_known and types[0] == types[1]
    return place if is_known and calls_host(equation.params["jaxpr"].jaxpr) else None


def _has_checks(traced: ClosedJaxpr) -> bool:
    """Within calls only. One in a loop or a branch still raises."""
    return any(_condition_of(x) is not None for x in equations_in(traced.jaxpr, _is_call))


def _evaluate(traced: ClosedJaxpr, arguments: Sequence[Any], failures: list[Any]) -> list[Any]:
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if (place := _condition_of(equation)) is not None:
            failures.append(jnp.any(operands[place]))
            results = [jnp.zeros((), equation.outvars[0].aval.dtype), *operands[:place]]  # pyright: ignore
        elif _is_call(equation) and _has_checks(equation.params["jaxpr"]):
            results = _evaluate(equation.params["jaxpr"], operands, failures)
        else:
            results = bind(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def with_failed_checks_as_nan(traced: ClosedJaxpr) -> ClosedJaxpr:
    """Unchanged if some result cannot be NaN, and so might hide the failure."""
    are_floats = all(jnp.issubdtype(x.dtype, jnp.floating) for x in traced.out_avals)  # pyright: ignore
    if not (are_floats and _has_checks(traced)):
        return traced

    def checked(*arguments: Any) -> list[Any]:
        failures: list[Any] = []
        results = _evaluate(traced, arguments, failures)
        return [jnp.where(jnp.stack(failures).any(), jnp.nan, x) for x in results]

    return jax.make_jaxpr(checked)(*traced.in_avals)
