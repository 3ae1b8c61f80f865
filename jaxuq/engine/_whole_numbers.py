"""Integer inputs: passing them to a simulator, keeping them exact in float32, and overflow."""

import contextlib
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from ..distributions import Categorical
from ..errors import caution
from ..inputs import Belief, Fixed, Inputs, Part, Whole, WrittenInteger, holds_keys
from ..models import Model
from ..numerics import default_float
from ._integers import IntegerFlow, Range, range_of
from ._probe import call_model

_EXACT_IN_FLOAT32, _INT32 = 2**24, 2**31


def _are_integers(values: Any) -> bool:
    is_numbers = isinstance(values, np.ndarray) and values.dtype.kind in "iuf" and values.size
    is_numbers = is_numbers and not (holds_keys(values) or holds_keys(values, 1))
    return bool(is_numbers and np.all((values == np.round(values)) & (np.abs(values) < 2**53)))


def meant_as_integers(inputs: Inputs) -> set[str]:
    """The inputs that a simulator gets as integers, though a JAX model gets them as floats."""
    names = set()
    for part in inputs.parts:
        quantity = part.quantity.about if isinstance(part.quantity, Belief) else part.quantity
        is_listed = isinstance(quantity, Categorical) and _are_integers(quantity.values)
        if is_listed or (isinstance(quantity, WrittenInteger) and _are_integers(quantity.value)):
            names.update(part.names)
    return names


def with_fixed(inputs: Inputs, integers: Collection[str] = ()) -> Inputs:
    """Fixed inputs other than `integers` become plain floats, so that 2 and 2.5 share a kernel."""

    def changed(part: Part) -> Part:
        if not isinstance(part.quantity, Fixed):
            return part
        if part.names[0] in integers:
            return Part(part.names, Whole(np.asarray(part.quantity.value).astype(np.int32)))
        is_marked = isinstance(part.quantity, WrittenInteger)
        return Part(part.names, Fixed(part.quantity.value)) if is_marked else part

    parts = tuple(map(changed, inputs.parts))
    is_same = all(new is old for new, old in zip(parts, inputs.parts, strict=True))
    return inputs if is_same else inputs.with_parts(parts)


def past_float32(columns: Mapping[str, Any]) -> dict[str, Range]:
    """The large whole numbers that int32 holds, if float32 would round any of them."""
    large = {
        name: values
        for name, values in (() if default_float() == np.float64 else columns.items())
        if _are_integers(values) and _EXACT_IN_FLOAT32 <= np.abs(values).max() < _INT32
    }
    if all(np.all(x.astype(np.float32).astype(float) == x) for x in large.values()):
        return {}
    return {name: range_of(values, name) for name, values in large.items()}


def trace_integer_flow(
    model: Model, shapes: Mapping[str, Any], ranges: Mapping[str, Range]
) -> IntegerFlow | None:
    """Range analysis with the inputs in `ranges` as integers; None if the model refuses those."""
    integer = jax.dtypes.canonicalize_dtype(int)
    values = {
        name: jax.ShapeDtypeStruct(x.shape, integer) if name in ranges else x
        for name, x in sorted(shapes.items())
    }
    with contextlib.suppress(TypeError, ValueError, IndexError, OverflowError):
        traced = jax.make_jaxpr(lambda x, needed: call_model(model, x, needed, ranges)[1])(
            values, jax.ShapeDtypeStruct((), bool)
        )
        return IntegerFlow(traced, [ranges.get(name) for name in values])
    return None


def rounded_when_converted(flow: IntegerFlow) -> set[str]:
    """The inputs that are still too large for float32 when they become floats."""
    return {name for x in flow.as_floats if x.size > _EXACT_IN_FLOAT32 for name in x.sources}


def check_overflow(flow: IntegerFlow | None) -> None:
    if flow is not None and flow.overflows:
        reached, dtype = flow.overflows[0]
        names = " and ".join(sorted(reached.sources))
        caution(
            f"The model needs {names} as an integer, and computes from it integers of up to "
            f"{float(min(reached.size, 10**300)):.2g}, which overflow {dtype}. Outside an index, "
            f"use a float, as in (1.0 * {min(reached.sources)})."
        )
