"""Inputs from data: a family fitted to point, interval, censored and counted observations."""

from ._data import Data
from ._fit import fit
from ._fitted import Fit
from ._plan import make_plan as check_fit
from ._predictive import Predictive

__all__ = ["Data", "Fit", "Predictive", "check_fit", "fit"]
