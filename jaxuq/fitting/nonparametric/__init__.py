"""Inputs from data with no family assumed: densities, kernel densities and empirical boxes."""

from ._density import Density, fit_density

__all__ = ["Density", "fit_density"]
