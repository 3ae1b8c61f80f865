"""Sampling and integrating a density: quadrature, Markov chains, tempered SMC and diagnostics."""

from typing import TYPE_CHECKING

from .._lazy import lazy_imports

if TYPE_CHECKING:
    from ._batched_density import (
        BatchedDensity,
        PaddedDensity,
        log_sum_exp,
        numpy_generator,
        on_device,
    )
    from ._calls import check_host, check_options, issue_warnings, quietly, without_runs
    from ._choice import MAX_TEMPERED_DIMENSION, PosteriorTraits, choose_sampler
    from ._diagnostics import effective_sample_size, r_hat, rank_normalize
    from ._drivers import (
        HEAVY_TAIL_DF,
        ChainSettings,
        LogIntegral,
        estimate_evidence,
        evidence_by_smc,
        evidence_from_grid,
        grid_bar,
        run_mcmc,
        run_quadrature,
        run_tempered_smc,
    )
    from ._frame import AffineFrame, StandardizedDensity, laplace_frame
    from ._independent import sample_from_grid
    from ._metropolis import sample_metropolis
    from ._mixture import expectation_maximization, fit_gaussian_mixture
    from ._newton import NewtonMinimum, central_differences, damped_newton, quadratic_expansion
    from ._nuts import Chains, sample_nuts
    from ._posterior import (
        MAX_R_HAT,
        MIN_ESS,
        Posterior,
        by_name,
        labels_of,
        shaped_draws,
        stratified_order,
    )
    from ._quadrature import COSTLY_WIDTH, MAX_GRID_DIMENSION, SinhGrid, sinh_quadrature
    from ._slice import sample_slice
    from ._tempered_smc import SMCResult, sample_tempered_smc
    from ._weights import inverse_cdf_indices, normal_log_likelihood, weighted_quantile
else:
    __getattr__, __dir__ = lazy_imports(__name__)

__all__ = [
    "COSTLY_WIDTH",
    "HEAVY_TAIL_DF",
    "MAX_GRID_DIMENSION",
    "MAX_R_HAT",
    "MAX_TEMPERED_DIMENSION",
    "MIN_ESS",
    "AffineFrame",
    "BatchedDensity",
    "ChainSettings",
    "Chains",
    "LogIntegral",
    "NewtonMinimum",
    "PaddedDensity",
    "Posterior",
    "PosteriorTraits",
    "SMCResult",
    "SinhGrid",
    "StandardizedDensity",
    "by_name",
    "central_differences",
    "check_host",
    "check_options",
    "choose_sampler",
    "damped_newton",
    "effective_sample_size",
    "estimate_evidence",
    "evidence_by_smc",
    "evidence_from_grid",
    "expectation_maximization",
    "fit_gaussian_mixture",
    "grid_bar",
    "inverse_cdf_indices",
    "issue_warnings",
    "labels_of",
    "laplace_frame",
    "log_sum_exp",
    "normal_log_likelihood",
    "numpy_generator",
    "on_device",
    "quadratic_expansion",
    "quietly",
    "r_hat",
    "rank_normalize",
    "run_mcmc",
    "run_quadrature",
    "run_tempered_smc",
    "sample_from_grid",
    "sample_metropolis",
    "sample_nuts",
    "sample_slice",
    "sample_tempered_smc",
    "shaped_draws",
    "sinh_quadrature",
    "stratified_order",
    "weighted_quantile",
    "without_runs",
]
