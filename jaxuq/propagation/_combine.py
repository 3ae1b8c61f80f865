"""What the analyses that run several p-boxes share."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..results import Cost, Outputs, Result
from ..runtime import host_or_traced

_PIECE = 2**31


def total_cost(results: Sequence[Result]) -> Cost:
    """The summed cost of runs whose points may each stand for a different number of evaluations."""
    xp, costs = host_or_traced([result.cost for result in results])
    failures = xp.concatenate([cost.failures for cost in costs])
    if xp is not np:
        return Cost(jnp.stack([result.num_evaluations for result in results]), failures)
    num_pieces, rest = divmod(sum(result.num_evaluations for result in results), _PIECE)
    points: Any = np.array([_PIECE] * num_pieces + [rest], np.uint32)
    return Cost(points, failures[failures > 0])


def by_output(results: Sequence[Any], build: Callable[[Any, Cost, Sequence[Any]], Result]) -> Any:
    """`build(status, cost, boxes)` for each output, from that output's box in each run."""
    cost = total_cost(results)

    def status(runs: Sequence[Any]) -> Any:
        return functools.reduce(operator.or_, (result.status for result in runs))

    if not isinstance(results[0], Outputs):
        return build(status(results), cost, results)
    columns = [[result[name] for result in results] for name in results[0]]
    built = tuple(build(status(boxes), cost, boxes) for boxes in columns)
    return Outputs(status(built), cost, results[0].names, built)
