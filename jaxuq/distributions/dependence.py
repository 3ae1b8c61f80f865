"""What other layers need to make inputs depend on each other. None of it is public."""

from . import _nataf as nataf
from ._copulas import (
    ClaytonCopula,
    Copula,
    CorrelationMatrix,
    GaussianCopula,
    Pairs,
    StudentCopula,
    matrix_of,
    rounding,
)
from ._marginal import Marginal
from ._probes import NUM_PROBES, probe_points, reach, tabulate
from ._relations import FormulaRelation, Relation, SeriesRelation, grid_error, integrated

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
    "grid_error",
    "integrated",
    "matrix_of",
    "nataf",
    "probe_points",
    "reach",
    "rounding",
    "tabulate",
]
