"""Sampling and integrating a density: quadrature, Markov chains, tempered SMC and diagnostics."""

from typing import TYPE_CHECKING

from .._lazy import lazy_imports

if TYPE_CHECKING:
    from ._batched_density import Batched, generator_of, log_total, on_device
    from ._calls import announced, check_host, check_options, quietly, without_runs
    from ._choice import MAX_TEMPERED_DIMENSION, PosteriorTraits, choose_sampler
    from ._diagnostics import effective_size, normal_scores, r_hat
    from ._drivers import (
        HEAVY_TAILS,
        ChainSettings,
        LogIntegral,
        grid_bar,
        integral_of,
        integral_on,
        run_markov,
        run_quadrature,
        run_tempering,
        tempered_integral,
    )
    from ._frame import AffineFrame, Framed, locate
    from ._independent import sample_from_grid
    from ._metropolis import sample_metropolis
    from ._mixture import fit_normals, improve_normals
    from ._newton import NewtonMinimum, descend, differences, local_shape
    from ._nuts import Chains, sample_nuts
    from ._posterior import (
        _MAX_R_HAT,
        _MIN_ESS,
        Posterior,
        arrangement,
        by_name,
        labels_of,
        shaped_draws,
    )
    from ._quadrature import COSTLY_WIDTH, MAX_GRID_DIMENSION, SinhGrid, explore
    from ._slice import sample_slice
    from ._tempered_smc import SMCResult, sample_smc
    from ._weights import log_normal_reading, pick_by_weight, weighted_quantile
else:
    __getattr__, __dir__ = lazy_imports(__name__)

__all__ = [
    "COSTLY_WIDTH",
    "HEAVY_TAILS",
    "MAX_GRID_DIMENSION",
    "MAX_TEMPERED_DIMENSION",
    "_MAX_R_HAT",
    "_MIN_ESS",
    "AffineFrame",
    "Batched",
    "ChainSettings",
    "Chains",
    "Framed",
    "LogIntegral",
    "NewtonMinimum",
    "Posterior",
    "PosteriorTraits",
    "SMCResult",
    "SinhGrid",
    "announced",
    "arrangement",
    "by_name",
    "check_host",
    "check_options",
    "choose_sampler",
    "descend",
    "differences",
    "effective_size",
    "explore",
    "fit_normals",
    "generator_of",
    "grid_bar",
    "improve_normals",
    "integral_of",
    "integral_on",
    "labels_of",
    "local_shape",
    "locate",
    "log_normal_reading",
    "log_total",
    "normal_scores",
    "on_device",
    "pick_by_weight",
    "quietly",
    "r_hat",
    "run_markov",
    "run_quadrature",
    "run_tempering",
    "sample_from_grid",
    "sample_metropolis",
    "sample_nuts",
    "sample_slice",
    "sample_smc",
    "shaped_draws",
    "tempered_integral",
    "weighted_quantile",
    "without_runs",
]
