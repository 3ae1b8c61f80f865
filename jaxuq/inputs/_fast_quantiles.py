"""Inputs with tabulated quantile functions and vectorized operations, for fast sampling."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from ..distributions import RandomField, tabulate
from ..numerics import Tails, as_float, materialize_if_reused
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
            return self._checked(value if self._is_known else materialize_if_reused(value))

        return vectorized(realize, is_sample=True)(point)


@once_per_object
def _fast_forms(part: Part) -> dict[Any, Part]:
    """The cache of a part's fast forms, by the tracing context that their tables depend on."""
    return {}


def _fast_part(part: Part, context: Any) -> Part:
    forms = _fast_forms(part)
    if context not in forms:
        forms[context] = _VectorizedPart(part.names, tabulate(part.quantity))
    return forms[context]


def with_fast_quantiles(inputs: Inputs) -> Inputs:
    """The draws stay the same to eleven digits, which is not enough for a simulator's store."""
    if not may_rewrite():
        return inputs
    context = tracing_context()
    return inputs.with_parts(tuple(_fast_part(x, context) if x.blocks else x for x in inputs.parts))
