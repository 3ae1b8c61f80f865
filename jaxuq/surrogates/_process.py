"""The algebra of a Gaussian process, as pure functions of fixed shape on standardized data.

Rows that `mask` leaves out change nothing, so one compilation serves a growing set of runs.
"""

import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ..numerics import default_float
from ._kernels import Kernel, inner_products

TRENDS = {"none": -1, "constant": 0, "linear": 1, "quadratic": 2}
TREND_PRECISION = 1e-5
"""One over the prior sd of a trend's coefficient. It only matters if the runs say nothing of it."""
_BLOCK = 80


def default_jitter() -> float:
    """The share of a kernel's variance that is set aside for rounding, in the current precision.

    It bounds the weights, which keeps prediction sound, and it counts as error.
    """
    return 1e-12 if default_float() == np.float64 else 2e-6


class Trend(eqx.Module):
    """The polynomials up to `degree`, with cross terms. Degree -1 is a mean of zero."""

    degree: int = eqx.field(static=True)

    def size(self, num_columns: int) -> int:
        return math.comb(num_columns + self.degree, self.degree) if self.degree >= 0 else 0

    def __call__(self, x: Array) -> Array:
        terms = [jnp.full((len(x), 1), float(self.degree >= 0), x.dtype)]
        if self.degree >= 1:
            terms.append(x)
        if self.degree >= 2:
            rows, columns = np.triu_indices(x.shape[1])
            terms.append(x[:, rows] * x[:, columns])
        return jnp.concatenate(terms, axis=1)


class TrainingData(eqx.Module):
    """Points (n, d), values (n,), the variance of each value's noise, and which rows count."""

    x: Any
    y: Any
    noise: Any
    mask: Any

    @classmethod
    def padded(
        cls, x: Any, y: Any, noise: Any = 0.0, capacity: int | None = None
    ) -> "TrainingData":
        count = len(y)
        extra = (capacity or capacity_for(count)) - count
        rows = (np.asarray(v, float) for v in (x, y, np.broadcast_to(noise, (count,))))
        x, y, noise = (np.concatenate([v, np.zeros((extra, *v.shape[1:]))]) for v in rows)
        return cls(x, y, noise, np.arange(count + extra) < count)


