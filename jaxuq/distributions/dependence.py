"""What other layers need to make inputs depend on each other. None of it is public."""

from . import _nataf as nataf
from ._copulas import (
    ClaytonCopula,
    Copula,
    CorrelationMatrix,
    GaussianCopula,
    Pairs,
    StudentCopula,
    correlation_tolerance,
    matrix_of,
)
from ._marginal import Marginal
from ._probes import NUM_PROBES, probe_points, value_range, values_at_scores
from ._relations import FormulaRelation, Relation, SeriesRelation, grid_error, pearson_by_quadrature

__all__ = [
    "NUM_PROBES",
    "ClaytonCopula",
    "Copula",
    "CorrelationMatrix",
    "FormulaRelation",
    "GaussianCopula",
    "Marginal",
    "Pairs",
    "Relation",
    "SeriesRelation",
    "StudentCopula",
    "correlation_tolerance",
    "grid_error",
    "matrix_of",
    "nataf",
    "pearson_by_quadrature",
    "probe_points",
    "value_range",
    "values_at_scores",
]
