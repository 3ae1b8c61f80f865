"""Where a density lies, and how wide it is."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ..errors import UQError
from ._batched_density import Batched, LogDensity

_MAX_ROUNDS = 30


class AffineFrame(NamedTuple):
    """The position of standard coordinates z is centre + factor z, with a triangular `factor`."""

    centre: np.ndarray
    factor: np.ndarray

    @classmethod
    def standard(cls, dimension: int) -> "AffineFrame":
        return cls(np.zeros(dimension), np.eye(dimension))

    @classmethod
    def of(cls, draws: np.ndarray, weights: np.ndarray | None = None) -> "AffineFrame":
        """From the mean and covariance of draws (draw, coordinate)."""
        covariance = np.atleast_2d(np.cov(draws.T, aweights=weights, bias=True))
        covariance += np.diag(1e-12 * np.diag(covariance) + 1e-30)
        return cls(np.average(draws, 0, weights), np.linalg.cholesky(covariance))

    @property
    def log_volume(self) -> float:
        return float(np.log(np.abs(np.diag(self.factor))).sum())

    def place(self, standard: np.ndarray) -> np.ndarray:
        return self.centre + standard @ self.factor.T

    def standardize(self, positions: np.ndarray) -> np.ndarray:
        return (positions - self.centre) @ np.linalg.inv(self.factor).T


class Framed(eqx.Module):
    """A log density over the standard coordinates of a frame, up to a constant."""

    log_density: LogDensity
    frame: Any

    def __call__(self, standard: Array) -> Array:
        return self.log_density(self.frame.centre + (self.frame.factor * standard).sum(1))


def _mode(density: Batched, start: np.ndarray, factor: np.ndarray) -> np.ndarray:
    from scipy.optimize import minimize

    simplex = np.vstack([start, start + factor.T])
    options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 3e-3}
    with np.errstate(invalid="ignore"):
        found = minimize(
            lambda x: -density(x[None])[0], start, method="Nelder-Mead", options=options
        )
    if not np.isfinite(found.fun):
        raise UQError("The posterior is zero wherever it was tried. Check the priors and the data.")
    return found.x


def _curvature(density: Batched, centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Minus the second differences over whole columns of `factor`, which a kink does not upset."""
    size = len(centre)
    unit, pairs = np.eye(size), list(itertools.combinations(range(size), 2))
    slants = [(unit[i] + sign * unit[j]) / np.sqrt(2) for i, j in pairs for sign in (1, -1)]
    steps = np.array([*unit, *slants]) @ factor.T
    logs = density(np.vstack([centre, centre + steps, centre - steps]))
    falls = np.minimum(2 * logs[0] - logs[1:].reshape(2, -1).sum(0), 1e12)
    curvature = np.diag(falls[:size])
    for (i, j), (along, across) in zip(pairs, falls[size:].reshape(-1, 2), strict=True):
        curvature[i, j] = curvature[j, i] = (along - across) / 2
    return curvature


def locate(density: Batched, start: np.ndarray) -> AffineFrame:
    """The mode, and axes along which the log density falls by about a half. No gradient is used."""
    factor = np.eye(len(start))
    centre = _mode(density, start, factor)
    for number in range(_MAX_ROUNDS):
        sharpness, axes = np.linalg.eigh(_curvature(density, centre, factor))
        if sharpness.max() > 100:
            sharpness = np.maximum(sharpness, 1)  # Beside a wall, the other differences mislead.
        factor = factor @ axes / np.sqrt(np.clip(sharpness, 0.2, 25))
        if np.all((sharpness > 0.6) & (sharpness < 1.7)):
            if number < 3:
                break
            # The first search had the wrong scales, and may have stalled on a ridge.
            before, centre = centre, _mode(density, centre, factor)
            if np.abs(np.linalg.solve(factor, centre - before)).max() < 0.5:
                break
    return AffineFrame(centre, np.linalg.qr(factor.T)[1].T)
