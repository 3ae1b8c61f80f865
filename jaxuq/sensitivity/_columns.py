"""Outputs that come as columns of finished runs, not from a model."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..engine import OutputLayout, as_columns
from ..errors import UQError
from ..runtime import is_concrete


def output_columns(y: Any, num_runs: int) -> tuple[OutputLayout, np.ndarray]:
    """The layout of the outputs, and their values (run, output). `y` may map names to columns."""
    is_named = hasattr(y, "keys") and getattr(y, "ndim", 2) > 1
    columns = as_columns(y if is_named else {"y": y}, "y")
    if not is_concrete(columns):
        raise UQError("Finished runs are analysed on the host, so call this outside jit and vmap.")
    for name, column in columns.items():
        if len(column) != num_runs or column.size == 0:
            raise UQError(
                f"There are {num_runs:,} runs, but the output {name!r} has the shape "
                f"{column.shape}. Give one row for each run, with NaN where a run failed."
            )
    flat = np.hstack([np.asarray(x, float).reshape(num_runs, -1) for x in columns.values()])
    shapes = tuple(x.shape[1:] for x in columns.values())
    return OutputLayout(tuple(map(str, columns)) if is_named else None, shapes, 1, False, ()), flat


def host_frame(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An origin and a unit for each column, in which squares neither cancel nor overflow."""
    drop = values.max(0) - values
    origin = values.max(0) - drop.mean(0)
    return origin, np.where(drop.max(0) > 0, drop.max(0), 1)


def flat_columns(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One column for each element of an array, headed like "load[0][2]"."""
    return {
        name + "".join(f"[{k}]" for k in index): array[(slice(None), *index)]
        for name, array in columns.items()
        for index in np.ndindex(array.shape[1:])
    }


def gathered_columns(flat: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The reverse of `flat_columns`, for each array whose columns are all there and in order."""
    families: dict[str, list[str]] = {}
    for heading in flat:
        families.setdefault(re.sub(r"(\[\d{1,9}\])+$", "", heading), []).append(heading)
    gathered = {}
    for name, headings in families.items():
        shape = tuple(int(k) + 1 for k in re.findall(r"\d+", headings[-1][len(name) :]))
        if math.prod(shape) == len(headings):
            array = np.stack([flat[heading] for heading in headings], 1).reshape(-1, *shape)
            if list(flat_columns({name: array})) == headings:
                gathered[name] = array
                continue
        gathered |= {heading: flat[heading] for heading in headings}
    return gathered
