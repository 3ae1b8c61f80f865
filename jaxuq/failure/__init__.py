"""Reliability: small probabilities of failure, with the uncertainty of the estimate."""

from typing import TYPE_CHECKING

from .._lazy import lazy_imports

if TYPE_CHECKING:
    from ._counting import MonteCarlo
    from ._estimate import EstimateHistory
    from ._estimate import Method as Method
    from ._form import FORM, SORM, smooth_inputs
    from ._importance import ImportanceSampling
    from ._inverse import InverseFORM, inverse_form
    from ._learning import ActiveLearning
    from ._limit import by_block
    from ._located import Located as Located
    from ._reliability import reliability
    from ._result import Reliability
    from ._spread import Spread
    from ._subset import SubsetSimulation
    from ._systems import Events as Events
    from ._systems import System, parallel, series
else:
    __getattr__, __dir__ = lazy_imports(__name__)

__all__ = [
    "FORM",
    "SORM",
    "ActiveLearning",
    "EstimateHistory",
    "ImportanceSampling",
    "InverseFORM",
    "MonteCarlo",
    "Reliability",
    "Spread",
    "SubsetSimulation",
    "System",
    "by_block",
    "inverse_form",
    "parallel",
    "reliability",
    "series",
    "smooth_inputs",
]
