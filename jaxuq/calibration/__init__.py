"""Calibrating the parameters of a model, and its discrepancy, on test data.

`__all__` is for users. `CalibrationPlan` also serves the analyses that need a likelihood.
"""

from typing import TYPE_CHECKING

from .._lazy import lazy_imports

if TYPE_CHECKING:
    from ._calibrate import calibrate, calibrate_multifidelity, log_posterior, run
    from ._calibrated import CalibratedModel, Scores, calibrated, discrepancy_at
    from ._compare import DiscrepancyComparison, compare_discrepancies
    from ._density import Assessment, LogPosterior
    from ._discrepancy import Discrepancy, Values
    from ._estimates import LeastSquares, PointEstimate
    from ._layout import check_rows, column_lengths, pair_with_outputs, read_specimens, read_x
    from ._least_squares import least_squares
    from ._maximum import maximum_likelihood, maximum_posterior
    from ._noise import Noise, log_observed
    from ._observations import Bounds, Experiment, low_end, read_column, read_observed
    from ._parameters import Parameters
    from ._plan import CalibrationPlan as CalibrationPlan
    from ._priors import Priors
    from ._result import Calibration
    from ._sampling import Method, SamplerSettings
    from ._terms import for_output
    from ._variables import PooledData, Unmeasured, Variable, per_specimen, per_test, shared
else:
    __getattr__, __dir__ = lazy_imports(__name__)

__all__ = [
    "Assessment",
    "Bounds",
    "CalibratedModel",
    "Calibration",
    "Discrepancy",
    "DiscrepancyComparison",
    "Experiment",
    "LeastSquares",
    "LogPosterior",
    "Method",
    "Noise",
    "Parameters",
    "PointEstimate",
    "PooledData",
    "Priors",
    "SamplerSettings",
    "Scores",
    "Unmeasured",
    "Values",
    "Variable",
    "calibrate",
    "calibrate_multifidelity",
    "calibrated",
    "check_rows",
    "column_lengths",
    "compare_discrepancies",
    "discrepancy_at",
    "for_output",
    "least_squares",
    "log_observed",
    "log_posterior",
    "low_end",
    "maximum_likelihood",
    "maximum_posterior",
    "pair_with_outputs",
    "per_specimen",
    "per_test",
    "read_column",
    "read_observed",
    "read_specimens",
    "read_x",
    "run",
    "shared",
]
