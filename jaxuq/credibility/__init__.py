"""Whether a prediction can be trusted: verification, the error budget, validation and roll-up."""

from typing import TYPE_CHECKING

from .._lazy import lazy_imports

if TYPE_CHECKING:
    from ._attach import Source, with_error
    from ._budget import CORRECTION, ErrorBudget, error_budget
    from ._convergence import MeshConvergence, gp_extrapolation, richardson
    from ._corrected import MeshCorrected, mesh_corrected
    from ._empirical import CdfBand, MomentIntervals, cdf_band, moment_intervals
    from ._metrics import (
        ClassicalTests,
        KLDivergence,
        MultivariateReliability,
        classical_tests,
        kl_divergence,
        multivariate_reliability,
    )
    from ._resampled import ModelFormError, model_form_error, resampled
    from ._roll_up import RollUp, relevance, roll_up, subset_name
    from ._setup import needs_role
    from ._validate import validate
    from ._validation import Validation
    from ._validity import with_validity
else:
    __getattr__, __dir__ = lazy_imports(__name__)

__all__ = [
    "CORRECTION",
    "CdfBand",
    "ClassicalTests",
    "ErrorBudget",
    "KLDivergence",
    "MeshConvergence",
    "MeshCorrected",
    "ModelFormError",
    "MomentIntervals",
    "MultivariateReliability",
    "RollUp",
    "Source",
    "Validation",
    "cdf_band",
    "classical_tests",
    "error_budget",
    "gp_extrapolation",
    "kl_divergence",
    "mesh_corrected",
    "model_form_error",
    "moment_intervals",
    "multivariate_reliability",
    "needs_role",
    "relevance",
    "resampled",
    "richardson",
    "roll_up",
    "subset_name",
    "validate",
    "with_error",
    "with_validity",
]
