"""Which inputs and sources matter."""

from ._indices import SobolIndices
from ._sobol import sobol

__all__ = ["SobolIndices", "sobol"]
