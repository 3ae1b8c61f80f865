"""Affine coordinates in which a density is close to standard normal."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ..errors import UQError
from ._batched_density import BatchedDensity, LogDensity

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

    def from_standard(self, standard: np.ndarray) -> np.ndarray:
        return self.centre + standard @ self.factor.T

    def standardize(self, positions: np.ndarray) -> np.ndarray:
        return (positions - self.centre) @ np.linalg.inv(self.factor).T


class StandardizedDensity(eqx.Module):
    """A log density over the standard coordinates of a frame, up to a constant."""

    log_density: LogDensity
    frame: Any

    def __call__(self, standard: Array) -> Array:
        return self.log_density(self.frame.centre + (self.frame.factor * standard).sum(1))


def _nelder_mead_mode(density: BatchedDensity, start: np.ndarray, factor: np.ndarray) -> np.ndarray:
    from scipy.optimize import minimize

    simplex = np.vstack([start, start + factor.T])
    options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 3e-3}
    with np.errstate(invalid="ignore"):
        minimum = minimize(
            lambda x: -density(x[None])[0], start, method="Nelder-Mead", options=options
        )
    if not np.isfinite(minimum.fun):
        raise UQError("The posterior is zero wherever it was tried. Check the priors and the data.")
    return minimum.x


def _curvature(density: BatchedDensity, centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Minus the Hessian, by second differences with steps so long that a kink does not upset them.

    The steps are the columns of `factor`, and the diagonals between each pair of them.
    """
    size = len(centre)
    unit, pairs = np.eye(size), list(itertools.combinations(range(size), 2))
    diagonals = [(unit[i] + sign * unit[j]) / np.sqrt(2) for i, j in pairs for sign in (1, -1)]
    steps = np.array([*unit, *diagonals]) @ factor.T
    logs = density(np.vstack([centre, centre + steps, centre - steps]))
    second_differences = np.minimum(2 * logs[0] - logs[1:].reshape(2, -1).sum(0), 1e12)
    curvature = np.diag(second_differences[:size])
    for (i, j), (along, across) in zip(
        pairs, second_differences[size:].reshape(-1, 2), strict=True
    ):
        curvature[i, j] = curvature[j, i] = (along - across) / 2
    return curvature


def laplace_frame(density: BatchedDensity, start: np.ndarray) -> AffineFrame:
    """A derivative-free Laplace approximation: the mode, and axes of about one sd.

    The axes are rescaled by the curvature along them until that is near the identity.
    """
    factor = np.eye(len(start))
    centre = _nelder_mead_mode(density, start, factor)
    for number in range(_MAX_ROUNDS):
        eigenvalues, eigenvectors = np.linalg.eigh(_curvature(density, centre, factor))
        if eigenvalues.max() > 100:
            eigenvalues = np.maximum(
                eigenvalues, 1
            )  # Next to a cliff, the other differences mislead.
        factor = factor @ eigenvectors / np.sqrt(np.clip(eigenvalues, 0.2, 25))
        if np.all((eigenvalues > 0.6) & (eigenvalues < 1.7)):
            if number < 3:
                break
            # The first search had the wrong scales, and may have stalled on a ridge.
            before, centre = centre, _nelder_mead_mode(density, centre, factor)
            if np.abs(np.linalg.solve(factor, centre - before)).max() < 0.5:
                break
    return AffineFrame(centre, np.linalg.qr(factor.T)[1].T)
