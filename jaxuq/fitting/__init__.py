"""Inputs from data: families fitted to point, interval, censored and counted observations."""

from typing import TYPE_CHECKING

from .._lazy import lazy_imports

if TYPE_CHECKING:
    from ._anova import Anova
    from ._averaged import AkaikeFit, FamilyFit
    from ._blend import fit_mixture
    from ._blend import plan_mixture as check_mixture
    from ._blended import MixtureFit
    from ._candidates import check_fit
    from ._data import Data
    from ._fit import fit, fit_akaike
    from ._fitted import Fit, Fitted
    from ._lot_fit import LotFit
    from ._lots import fit_lots
    from ._lots import plan_lots as check_lots
    from ._predictive import Predictive
    from ._target import parameters_at
else:
    __getattr__, __dir__ = lazy_imports(__name__)

__all__ = [
    "AkaikeFit",
    "Anova",
    "Data",
    "FamilyFit",
    "Fit",
    "Fitted",
    "LotFit",
    "MixtureFit",
    "Predictive",
    "check_fit",
    "check_lots",
    "check_mixture",
    "fit",
    "fit_akaike",
    "fit_lots",
    "fit_mixture",
    "parameters_at",
]
