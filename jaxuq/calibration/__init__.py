"""Calibrating the parameters of a model, and its discrepancy, on test data.

`__all__` is for users. `Plan` and `LogPosterior` also serve the analyses that need a likelihood.
"""

from ._calibrate import calibrate, calibrate_multifidelity, log_posterior
from ._calibrated import CalibratedModel, calibrated, discrepancy_at
from ._compare import DiscrepancyComparison, compare_discrepancies
from ._density import LogPosterior
from ._discrepancy import Discrepancy
from ._estimates import LeastSquares, Maximum
from ._least_squares import least_squares
from ._maximum import maximum_likelihood, maximum_posterior
from ._noise import Noise
from ._observations import Bounds, Experiment
from ._plan import Plan as Plan
from ._result import Calibration
from ._variables import per_specimen, per_test, shared

__all__ = [
    "Bounds",
    "CalibratedModel",
    "Calibration",
    "Discrepancy",
    "DiscrepancyComparison",
    "Experiment",
    "LeastSquares",
    "LogPosterior",
    "Maximum",
    "Noise",
    "calibrate",
    "calibrate_multifidelity",
    "calibrated",
    "compare_discrepancies",
    "discrepancy_at",
    "least_squares",
    "log_posterior",
    "maximum_likelihood",
    "maximum_posterior",
    "per_specimen",
    "per_test",
    "shared",
]
