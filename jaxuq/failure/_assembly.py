"""From the estimates of all events to the result that users get."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._results import Cost, Outputs, Status
from .._tracing import is_eager
from ..kernels import brief_jit
from ._estimate import EventEstimate, RunTally
from ._job import SolvedEvent
from ._limit import ModelLimit
from ._located import locate
from ._result import Reliability, Shown
from ._spread import Spread
from ._systems import Events, System


def _in_words(events: Events, event: int) -> str:
    own, shape = events.events[event], events.shape_of(event)
    if isinstance(own, System):
        return own._in_words() if len(events.events) <= 7 else f"the {own.kind} system fails"
    where = f" at {'all' if events.needs_all else 'any'} of its {math.prod(shape or ())} elements"
    return f"{own} <= 0{where * bool(shape)}"


@brief_jit
def _described(limit: ModelLimit, estimate: EventEstimate, has_design: bool) -> tuple[Any, Shown]:
    z, betas = estimate.design if has_design and estimate.design else (None, None)
    values = jax.vmap(limit.values, 1)(estimate.shown[0])
    random = {name for part in limit.problem.inputs.parts if part.blocks for name in part.names}
    scalars = {name: x for name, x in values.items() if x.ndim == 1 and name in random}
    shown = jax.lax.stop_gradient(Shown(scalars, estimate.shown[1]))
    return locate(limit, estimate.importance, z, betas), shown


def assemble(
    events: Events,
    is_dict: bool,
    found: list[SolvedEvent],
    spreads: list[Spread | None],
    tallies: list[RunTally],
    **named: Any,
) -> Any:
    """`named` holds the fields that all events share."""
    xp: Any = np if is_eager() else jnp
    cost = Cost(*(xp.concatenate([xp.asarray(x[k]).ravel() for x in tallies]) for k in range(2)))
    crashed = xp.stack([(~xp.isnan(xp.asarray(own.culprit))).any() for own in tallies]).any()
    status = xp.where(crashed, np.int32(Status.FAILED_EVALUATIONS), np.int32(0))

    def build(event: int, **fields: Any) -> Reliability:
        (limit, estimate, safe, draws), shape = found[event], events.shape_of(event)
        location, shown = _described(limit, estimate._replace(convergence=None), shape is not None)
        numbers: Any = (
            estimate.probability,
            estimate.beta,
            (estimate.error, estimate.low, estimate.high),
        )
        if safe is None and not is_eager():
            numbers = jax.tree.map(lambda x: x * jnp.where(crashed, jnp.nan, 1), numbers)
        has_curvatures = named["method"] == "SORM" and shape is not None
        return Reliability(
            estimate.status | status,
            cost,
            location,
            *numbers,
            event=_in_words(events, event),
            _passage=estimate.passage if shape != () and estimate.passage[0].size else None,
            convergence=estimate.convergence,
            _samples=shown,
            curvatures=estimate.curvatures if has_curvatures else None,
            crash_bounds=None if safe is None else (safe, estimate.probability),
            surrogate_draws=draws[0],
            draws=draws[1],
            **named,
            **fields,
        )

    if events.has_system:
        members = tuple(build(k) for k in range(1, len(found)))
        return build(0, _outer=spreads[0], _names=events.events[1:], _members=members)
    results = tuple(build(k, _outer=spread) for k, spread in enumerate(spreads))
    if not is_dict:
        return results[0]
    status = functools.reduce(xp.bitwise_or, (own.status for own in results))
    return Outputs(status, cost, events.names, results)
