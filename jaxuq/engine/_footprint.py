"""The memory that one sample of a traced function needs: estimated, or asked of the compiler."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.core
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

_NUM_MEASURED = 4
_LOOP_CHECKPOINTS = 128
"""The states that reverse mode may keep of a loop of unknown length, as Diffrax's does."""


class Footprint(NamedTuple):
    """Bytes for one sample. Both are estimates, which err high since they ignore fusion."""

    forward: int
    reverse: int


def _num_bytes(variables: Sequence[Any]) -> int:
    avals = (variable.aval for variable in variables)
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in avals if hasattr(x, "dtype"))


def _bodies(equation: JaxprEqn, flags: Sequence[bool]) -> list[tuple[Jaxpr, Sequence[bool]]]:
    """With the arguments of each that differ between samples; in a loop, conservatively all."""
    is_loop = equation.primitive.name in ("scan", "while")
    return [
        (body, [True] * len(body.invars) if is_loop or len(flags) != len(body.invars) else flags)
        for body in jaxprs_in_params(equation.params)
    ]


def _varying_equations(jaxpr: Jaxpr, varies: Sequence[bool]) -> list[tuple[JaxprEqn, list[bool]]]:
    varying = {variable for variable, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    equations = []
    for equation in jaxpr.eqns:
        flags = [not isinstance(x, Literal) and x in varying for x in equation.invars]
        if any(flags):
            varying.update(equation.outvars)
            equations.append((equation, flags))
    return equations


def widest_value(jaxpr: Jaxpr, varies: Sequence[bool]) -> int:
    """The elements of the largest value that depends on the arguments that vary."""
    sizes = [1]
    for equation, flags in _varying_equations(jaxpr, varies):
        sizes += [math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars]
        sizes += [widest_value(*body) for body in _bodies(equation, flags)]
    return max(sizes)


def peak_bytes(jaxpr: Jaxpr, varies: Sequence[bool]) -> int:
    """The most that the varying values hold at any one time, by a liveness analysis."""
    equations = _varying_equations(jaxpr, varies)
    uses = [*(equation.invars for equation, _ in equations), jaxpr.outvars]
    last_use = {x: k for k, used in enumerate(uses) for x in used if not isinstance(x, Literal)}
    freed, live, peak = [0] * len(uses), 0, 0
    for k, (equation, flags) in enumerate(equations):
        for variable in equation.outvars:
            freed[last_use.get(variable, k)] += _num_bytes([variable])
        within = max((peak_bytes(*body) for body in _bodies(equation, flags)), default=0)
        live += _num_bytes(equation.outvars)
        peak = max(peak, live + within)
        live -= freed[k]
    return peak


def residual_bytes(jaxpr: Jaxpr, varies: Sequence[bool]) -> int:
    """What reverse mode needs if it keeps every value, but for those under `jax.checkpoint`."""

    def kept_and_recomputed(jaxpr: Jaxpr, varies: Sequence[bool]) -> tuple[int, int]:
        kept, recomputed = 0, 0
        for equation, flags in _varying_equations(jaxpr, varies):
            name, made = equation.primitive.name, _num_bytes(equation.outvars)
            kept += made * (_LOOP_CHECKPOINTS if name == "while" else 1)
            for body in _bodies(equation, flags):
                inner_kept, inner_recomputed = kept_and_recomputed(*body)
                if name == "remat2":
                    inner_kept, inner_recomputed = 0, inner_kept + inner_recomputed
                kept += inner_kept * (equation.params["length"] if name == "scan" else 1)
                recomputed = max(recomputed, inner_recomputed)
        return kept, recomputed

    return sum(kept_and_recomputed(jaxpr, varies))


def footprint_of(jaxpr: Jaxpr, varies: Sequence[bool]) -> Footprint:
    forward = peak_bytes(jaxpr, varies)
    return Footprint(forward, max(residual_bytes(jaxpr, varies), forward))


def vmapped(jaxpr: Jaxpr, varies: Sequence[bool], count: int) -> tuple[Any, list[Any]]:
    """The function of `count` samples, and the shapes of its arguments."""
    avals: list[Any] = [variable.aval for variable in jaxpr.invars]
    shapes = [
        jax.ShapeDtypeStruct((count, *x.shape) if flag else x.shape, x.dtype, weak_type=x.weak_type)
        for x, flag in zip(avals, varies, strict=True)
    ]
    one = functools.partial(jax.core.eval_jaxpr, jaxpr, ())
    return jax.vmap(one, [0 if flag else None for flag in varies], axis_size=count), shapes


@functools.lru_cache(maxsize=64)
def compiled_bytes(jaxpr: Jaxpr, varies: tuple[bool, ...]) -> int | None:
    """What XLA sets aside for each of a few samples; None if the backend does not tell."""
    several, shapes = vmapped(jaxpr, varies, _NUM_MEASURED)
    with jax.core.eval_context():
        report: Any = jax.jit(several).lower(*shapes).compile().memory_analysis()
    return report and (report.temp_size_in_bytes + report.output_size_in_bytes) // _NUM_MEASURED
