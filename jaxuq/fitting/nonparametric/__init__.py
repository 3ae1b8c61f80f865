"""Inputs from data with no family assumed: densities, kernel densities and empirical boxes."""

from ._box import EmpiricalBox, empirical_box
from ._density import BASES, FittedDensity, fit_density
from ._kernel import KernelDensity, fit_kernel_density
from ._polygon import Polygon, PolygonDensity
from ._reported import Reported, one_number, read_limits, spread_of, spread_rows
from ._table import TabulatedDensity
from ._tabulate import tabulate

__all__ = [
    "BASES",
    "EmpiricalBox",
    "FittedDensity",
    "KernelDensity",
    "Polygon",
    "PolygonDensity",
    "Reported",
    "TabulatedDensity",
    "empirical_box",
    "fit_density",
    "fit_kernel_density",
    "one_number",
    "read_limits",
    "spread_of",
    "spread_rows",
    "tabulate",
]
