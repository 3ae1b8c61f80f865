"""Integrating a density of a few unconstrained coordinates on a grid."""

import itertools
from typing import NamedTuple

import numpy as np

from ._batched_density import BatchedDensity, log_sum_exp
from ._frame import AffineFrame, laplace_frame


class _GridRule(NamedTuple):
    """The numbers of nodes along an axis, and their range before the sinh is applied."""

    min_nodes: int
    usual_nodes: int
    max_nodes: int
    half_width: float


_RULES = {
    1: _GridRule(33, 1025, 16385, 12.0),
    2: _GridRule(17, 129, 1025, 7.0),
    3: _GridRule(13, 25, 97, 4.0),
    4: _GridRule(11, 21, 21, 3.0),
    5: _GridRule(9, 17, 17, 2.8),
}
MAX_GRID_DIMENSION = max(_RULES)
COSTLY_WIDTH = 1024
"""Past this work for one evaluation, the grid starts coarse, and leaves out the far tails."""
_FINE, _ROUGH = 1e-5, 1e-2
_CHEAP_WORK = 2e7


class SinhGrid(NamedTuple):
    """Nodes (node, coordinate) with weights that sum to 1, and the density's log integral.

    Attributes:
        error: the most that `log_integral` moves with every other node on each axis, plus the
            weight of the outermost nodes. It is large if the density has no finite integral.
        steps: the place of each node in `logs`.
        logs: the log density on the whole lattice; NaN where it is negligible, and was left out.
        ticks: the lattice along one axis, before the sinh and the `frame`.
    """

    nodes: np.ndarray
    weights: np.ndarray
    is_outermost: np.ndarray
    log_integral: float
    error: float
    steps: np.ndarray
    logs: np.ndarray
    ticks: np.ndarray
    frame: AffineFrame

    def coarser(self) -> "SinhGrid":
        """With every other node on each axis."""
        halved = self.logs[(slice(None, None, 2),) * self.logs.ndim]
        return _trapezoid_rule(halved, self.ticks[::2], self.frame)


def _log_masses(logs: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    widths = np.log(np.cosh(ticks) * (ticks[1] - ticks[0]))
    return logs + sum(np.ix_(*[widths] * logs.ndim))


def _trapezoid_rule(logs: np.ndarray, ticks: np.ndarray, frame: AffineFrame) -> SinhGrid:
    is_known = logs > -np.inf
    steps, masses = np.argwhere(is_known), _log_masses(logs, ticks)[is_known]
    total = log_sum_exp(masses)
    weights = np.exp(masses - total)
    is_outermost = ((steps == 0) | (steps == len(ticks) - 1)).any(1)
    # At a kink one coarse grid may be right by chance, so all of them are tried.
    coarse = np.bincount(steps % 2 @ 2 ** np.arange(logs.ndim), weights, 2**logs.ndim)
    error = np.abs(np.log(np.maximum(coarse * coarse.size, 1e-300))).max()
    error = float(error + weights[is_outermost].sum())
    nodes, total = frame.from_standard(np.sinh(ticks[steps])), total + frame.log_volume
    return SinhGrid(nodes, weights, is_outermost, total, error, steps, logs, ticks, frame)


def _with_neighbours(mask: np.ndarray) -> np.ndarray:
    for axis in range(mask.ndim):
        before = np.moveaxis(mask, axis, 0)
        after = before.copy(order="K")
        after[1:] |= before[:-1]
        after[:-1] |= before[1:]
        mask = np.moveaxis(after, 0, axis)
    return mask


def _fill(density: BatchedDensity, logs: np.ndarray, ticks: np.ndarray, frame: AffineFrame) -> None:
    """Flood fill: evaluate the neighbours of nodes with notable mass, until none is left."""
    log_cutoff = 16 if density.width > COSTLY_WIDTH else 65
    volumes = _log_masses(np.zeros(logs.shape), ticks)
    for number in itertools.count():
        if number == 0 and np.isnan(logs).all():
            wanted = np.isnan(logs)
        else:
            masses = logs + volumes
            wanted = _with_neighbours(masses > np.nanmax(masses) - log_cutoff) & np.isnan(logs)
        if not wanted.any():
            return
        logs[wanted] = density(frame.from_standard(np.sinh(ticks[np.argwhere(wanted)])))


def _refine(density: BatchedDensity, frame: AffineFrame) -> SinhGrid:
    dimension = len(frame.centre)
    rule = _RULES[dimension]
    logs = np.full(
        (rule.min_nodes if density.width > COSTLY_WIDTH else rule.usual_nodes,) * dimension, np.nan
    )
    while True:
        ticks = np.linspace(-rule.half_width, rule.half_width, len(logs))
        _fill(density, logs, ticks, frame)
        grid = _trapezoid_rule(logs, ticks, frame)
        is_cheap = len(grid.nodes) * 2**dimension * (density.width + 16) < _CHEAP_WORK
        step_error = grid.error - grid.weights[grid.is_outermost].sum()
        if len(logs) >= rule.max_nodes or step_error < (_FINE if is_cheap else _ROUGH):
            return grid
        logs = np.full((2 * len(logs) - 1,) * dimension, np.nan)
        logs[(slice(None, None, 2),) * dimension] = grid.logs


def sinh_quadrature(density: BatchedDensity, start: np.ndarray) -> SinhGrid:
    """The trapezoid rule on sinh-stretched axes, placed at a mode that is sought from `start`.

    The stretch makes the error of a smooth density fall exponentially, even with heavy tails. The
    step is halved until the integral settles, which also deals with kinks.
    """
    grid = _refine(density, laplace_frame(density, start))
    if grid.error < _ROUGH or grid.weights.max() > 0.5:
        return grid
    # The mode's curvature says little about a density that is far from normal.
    return min(
        grid, _refine(density, AffineFrame.of(grid.nodes, grid.weights)), key=lambda g: g.error
    )
