"""Exceptions, warnings, and checks of common arguments."""

from ._checks import check_choice, check_count, check_level, suggest
from ._exceptions import CountError, EvaluationError, ModelError, UQError, UQWarning
from ._warnings import (
    AnalysisScopes,
    active_scopes,
    analysis_scope,
    caution,
    collecting_warnings,
    warn,
)

__all__ = [
    "AnalysisScopes",
    "CountError",
    "EvaluationError",
    "ModelError",
    "UQError",
    "UQWarning",
    "active_scopes",
    "analysis_scope",
    "caution",
    "check_choice",
    "check_count",
    "check_level",
    "collecting_warnings",
    "suggest",
    "warn",
]
