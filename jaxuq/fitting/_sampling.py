"""Choosing how a posterior is sampled, and how its evidence is found."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array

from .._errors import UQError, check_choice, check_count
from .._progress import Progress
from .._tracing import check_key, is_eager
from ..inference import (
    COSTLY_WIDTH,
    AffineFrame,
    Batched,
    Chains,
    SinhGrid,
    explore,
    generator_of,
    locate,
    sample_grid,
    sample_nuts,
    sample_slice,
    sample_smc,
)

Method = Literal["auto", "quadrature", "nuts", "slice", "smc"]
_MAX_DRAWS = 2**22
_MAX_GRID_DIMENSION = 3
_USABLE_GRID = 0.05
_LEAST_ACCEPTANCE = 0.5
_HEAVY_TAILS = 4.0
_NUM_RUNS, _NUM_PARTICLES = 8, 1024


@dataclasses.dataclass(frozen=True)
class ChainSettings:
    """How a fit was asked to sample, which `update` repeats."""

    method: Method
    num_draws: int
    num_warmup: int
    num_chains: int

    @classmethod
    def checked(
        cls, method: Method, num_draws: int, num_warmup: int, num_chains: int
    ) -> "ChainSettings":
        check_choice("method", method, ("auto", "quadrature", "nuts", "slice", "smc"))
        num_chains = check_count("num_chains", num_chains, 1024)
        num_draws = check_count("num_draws", num_draws, _MAX_DRAWS // num_chains, least=16)
        return cls(method, num_draws, check_count("num_warmup", num_warmup, _MAX_DRAWS), num_chains)


def check_call(key: Array) -> None:
    check_key(key)
    if not is_eager():
        raise UQError("fit runs on the host. Call it outside jit, vmap and grad, and pass it in.")


class LogIntegral(NamedTuple):
    log_integral: float
    error: float
    grid: SinhGrid | None = None


class FitDraws(NamedTuple):
    method: str
    chains: Chains
    evidence: LogIntegral


def _bar(width: int, progress: bool | None) -> Progress:
    """The total is only typical, since a grid grows until it settles."""
    return Progress("fit", 2_000 if width > COSTLY_WIDTH else 40_000, progress)


def _on_grid(density: Batched, dimension: int) -> LogIntegral:
    grid = explore(density, np.zeros(dimension))
    # In the neck of a funnel, halving the step does not quite halve the error.
    return LogIntegral(grid.log_integral, 2 * grid.error, grid)


def _by_tempering(
    density: Batched, frame: AffineFrame, key: Array, progress: bool | None
) -> LogIntegral:
    sizes = {"num_chains": _NUM_RUNS, "num_draws": _NUM_PARTICLES}
    with Progress("evidence", _NUM_RUNS * _NUM_PARTICLES, progress, "draws") as bar:
        runs = sample_smc(density, frame, key=key, df=_HEAVY_TAILS, progress=bar, **sizes)
    return LogIntegral(runs.log_integral, runs.error)


def evidence_of(
    log_density: Callable[[Array], Array],
    dimension: int,
    width: int,
    key: Array,
    progress: bool | None,
    frame: AffineFrame | None = None,
) -> LogIntegral:
    """By quadrature for few parameters, and beyond by tempering from `frame`, or from the mode."""
    if dimension <= _MAX_GRID_DIMENSION:
        with _bar(width, progress) as bar:
            return _on_grid(Batched(log_density, width, bar), dimension)
    density = Batched(log_density, width)
    return _by_tempering(density, frame or locate(density, np.zeros(dimension)), key, progress)


def sample(
    log_density: Callable[[Array], Array],
    dimension: int,
    width: int,
    settings: ChainSettings,
    key: Array,
    progress: bool | None,
) -> FitDraws:
    """Draws and the evidence of a density whose bulk lies near the origin, with widths near 1."""
    method, evidence = settings.method, None
    sizes = {"num_chains": settings.num_chains, "num_draws": settings.num_draws}
    if method == "quadrature" and dimension > _MAX_GRID_DIMENSION:
        raise UQError(
            f'method="quadrature" serves up to {_MAX_GRID_DIMENSION} parameters, but there are '
            f'{dimension}. Fix one, or use method="auto".'
        )
    if dimension <= _MAX_GRID_DIMENSION and method in ("auto", "quadrature"):
        with _bar(width, progress) as bar:
            density = Batched(log_density, width, bar)
            evidence = _on_grid(density, dimension)
            assert evidence.grid is not None
            chains = sample_grid(density, evidence.grid, key=key, **sizes)
        acceptance = np.diff(chains.positions[..., 0]).astype(bool).mean()
        is_good = evidence.grid.error < _USABLE_GRID and acceptance > _LEAST_ACCEPTANCE
        if is_good or method == "quadrature":
            return FitDraws("quadrature", chains, evidence)
    if method == "smc":
        density = Batched(log_density, width)
        frame = locate(density, np.zeros(dimension))
        with Progress("fit", settings.num_chains * settings.num_draws, progress, "draws") as bar:
            runs = sample_smc(density, frame, key=key, df=_HEAVY_TAILS, progress=bar, **sizes)
        return FitDraws(method, runs.chains, LogIntegral(runs.log_integral, runs.error))
    method, sampler = ("slice", sample_slice) if method == "slice" else ("nuts", sample_nuts)
    starts = generator_of(key).uniform(-1, 1, (settings.num_chains, dimension))
    lengths: Any = {"num_warmup": settings.num_warmup, "num_draws": settings.num_draws}
    with Progress("fit", settings.num_chains * sum(lengths.values()), progress, "draws") as bar:
        on_device = Batched(log_density, width).log_density
        chains = sampler(on_device, starts, key=key, progress=bar, **lengths)
    frame = AffineFrame.of(chains.positions.reshape(-1, dimension))
    evidence = evidence or evidence_of(log_density, dimension, width, key, progress, frame)
    grid = evidence.grid
    if grid and grid.weights[grid.is_outermost].sum() < _USABLE_GRID < grid.error:
        # The integral is finite, but lies on a ridge too thin or too bent for the grid.
        tempered = _by_tempering(Batched(log_density, width), frame, key, progress)
        evidence = min(evidence, tempered, key=lambda own: own.error)
    return FitDraws(method, chains, evidence)
