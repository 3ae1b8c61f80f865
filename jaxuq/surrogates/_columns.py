"""A surrogate's inputs: from named values to standardized columns, and how far the runs reach."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..errors import UQError
from ..numerics import array_module, as_float, default_float, epsilon
from ..runtime import is_concrete

_MARGIN = 0.1
"""How far past the runs, as a share of their range, a point may lie without extrapolating."""
_TOLERATED_SHARE = 0.02


def numbers(label: str, values: Any) -> Any:
    """`values` as a float64 array on the host, unless they are traced."""
    if not is_concrete(values):
        return as_float(jnp.asarray(values))
    try:
        if not np.iscomplexobj(values):
            return np.asarray(values, float)
    except (TypeError, ValueError):
        pass
    raise UQError(f"{label} must hold real numbers, in rows of equal length.")


def named(label: str, table: Any) -> dict[str, Any]:
    """The columns of a dict or a DataFrame."""
    if not hasattr(table, "keys") or getattr(table, "ndim", 2) != 2:
        raise UQError(
            f'{label} must map names to columns, as in {{"load": [1.0, 2.0]}}, or be a DataFrame.'
        )
    names = list(table.keys())
    if not names or not all(isinstance(name, str) and name for name in names):
        raise UQError(f"The columns of {label} need names that are text, but have {names}.")
    if len(set(names)) < len(names):
        raise UQError(f"Two columns of {label} have the same name: {names}. Rename one.")
    return {name: numbers(f"{label}[{name!r}]", table[name]) for name in names}


def side_by_side(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([v.reshape(len(v), math.prod(v.shape[1:])) for v in columns.values()], 1)


class InputColumns(eqx.Module):
    """Maps the range of each input over the runs to [-1, 1], and a constant input to 0."""

    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    centre: Any
    half_range: Any
    """Half of the range; 0 for a constant."""
    axes: Any
    """The principal axes of the standardized runs, which show where correlated runs end."""
    extent: Any

    @classmethod
    def of(cls, x: Mapping[str, np.ndarray]) -> "InputColumns":
        rows = side_by_side(x)
        low, high = rows.min(0), rows.max(0)
        # A centre that the working precision holds exactly shifts no input by its rounding.
        centre = (low / 2 + high / 2).astype(default_float()).astype(float)
        varies = high - low > 8 * np.finfo(float).eps * np.abs(centre)
        half_range = np.where(varies, high / 2 - low / 2, 0)
        scaled = (rows - centre) * varies / np.where(varies, half_range, 1)
        axes = np.linalg.eigh(np.atleast_2d(np.cov(scaled.T)))[1]
        along = scaled @ axes
        margin = 0.5 * np.ptp(along, axis=0) + 0.02 if len(rows) > 4 * len(centre) else np.inf
        extent = np.stack([along.min(0) - margin, along.max(0) + margin])
        return cls(
            tuple(x), tuple(v.shape[1:] for v in x.values()), centre, half_range, axes, extent
        )

    @property
    def slices(self) -> dict[str, slice]:
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        pairs = zip(self.names, itertools.pairwise(ends), strict=True)
        return {name: slice(*pair) for name, pair in pairs}

    @property
    def labels(self) -> list[str]:
        """A name for each column, such as "load" or "field[2]"."""
        return [
            name + (str(list(index)) if shape else "")
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def split(self, rows: Any) -> dict[str, Any]:
        """The last axis of `rows`, by input."""
        pairs = zip(self.slices.items(), self.shapes, strict=True)
        return {name: rows[..., span].reshape(rows.shape[:-1] + s) for (name, span), s in pairs}

    def rows(self, x: Any) -> tuple[Any, tuple[int, ...]]:
        """The points of `x` as rows, and the shape in which they came. Columns broadcast."""
        if not hasattr(x, "keys"):
            raise UQError(f"x must map the names {', '.join(self.names)} to values.")
        values, batches = [], []
        for name, shape in zip(self.names, self.shapes, strict=True):
            if name not in list(x.keys()):
                given = ", ".join(map(str, x.keys()))
                raise UQError(f"The surrogate needs {name!r}, which x lacks. It has: {given}.")
            value = numbers(f"x[{name!r}]", x[name])
            cut = value.ndim - len(shape)
            if cut < 0 or value.shape[cut:] != shape:
                raise UQError(
                    f"In the runs each {name!r} has shape {shape}, but got shape {value.shape}."
                )
            values.append(value)
            batches.append(value.shape[:cut])
        try:
            batch = np.broadcast_shapes(*batches)
        except ValueError:
            sizes = dict(zip(self.names, batches, strict=True))
            raise UQError(f"The columns of x differ in length: {sizes}.") from None
        xp = array_module(values)
        flat = [
            xp.broadcast_to(value, batch + shape).reshape(math.prod(batch), math.prod(shape))
            for value, shape in zip(values, self.shapes, strict=True)
        ]
        return xp.concatenate(flat, axis=1), batch

    def standardize(self, rows: Any) -> Any:
        xp = array_module((rows, self))
        varies = self.half_range > 0
        return (rows - self.centre[None]) * (varies / xp.where(varies, self.half_range, 1))[None]

    def _beyond(self, rows: np.ndarray) -> np.ndarray:
        slack = 2 * _MARGIN * self.half_range + 4 * epsilon() * np.abs(self.centre)
        return np.abs(rows - self.centre) > self.half_range + slack

    def outside(self, rows: np.ndarray) -> np.ndarray:
        """Which points lie well past the range of the runs, or away from correlated runs."""
        along = self.standardize(rows) @ self.axes
        astray = (along < self.extent[0]) | (along > self.extent[1])
        return self._beyond(rows).any(1) | astray.any(1)

    def extrapolation(self, rows: np.ndarray, what: str) -> str | None:
        """A warning, if more than a few of these points are outside."""
        rows = rows[:: 1 + len(rows) // 2**14]
        rows = rows[np.isfinite(rows).all(1)]
        share = self.outside(rows).mean() if len(rows) else 0.0
        if share <= _TOLERATED_SHARE:
            return None
        counts = self._beyond(rows).sum(0)
        k = int(counts.argmax())
        values, centre, half_range = rows[:, k], self.centre[k], self.half_range[k]
        furthest = values[np.abs(values - centre).argmax()]
        where = "they combine the inputs in ways that no run does"
        if counts[k] and half_range > 0:
            span = f"{centre - half_range:.5g} to {centre + half_range:.5g}"
            where = f"{self.labels[k]} reaches {furthest:.5g}, but the runs span {span}"
        elif counts[k]:
            where = (
                f"{self.labels[k]} reaches {furthest:.5g}, but is {centre:.5g} in every run, so "
                "its effect is missing from both the mean and the sd"
            )
        return (
            f"The surrogate extrapolates at {share:.0%} of {what}: {where}. Its error there rests "
            "on assumptions, not on runs. Add runs that cover those values."
        )
