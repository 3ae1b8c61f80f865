"""Sampling and integrating a density: NUTS, its diagnostics, and quadrature."""

from ._nuts import Chains, sample_nuts
from ._posterior import Posterior
from ._quadrature import Grid, integrate

__all__ = ["Chains", "Grid", "Posterior", "integrate", "sample_nuts"]
