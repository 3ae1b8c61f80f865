"""Making JAX forget the traces that it keeps of a user's code without being asked to.

JAX traces the body of a loop or a branch once for each function. So do the solvers that libraries
put under `jit`, such as Diffrax's, with the vector field inside. An edit to a number that such a
function reads would be missed. JAX has no public way to forget these alone, so this reaches for its
caches, and does nothing where they are not found. What the user put under `jit` is kept.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from jax.extend.core import ClosedJaxpr, JaxprEqn

from ..runtime import equations_in

T = TypeVar("T", bound=tuple[Any, ...])
_BODIES = ("scan", "while", "cond", "remat2")
_SOLVERS_OF_JAX = ("_odeint_wrapper", "_piecewise")
_BODY_CACHES = (
    ("jax._src.interpreters.partial_eval", "trace_to_jaxpr"),
    ("jax._src.ad_checkpoint", "_trace_to_jaxpr"),
    ("jax._src.custom_derivatives", "_closure_convert_for_avals"),
)
_JIT_CACHE = "jax._src.pjit", "_infer_params_cached"
_MAX_REMEMBERED = 4096
_cached_bodies_by_code: dict[Any, frozenset[str]] = {}
"""For the code of a function, the loops and the solvers that its earlier traces held."""


@functools.cache
def _is_exported(name: str) -> bool:
    """Whether an installed package offers a function of this name under Equinox's `jit`."""
    packages = [package for label, package in list(sys.modules.items()) if "." not in label]
    installed = (
        package for package in packages if "-packages" in str(getattr(package, "__file__", ""))
    )
    return any(type(vars(package).get(name)).__name__ == "_JitWrapper" for package in installed)


def is_solver(equation: JaxprEqn) -> bool:
    """Whether this is a library's jitted function that may call the user's."""
    if equation.primitive.name != "jit":
        return False
    return equation.params["name"] in _SOLVERS_OF_JAX or _is_exported(equation.params["name"])


def _cached_bodies_in(traced: ClosedJaxpr) -> frozenset[str]:
    met = equations_in(
        traced.jaxpr, lambda equation: equation.primitive.name != "jit" or is_solver(equation)
    )
    return frozenset(
        equation.params["name"] if is_solver(equation) else equation.primitive.name
        for equation in met
        if equation.primitive.name in _BODIES or is_solver(equation)
    )


def _cache(module: str, name: str) -> Any:
    cache = getattr(sys.modules.get(module), name, None)
    return cache if hasattr(cache, "cache_clear") else None


def _forget(names: frozenset[str]) -> None:
    for cache in filter(None, (_cache(*location) for location in _BODY_CACHES)):
        cache.cache_clear()
    if names.difference(_BODIES) and hasattr(cache := _cache(*_JIT_CACHE), "evict_weakref"):
        for function in [key[0]() for key in cache.cache_keys()]:
            if getattr(function, "__name__", None) in names:
                cache.evict_weakref(function)


def traced_afresh(function: Callable[..., Any], trace: Callable[[], T]) -> T:
    """`trace()`, whose first entry is the jaxpr of `function`, with no part of it from before."""
    code = getattr(function, "__code__", type(function))
    while True:
        if expected := _cached_bodies_by_code.get(code, frozenset()):
            _forget(expected)
        traced = trace()
        if (cached := _cached_bodies_in(traced[0])) <= expected:
            return traced
        if len(_cached_bodies_by_code) > _MAX_REMEMBERED:
            _cached_bodies_by_code.clear()
        _cached_bodies_by_code[code] = expected | cached
