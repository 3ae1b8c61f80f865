"""Calling a model, and finding out by tracing it what it needs and what it gets wrong."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..errors import ModelError
from ..inputs import holds_keys, typed_key
from ..models import Model
from ..numerics import as_float


def _is_integer(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.integer) and not holds_keys(value)


def _as_argument(value: Array, keeps_integer: bool) -> Array:
    if holds_keys(value):
        return typed_key(value)
    return as_float(value) if _is_integer(value) and not keeps_integer else value


def call_model(
    model: Model, values: Mapping[str, Array], needed: Array, integers: Collection[str]
) -> tuple[tuple[str, ...] | None, list[Array]]:
    """The names and the values of the outputs. Only the inputs in `integers` stay integers."""
    arguments = model.arguments
    wanted = {*arguments.required, *arguments.optional, *model.own_inputs}
    taken = {
        name: _as_argument(x, name in integers)
        for name, x in values.items()
        if arguments.takes_any or name in wanted
    }
    try:
        output = model.evaluate(taken, needed)
    except jax.errors.JAXTypeError as error:
        raise ModelError(untraceable_message(error)) from error
    except TypeError as error:
        if "key<" not in str(error) or "Tracer" not in str(error):
            raise
        raise ModelError(
            f"The model uses a random key as a seed or a number ({error}). Draw from it with "
            "jax.random, or wrap the model in BlackBox, which gets an integer seed."
        ) from error
    names = tuple(output) if isinstance(output, Mapping) else None
    if names is not None and not (names and all(isinstance(name, str) for name in names)):
        raise ModelError(f"The model's dict must have text keys, but has {list(names)}.")
    return names, [_as_output(x) for x in (output.values() if names else [output])]


def _as_output(value: Any) -> Array:
    try:
        array = None if value is None or isinstance(value, str) else jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.size == 0 or jnp.iscomplexobj(array):
        raise ModelError(
            "The model must return a real number, an array of them or a dict of those, but "
            f"returned {value!r}."
        )
    return array


def untraceable_message(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        cause = "branches on an input with if, while, min or max"
        remedy = "jax.numpy.where, jax.numpy.minimum or jax.lax.cond"
    else:
        cause = "hands an input to NumPy, math or float()"
        remedy = "the same function from jax.numpy"
    return f"JAX cannot trace the model, because it {cause}. Use {remedy}, or wrap it in BlackBox."


def can_trace(function: Any, *arguments: Any) -> bool:
    """False for the gradient of a while loop, a callback, or a draw that jumps."""
    try:
        jax.eval_shape(function, *arguments)
    except (ValueError, NotImplementedError, TypeError):
        return False
    return True


def needed_integers(
    trace: Callable[[tuple[str, ...]], Any], values: Mapping[str, Any], kept: tuple[str, ...] = ()
) -> tuple[str, ...]:
    """The integer inputs that the model cannot take as floats, because it indexes with them.

    The others, but for those `kept`, arrive as floats, since JAX's integers overflow silently.
    """
    integers = tuple(name for name, x in values.items() if _is_integer(x))

    def works(names: tuple[str, ...]) -> bool:
        try:
            trace(names)
        except (TypeError, ValueError, IndexError):
            return False
        return True

    if len(integers) == len(kept) or works(kept):
        return kept
    for name in (name for name in integers if name not in kept):
        if works(fewer := tuple(other for other in integers if other != name)):
            integers = fewer
    return integers
