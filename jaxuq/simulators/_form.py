"""The shapes of what a simulator takes and gives."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..engine import OutputLayout
from ..errors import ModelError, UQError


def _layout(shapes: Any) -> OutputLayout:
    names = tuple(shapes) if isinstance(shapes, Mapping) else None
    each_shape: Any = tuple(shapes.values()) if names else (shapes,)
    return OutputLayout(names, each_shape, widest=1, calls_host=True, integers=())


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


def misfit(layout: OutputLayout, output: Any, skip: int = 0) -> str | None:
    """Why `output` does not have these names and shapes, if it does not."""
    actual = layout_of(output, skip)
    return (
        None if _shown(actual) == _shown(layout) else f"{shaped(actual)} and not {_shown(layout)}"
    )


def shaped(layout: OutputLayout) -> str:
    """How the error of a run begins, if its output had this layout in place of another."""
    return f"its output is shaped {_shown(layout)},"


def usual_layout(outputs: Iterable[Any]) -> tuple[OutputLayout | None, bool]:
    """That of most outputs, and whether two runs or more, and no as many others, bear it out.

    In a tie it is the largest, since a run may have been cut short.
    """
    votes: dict[Any, list[OutputLayout]] = {}
    for layout in map(layout_of, outputs):
        shapes = frozenset(zip(layout.names or [None], layout.shapes, strict=True))
        votes.setdefault(shapes, []).append(layout)
    ranked = sorted(votes.values(), key=lambda same: (len(same), same[0].size), reverse=True)
    first, second, *_ = *map(len, ranked), 0, 0
    return ranked[0][0] if ranked else None, first > max(second, 1)


def flatten(layout: OutputLayout, output: Any, rows: tuple[int, ...] = ()) -> np.ndarray:
    """Raises `ValueError` with the reason if `output` has other names or shapes."""
    if (reason := misfit(layout, output, len(rows))) is not None:
        raise ValueError(reason)
    arrays = [output[name] for name in layout.names] if layout.names else [output]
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
                    [by_input[name].reshape(math.prod(shape), sizes[name]) for name in wanted]
                    for by_input, shape in zip(each, self.layout.shapes, strict=True)
                ]
            )
        except (KeyError, IndexError, ValueError, AttributeError) as error:
            raise ModelError(
                f"The Jacobian does not fit the model ({type(error).__name__}: {error}). Return a "
                "dict by input, a dict of those by output, or a matrix with a column per input."
            ) from None
