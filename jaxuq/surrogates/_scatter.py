"""The scatter that a stochastic model draws from its key: fitted to residuals, and drawn again.

It is normal. Its log variance is linear in the inputs and their squares, as in Harvey (1976).
"""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import array_module, default_float
from ._output import Output

_FALSE_ALARMS = 0.002
"""The chance that a constant variance is taken for one that varies."""
_RUNS_PER_TERM = 15
_NUM_SCORING_STEPS = 25
_LEAST_SHARE = 1e-4
"""Of a component's variance. Less scatter than this is not worth a test."""
_NUM_TESTED_COMPONENTS = 3


def non_normality(skewness: float, excess_kurtosis: float, count: int) -> str | None:
    """In words, how `count` draws differ from normal ones: clearly, and by enough to matter."""
    if abs(skewness) > max(0.5, 4 * np.sqrt(6 / count)):
        return f"skewness {skewness:.2g}"
    if abs(excess_kurtosis) > max(1, 6 * np.sqrt(24 / count)):
        return f"excess kurtosis {excess_kurtosis:.2g}"
    return None


def _features(x: Any) -> Any:
    return array_module(x).concatenate([x, x**2], axis=1)


def _gamma_regression(terms: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The coefficients of log E[squares] by Fisher scoring. The first term is the constant."""
    inverse = np.linalg.pinv(terms)
    coefficients = np.eye(terms.shape[1])[0] * np.log(squares.mean())
    for _ in range(_NUM_SCORING_STEPS):
        step = inverse @ (squares * np.exp(-terms @ coefficients) - 1)
        coefficients += step / max(np.abs(terms @ step).max(), 1)
    return coefficients


def _log_variance(x: np.ndarray, squares: np.ndarray) -> tuple[float, np.ndarray]:
    """Its intercept and slopes. Terms enter one at a time, by Koenker's (1981) score test."""
    from scipy.special import chdtri

    features, chosen = _features(x), []
    critical = chdtri(1, _FALSE_ALARMS / features.shape[1])
    while True:
        terms = np.column_stack([np.ones(len(x)), features[:, chosen]])
        coefficients = _gamma_regression(terms, squares)
        misfit = squares * np.exp(-terms @ coefficients) - 1
        rest = features - terms @ np.linalg.lstsq(terms, features)[0]
        scores = (misfit @ rest) ** 2 / (np.sum(rest**2, 0) + 1e-9) / (np.mean(misfit**2) + 1e-30)
        if scores.max() < critical or len(x) < _RUNS_PER_TERM * (len(chosen) + 2):
            slopes = np.zeros(features.shape[1])
            slopes[chosen] = coefficients[1:]
            return coefficients[0], slopes
        chosen.append(int(scores.argmax()))


class ComponentScatter(NamedTuple):
    """One component's fit, with its variance and its standardized residual at each run."""

    intercept: float
    slopes: np.ndarray
    variances: np.ndarray
    scores: np.ndarray

    @classmethod
    def fit(cls, x: np.ndarray, residuals: np.ndarray, variance: float) -> "ComponentScatter":
        """From residuals in any unit, given the `variance` of the scatter on average."""
        squares, slopes, intercept = residuals**2, np.zeros(2 * x.shape[1]), 0.0
        if variance > _LEAST_SHARE and squares.any():
            intercept, slopes = _log_variance(x, squares)
        shape = np.exp(intercept + _features(x) @ slopes)
        scores = residuals / np.sqrt(shape)
        scores = scores / (np.sqrt(np.mean(scores**2)) or 1)
        factor = max(variance, 1e-30) / shape.mean()
        return cls(intercept + np.log(factor), slopes, factor * shape, scores)


class Scatter(eqx.Module):
    """The scatter of one output. Methods take standardized points (m, d).

    Attributes:
        intercepts, slopes: of each component's log variance.
        limits: its least and its greatest value over the runs, past which it is not extrapolated.
        mixing: the rows of a root of the correlation among the components of all outputs.
        leftover: the sd of each element that no component holds.
        typical_sd: the rms sd of each element; over the runs, or for a chaos over its inputs.
        log_error: the standard error of the log of the sd.
        streams: fold into the key, so that neither the model around a surrogate nor another
            surrogate repeats its draws. The first is shared by the outputs of one fit.
    """

    intercepts: Any
    slopes: Any
    limits: Any
    mixing: Any
    leftover: Any
    typical_sd: Any
    log_error: Any
    streams: Any
    non_normality: str | None = eqx.field(static=True)

    @property
    def varies(self) -> bool:
        return bool(np.any(self.slopes))

    def _component_sds(self, x: Any) -> Any:
        xp = array_module(self, x)
        logs = self.intercepts[None] + (_features(x)[:, None] * self.slopes[None]).sum(-1)
        return xp.exp(xp.clip(logs, self.limits[:1], self.limits[1:]) / 2)

    def sd(self, loadings: Any, x: Any) -> Any:
        """Shaped (m, size)."""
        xp = array_module(self, loadings, x)
        # Scaled first, since the square of an output in wild units may leave float32.
        unit = xp.abs(loadings).max(0) + self.leftover
        safe = xp.where(unit > 0, unit, 1)
        modes = (self._component_sds(x)[:, None] * self.mixing.T[None]) @ (loadings / safe[None])
        return unit[None] * xp.sqrt((modes**2).sum(1) + ((self.leftover / safe) ** 2)[None])

    def draw(self, loadings: Any, x: Array, key: Array, error_score: Array) -> Array:
        """Shaped (m, size). `error_score` picks an sd from those that the runs leave possible."""

        def normals(stream: Any, size: int) -> Array:
            return jax.random.normal(jax.random.fold_in(key, stream), (size,), default_float())

        scores = (self.mixing * normals(self.streams[0], self.mixing.shape[1])[None]).sum(1)
        values = ((self._component_sds(x) * scores[None])[..., None] * loadings[None]).sum(1)
        if len(self.leftover) > 1:
            values += (self.leftover * normals(self.streams[1], len(self.leftover)))[None]
        return values * jnp.exp(self.log_error * error_score)

    def averaged_over(self, loadings: np.ndarray, x: np.ndarray) -> "Scatter":
        """With the `typical_sd` of these points."""
        parts = np.array_split(x, -(-len(x) // 64))
        squares = sum(np.sum(self.sd(loadings, part) ** 2, axis=0) for part in parts)
        return eqx.tree_at(lambda scatter: scatter.typical_sd, self, np.sqrt(squares / len(x)))

    def _warnings(self) -> Iterator[str]:
        if self.non_normality:
            yield (
                f"The scatter of the runs is not normal ({self.non_normality}), but the surrogate "
                "draws it as normal, so its tails and small probabilities are wrong. Fit a "
                "quantity with more even scatter, such as a logarithm, or sample the model itself."
            )


def _first_non_normality(fits: Sequence[ComponentScatter]) -> str | None:
    for fit in fits[:_NUM_TESTED_COMPONENTS]:
        moments = float(np.mean(fit.scores**3)), float(np.mean(fit.scores**4)) - 3
        if fit.variances.mean() > _LEAST_SHARE and (
            text := non_normality(*moments, len(fit.scores))
        ):
            return text
    return None


def with_scatter(
    outputs: Sequence[Output], fits: Sequence[Sequence[ComponentScatter]], x: np.ndarray
) -> tuple[tuple[Output, ...], tuple[Scatter, ...]]:
    """The outputs, whose `leftover` no longer counts as error, and the scatter of each."""
    scores = np.stack([fit.scores for components in fits for fit in components])
    correlation = scores @ scores.T / len(x)
    np.fill_diagonal(correlation, 1)
    variances, axes = np.linalg.eigh(correlation)
    ends = np.cumsum([len(components) for components in fits])
    roots = np.split(axes * np.sqrt(np.maximum(variances, 0)), ends[:-1])
    stream, scatters = zlib.crc32(np.packbits(scores > 0).tobytes()) >> 2, []
    for k, (output, components, root) in enumerate(zip(outputs, fits, roots, strict=True)):
        intercepts, slopes, at_runs, residuals = map(np.array, zip(*components, strict=True))
        kurtosis, num_terms = np.mean(residuals[0] ** 4), 1 + np.count_nonzero(slopes[0])
        scatter = Scatter(
            intercepts,
            slopes,
            limits=np.log([at_runs.min(1), at_runs.max(1)]),
            mixing=root,
            leftover=output.response.leftover,
            typical_sd=np.zeros(()),
            log_error=np.asarray(np.sqrt(max(kurtosis - 1, 2) * num_terms / len(x)) / 2),
            streams=np.array([stream, stream + 1 + k], np.int32),
            non_normality=_first_non_normality(components),
        )
        scatters.append(scatter.averaged_over(output.response.loadings, x[:: 1 + len(x) // 2048]))
    outputs = [
        eqx.tree_at(lambda o: o.response.leftover, output, replace_fn=np.zeros_like)
        for output in outputs
    ]
    return tuple(outputs), tuple(scatters)


def moments_with_scatter(
    subject: tuple[tuple[Output, ...], tuple[Scatter, ...]], x: Array
) -> list[tuple[Array, Array]]:
    """For each output, the mean and the sd of a new run."""
    moments = []
    for output, scatter in zip(*subject, strict=True):
        mean, error = output.moments(x, 0.0)
        moments.append((mean, jnp.hypot(error, scatter.sd(output.response.loadings, x))))
    return moments
