"""Sampling and integrating a density: quadrature, Markov chains, tempered SMC and diagnostics."""

from ._batches import Batched, generator_of, log_total, on_device
from ._diagnostics import effective_size, normal_scores, r_hat
from ._frame import Frame, Framed, locate
from ._independent import sample_grid
from ._metropolis import sample_metropolis
from ._newton import Minimum, descend, differences, local_shape
from ._nuts import Chains, sample_nuts
from ._posterior import Posterior, arrangement, by_name, labels_of
from ._quadrature import COSTLY_WIDTH, MAX_GRID_DIMENSION, Grid, explore, integrate
from ._slice import sample_slice
from ._smc import Tempered, sample_smc

__all__ = [
    "COSTLY_WIDTH",
    "MAX_GRID_DIMENSION",
    "Batched",
    "Chains",
    "Frame",
    "Framed",
    "Grid",
    "Minimum",
    "Posterior",
    "Tempered",
    "arrangement",
    "by_name",
    "descend",
    "differences",
    "effective_size",
    "explore",
    "generator_of",
    "integrate",
    "labels_of",
    "local_shape",
    "locate",
    "log_total",
    "normal_scores",
    "on_device",
    "r_hat",
    "sample_grid",
    "sample_metropolis",
    "sample_nuts",
    "sample_slice",
    "sample_smc",
]
