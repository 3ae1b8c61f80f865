"""The inputs of a model, as one labelled cube."""

from ._inputs import Inputs, Part, join
from ._kinds import Belief, Fixed, Interval, epistemic

__all__ = ["Belief", "Fixed", "Inputs", "Interval", "Part", "epistemic", "join"]
