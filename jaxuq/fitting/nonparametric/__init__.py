"""Inputs from data with no family assumed: densities, kernel densities and empirical boxes."""

from ._arguments import one_number, read_limits
from ._empirical_box import EmpiricalBox, empirical_box
from ._kernel_density import KernelDensity, fit_kernel_density
from ._knot_density import BASES, FittedDensity, fit_density
from ._polygon import Polygon, PolygonDensity
from ._summary import SummarizedInput, summary_rows, summary_statistics
from ._table import TabulatedDensity
from ._tabulate import tabulate

__all__ = [
    "BASES",
    "EmpiricalBox",
    "FittedDensity",
    "KernelDensity",
    "Polygon",
    "PolygonDensity",
    "SummarizedInput",
    "TabulatedDensity",
    "empirical_box",
    "fit_density",
    "fit_kernel_density",
    "one_number",
    "read_limits",
    "summary_rows",
    "summary_statistics",
    "tabulate",
]
