"""Reading what a traced function holds, through all its loops, branches and calls."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params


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
        used = [*(own for equation in body.eqns for own in equation.invars), *body.outvars]
        yield from (own.val for own in used if isinstance(own, Literal))


def bytes_of(array: Any) -> bytes:
    is_key = jnp.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def calls_host(jaxpr: Jaxpr) -> bool:
    names = (equation.primitive.name for equation in equations_in(jaxpr))
    return any("callback" in name or name == "debug_print" for name in names)
