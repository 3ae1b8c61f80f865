"""Inputs in the form that is quickest to draw from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from ..distributions import RandomField, tabulate
from ..numerics import Tails, as_float, once
from ..rewriting import vectorized
from ..runtime import may_rewrite, once_per_object, tracing_context
from ._inputs import Inputs, Part


class _VectorizedPart(Part):
    def realize(self, point: Sequence[Tails]) -> tuple[dict[str, Array], Array]:
        def realize(point: Sequence[Tails]) -> tuple[dict[str, Array], Array]:
            value = self.quantity.realize(point)
            if isinstance(self.quantity, RandomField) and len(point) == 1:
                # Nothing in it is uncertain, so any one point shows whether it is valid.
                centre = Tails.below(as_float(np.full(self.blocks[0].shape, 0.5)))
                return self._checked(value)[0], self._checked(self.quantity.realize([centre]))[1]
            # Or else the test for NaN would compute it all a second time.
            return self._checked(value if self._is_known else once(value))

        return vectorized(realize, is_sample=True)(point)


@once_per_object
def _quick_forms(part: Part) -> dict[Any, Part]:
    """By all that its tables depend on."""
    return {}


def _quick(part: Part, context: Any) -> Part:
    forms = _quick_forms(part)
    if context not in forms:
        forms[context] = _VectorizedPart(part.names, tabulate(part.quantity))
    return forms[context]


def quickened(inputs: Inputs) -> Inputs:
    """With the same draws to eleven digits. That will not do for a store, which knows every bit."""
    if not may_rewrite():
        return inputs
    context = tracing_context()
    return inputs.with_parts(tuple(_quick(x, context) if x.blocks else x for x in inputs.parts))
