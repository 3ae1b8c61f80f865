"""Choosing how the posterior of a fit is sampled."""

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np
from jax import Array

from ...errors import UQError
from ...inference import (
    HEAVY_TAIL_DF,
    AffineFrame,
    BatchedDensity,
    Chains,
    ChainSettings,
    LogIntegral,
    PaddedDensity,
    PosteriorTraits,
    choose_sampler,
    estimate_evidence,
    evidence_by_smc,
    evidence_from_grid,
    grid_bar,
    laplace_frame,
    numpy_generator,
    on_device,
    run_mcmc,
    run_quadrature,
    run_tempered_smc,
)
from ...runtime import check_key, is_eager

Method = Literal["auto", "quadrature", "nuts", "slice", "smc"]
_MAX_GRID_ERROR = 0.05
_MIN_ACCEPTANCE = 0.5


class NeedsChainsError(Exception):
    """The grid did not resolve a padded density, which no other sampler takes."""


def starts_with_grid(settings: ChainSettings, dimension: int) -> bool:
    return choose_sampler(settings.method, _traits(dimension)) == "quadrature"


def _traits(dimension: int) -> PosteriorTraits:
    return PosteriorTraits(dimension, suits_grid=True, needs_evidence=True)


def checked_settings(
    key: Array, method: Method, num_draws: int, num_warmup: int, num_chains: int
) -> ChainSettings:
    check_key(key)
    if not is_eager():
        raise UQError("fit runs on the host. Call it outside jit, vmap and grad, and pass it in.")
    return ChainSettings.checked(method, get_args(Method), num_draws, num_warmup, num_chains)


def sample_posterior(
    log_density: Callable[[Array], Array],
    dimension: int,
    cost: int,
    settings: ChainSettings,
    key: Array,
    progress: bool | None,
) -> tuple[str, Chains, LogIntegral]:
    """Sample a density whose bulk lies near 0 and has widths near 1, and integrate it.

    `cost` is the work of one evaluation. Returns the method that was used, the chains and the log
    evidence. "auto" falls back from quadrature to MCMC if the grid does not resolve the density.
    """
    traits = _traits(dimension)
    method, evidence, origin = choose_sampler(settings.method, traits), None, np.zeros(dimension)
    if method == "quadrature":
        with grid_bar("fit", cost, progress) as bar:
            density = BatchedDensity(log_density, cost, bar)
            if isinstance(log_density, PaddedDensity):
                density.compile(dimension)
            chains, grid = run_quadrature(density, origin, settings, key)
        evidence = evidence_from_grid(grid)
        acceptance = np.diff(chains.positions[..., 0]).astype(bool).mean()
        is_resolved = grid.error < _MAX_GRID_ERROR and acceptance > _MIN_ACCEPTANCE
        method = choose_sampler(settings.method, traits._replace(suits_grid=is_resolved))
        if method == "quadrature":
            return method, chains, evidence
    if isinstance(log_density, PaddedDensity):
        raise NeedsChainsError
    if method == "smc":
        density = BatchedDensity(log_density, cost)
        frame = laplace_frame(density, origin)
        return method, *run_tempered_smc(
            density, frame, settings, key, "fit", progress, HEAVY_TAIL_DF
        )

    starts = numpy_generator(key).uniform(-1, 1, (settings.num_chains, dimension))
    chains = run_mcmc(method, on_device(log_density), starts, settings, key, "fit", progress)
    frame = AffineFrame.of(chains.positions.reshape(-1, dimension))
    evidence = evidence or estimate_evidence(log_density, dimension, cost, key, progress, frame)
    grid = evidence.grid
    if grid and grid.weights[grid.is_outermost].sum() < _MAX_GRID_ERROR < grid.error:
        # The integral is finite, but its mass lies on a ridge too thin or curved for the grid.
        tempered = evidence_by_smc(BatchedDensity(log_density, cost), frame, key, progress)
        evidence = min(evidence, tempered, key=lambda integral: integral.error)
    return method, chains, evidence
