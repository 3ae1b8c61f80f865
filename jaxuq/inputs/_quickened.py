"""Inputs in the form that is quickest to draw from."""

from collections.abc import Sequence

from jax import Array

from .._compiling import may_rewrite
from ..distributions import tabulate
from ..numerics import Tails
from ..rewriting import vectorized
from ._inputs import Inputs, Part


class _VectorizedPart(Part):
    def realize(self, point: Sequence[Tails]) -> tuple[dict[str, Array], Array]:
        return vectorized(super().realize)(point)


def quickened(inputs: Inputs) -> Inputs:
    """With the same draws to twelve digits. That will not do for a store, which knows every bit."""
    if not may_rewrite():
        return inputs
    parts = (
        _VectorizedPart(part.names, tabulate(part.quantity)) if part.blocks else part
        for part in inputs.parts
    )
    return inputs.with_parts(tuple(parts))
