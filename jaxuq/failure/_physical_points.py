"""The points of an estimate in the inputs' own names and units, for tables and figures."""

from typing import Any

import jax
from jax import Array, lax

from ..kernels import brief_jit
from ._result import PlottedSamples
from .limit_state._failure_point import Location, locate
from .limit_state._limit_state import ModelLimitState
from .limit_state._method import EventEstimate

_FEW_COORDINATES = 16


@brief_jit
def _described(
    limit: ModelLimitState, importance: Array, points: tuple[Array, Array], design: Any
) -> tuple[Location, PlottedSamples]:
    values = jax.vmap(limit.values, 1)(points[0])
    random = {name for part in limit.problem.inputs.parts if part.blocks for name in part.names}
    scalars = {name: x for name, x in values.items() if x.ndim == 1 and name in random}
    samples = lax.stop_gradient(PlottedSamples(scalars, points[1]))
    return locate(limit, importance, *design or (None, None)), samples


def describe(
    limit: ModelLimitState, estimate: EventEstimate, event: int
) -> tuple[Location, PlottedSamples]:
    """A system as a whole has no design point."""
    design = None if limit.events.shape_of(event) is None else estimate.design
    described = _described.compiled_as("tiny" if limit.size <= _FEW_COORDINATES else "brief")
    return described(limit.without_model(), estimate.importance, estimate.plotted, design)
