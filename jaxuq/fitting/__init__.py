"""Inputs from data: a family fitted to point, interval, censored and counted observations."""

from ._data import Data
from ._fit import fit
from ._fitted import Fit
from ._predictive import Predictive

__all__ = ["Data", "Fit", "Predictive", "fit"]
