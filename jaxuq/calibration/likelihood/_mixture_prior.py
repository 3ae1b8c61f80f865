"""A posterior as the next prior: a mixture of normal densities, fitted to its draws."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ...inference import AffineFrame, expectation_maximization

_MAX_COMPONENTS = 12
_NUM_ROUNDS = 60
_MAX_DRAWS = 8192


def _log_parts(x: Any, log_weights: Any, centres: Any, whiteners: Any) -> Any:
    """Shaped (..., component), where `log_weights` include each density's constant."""
    white = ((x[..., None, :] - centres)[..., None, :] * whiteners).sum(-1)
    return log_weights - (white**2).sum(-1) / 2


def _fit(draws: np.ndarray, count: int) -> tuple[float, tuple[np.ndarray, ...]]:
    """The mean log density of standardized draws, and the mixture, by expectation-maximization."""
    seeds = draws[np.argsort(draws[:, 0])[(2 * np.arange(count) + 1) * len(draws) // (2 * count)]]
    shares = np.eye(count)[:, ((draws[:, None] - seeds) ** 2).sum(-1).argmin(1)] + 1e-9
    # The scatter keeps repeated draws from collapsing a component.
    rounds, scatter = (_NUM_ROUNDS, 0.05) if count > 1 else (1, 0.0)
    fitted = expectation_maximization(
        draws.T, shares, rounds, ridge=1e-12, scatter=scatter, tolerance=-np.inf
    )
    whiteners = np.linalg.inv(np.linalg.cholesky(fitted.covariances))
    constants = np.linalg.slogdet(whiteners)[1] - draws.shape[1] / 2 * math.log(2 * math.pi)
    mixture = np.log(fitted.weights) + constants, fitted.means, whiteners
    return fitted.log_likelihood / len(draws), mixture


class MixturePrior(eqx.Module):
    """A Gaussian mixture over some `coordinates`. The draws hardly reached below `floor`."""

    coordinates: tuple[int, ...] = eqx.field(static=True)
    log_weights: Any
    centres: Any
    whiteners: Any
    floor: Any

    @classmethod
    def of(
        cls,
        coordinates: tuple[int, ...],
        draws: np.ndarray,
        frame: AffineFrame,
        num_effective: float,
    ) -> "MixturePrior":
        """With the mean and the covariance of `frame`, and as many components as the BIC asks."""
        draws = AffineFrame.of(draws).standardize(draws)[:: -(-len(draws) // _MAX_DRAWS)]
        size, effective = draws.shape[1], max(min(num_effective, len(draws)), 2)
        bic_penalty = (size + 1) * (size + 2) / 4 * math.log(effective) / effective
        best: Any = -np.inf, ()
        misses = 0
        for count in range(1, _MAX_COMPONENTS + 1):
            score, mixture = _fit(draws, count)
            is_better = score - count * bic_penalty > best[0]
            best, misses = (
                ((score - count * bic_penalty, mixture), 0) if is_better else (best, misses + 1)
            )
            if misses == 2:
                break
        log_weights, centres, whiteners = best[1]
        floor = np.quantile(_log_parts(draws, *best[1]).max(1), 0.001) - frame.log_volume
        whiteners = whiteners @ np.linalg.inv(frame.factor)
        return cls(
            coordinates,
            log_weights - frame.log_volume,
            frame.from_standard(centres),
            whiteners,
            floor,
        )

    def log_density(self, scores: Array) -> Array:
        return jax.nn.logsumexp(_log_parts(scores, self.log_weights, self.centres, self.whiteners))

    def is_remote(self, positions: np.ndarray) -> np.ndarray:
        scores = positions[:, self.coordinates]
        return (
            _log_parts(scores, self.log_weights, self.centres, self.whiteners).max(1) < self.floor
        )

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        weights = np.exp(self.log_weights - np.linalg.slogdet(self.whiteners)[1])
        picks = generator.choice(len(weights), count, p=weights / weights.sum())
        white = generator.normal(size=(count, len(self.coordinates), 1))
        return self.centres[picks] + (np.linalg.inv(self.whiteners)[picks] @ white)[..., 0]
