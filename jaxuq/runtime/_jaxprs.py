"""Reading what a traced function holds, through all its loops, branches and calls."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from ._tracing import is_typed_key


def _bodies(jaxpr: Jaxpr, enters: Callable[[JaxprEqn], bool]) -> Iterator[Jaxpr]:
    yield jaxpr
    for equation in filter(enters, jaxpr.eqns):
        for inner in jaxprs_in_params(equation.params):
            yield from _bodies(inner, enters)


def equations_in(
    jaxpr: Jaxpr, enters: Callable[[JaxprEqn], bool] = lambda _: True
) -> Iterator[JaxprEqn]:
    for body in _bodies(jaxpr, enters):
        yield from body.eqns


def constants_in(traced: ClosedJaxpr) -> Iterator[Any]:
    yield from traced.consts
    for body in _bodies(traced.jaxpr, lambda _: True):
        # Only newer JAX lets an inner body hold constants.
        yield from getattr(body, "consts", ())
        used = [*(atom for equation in body.eqns for atom in equation.invars), *body.outvars]
        yield from (atom.val for atom in used if isinstance(atom, Literal))


def bind(equation: JaxprEqn, operands: Sequence[Any], **changed: Any) -> list[Any]:
    """The results of the equation for other operands, with any parameters `changed`."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changed))
    return outputs if primitive.multiple_results else [outputs]


def scan_counts(params: Any) -> tuple[int, int]:
    """Of the operands that are fixed, and of those that are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = params["ft_in"].unpack()
    return len(fixed), len(carried)


def bytes_of(array: Any) -> bytes:
    with jax.core.eval_context():
        return np.asarray(jax.random.key_data(array) if is_typed_key(array) else array).tobytes()


def work_in(jaxpr: Jaxpr, num_iterations: float = math.inf) -> float:
    """The elements that its equations compute, if a loop of unknown length has `num_iterations`."""

    def work(equation: JaxprEqn) -> float:
        is_while = equation.primitive.name == "while"
        if is_while and num_iterations == math.inf:
            return math.inf
        if bodies := list(jaxprs_in_params(equation.params)):
            count = num_iterations if is_while else equation.params.get("length", 1)
            count *= math.prod(equation.params.get("samples", ()))
            count *= math.prod(
                equation.params["mapped"].shape if "mapped" in equation.params else ()
            )
            return count * sum(work_in(body, num_iterations) for body in bodies)
        return sum(math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars)

    return sum(map(work, jaxpr.eqns))


def calls_host(jaxpr: Jaxpr) -> bool:
    names = (equation.primitive.name for equation in equations_in(jaxpr))
    return any("callback" in name or name == "debug_print" for name in names)
