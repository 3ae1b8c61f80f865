"""What an inspection sees of a crack."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array
from jax.scipy.special import ndtr

from ...errors import UQError


class Inspection(NamedTuple):
    """A signal offset + slope * size + Normal(0, noise), which is noticed above `threshold`.

    To calibrate or validate on inspections, let the model return `signal(size)`, and pass
    `y=observations(outcomes)` and this `noise`.
    """

    offset: float
    """The signal with no crack."""
    slope: float
    """Of the signal against the size."""
    noise: float
    """The sd of the signal."""
    threshold: float
    """The least signal that is noticed."""

    def signal(self, size: Any) -> Any:
        """Without its noise."""
        return self.offset + self.slope * size

    def detection_probability(self, size: Any) -> Array:
        """At a size of 0, that of a false call."""
        return ndtr((self.signal(size) - self.threshold) / self.noise)

    def observations(self, outcomes: Sequence[Any]) -> list[Any]:
        """Each outcome, "missed", "detected" or a measured signal, as a value or its bounds."""
        bounds = {"missed": (-math.inf, self.threshold), "detected": (self.threshold, math.inf)}
        for outcome in outcomes:
            if isinstance(outcome, str) and outcome not in bounds:
                raise UQError(
                    f'An outcome is "missed", "detected" or a number, but got {outcome!r}.'
                )
        return [
            bounds[outcome] if isinstance(outcome, str) else float(outcome) for outcome in outcomes
        ]
