"""Exceptions, warnings, and checks of common arguments."""

from ._checks import check_choice, check_count, check_level, suggest
from ._exceptions import CountError, EvaluationError, ModelError, UQError, UQWarning
from ._warnings import (
    AnalysisScopes,
    Observations,
    active_scopes,
    all_observations,
    analysis_scope,
    caution,
    collecting_warnings,
    observations_of_caller,
    warn,
    warn_if,
)

__all__ = [
    "AnalysisScopes",
    "CountError",
    "EvaluationError",
    "ModelError",
    "Observations",
    "UQError",
    "UQWarning",
    "active_scopes",
    "all_observations",
    "analysis_scope",
    "caution",
    "check_choice",
    "check_count",
    "check_level",
    "collecting_warnings",
    "observations_of_caller",
    "suggest",
    "warn",
    "warn_if",
]
