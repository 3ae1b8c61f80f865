"""Figures of results. Each takes a Matplotlib `ax`, or makes one, and returns it."""

from ._curves import cdf, pbox
from ._density import distribution
from ._dependence import field, scatter
from ._fit import fit
from ._shares import sobol

__all__ = ["cdf", "distribution", "field", "fit", "pbox", "scatter", "sobol"]
