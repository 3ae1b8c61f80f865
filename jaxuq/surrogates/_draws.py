"""Whole functions drawn from a surrogate's error, as linear maps of a few normal scores."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._host import in_double
from ._kernels import inner_products
from ._process import Features, Process

NUM_ANCHORS = 128
NUM_MODES = 48
NUM_WAVES = 32
_NUM_PROBES = 32
_STEP = 0.02


class Latent(eqx.Module):
    """One standardized output, as a Gaussian random function of points shaped (m, d)."""

    @property
    @abc.abstractmethod
    def num_scores(self) -> int: ...

    @abc.abstractmethod
    def mean(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def moments(self, x: Array) -> tuple[Array, Array]:
        """The mean and the variance at each point."""

    @abc.abstractmethod
    def joint(self, x: Array) -> tuple[Array, Array]:
        """The mean (m,) and the covariance (m, m)."""

    @abc.abstractmethod
    def expansion(self, x: Array) -> tuple[Array, Array]:
        """The mean (m,) and modes (m, num_scores). A draw is `mean + modes @ scores`.

        The squares of a point's modes sum to its variance.
        """


class Waves(eqx.Module):
    """Random Fourier features of a smooth field, scaled so that its variance is 1 everywhere."""

    cycles: Any
    phases: Any

    @classmethod
    def create(cls, rates: np.ndarray) -> "Waves":
        """The correlation falls about as exp(-(rate * distance)^2 / 2) along each column."""
        rng = np.random.default_rng(0)
        cycles = rng.standard_normal((NUM_WAVES // 2, len(rates))) * rates / (2 * np.pi)
        phases = rng.random(NUM_WAVES // 2)
        return cls(np.concatenate([cycles, cycles]), np.concatenate([phases, phases + 0.25]))

    def __call__(self, x: Array) -> Array:
        turns = inner_products(x, self.cycles) + self.phases[None]
        t = 2 * (turns - jnp.round(turns))
        # Close to a sine, with two continuous derivatives, at a tenth of XLA's price for one.
        waves = t * (1 - t * t) * (7 - 3 * t * t)
        return waves / jnp.sqrt(jnp.square(waves).sum(1, keepdims=True))


class GaussianLatent(Latent):
    """A `Process` whose draws are a truncated Karhunen-Loève expansion, by Nyström's method.

    The modes are the leading eigenvectors of its covariance at some anchors. The variance that they
    leave goes to Fourier features as rough as that remainder. So the variance is exact at every
    point, and the correlation approximate.
    """

    process: Process
    anchors: Any
    whitener: Any
    """Maps the covariances with the anchors to the modes."""
    projected: Any
    """The anchors' explained and added features, mapped likewise."""
    waves: Waves

    @classmethod
    def create(cls, process: Process, runs: np.ndarray, jitter: float) -> "GaussianLatent":
        """`runs` are the standardized points of the runs, among which the anchors are spread."""
        anchors, probes = np.split(_spread_like(runs, NUM_ANCHORS + _NUM_PROBES), [NUM_ANCHORS])
        whitener, projected, rates = _anchor(process, anchors, probes, np.asarray(jitter))
        return cls(process, anchors, whitener, projected, Waves.create(rates))

    @property
    def num_scores(self) -> int:
        return len(self.whitener) + len(self.waves.phases)

    def mean(self, x: Array) -> Array:
        return self.process.mean(x)

    def moments(self, x: Array) -> tuple[Array, Array]:
        return self.process.moments(x)

    def joint(self, x: Array) -> tuple[Array, Array]:
        return self.process.joint(x)

    def expansion(self, x: Array) -> tuple[Array, Array]:
        process = self.process
        features = process.features(x)
        modes = inner_products(process.kernel(x, self.anchors), self.whitener)
        modes -= inner_products(features.explained, self.projected[0])
        modes += inner_products(features.added, self.projected[1])
        variance, mode_variance = (
            process.variance(x, features) + process.floor,
            jnp.square(modes).sum(1),
        )
        # Rounding may leave the anchors more than there is, which the last factor takes back.
        rest = jnp.maximum(variance - mode_variance, process.floor / 4)
        modes = jnp.concatenate([modes, jnp.sqrt(rest)[:, None] * self.waves(x)], axis=1)
        return features.mean, modes * jnp.sqrt(variance / (mode_variance + rest))[:, None]


def _spread_like(runs: np.ndarray, count: int) -> np.ndarray:
    """A Latin hypercube with the runs' marginals and correlations, reaching a little further."""
    rng, size = np.random.default_rng(0), runs.shape[1]
    mixed = rng.standard_normal((count, min(len(runs), 1024))) @ (runs - runs.mean(0))[:1024]
    ranks = (mixed.argsort(0).argsort(0) + rng.random((count, size))) / count
    points = np.stack([np.quantile(runs[:, k], ranks[:, k]) for k in range(size)], axis=1)
    return points + 0.2 * np.ptp(runs, axis=0) * (2 * ranks - 1) ** 9


@in_double
def _anchor(
    process: Process, anchors: Array, probes: Array, jitter: Array
) -> tuple[Array, tuple[Array, ...], Array]:
    size = anchors.shape[1]
    steps = jnp.concatenate([jnp.zeros((1, size)), _STEP * jnp.eye(size)])
    points = jnp.concatenate([anchors, (probes[None] + steps[:, None]).reshape(-1, size)])
    features, count = process.features(points), len(anchors) + len(probes)
    first = Features(*(part[:count] for part in features))
    covariance = process.between(points, features, points[:count], first)
    # Modes near the level of rounding would be noise, so they are damped and left to the waves.
    damping = (process.floor + 30 * jitter * process.kernel.variance) * jnp.eye(len(anchors))
    at_anchors, across = covariance[: len(anchors), : len(anchors)], covariance[len(anchors) :]
    values, vectors = jnp.linalg.eigh(at_anchors + damping)
    # The largest modes come first, where Sobol' points are at their best.
    whitener = (vectors / jnp.sqrt(jnp.maximum(values, damping[0, 0]))[None]).T[::-1][:NUM_MODES]
    modes = (across[:, : len(anchors)] @ whitener.T).reshape(size + 1, len(probes), -1)
    rest = process.variance(points, features)[len(anchors) :].reshape(size + 1, -1)
    rest = (rest - jnp.square(modes).sum(-1)).sum(1) + len(probes) * process.floor
    shared = jnp.trace(across[:, len(anchors) :].reshape(size + 1, len(probes), -1), 0, 1, 2)
    shared -= (modes * modes[:1]).sum((1, 2))
    correlation = jnp.clip(jnp.nan_to_num(shared[1:] / jnp.sqrt(rest[1:] * rest[0])), 0.6, 1)
    projected = tuple(whitener @ part[: len(anchors)] for part in features[1:])
    return whitener, projected, jnp.sqrt(-2 * jnp.log(correlation)) / _STEP
