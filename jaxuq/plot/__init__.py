"""Figures of results. Each takes a Matplotlib `ax`, or makes one, and returns it."""

from ._curves import cdf, pbox
from ._fit import fit
from ._shares import sobol

__all__ = ["cdf", "fit", "pbox", "sobol"]
