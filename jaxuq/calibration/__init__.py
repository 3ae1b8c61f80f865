"""Calibrating the parameters of a model, and its discrepancy, on test data.

`__all__` is for users. `CalibrationPlan` also serves the analyses that need a likelihood.
"""

from typing import TYPE_CHECKING

from .._lazy import lazy_imports

if TYPE_CHECKING:
    from ._calibrate import calibrate, calibrate_multifidelity, log_posterior
    from ._calibrated import CalibratedModel, calibrated, discrepancy_at
    from ._compare import DiscrepancyComparison, compare_discrepancies
    from ._density import LogPosterior
    from ._discrepancy import Discrepancy
    from ._estimates import LeastSquares, PointEstimate
    from ._least_squares import least_squares
    from ._maximum import maximum_likelihood, maximum_posterior
    from ._noise import Noise
    from ._observations import Bounds, Experiment
    from ._plan import CalibrationPlan as CalibrationPlan
    from ._result import Calibration
    from ._variables import per_specimen, per_test, shared
else:
    __getattr__, __dir__ = lazy_imports(__name__)

__all__ = [
    "Bounds",
    "CalibratedModel",
    "Calibration",
    "Discrepancy",
    "DiscrepancyComparison",
    "Experiment",
    "LeastSquares",
    "LogPosterior",
    "Noise",
    "PointEstimate",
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
