"""The modular calibration: the discrepancy's own parameters are estimated first, and then held."""

import itertools
from typing import Any

import numpy as np
from jax import Array

from ...errors import UQError
from ...fitting import parameters_at
from ...inference import Batched, locate
from ...runtime import is_eager
from ..likelihood._log_posterior import LogPosterior
from ..likelihood._parameters import spans_of
from ..likelihood._plan import CalibrationPlan
from ._sampling import batched, best_start


def _laplace(logs_at: Batched, centre: np.ndarray, axes: np.ndarray) -> float:
    """The log integral along `axes` (axis, coordinate), from a quadratic through `centre`."""
    size = len(axes)
    pairs = np.array(list(itertools.combinations(range(size), 2)), int).reshape(-1, 2).T
    steps = np.vstack([axes, axes[pairs[0]] + axes[pairs[1]]])
    logs = logs_at(np.vstack([centre, centre + steps, centre - steps]))
    if not np.isfinite(logs).all():
        return -np.inf
    ahead, behind = logs[1:].reshape(2, -1)
    falls, slope = 2 * logs[0] - ahead - behind, (ahead - behind)[:size] / 2
    curvature = np.diag(falls[:size])
    curvature[pairs[1], pairs[0]] = (falls[size:] - falls[pairs].sum(0)) / 2
    sharpness, directions = np.linalg.eigh(curvature, "L")
    sharpness = np.maximum(sharpness, 1e-3)
    return logs[0] + ((slope @ directions) ** 2 / sharpness - np.log(sharpness)).sum() / 2


def held_values(plan: CalibrationPlan, density: LogPosterior, key: Array) -> dict[str, Any]:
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
    own = [k for name in names for k in spans[name]]
    others = [k for k in range(density.size) if k not in own]
    if not density._parameters.num_visible > len(own):
        raise UQError("modular=True would leave nothing to infer. Leave it out.")
    logs_at = batched(plan, density)
    frame = locate(logs_at, best_start(plan, density, logs_at, key))
    precision = np.linalg.inv(frame.factor @ frame.factor.T)[np.ix_(others, others)]
    axes = np.zeros((len(others), density.size))
    axes[:, others] = np.linalg.inv(np.linalg.cholesky(precision))

    def placed(scores: np.ndarray) -> np.ndarray:
        position = frame.centre.copy()
        position[own] = scores
        return position

    simplex = frame.centre[own] + np.vstack([np.zeros(len(own)), np.eye(len(own)) / 2])
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-5}
    with np.errstate(invalid="ignore"):
        best = minimize(
            lambda z: -_laplace(logs_at, placed(z), axes),
            simplex[0],
            method="Nelder-Mead",
            options=options,
        )
    values = parameters_at(density._parameters, placed(best.x)[None])
    return {name: np.asarray(values[name][0], float) for name in names}
