"""Series of readings and controls, and the loop over their steps."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...distributions import as_number
from ...errors import UQError, suggest
from ...kernels import hot_jit
from ...numerics import as_float, default_float
from ...runtime import (
    Progress,
    host_errors,
    is_concrete,
    is_eager,
    padded_batches,
)
from .._vertex import shapes_of
from .._wiring import check_node
from ..updating._evidence import as_state
from ._slices import Slices

MAX_STEPS = 10**6
_SEGMENT = 32
Step = Callable[[Any, Any, Any], tuple[Any, Any]]
"""From what is fixed, the carry and one row: the next carry, and a record."""


def read_readings(slices: Slices, readings: Any, *, is_one: bool) -> dict[str, Any]:
    """Arrays with the steps along their first axis."""
    if not hasattr(readings, "items") or not (is_one or len(readings.keys())):
        raise UQError('readings must map nodes to their values, as in {"y": [0.5, 1.2]}.')
    arrays, shapes = {}, shapes_of(slices.later)
    for name, given in readings.items():
        vertex = check_node(name, slices.later, "readings")
        try:
            array = as_number(as_state(given, vertex.labels), "a reading")
        except UQError as error:
            raise UQError(f"Readings of {name!r}: {error}") from None
        if is_one:
            array = np.full((1, *shapes[name]), np.nan) if given is None else array[None]
        if not array.ndim or array.shape[1:] != shapes[name] or not len(array):
            raise UQError(
                f"Readings of {name!r} need the shape {shapes[name]}"
                + ("" if is_one else " for each of one or more steps")
                + f", but have {array.shape[is_one:]}."
            )
        if is_concrete(array) and np.isinf(array).any():
            raise UQError(f"Readings of {name!r} hold infinity. Mark a lost reading with NaN.")
        arrays[name] = array
    if len({len(x) for x in arrays.values()}) > 1:
        listed = ", ".join(f"{name} has {len(x):,}" for name, x in arrays.items())
        raise UQError(f"Readings must be equally long, but {listed}. Mark a lost one with NaN.")
    return arrays


def read_controls(defaults: Mapping[str, Any], given: Any, count: int) -> dict[str, Any]:
    """A value for each step, from one for all or from a column."""
    given = {} if given is None else given
    if not hasattr(given, "items"):
        raise UQError('controls must map names to values, as in {"load": [1, 2]}.')
    if unknown := [name for name in given if name not in defaults]:
        hint = suggest(unknown[0], defaults) if defaults else "Declare it with controls=."
        raise UQError(f"There is no control {unknown[0]!r}. {hint}")
    columns = {}
    for name, default in defaults.items():
        x, shape = as_number(given.get(name, default), f"The control {name}"), np.shape(default)
        if x.shape not in (shape, (count, *shape)):
            raise UQError(
                f"The control {name!r} needs the shape {shape}, or that for each of {count:,} "
                f"steps, but has {x.shape}."
            )
        if is_concrete(x) and np.isnan(x).any():
            raise UQError(
                f"The control {name!r} needs a value at every step. Give it in controls=."
            )
        columns[name] = (np if is_concrete(x) else jnp).broadcast_to(x, (count, *shape))
    return columns


@hot_jit
def _segment(fixed: Any, step: Step, carry: Any, rows: Any, length: Any) -> Any:
    """Only the first `length` rows are taken, so that one kernel serves series of any length."""
    once = jax.jit(lambda carry, row: step(fixed, carry, row))
    shapes = once.eval_shape(carry, jax.tree.map(lambda x: x[0], rows))[1]

    def body(k: Array, both: Any) -> Any:
        carry, record = once(both[0], jax.tree.map(lambda x: x[k], rows))
        return carry, jax.tree.map(lambda kept, x: kept.at[k].set(x), both[1], record)

    empty = jax.tree.map(lambda x: jnp.zeros((_SEGMENT, *x.shape), x.dtype), shapes)
    return lax.fori_loop(0, length, body, (carry, empty))


def stepwise(
    step: Step,
    fixed: Any,
    carry: Any,
    rows: Any,
    count: int,
    bar: Progress,
    is_done: Callable[[Any], Any] = lambda records: False,
) -> tuple[Any, Any]:
    """A scan. An eager one runs in segments, so that the bar moves and Ctrl-C is heard."""
    if not is_eager():
        return lax.scan(
            lambda c, row: step(fixed, c, row), carry, jax.tree.map(as_float, rows), count
        )
    parts = []
    with bar, host_errors():
        for batch in padded_batches(count, _SEGMENT):
            segment = jax.tree.map(lambda x, k=batch.rows: np.asarray(x, default_float())[k], rows)
            length = batch.num_needed
            carry, records = _segment(fixed, step, carry, segment, np.asarray(length))
            parts.append(jax.tree.map(lambda x, n=length: np.asarray(x)[:n], records))
            bar.update(int(batch.rows[-1]) + 1)
            if is_done(parts[-1]):
                break
    return carry, jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
