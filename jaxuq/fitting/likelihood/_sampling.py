"""Choosing how the posterior of a fit is sampled."""

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np
from jax import Array

from ...errors import UQError
from ...inference import (
    HEAVY_TAILS,
    AffineFrame,
    Batched,
    Chains,
    ChainSettings,
    LogIntegral,
    PosteriorTraits,
    choose_sampler,
    generator_of,
    grid_bar,
    integral_of,
    integral_on,
    locate,
    on_device,
    run_markov,
    run_quadrature,
    run_tempering,
    tempered_integral,
)
from ...runtime import check_key, is_eager

Method = Literal["auto", "quadrature", "nuts", "slice", "smc"]
_USABLE_GRID = 0.05
_LEAST_ACCEPTANCE = 0.5


def checked_settings(
    key: Array, method: Method, num_draws: int, num_warmup: int, num_chains: int
) -> ChainSettings:
    check_key(key)
    if not is_eager():
        raise UQError("fit runs on the host. Call it outside jit, vmap and grad, and pass it in.")
    return ChainSettings.checked(method, get_args(Method), num_draws, num_warmup, num_chains)


def sample(
    log_density: Callable[[Array], Array],
    dimension: int,
    width: int,
    settings: ChainSettings,
    key: Array,
    progress: bool | None,
) -> tuple[str, Chains, LogIntegral]:
    """The method, draws and evidence of a density whose bulk is near 0, with widths near 1."""
    traits = PosteriorTraits(dimension, suits_grid=True, needs_evidence=True)
    method, evidence, origin = choose_sampler(settings.method, traits), None, np.zeros(dimension)
    if method == "quadrature":
        with grid_bar("fit", width, progress) as bar:
            chains, grid = run_quadrature(Batched(log_density, width, bar), origin, settings, key)
        evidence = integral_on(grid)
        acceptance = np.diff(chains.positions[..., 0]).astype(bool).mean()
        is_resolved = grid.error < _USABLE_GRID and acceptance > _LEAST_ACCEPTANCE
        method = choose_sampler(settings.method, traits._replace(suits_grid=is_resolved))
        if method == "quadrature":
            return method, chains, evidence
    if method == "smc":
        density = Batched(log_density, width)
        frame = locate(density, origin)
        return method, *run_tempering(density, frame, settings, key, "fit", progress, HEAVY_TAILS)

    starts = generator_of(key).uniform(-1, 1, (settings.num_chains, dimension))
    chains = run_markov(method, on_device(log_density), starts, settings, key, "fit", progress)
    frame = AffineFrame.of(chains.positions.reshape(-1, dimension))
    evidence = evidence or integral_of(log_density, dimension, width, key, progress, frame)
    grid = evidence.grid
    if grid and grid.weights[grid.is_outermost].sum() < _USABLE_GRID < grid.error:
        # The integral is finite, but lies on a ridge too thin or too bent for the grid.
        tempered = tempered_integral(Batched(log_density, width), frame, key, progress)
        evidence = min(evidence, tempered, key=lambda own: own.error)
    return method, chains, evidence
