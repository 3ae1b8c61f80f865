"""Vectors of weights, for tables and mixtures. The vector, or any entry of it, may be uncertain."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import UQError
from ..numerics import as_float
from ._base import Condition
from ._conversion import as_parameter
from ._parameters import is_foreign_distribution, parameter_shape
from ._uncertain import Uncertain


def as_weights(weights: Any, what: str, *, sum_to_one: bool) -> Any:
    if isinstance(weights, list | tuple) and any(
        isinstance(entry, Uncertain) or is_foreign_distribution(entry) for entry in weights
    ):
        return tuple(as_parameter(entry, what) for entry in weights)
    weights = as_parameter(weights, what)
    if len(parameter_shape(weights)) != 1 or parameter_shape(weights) == (0,):
        raise UQError(f"{what} must be a flat list, but got shape {parameter_shape(weights)}.")
    if sum_to_one and isinstance(weights, np.ndarray) and abs(weights.sum() - 1) > 1e-5:
        raise UQError(f"{what} must add up to 1, but add up to {weights.sum():.6g}.")
    return weights


def weight_count(weights: Any) -> int:
    return len(weights) if isinstance(weights, tuple) else parameter_shape(weights)[0]


def normalized(weights: Any) -> Array:
    vector: jax.Array = as_float(weights)
    return vector / jnp.sum(vector)


def weight_conditions(weights: Any, read: Callable[[Any], Any]) -> Iterator[Condition]:
    vector = read(weights)
    yield (vector >= 0) & (vector < np.inf), "weights must be finite and not negative"
    yield vector.sum() > 0, "weights must not all be zero"
