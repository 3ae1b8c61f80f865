"""An independence Metropolis sampler whose proposal is a quadrature grid."""

import itertools

import numpy as np
from jax import Array

from ._batched_density import BatchedDensity, numpy_generator
from ._nuts import Chains
from ._quadrature import COSTLY_WIDTH, SinhGrid

_NUM_CHECKED = 64
_MAX_INTERPOLATION_ERROR = 0.01
_BURN_IN = 16


def _interpolate(grid: SinhGrid, ticks: np.ndarray) -> np.ndarray:
    """The log density between nodes, by Lagrange cubics; NaN next to a node that was left out.

    They are cubics in the position, not in its arcsinh, and so exact for a normal density.
    """
    first = np.clip(np.searchsorted(grid.ticks, ticks) - 2, 0, len(grid.ticks) - 4)
    x, knots = np.sinh(ticks), [np.sinh(grid.ticks[first + k]) for k in range(4)]
    bases = np.ones((4, *x.shape))
    for k, j in itertools.permutations(range(4), 2):
        bases[k] *= (x - knots[j]) / (knots[k] - knots[j])
    logs, total = np.where(grid.logs > -np.inf, grid.logs, np.nan), np.zeros(len(x))
    for offsets in itertools.product(range(4), repeat=x.shape[1]):
        weights = np.prod([bases[k, :, axis] for axis, k in enumerate(offsets)], 0)
        total += weights * logs[tuple((first + offsets).T)]
    return total


def _log_density(density: BatchedDensity, grid: SinhGrid, ticks: np.ndarray) -> np.ndarray:
    positions = grid.frame.from_standard(np.sinh(ticks))
    if density.width <= COSTLY_WIDTH:
        return density(positions)
    logs = _interpolate(grid, ticks)
    checked = np.flatnonzero(~np.isnan(logs))[:_NUM_CHECKED]
    if (
        not checked.size
        or np.abs(density(positions[checked]) - logs[checked]).mean() > _MAX_INTERPOLATION_ERROR
    ):
        return density(positions)
    logs[np.isnan(logs)] = density(positions[np.isnan(logs)])
    return logs


def _independence_chain(log_ratios: np.ndarray, exponentials: np.ndarray) -> list[int]:
    """At each step of an independence sampler, the proposal that the chain is at."""
    ratios, current, path = log_ratios.tolist(), 0, []
    for step, exponential in enumerate(exponentials.tolist()):
        if ratios[step] + exponential > ratios[current]:
            current = step
        path.append(current)
    return path


def sample_from_grid(
    density: BatchedDensity, grid: SinhGrid, *, key: Array, num_chains: int, num_draws: int
) -> Chains:
    """Metropolis chains whose proposals are independent draws from the grid's cells.

    Nearly all are accepted, and the rest correct for the grid's steps. A costly density is
    interpolated between the nodes, if it is within 1% of that at a sample of the proposals.
    """
    generator, shape = numpy_generator(key), (num_chains, _BURN_IN + num_draws)
    probabilities = (
        grid.weights / grid.weights.sum()
    )  # Rounding shows where the log density is huge.
    picks = generator.choice(len(grid.weights), shape[0] * shape[1], p=probabilities)
    ticks = grid.ticks[grid.steps[picks]]
    ticks += generator.uniform(-0.5, 0.5, ticks.shape) * (grid.ticks[1] - grid.ticks[0])
    log_ratios = _log_density(density, grid, ticks) + np.log(np.cosh(ticks)).sum(1)
    log_ratios = (log_ratios - np.log(grid.weights[picks])).reshape(shape)
    paths = np.array(list(map(_independence_chain, log_ratios, generator.exponential(size=shape))))
    proposals = grid.frame.from_standard(np.sinh(ticks)).reshape(*shape, -1)
    positions = np.take_along_axis(proposals, paths[:, _BURN_IN:, None], 1)
    return Chains.without_divergences(positions, density.count)
