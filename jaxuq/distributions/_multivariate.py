"""The multivariate normal distribution."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import UQError
from ..kernels import Kernel
from ..numerics import Tails, as_float, epsilon, safe_sqrt
from ..runtime import full_precision, is_concrete
from ._conversion import as_parameter
from ._parameters import (
    Unknown,
    as_number,
    describe,
    parameter_blocks,
    parameter_shape,
)
from ._uncertain import Block, Uncertain

_PIVOT_SHARE = 0.01
_MAX_SUMMED = 8
"""Up to this size, a sum of columns vectorizes over the samples better than a matrix product."""


class MultivariateNormal(Uncertain):
    """A vector of jointly normal values.

    As an input it is one array, or several names: `Inputs({("a", "b"): MultivariateNormal(...)})`.
    Draws are differentiable in both arguments; at a singular covariance, only for changes that
    keep its rank.

    Args:
        mean: a vector, or an uncertain one such as `epistemic(Normal([1, 2], 0.1))`.
        covariance: a symmetric, positive semidefinite matrix. It may be singular.

    Examples:
        >>> import jaxuq as uq
        >>> pair = uq.MultivariateNormal([10, 20], [[4, 3], [3, 9]])
        >>> print(f"{pair.sd[0]:.1f} {pair.sd[1]:.1f}")
        2.0 3.0

    References:
        Higham (1990), for the Cholesky factorization of a semidefinite matrix.
    """

    _mean: Any
    _factor: Any
    """A square root of the covariance. An element that the others decide has a column of zeros."""

    def __init__(self, mean: Any, covariance: Any) -> None:
        self._mean = as_parameter(mean, "MultivariateNormal's mean")
        matrix = as_number(covariance, "MultivariateNormal's covariance")
        shape = parameter_shape(self._mean)
        if len(shape) != 1 or not shape[0] or matrix.shape != 2 * shape:
            raise UQError(
                "MultivariateNormal needs a vector of n means and an n by n covariance, but got "
                f"the shapes {shape} and {matrix.shape}."
            )
        if isinstance(self._mean, np.ndarray) and not np.isfinite(self._mean).all():
            raise UQError("MultivariateNormal's mean must be finite.")
        if is_concrete(matrix):
            is_single = np.asarray(covariance).dtype == np.float32
            self._factor = _checked_factor(matrix, float(np.finfo("f4" if is_single else "f8").eps))
        else:
            with full_precision():
                factor, is_valid = _factorize(jnp, as_float(matrix), epsilon())
            self._factor = jnp.where(is_valid, factor, jnp.nan)

    def _known_mean(self, wanted: str) -> Any:
        if isinstance(self._mean, Unknown):
            raise UQError(
                f"This MultivariateNormal has an uncertain mean, so it has no single {wanted}. "
                "Pass it to pbox or propagate as an input, or give it numbers."
            )
        return self._mean

    @property
    def mean(self) -> Array:
        """The mean of each element."""
        return as_float(self._known_mean("mean"))

    @property
    def sd(self) -> Array:
        """The standard deviation of each element, about its mean."""
        return _row_norms(as_float(self._factor))

    @property
    def covariance(self) -> Array:
        """The covariance matrix."""
        factor = as_float(self._factor)
        return jnp.matmul(factor, factor.T, precision="highest")

    def logpdf(self, x: Any) -> Array:
        """The log density of vectors along the last axis of `x`.

        With a singular covariance it is the density within the plane of possible values.
        """
        x = as_float(x)
        if x.shape[-1:] != self.value_shape:
            raise UQError(
                f"logpdf needs {self.value_shape[0]} values along the last axis, but got the "
                f"shape {x.shape}."
            )
        return _log_density(self._known_mean("logpdf"), self._factor, x)

    def pdf(self, x: Any) -> Array:
        """The density of vectors along the last axis of `x`."""
        return jnp.exp(self.logpdf(x))

    @property
    def value_shape(self) -> tuple[int, ...]:
        return parameter_shape(self._mean)

    @property
    def is_smooth(self) -> bool:
        return not isinstance(self._mean, Unknown) or self._mean.quantity.is_smooth

    @property
    def blocks(self) -> tuple[Block, ...]:
        variability = Block("variability", "aleatory", self.value_shape, wants_score=True)
        return variability, *parameter_blocks(self)

    def realize(self, point: Sequence[Tails]) -> Array:
        mean, factor, scores = self._mean, as_float(self._factor), point[0].score
        mean = as_float(mean.quantity.realize(point[1:]) if isinstance(mean, Unknown) else mean)
        if len(factor) > _MAX_SUMMED:
            return mean + jnp.matmul(factor, scores, precision="highest")
        return mean + sum(factor[:, k] * scores[k] for k in range(len(factor)))

    def __repr__(self) -> str:
        covariance = " ".join(describe(self._factor @ self._factor.swapaxes(-1, -2)).split())
        return f"MultivariateNormal(mean={describe(self._mean)}, covariance={covariance})"


def _row_norms(matrix: Array) -> Array:
    """Without squaring the entries, which may overflow in some units."""
    size = lax.stop_gradient(jnp.abs(matrix).max(1))
    return size * safe_sqrt(((matrix / jnp.where(size > 0, size, 1)[:, None]) ** 2).sum(1))


def _factorize(xp: Any, covariance: Any, rounding: float) -> tuple[Any, Any]:
    """A Cholesky factor, and whether it reproduces `covariance`.

    It works on the correlations, so that units do not matter. An element goes out of turn only if
    those before it leave little of its variance, which keeps a singular matrix stable.
    """
    size, variances = len(covariance), xp.diag(covariance)
    sd, indices = xp.sqrt(xp.where(variances > 0, variances, 1)), np.arange(size)
    correlation = covariance / sd / sd[:, None]
    symmetric, negligible = (correlation + correlation.T) / 2, 4 * size * rounding

    def eliminate(_: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        factor, remaining = state
        pivot = xp.argmax((remaining >= _PIVOT_SHARE * remaining.max()) & (remaining > negligible))
        is_needed = remaining[pivot] > negligible
        column = symmetric[pivot] - factor @ factor[pivot]
        column = is_needed * column / xp.sqrt(xp.where(is_needed, remaining[pivot], 1))
        remaining = xp.where(indices == pivot, 0, remaining - column**2)
        if xp is np:
            factor[:, pivot] += column
            return factor, remaining
        return factor.at[:, pivot].add(column), remaining

    state = xp.zeros_like(symmetric), xp.diag(symmetric)
    if xp is np:
        for number in range(size):
            state = eliminate(number, state)
    else:
        state = lax.fori_loop(0, size, eliminate, state)
    factor = state[0]
    is_close = xp.abs(factor @ factor.T - correlation) <= max(1e-8, 32 * negligible)
    is_valid = xp.where(variances > 0, is_close, covariance == 0).all()
    return sd[:, None] * factor, is_valid


def _checked_factor(covariance: np.ndarray, rounding: float) -> np.ndarray:
    if not np.isfinite(covariance).all() or np.any(np.diag(covariance) < 0):
        raise UQError("MultivariateNormal's covariance must be finite, with no negative variance.")
    factor, is_valid = _factorize(np, covariance, rounding)
    if is_valid:
        return factor
    sd = np.sqrt(np.diag(covariance))
    if np.any(np.abs(covariance - covariance.T) > 1e-8 * np.outer(sd, sd)):
        raise UQError("MultivariateNormal's covariance must be symmetric. Give both triangles.")
    raise UQError(
        "MultivariateNormal's covariance is not positive semidefinite, so no vector can have it. "
        "Check that its diagonal holds variances, not sds, and give all the digits of its entries."
    )


@full_precision()
def _logpdf(mean: Any, factor: Any, x: Array) -> Array:
    mean, factor = as_float(mean), as_float(factor)
    sd, is_free = _row_norms(factor), jnp.diag(factor) != 0
    unit, dependent = jnp.where(sd > 0, sd, 1), jnp.diag(as_float(~is_free))
    standard = ((x - mean) / unit).reshape(-1, len(mean))
    scores = jnp.linalg.solve(factor / unit[:, None] + dependent, standard.T).T.reshape(x.shape)
    # For a dependent element, the score is its distance from the plane.
    rounding = 64 * epsilon() * (jnp.abs(x) + jnp.abs(mean)) / unit
    is_off = ~is_free & (jnp.abs(scores) > rounding + math.sqrt(epsilon()) * (sd > 0))
    slanted = jnp.diag(jnp.linalg.qr(jnp.concatenate([factor, dependent]))[1])
    log_volume = jnp.log(jnp.abs(jnp.where(is_free.all(), jnp.diag(factor), slanted))).sum()
    terms = jnp.where(is_free, scores**2 + math.log(2 * math.pi), 0)
    return jnp.where(is_off.any(-1), -jnp.inf, -terms.sum(-1) / 2 - log_volume)


_log_density = Kernel(_logpdf, "plain")
