"""The distribution of a model's output: pooled, or as a probability box."""

from ._box import PBox
from ._pbox import pbox
from ._propagate import propagate
from ._propagation import Propagation

__all__ = ["PBox", "Propagation", "pbox", "propagate"]
