"""Inputs in the form that is quickest to draw from."""

from collections.abc import Sequence

from jax import Array

from .._compiling import may_rewrite
from ..distributions import tabulate
from ..numerics import Tails, apart
from ..rewriting import vectorized
from ._inputs import Inputs, Part


class _VectorizedPart(Part):
    def realize(self, point: Sequence[Tails]) -> tuple[dict[str, Array], Array]:
        def realize(point: Sequence[Tails]) -> tuple[dict[str, Array], Array]:
            value = self.quantity.realize(point)
            # Or else the test for NaN would compute it all a second time.
            return self._checked(value if self._is_known else apart(value))

        return vectorized(realize)(point)


def quickened(inputs: Inputs) -> Inputs:
    """With the same draws to twelve digits. That will not do for a store, which knows every bit."""
    if not may_rewrite():
        return inputs
    parts = tabulate(inputs).parts
    return inputs.with_parts(
        tuple(_VectorizedPart(part.names, part.quantity) if part.blocks else part for part in parts)
    )
