"""From the estimates of all events to the result that users get."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..results import Cost, Outputs, Status
from ..runtime import is_eager
from ._physical_points import describe
from ._result import Reliability
from ._solve import SolvedEvent
from .epistemic._spread import Spread
from .limit_state._method import RunTally
from .limit_state._systems import Events, System


def _in_words(events: Events, event: int) -> str:
    definition, shape = events.events[event], events.shape_of(event)
    if isinstance(definition, System):
        return (
            definition._in_words()
            if len(events.events) <= 7
            else f"the {definition.kind} system fails"
        )
    if not shape:
        return f"{definition} <= 0"
    quantifier = "all" if events.needs_all else "any"
    return f"{definition} <= 0 at {quantifier} of its {math.prod(shape)} elements"


def assemble(
    events: Events,
    is_dict: bool,
    solved: list[SolvedEvent],
    spreads: list[Spread | None],
    tallies: list[RunTally],
    **named: Any,
) -> Any:
    """The `Reliability` of each event. `shared` holds the fields that all events have in common."""
    xp: Any = np if is_eager() else jnp
    cost = Cost(*(xp.concatenate([xp.asarray(x[k]).ravel() for x in tallies]) for k in range(2)))
    crashed = xp.stack(
        [(~xp.isnan(xp.asarray(tally.crash_point))).any() for tally in tallies]
    ).any()
    status = xp.where(crashed, np.int32(Status.FAILED_EVALUATIONS), np.int32(0))

    def build(event: int, **fields: Any) -> Reliability:
        (limit, estimate, safe, draws), shape = solved[event], events.shape_of(event)
        location, samples = describe(limit, estimate, event)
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
            _samples=samples,
            curvatures=estimate.curvatures if has_curvatures else None,
            crash_bounds=None if safe is None else (safe, estimate.probability),
            surrogate_draws=draws[0],
            draws=draws[1],
            **named,
            **fields,
        )

    if events.has_system:
        members = tuple(build(k) for k in range(1, len(solved)))
        return build(0, _outer=spreads[0], _names=events.events[1:], _members=members)
    results = tuple(build(k, _outer=spread) for k, spread in enumerate(spreads))
    if not is_dict:
        return results[0]
    status = functools.reduce(xp.bitwise_or, (result.status for result in results))
    return Outputs(status, cost, events.names, results)
