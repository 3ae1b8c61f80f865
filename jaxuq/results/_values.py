"""Numbers and arrays as text, and as JSON."""

import math
from typing import Any

import jax
import numpy as np


def jsonable(value: Any) -> Any:
    """`value` as lists, dicts and numbers that JSON can hold."""
    if isinstance(value, dict):
        return {str(name): jsonable(entry) for name, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return jsonable(np.asarray(value).tolist())
    if isinstance(value, list | tuple):
        return [jsonable(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def format_number(value: Any, digits: int = 5) -> str:
    """A number to `digits` significant digits. Of a long array, the first two and the last two."""
    formatter: Any = {"all": lambda x: f"{x:.{digits}g}"}
    array = np.asarray(value)
    return np.array2string(
        array.ravel() if array.ndim else array, formatter=formatter, threshold=4, edgeitems=2
    )


def attributes(owner: Any, names: str) -> dict[str, Any]:
    """The attributes that `names` lists, separated by spaces, without those that are None."""
    return {name: value for name in names.split() if (value := getattr(owner, name)) is not None}
