"""Inputs from four moments: the systems of Johnson and of Pearson."""

from ._johnson import johnson_from_moments
from ._matched import MomentMatched
from ._pearson import pearson_from_moments

__all__ = ["MomentMatched", "johnson_from_moments", "pearson_from_moments"]
