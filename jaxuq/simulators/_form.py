"""The shapes of what a simulator takes and gives."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import ModelError, UQError
from ..engine import OutputLayout


def _layout(shapes: Any) -> OutputLayout:
    names = tuple(shapes) if isinstance(shapes, Mapping) else None
    own: Any = tuple(shapes.values()) if names else (shapes,)
    return OutputLayout(names, own, widest=1, calls_host=True, integers=())


def layout_of(output: Any, skip: int = 0) -> OutputLayout:
    """`skip` is 1 if the arrays have a row for each of several runs."""
    if not isinstance(output, dict):
        return _layout(output.shape[skip:])
    if any(isinstance(x, dict) for x in output.values()):
        raise ModelError("The model must return a flat dict, but there are dicts within it.")
    return _layout({name: x.shape[skip:] for name, x in output.items()})


def stated_layout(shapes: Any) -> OutputLayout:
    def shape(entry: Any) -> tuple[int, ...]:
        lengths = tuple(entry) if isinstance(entry, list | tuple) else (entry,)
        if not all(isinstance(length, int) and length > 0 for length in lengths):
            raise UQError(
                f'shapes must be like (), (50,) or {{"peak": (), "curve": (50,)}}, not {shapes!r}.'
            )
        return lengths

    is_named = isinstance(shapes, Mapping) and shapes
    return _layout({n: shape(x) for n, x in shapes.items()} if is_named else shape(shapes))


def _shown(layout: OutputLayout) -> Any:
    return dict(zip(layout.names, layout.shapes, strict=True)) if layout.names else layout.shapes[0]


def flatten(layout: OutputLayout, output: Any, rows: tuple[int, ...] = ()) -> np.ndarray:
    """Raises `ValueError` with the reason if `output` has other names or shapes."""
    own = layout_of(output, len(rows))
    arrays = [output.get(n) for n in layout.names] if layout.names and own.names else [output]
    if _shown(own) != _shown(layout):
        raise ValueError(f"its output is shaped {_shown(own)}, and not {_shown(layout)}")
    return np.concatenate([x.reshape(*rows, -1) for x in arrays], -1)


@dataclasses.dataclass(frozen=True)
class CallForm:
    """`inputs` holds each name and shape, in the order of the model's arguments."""

    inputs: tuple[tuple[str, tuple[int, ...]], ...]
    integers: frozenset[str]
    layout: OutputLayout

    def jacobian(self, given: Any, wanted: tuple[str, ...]) -> np.ndarray:
        """A matrix (flat output, flat `wanted` inputs), from what a user's `jacobian` returned."""
        sizes = {name: math.prod(shape) for name, shape in self.inputs}
        try:
            if not isinstance(given, dict):
                shape = self.layout.size, sum(sizes.values())
                if given.ndim == 2 and given.shape != shape and 1 not in shape:
                    raise ValueError(f"it is shaped {given.shape}, and not {shape}")
                blocks = np.split(given.reshape(shape), np.cumsum(list(sizes.values()))[:-1], 1)
                return np.hstack([blocks[list(sizes).index(name)] for name in wanted])
            each = [given[name] for name in self.layout.names] if self.layout.names else [given]
            return np.block(
                [
                    [own[name].reshape(math.prod(shape), sizes[name]) for name in wanted]
                    for own, shape in zip(each, self.layout.shapes, strict=True)
                ]
            )
        except (KeyError, IndexError, ValueError, AttributeError) as error:
            raise ModelError(
                f"The Jacobian does not fit the model ({type(error).__name__}: {error}). Return a "
                "dict by input, a dict of those by output, or a matrix with a column per input."
            ) from None
