"""Copulas: maps from independent coordinates to dependent positions, accurate in both tails."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import Tails, array_module, as_float, epsilon, log1mexp
from ._lifetime import Gamma
from ._symmetric import StudentT
from ._uncertain import Block, Uncertain

Pairs = tuple[tuple[int, int], ...]
_MAX_FUSED = 8


def correlation_tolerance(xp: Any) -> float:
    """How far a correlation may pass a limit by rounding alone."""
    return 1e-9 if xp is np else max(32 * epsilon(), 2e-9)


def matrix_of(entries: Any, pairs: Pairs, size: int) -> Any:
    """The symmetric matrix with a unit diagonal, these entries, and zeros elsewhere."""
    xp = array_module(entries)
    source = np.eye(size, dtype=int)
    rows, columns = np.transpose(pairs)
    source[rows, columns] = source[columns, rows] = 2 + np.arange(len(pairs))
    return xp.concatenate([xp.asarray([0, 1], entries.dtype), entries])[source]


def cholesky(matrix: Any) -> Any:
    """The lower factor, also of a singular matrix; NaN unless it is positive semidefinite.

    Written out, because a library call for each sample's small matrix would not vectorize.
    """
    xp = array_module(matrix)
    slack, index = correlation_tolerance(xp), np.arange(len(matrix))
    columns, valid = [], True
    for k in index:
        pivot, column = matrix[k, k], xp.where(index >= k, matrix[:, k], 0)
        is_positive = pivot > slack
        valid &= is_positive | ((pivot >= -slack) & (xp.abs(column).max() <= 2 * slack**0.5))
        column = xp.where(is_positive, column / xp.sqrt(xp.where(is_positive, pivot, 1)), 0)
        matrix = matrix - column[:, None] * column
        columns.append(column)
    return xp.where(valid, xp.stack(columns, axis=1), np.nan)


class CorrelationMatrix(Uncertain):
    """An uncertain correlation matrix of a Gaussian copula, positive definite at every point."""

    names: eqx.AbstractVar[tuple[str, ...]]

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (len(self.names),) * 2


class Copula(eqx.Module):
    """Each pair of members has one parameter: an entry of the matrix, or Kendall's tau."""

    name: ClassVar[str]
    least: ClassVar[float] = -1.0
    """The least value of the parameter, and of Kendall's tau. The greatest of both is 1."""

    def block(self, like: Block, size: int) -> Block:
        """The coordinates for `size` members, labelled like those that they replace."""
        return dataclasses.replace(like, shape=(size,), wants_score=True, input="")

    def from_kendall(self, tau: Any) -> Any:
        return array_module(tau).sin(np.pi / 2 * tau)

    def to_kendall(self, parameter: Any) -> Any:
        return 2 / np.pi * array_module(parameter).arcsin(parameter)

    def prepare(self, parameters: Any, pairs: Pairs, size: int) -> Any:
        """What `positions` needs, from the parameters of these pairs."""
        return cholesky(matrix_of(parameters, pairs, size))

    @abc.abstractmethod
    def positions(self, prepared: Array, point: Tails) -> Tails: ...

    def partner_scores(self, taus: Sequence[float], scores: np.ndarray) -> np.ndarray:
        """The second member's normal score, by the conditional (Rosenblatt) map, on the host.

        The axes are Kendall's tau, the first member's score, and the second's independent score.
        """
        raise NotImplementedError


def _correlated_scores(factor: Array, scores: Array) -> Array:
    if len(factor) > _MAX_FUSED:
        return jnp.matmul(factor, scores, precision="highest")
    return sum((factor[:, k] * scores[k] for k in range(1, len(factor))), factor[:, 0] * scores[0])


class GaussianCopula(Copula):
    name: ClassVar[str] = "gaussian"

    def positions(self, prepared: Array, point: Tails) -> Tails:
        return Tails.from_score(_correlated_scores(prepared, point.score))


class StudentCopula(Copula):
    """Correlated normal scores divided by one shared chi variable, which gives tail dependence."""

    df: Any
    name: ClassVar[str] = "student_t"

    def block(self, like: Block, size: int) -> Block:
        return super().block(like, size + 1)

    def positions(self, prepared: Array, point: Tails) -> Tails:
        chi_scale = self._chi_scale(jax.tree.map(lambda x: x[-1], point))
        return self._position_of(_correlated_scores(prepared, point.score[:-1]) / chi_scale)

    def _chi_scale(self, position: Tails) -> Array:
        df = as_float(self.df)
        return jnp.sqrt(Gamma.unchecked({"shape": df / 2, "scale": 2 / df}).quantile(position))

    def _position_of(self, t: Array) -> Tails:
        df = as_float(self.df)
        return Tails.from_logs(*StudentT.unchecked({"df": df + jnp.zeros_like(t)}).log_tails(t))

    def partner_scores(self, taus: Sequence[float], scores: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr, ndtri, stdtr, stdtrit

        df = float(self.df)
        first, noise = (-np.sign(scores) * stdtrit(n, ndtr(-abs(scores))) for n in (df, df + 1))
        r, first = self.from_kendall(np.asarray(taus))[:, None, None], first[:, None]
        t = r * first + np.sqrt((1 - r * r) * (df + first**2) / (df + 1)) * noise
        return -np.sign(t) * ndtri(stdtr(df, -abs(t)))


def _clayton_logs(tau: Any, log_lower: Sequence[Any]) -> list[Any]:
    """The logarithm of each position, given those before it (the inverse Rosenblatt map)."""
    xp = array_module(tau, log_lower)
    # The offsets let tau be 0 and 1, and are far below what a sample could show.
    theta = (2 * tau + 1e-12) / (1 - tau + 1e-7)
    total, logs = 0.0, []
    for k, log_position in enumerate(log_lower):
        step = -theta / (1 + k * theta) * log_position
        logs.append(-xp.logaddexp(0, total + step + xp.log(-xp.expm1(-step))) / theta)
        total = total + step
    return logs


class ClaytonCopula(Copula):
    """It has lower-tail dependence only. All pairs share one Kendall's tau."""

    name: ClassVar[str] = "clayton"
    least: ClassVar[float] = 0.0

    def block(self, like: Block, size: int) -> Block:
        return dataclasses.replace(super().block(like, size), wants_score=False)

    def from_kendall(self, tau: Any) -> Any:
        return tau

    def to_kendall(self, parameter: Any) -> Any:
        return parameter

    def prepare(self, parameters: Any, pairs: Pairs, size: int) -> Any:
        xp = array_module(parameters)
        return xp.where((parameters == parameters[0]).all(), parameters.mean(), np.nan)

    def positions(self, prepared: Array, point: Tails) -> Tails:
        logs = jnp.stack(_clayton_logs(prepared, list(point.log_lower)))
        return Tails.from_logs(as_float(logs), log1mexp(as_float(logs)))

    def partner_scores(self, taus: Sequence[float], scores: np.ndarray) -> np.ndarray:
        from scipy.special import log_ndtr, ndtri_exp

        logs = log_ndtr(scores)
        tau = np.asarray(taus)[:, None, None]
        return ndtri_exp(_clayton_logs(tau, [logs[:, None], logs])[1])
