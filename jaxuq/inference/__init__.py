"""Sampling and integrating a density: quadrature, Markov chains, tempered SMC and diagnostics."""

from ._batches import Batched, generator_of, log_total, on_device
from ._diagnostics import effective_size, normal_scores, r_hat
from ._frame import AffineFrame, Framed, locate
from ._independent import sample_grid
from ._metropolis import sample_metropolis
from ._newton import NewtonMinimum, descend, differences, local_shape
from ._nuts import Chains, sample_nuts
from ._posterior import Posterior, arrangement, by_name, labels_of, shaped_draws
from ._quadrature import COSTLY_WIDTH, MAX_GRID_DIMENSION, SinhGrid, explore, integrate
from ._slice import sample_slice
from ._smc import Tempered, sample_smc

__all__ = [
    "COSTLY_WIDTH",
    "MAX_GRID_DIMENSION",
    "AffineFrame",
    "Batched",
    "Chains",
    "Framed",
    "NewtonMinimum",
    "Posterior",
    "SinhGrid",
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
    "shaped_draws",
]
