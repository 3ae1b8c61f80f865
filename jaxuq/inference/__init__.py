"""Sampling and integrating a density: quadrature, NUTS, slices, tempered SMC and diagnostics."""

from ._batches import Batched, generator_of, log_total
from ._frame import Frame, locate
from ._independent import sample_grid
from ._nuts import Chains, sample_nuts
from ._posterior import Posterior
from ._quadrature import COSTLY_WIDTH, Grid, explore, integrate
from ._slice import sample_slice
from ._smc import Tempered, sample_smc

__all__ = [
    "COSTLY_WIDTH",
    "Batched",
    "Chains",
    "Frame",
    "Grid",
    "Posterior",
    "Tempered",
    "explore",
    "generator_of",
    "integrate",
    "locate",
    "log_total",
    "sample_grid",
    "sample_nuts",
    "sample_slice",
    "sample_smc",
]
