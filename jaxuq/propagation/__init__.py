"""The distribution of a model's output: pooled, or as a probability box."""

from ._box import PBox
from ._pbox import pbox
from ._propagate import propagate
from ._propagation import Propagation
from ._reading import FEW_HITS

__all__ = ["FEW_HITS", "PBox", "Propagation", "pbox", "propagate"]
