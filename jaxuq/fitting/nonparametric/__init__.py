"""Inputs from data with no family assumed: densities, kernel densities and empirical boxes."""

from ._box import EmpiricalBox, empirical_box
from ._density import FittedDensity, fit_density
from ._kernel import KernelDensity, fit_kernel_density
from ._reported import Reported, one_number, spread_of, spread_rows
from ._table import TabulatedDensity
from ._tabulate import tabulate

__all__ = [
    "EmpiricalBox",
    "FittedDensity",
    "KernelDensity",
    "Reported",
    "TabulatedDensity",
    "empirical_box",
    "fit_density",
    "fit_kernel_density",
    "one_number",
    "spread_of",
    "spread_rows",
    "tabulate",
]
