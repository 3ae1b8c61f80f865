"""The design variables: a unit cube, and the inputs at each point in it."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ..distributions import as_number, known_distribution, unwrapped
from ..engine import check_names, typical_values
from ..errors import UQError, suggest
from ..inference import by_name
from ..inputs import Inputs, Interval, as_inputs
from ..models import Model, as_model
from ._views import SHIFT

MAX_VARIABLES = 2000


class DesignSpace(eqx.Module):
    """The bounds of each design variable, flat and in order."""

    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, design: Any) -> "DesignSpace":
        if not isinstance(design, Mapping) or not design:
            raise UQError('design must give bounds by name, as in design={"area": (1, 10)}.')
        ends = []
        for name, pair in design.items():
            pair = (pair.low, pair.high) if isinstance(pair, Interval) else pair
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise UQError(f"design[{name!r}] must be (low, high), but is {pair!r}.")
            low, high = (as_number(end, f"design[{name!r}]") for end in pair)
            fits = low.shape == high.shape or not (low.shape and high.shape)
            if not (fits and np.all(np.isfinite(low) & np.isfinite(high) & (low < high))):
                raise UQError(
                    f"design[{name!r}] needs finite bounds of one shape, with low < high."
                )
            ends.append(np.broadcast_arrays(low, high))
        low, high = (np.concatenate([pair[k].ravel() for pair in ends]) for k in (0, 1))
        if not 0 < low.size <= MAX_VARIABLES:
            raise UQError(
                f"optimize takes 1 to {MAX_VARIABLES:,} design values, but got {low.size:,}. For "
                "more, write an Optax loop around the analysis."
            )
        return cls(tuple(design), tuple(pair[0].shape for pair in ends), low, high)

    @property
    def size(self) -> int:
        return len(self.low)

    def named(self, flat: Any) -> dict[str, Any]:
        return by_name(self.names, self.shapes, flat)

    def design(self, point: Any) -> dict[str, Any]:
        return self.named(self.low * (1 - point) + self.high * point)

    def cube_point(self, start: Any) -> np.ndarray:
        """A variable that `start` leaves out is at its middle."""
        if not isinstance(start, Mapping):
            raise UQError('start must give values by name, as in start={"area": 5}.')
        values = self.design(np.full(self.size, 0.5))
        for name, value in start.items():
            if name not in values:
                raise UQError(f"start: {name!r} is not in design. {suggest(name, self.names)}")
            given, shape = as_number(value, f"start[{name!r}]"), np.shape(values[name])
            if given.shape not in ((), shape):
                raise UQError(f"start[{name!r}] must be one number, or have the shape {shape}.")
            values[name] = np.broadcast_to(given, shape)
        flat = np.concatenate([np.ravel(x) for x in values.values()])
        if not np.all((flat >= self.low) & (flat <= self.high)):
            raise UQError("start must lie within the bounds of design.")
        return (flat - self.low) / (self.high - self.low)


def _centre(inputs: Inputs, name: str) -> np.ndarray:
    quantity = unwrapped(dict(inputs.items()).get(name))
    if isinstance(quantity, Interval):
        return (quantity.low + quantity.high) / 2
    if (distribution := known_distribution(quantity)) is not None:
        return np.asarray(distribution.mean, float)
    return typical_values(inputs)[name].mean(0, dtype=float)


class DesignInputsMap(eqx.Module):
    """Sets a design variable outright; or, if it is an uncertain input, moves its mean there.

    Attributes:
        given: the inputs, or a function that makes them from design variables.
        centres: the present means of those that are moved.
    """

    given: Inputs | Model
    centres: dict[str, np.ndarray]

    @classmethod
    def of(cls, inputs: Any, space: DesignSpace) -> "DesignInputsMap":
        if callable(inputs):
            maker = as_model(inputs)
            if unknown := [n for n in maker.arguments.required if n not in space.names]:
                raise UQError(
                    f"The function for the inputs takes {unknown[0]!r}, which is not in design. "
                    f"{suggest(unknown[0], space.names)}"
                )
            return cls(maker, {})
        given, centres = as_inputs(inputs), {}
        for part in given.parts:
            for name in set(part.names) & set(space.names) if part.blocks else ():
                centres[name], shape = _centre(given, name), space.shapes[space.names.index(name)]
                if centres[name].shape != shape:
                    raise UQError(
                        f"design[{name!r}] has shape {shape}, but the input has "
                        f"{centres[name].shape}. Give its bounds that shape."
                    )
        return cls(given, centres)

    def at(self, design: Mapping[str, Any]) -> Inputs:
        if isinstance(self.given, Model):
            needed: Any = True
            arguments = {n: x for n, x in design.items() if self._made_from(n)}
            made = as_inputs(self.given.evaluate(arguments, needed))
            return Inputs(made, **{n: x for n, x in design.items() if n not in made.keys()})  # noqa: SIM118
        fixed = {n: x for n, x in design.items() if n not in self.centres}
        known = {n: fixed.pop(n) for n in self.given if n in fixed}
        shifts = {SHIFT + n: design[n] - centre for n, centre in self.centres.items()}
        return Inputs(self.given.replace(**known) if known else self.given, **fixed, **shifts)

    def _made_from(self, name: str) -> bool:
        return isinstance(self.given, Model) and self.given.arguments.takes(name)

    def check(self, model: Model, design: Mapping[str, Any]) -> None:
        """That the model has its inputs, and that every design variable changes something."""
        required, optional, takes_any = model.arguments
        for name in design:
            if not (takes_any or name in (*required, *optional) or self._made_from(name)):
                hint = suggest(name, [*required, *optional])
                raise UQError(f"design: the model does not take {name!r}. {hint}")
        inputs, known = self.at(design), (*required, *optional)
        names = [n for n in inputs if not n.startswith(SHIFT) and (n in known or n not in design)]
        check_names(model.arguments, names, inputs.spare_names)
