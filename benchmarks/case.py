"""What a benchmark case is."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

Setup = Callable[[], Callable[[int], Any]]
"""Sets a problem up, untimed, and returns the call to time.

That call takes a seed, does everything from drawing the points to the reduced result, and returns
the answer: numbers, or a `Worked`.
"""
Rows = dict[str, dict[str, float]]


class Worked(NamedTuple):
    """An answer, with the work behind it where that differs by tool, such as effective draws.

    Ratios then compare the time per unit of work.
    """

    answer: Any
    work: float


class Peer(NamedTuple):
    """jaxuq must reach the ratio `goal`, and tries for `aim`. A peer may run in its environment."""

    setup: Setup
    goal: float
    aim: float | None = None
    in_own_environment: bool = False


class Exact(NamedTuple):
    """The true answer. Errors are in units of `unit`, and must stay below `tolerance`.

    For sampled answers that is five standard errors of pseudo-random points.
    """

    answer: Any
    unit: Any
    tolerance: float


@dataclasses.dataclass(frozen=True)
class Case:
    """One problem, in jaxuq and in its peers.

    Attributes:
        own: jaxuq's side, which runs in float64.
        exact: computes the true answer without jaxuq.
        evaluations: of the model in one call, if all tools use the same count.
        max_rounds: caps the turns of a case whose calls are long.
        extend: adds rows that follow from the measured ones.
        in_float32: time jaxuq in single precision too.
        bare: the model alone on points in the cache, which no analysis can beat.
    """

    own: Setup
    exact: Callable[[], Exact]
    peers: Mapping[str, Peer] = dataclasses.field(default_factory=dict)
    evaluations: int | None = None
    max_rounds: float = np.inf
    extend: Callable[[Rows], Rows] | None = None
    in_float32: bool = False
    bare: Setup | None = None