def capacity_for(count: int) -> int:
    """A little more than `count`, so that similar numbers of runs share their compilation."""
    step = max(32, 1 << max(count.bit_length() - 4, 0))
    return step * max(-(-count // step), 1)


class Features(NamedTuple):
    """At some points: covariance = kernel - explained explained' + added added'."""

    mean: Array
    explained: Array
    added: Array


class Process(eqx.Module):
    """A Gaussian process given its runs, exactly or through inducing points.

    All methods take points shaped (m, d), and work under `jit`, `vmap` and `grad`.
    """

    kernel: Kernel
    trend: Any
    points: Any
    whitener: Any
    """The inverse of the Cholesky factor at `points`, with zeros for masked rows."""
    weights: Any
    coefficients: Any
    spread: Any
    """Maps the trend's terms and the explained features to what remains uncertain of them."""
    floor: Any
    """The variance that no run removes: rounding, and scatter that the kernel cannot follow."""

    def _mean(self, across: Array, terms: Array) -> Array:
        smooth = inner_products(across, self.weights[None])
        return (smooth + inner_products(terms, self.coefficients[None]))[:, 0]

    def mean(self, x: Array) -> Array:
        return self._mean(self.kernel(x, self.points), self.trend(x))

    def _in_blocks(self, x: Array) -> tuple[Array, list[Array], Array]:
        across, terms = self.kernel(x, self.points), self.trend(x)
        size, split = len(self.points), terms.shape[1]
        # The whitener is triangular, so a few blocks skip up to half of the products.
        ends = np.linspace(0, size, min(max(size // _BLOCK, 1), 4) + 1).astype(int)
        blocks, added = [], inner_products(terms, self.spread[:, :split])
        for a, b in itertools.pairwise(ends):
            blocks.append(inner_products(across[:, :b], self.whitener[a:b, :b]))
            added += inner_products(blocks[-1], self.spread[:, split + a : split + b])
        return self._mean(across, terms), blocks, added

    def features(self, x: Array) -> Features:
        mean, blocks, added = self._in_blocks(x)
        return Features(mean, jnp.concatenate(blocks, axis=1), added)

    def _variance(self, x: Array, blocks: list[Array], added: Array) -> Array:
        left = self.kernel.diagonal(x) - sum(jnp.square(block).sum(1) for block in blocks)
        return jnp.maximum(left + jnp.square(added).sum(1), 0)

    def variance(self, x: Array, features: Features) -> Array:
        """Without the floor."""
        return self._variance(x, [features.explained], features.added)

    def moments(self, x: Array) -> tuple[Array, Array]:
        """The mean and the variance at each point."""
        mean, blocks, added = self._in_blocks(x)
        return mean, self._variance(x, blocks, added) + self.floor

    def between(self, a: Array, at_a: Features, b: Array, at_b: Features) -> Array:
        """The covariance of two sets of points, without the floor."""
        left = self.kernel(a, b) - inner_products(at_a.explained, at_b.explained)
        return left + inner_products(at_a.added, at_b.added)

    def joint(self, x: Array) -> tuple[Array, Array]:
        """The mean (m,) and the covariance (m, m)."""
        features = self.features(x)
        covariance = self.between(x, features, x, features)
        return features.mean, covariance + self.floor * jnp.eye(len(x), dtype=covariance.dtype)


class _Solution(NamedTuple):
    whitener: Array
    weights: Array
    coefficients: Array
    spread: Array
    precision: Array
    """The inverse of the covariance, with the trend projected out."""
    log_likelihood: Array


def _covariance(kernel: Kernel, data: TrainingData, nugget: Array) -> Array:
    both = data.mask[:, None] & data.mask[None, :]
    diagonal = jnp.where(data.mask, data.noise + nugget, 1)
    return jnp.where(both, kernel(data.x, data.x), 0) + jnp.diag(diagonal)


def _solve(covariance: Array, terms: Array, data: TrainingData) -> _Solution:
    """Generalized least squares, and the likelihood with the trend integrated out."""
    terms, y = jnp.where(data.mask[:, None], terms, 0), jnp.where(data.mask, data.y, 0)
    count, size = terms.shape
    factor = lax.linalg.cholesky(covariance, symmetrize_input=False)
    whitener = solve_triangular(factor, jnp.diag(data.mask.astype(factor.dtype)), lower=True)
    white_terms, white_y = whitener @ terms, whitener @ y
    identity = jnp.eye(size, dtype=factor.dtype)
    q, r = jnp.linalg.qr(jnp.concatenate([white_terms, TREND_PRECISION * identity]))
    q, root = q[:count], solve_triangular(r, identity)
    coefficients = root @ (white_y @ q)
    residual = white_y - white_terms @ coefficients
    lost = whitener.T @ q
    is_used = (terms != 0).any(0)
    log_volume = jnp.log(jnp.diag(factor)).sum()
    log_volume += jnp.where(is_used, jnp.log(jnp.abs(jnp.diag(r))), 0).sum()
    constant = (data.mask.sum() - is_used.sum()) * math.log(2 * math.pi)
    return _Solution(
        whitener,
        residual @ whitener,
        coefficients,
        jnp.concatenate([root.T, -q.T], axis=1),
        whitener.T @ whitener - lost @ lost.T,
        -(residual @ residual + constant) / 2 - log_volume,
    )


def log_likelihood(kernel: Kernel, trend: Any, data: TrainingData, nugget: Array) -> Array:
    """The restricted log likelihood, where `nugget` is a variance added to every run's noise.

    Its first derivative in the kernel and the nugget is in closed form, which costs a third of
    differentiating the factorization.
    """
    covariance = _covariance(kernel, data, nugget)
    frozen = lax.stop_gradient(covariance)
    solution = _solve(frozen, lax.stop_gradient(trend(data.x)), data)
    slope = (jnp.outer(solution.weights, solution.weights) - solution.precision) / 2
    return solution.log_likelihood + (slope * (covariance - frozen)).sum()


class ProcessFit(NamedTuple):
    """A process, and for each run the error and the variance of its prediction from the others."""

    process: Process
    log_likelihood: Any
    residuals: Any
    variances: Any


def condition(kernel: Kernel, trend: Any, data: TrainingData, floor: Array) -> ProcessFit:
    """The process given `data` (Rasmussen and Williams 2006, sections 2.7 and 5.4.2)."""
    solved = _solve(_covariance(kernel, data, floor), trend(data.x), data)
    process = Process(kernel, trend, data.x, *solved[:4], floor)
    variances = 1 / jnp.where(data.mask, jnp.diag(solved.precision), 1)
    return ProcessFit(process, solved.log_likelihood, solved.weights * variances, variances)
