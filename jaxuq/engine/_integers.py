"""Range analysis of the integer inputs of a model, since JAX's integers overflow silently.

This is interval arithmetic on the integers of a jaxpr. A value that it cannot follow has no range,
and nothing is claimed of it. A loop is looked at for its first pass only.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn, Literal

_RANGE_PRESERVING = (
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "dynamic_slice"),
    *("gather", "copy", "reduce_max", "reduce_min", "cummax", "cummin", "stop_gradient", "split"),
    *("convert_element_type", "unstack"),
)
"""Each result is an element of the first operand."""
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "scan")


class Range(NamedTuple):
    low: int
    high: int
    sources: frozenset[str] = frozenset()
    """The inputs that it depends on."""

    @property
    def size(self) -> int:
        return max(-self.low, self.high)


def range_of(values: Any, *sources: str) -> Range:
    return Range(int(np.min(values)), int(np.max(values)), frozenset(sources))


def _over_corners(function: Callable[..., int], *ranges: Range) -> list[int]:
    """Zero counts as a corner where it lies inside, which is enough for these operations."""
    corners = ({x.low, x.high, *([0] if x.low < 0 < x.high else [])} for x in ranges)
    return [function(*corner) for corner in itertools.product(*corners)]


def _shape(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def _extremes(equation: JaxprEqn, operands: Sequence[Any]) -> list[int] | None:
    name, params = equation.primitive.name, equation.params
    if name in _RANGE_PRESERVING or name == "select_n":
        operands = operands[1:] if name == "select_n" else operands[:1]
    if name == "iota":
        return [0, params["shape"][params["dimension"]] - 1]
    if not operands or None in operands:
        return None
    if name in (*_RANGE_PRESERVING, "select_n", "concatenate", "stack"):
        return [end for x in operands for end in x[:2]]
    terms = math.prod(_shape(equation.invars[0])) // max(math.prod(_shape(equation.outvars[0])), 1)
    if name == "dot_general":
        shape = _shape(equation.invars[0])
        terms = math.prod(shape[axis] for axis in params["dimension_numbers"][0][0])
    rules: dict[str, Callable[..., Any]] = {
        "add": lambda x, y: x + y,
        "sub": lambda x, y: x - y,
        "mul": lambda x, y: x * y,
        "neg": lambda x: -x,
        "abs": abs,
        "max": max,
        "min": min,
        "clamp": lambda low, x, high: min(max(x, low), high),
        "square": lambda x: x * x,
        "integer_pow": lambda x: x ** params["y"],
        "shift_left": lambda x, y: x << min(max(y, 0), 128),
        "div": lambda x, y: int(x / (y or 1)),
        "reduce_sum": lambda x: x * terms,
        "reduce_prod": lambda x: x ** min(terms, 128),
        "dot_general": lambda x, y: x * y * terms,
        "power": lambda x, y: x ** min(max(y, 0), 128),
    }
    rule = rules.get("power" if name == "jit" else name)
    if name == "rem":
        return [-operands[1].size if operands[0].low < 0 else 0, operands[1].size]
    return rule and _over_corners(rule, *operands)


class IntegerFlow:
    """The ranges that some integer inputs reach in a traced model.

    Attributes:
        overflows: each range that passes the limit of its type, with that type.
        as_floats: each range that is converted to floats.
        truncates: whether some float is converted to an integer.
    """

    def __init__(self, traced: Any, arguments: Sequence[Range | None]) -> None:
        self.overflows: list[tuple[Range, np.dtype]] = []
        self.as_floats: list[Range] = []
        self.truncates = False
        self._walk(traced, arguments)

    def _walk(self, traced: Any, arguments: Sequence[Range | None]) -> list[Range | None]:
        jaxpr = getattr(traced, "jaxpr", traced)
        ranges: dict[Any, Range | None] = dict(zip(jaxpr.invars, arguments, strict=False))
        constants = zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=False)
        ranges |= {variable: _constant(value) for variable, value in constants}

        def read(atom: Any) -> Range | None:
            return _constant(atom.val) if isinstance(atom, Literal) else ranges.get(atom)

        for equation in jaxpr.eqns:
            results = self._step(equation, list(map(read, equation.invars)))
            ranges.update(zip(equation.outvars, results, strict=False))
        return list(map(read, jaxpr.outvars))

    def _step(self, equation: JaxprEqn, operands: list[Range | None]) -> list[Range | None]:
        name, params = equation.primitive.name, equation.params
        kinds = [_dtype_kind(x.aval) for x in (*equation.invars[:1], *equation.outvars[:1])]
        # JAX computes an integer power by repeated squaring, whose unused products may overflow.
        is_power = name == "jit" and "pow" in params["name"] and kinds == ["i", "i"]
        if name in _CALLS and not is_power:
            results = self._walk(params.get("jaxpr") or params["call_jaxpr"], operands)
            return [] if name == "scan" else results
        if name == "cond":
            for branch in params["branches"]:
                self._walk(branch, operands[1:])
        if name == "while":
            self._walk(params["body_jaxpr"], operands[params["cond_nconsts"] :])
        if name == "convert_element_type":
            self.truncates |= kinds == ["f", "i"]
            self.as_floats += [operands[0]] if kinds == ["i", "f"] and operands[0] else []
        if kinds[-1:] != ["i"] or (name == "jit" and len(operands) != 2):
            return []
        if (ends := _extremes(equation, operands)) is None:
            return []
        result = Range(min(ends), max(ends), frozenset().union(*(x.sources for x in operands if x)))
        dtype = np.dtype(equation.outvars[0].aval.dtype)  # pyright: ignore
        if result.size > np.iinfo(dtype).max:
            self.overflows += [(result, dtype)] if result.sources else []
            return []
        return [result] * len(equation.outvars)


def _dtype_kind(aval: Any) -> str:
    return getattr(getattr(aval, "dtype", None), "kind", "")


def _constant(value: Any) -> Range | None:
    try:
        array = np.asarray(value)
    except TypeError:  # It is traced, or a key.
        return None
    return range_of(array) if array.dtype.kind == "i" and array.size else None
