"""Modular calibration (Liu, Bayarri and Berger 2009): the hyperparameters are fixed first."""

import itertools
from typing import Any

import numpy as np
from jax import Array

from ...errors import UQError
from ...fitting import parameters_at
from ...inference import BatchedDensity, laplace_frame
from ...runtime import is_eager
from ..likelihood._log_posterior import LogPosterior
from ..likelihood._parameters import spans_of
from ..likelihood._plan import CalibrationPlan
from ._sampling import batched, best_start


def _laplace_log_integral(logs_at: BatchedDensity, centre: np.ndarray, axes: np.ndarray) -> float:
    """Laplace's approximation of the log integral along `axes` (axis, coordinate) from `centre`."""
    size = len(axes)
    pairs = np.array(list(itertools.combinations(range(size), 2)), int).reshape(-1, 2).T
    steps = np.vstack([axes, axes[pairs[0]] + axes[pairs[1]]])
    logs = logs_at(np.vstack([centre, centre + steps, centre - steps]))
    if not np.isfinite(logs).all():
        return -np.inf
    ahead, behind = logs[1:].reshape(2, -1)
    second_differences, slope = 2 * logs[0] - ahead - behind, (ahead - behind)[:size] / 2
    curvature = np.diag(second_differences[:size])
    curvature[pairs[1], pairs[0]] = (
        second_differences[size:] - second_differences[pairs].sum(0)
    ) / 2
    eigenvalues, directions = np.linalg.eigh(curvature, "L")
    eigenvalues = np.maximum(eigenvalues, 1e-3)
    return logs[0] + ((slope @ directions) ** 2 / eigenvalues - np.log(eigenvalues)).sum() / 2


def hyperparameter_mode(plan: CalibrationPlan, density: LogPosterior, key: Array) -> dict[str, Any]:
    """The mode of the sds and the lengths, with all else integrated out by Laplace's method."""
    from scipy.optimize import minimize

    if not is_eager():
        raise UQError("modular=True runs on the host. Call it outside jit and vmap.")
    spans = spans_of(density._parameters.priors)
    names = [
        name
        for term in density._terms
        for name in dict.fromkeys((*dict(term.sd_terms), *term.growths, *term.lengths))
        if spans[name]
    ]
    if not density._terms:
        raise UQError('modular=True holds the parameters of a discrepancy. Add discrepancy="gp".')
    if not names:
        return {}
    hyperparameters = [k for name in names for k in spans[name]]
    others = [k for k in range(density.size) if k not in hyperparameters]
    if not density._parameters.num_visible > len(hyperparameters):
        raise UQError("modular=True would leave nothing to infer. Leave it out.")
    logs_at = batched(plan, density)
    frame = laplace_frame(logs_at, best_start(plan, density, logs_at, key))
    precision = np.linalg.inv(frame.factor @ frame.factor.T)[np.ix_(others, others)]
    axes = np.zeros((len(others), density.size))
    axes[:, others] = np.linalg.inv(np.linalg.cholesky(precision))

    def placed(scores: np.ndarray) -> np.ndarray:
        position = frame.centre.copy()
        position[hyperparameters] = scores
        return position

    simplex = frame.centre[hyperparameters] + np.vstack(
        [np.zeros(len(hyperparameters)), np.eye(len(hyperparameters)) / 2]
    )
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-5}
    with np.errstate(invalid="ignore"):
        best = minimize(
            lambda z: -_laplace_log_integral(logs_at, placed(z), axes),
            simplex[0],
            method="Nelder-Mead",
            options=options,
        )
    values = parameters_at(density._parameters, placed(best.x)[None])
    return {name: np.asarray(values[name][0], float) for name in names}
