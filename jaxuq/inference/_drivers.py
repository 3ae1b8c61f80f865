"""Running each sampler with a user's settings and a progress bar, and finding the evidence."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..errors import check_choice, check_count
from ..runtime import Progress
from ._batched_density import BatchedDensity, LogDensity
from ._choice import MAX_EVIDENCE_GRID_DIMENSION
from ._frame import AffineFrame, laplace_frame
from ._independent import sample_from_grid
from ._metropolis import sample_metropolis
from ._nuts import Chains, sample_nuts
from ._quadrature import COSTLY_WIDTH, SinhGrid, sinh_quadrature
from ._slice import sample_slice
from ._tempered_smc import sample_tempered_smc

HEAVY_TAIL_DF = 4.0
"""Of the Student t from which SMC starts, where that must cover the posterior's tails."""
_MAX_DRAWS = 2**22
_NUM_RUNS, _NUM_PARTICLES = 8, 1024
_MCMC_SAMPLERS = {"nuts": sample_nuts, "slice": sample_slice, "metropolis": sample_metropolis}


@dataclasses.dataclass(frozen=True)
class ChainSettings:
    """How a posterior was asked to be sampled."""

    method: str
    num_draws: int
    num_warmup: int
    num_chains: int

    @classmethod
    def checked(
        cls, method: str, methods: Iterable[str], num_draws: int, num_warmup: int, num_chains: int
    ) -> "ChainSettings":
        check_choice("method", method, methods)
        num_chains = check_count("num_chains", num_chains, 1024)
        num_draws = check_count("num_draws", num_draws, _MAX_DRAWS // num_chains, least=16)
        return cls(method, num_draws, check_count("num_warmup", num_warmup, _MAX_DRAWS), num_chains)

    @property
    def total(self) -> int:
        """The draws of all chains."""
        return self.num_chains * self.num_draws


class LogIntegral(NamedTuple):
    """A log marginal likelihood with its error, and the quadrature grid if one gave it."""

    value: float
    error: float
    grid: SinhGrid | None = None


def grid_bar(label: str, width: int, progress: bool | None) -> Progress:
    """The total is only typical, since a grid grows until it settles."""
    return Progress(label, 2_000 if width > COSTLY_WIDTH else 40_000, progress)


def run_quadrature(
    density: BatchedDensity, start: np.ndarray, settings: ChainSettings, key: Array
) -> tuple[Chains, SinhGrid]:
    grid = sinh_quadrature(density, start)
    sizes = {"num_chains": settings.num_chains, "num_draws": settings.num_draws}
    return sample_from_grid(density, grid, key=key, **sizes), grid


def run_tempered_smc(
    density: BatchedDensity,
    start: AffineFrame,
    settings: ChainSettings,
    key: Array,
    label: str,
    progress: bool | None,
    df: float = np.inf,
) -> tuple[Chains, LogIntegral]:
    sizes = {"num_chains": settings.num_chains, "num_draws": settings.num_draws}
    with Progress(label, settings.total, progress, "draws") as bar:
        runs = sample_tempered_smc(density, start, key=key, df=df, progress=bar, **sizes)
    return runs.chains, LogIntegral(runs.log_integral, runs.error)


def run_mcmc(
    method: str,
    log_density: LogDensity,
    starts: Any,
    settings: ChainSettings,
    key: Array,
    label: str,
    progress: bool | None,
    **tuning: Any,
) -> Chains:
    """Markov chains by "nuts", "slice" or "metropolis". `tuning` applies only to NUTS."""
    lengths = {"num_warmup": settings.num_warmup, "num_draws": settings.num_draws}
    with Progress(label, len(starts) * sum(lengths.values()), progress, "draws") as bar:
        return _MCMC_SAMPLERS[method](
            log_density, starts, key=key, progress=bar, **lengths, **tuning
        )


def evidence_from_grid(grid: SinhGrid) -> LogIntegral:
    # In the neck of a funnel, halving the step does not quite halve the error.
    return LogIntegral(grid.log_integral, 2 * grid.error, grid)


def evidence_by_smc(
    density: BatchedDensity, frame: AffineFrame, key: Array, progress: bool | None
) -> LogIntegral:
    settings = ChainSettings("smc", _NUM_PARTICLES, 0, _NUM_RUNS)
    return run_tempered_smc(density, frame, settings, key, "evidence", progress, HEAVY_TAIL_DF)[1]


def estimate_evidence(
    log_density: LogDensity,
    dimension: int,
    width: int,
    key: Array,
    progress: bool | None,
    frame: AffineFrame | None = None,
) -> LogIntegral:
    """By quadrature for few coordinates; otherwise by tempered SMC from `frame` or the mode."""
    if dimension <= MAX_EVIDENCE_GRID_DIMENSION:
        with grid_bar("evidence", width, progress) as bar:
            return evidence_from_grid(
                sinh_quadrature(BatchedDensity(log_density, width, bar), np.zeros(dimension))
            )
    density = BatchedDensity(log_density, width)
    return evidence_by_smc(
        density, frame or laplace_frame(density, np.zeros(dimension)), key, progress
    )
