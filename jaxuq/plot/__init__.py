"""Figures of results. Each takes a Matplotlib `ax`, or makes one, and returns it."""

from ._curves import cdf, pbox
from ._density import distribution
from ._dependence import field, scatter
from ._fit import cdfs, fit
from ._probability import probability
from ._shares import sobol
from ._traces import traces

__all__ = [
    "cdf",
    "cdfs",
    "distribution",
    "field",
    "fit",
    "pbox",
    "probability",
    "scatter",
    "sobol",
    "traces",
]
