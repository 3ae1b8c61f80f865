"""The status flags of a result."""

import enum
from typing import Any


class Status(enum.IntFlag):
    """What went wrong, if anything. Under a JAX transformation this stands in for an exception."""

    OK = 0
    """Nothing went wrong."""
    FAILED_EVALUATIONS = 1
    """The model gave NaN or infinity at some points."""
    TARGET_NOT_REACHED = 2
    """The samples ran out before the requested error was reached."""
    CONSTANT_OUTPUT = 4
    """An output does not vary, so its variance has no shares."""
    LOW_PRECISION = 8
    """An output varies by little more than the rounding of its floats."""
    HEAVY_TAIL = 16
    """One sample makes up much of the variance, so moments and their errors are unreliable."""
    NOT_CONVERGED = 32
    """A search did not settle, or Markov chains diverged, disagree or mixed too slowly."""
    PRIOR_MATTERS = 64
    """The data cannot pin a parameter down, or they contradict its prior."""
    FEW_FAILURES = 128
    """Too few samples failed, or none, for a firm probability. Its interval still holds."""
    SEVERAL_DESIGN_POINTS = 256
    """A limit state has more than one design point that matters."""
    POOR_APPROXIMATION = 512
    """Samples of the model disagree with an approximation of it."""
    NOT_A_MARGIN = 2**14
    """A limit state took only the values 0 and 1, as a comparison does."""
    CAUTION = 2**20
    """The inputs, the data or stored runs are in doubt. `warnings` says why."""


def status_names(status: Any) -> list[str]:
    return [str(flag.name).lower() for flag in Status(int(status))] or ["ok"]
