"""The discrepancy at new points, given one draw of the parameters and what the tests showed."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics import safe_sqrt
from ...surrogates import Waves, inner_products
from ..specification._discrepancy import DiscrepancyTerm, Values

_NUM_FREQUENCIES = 32


@functools.cache
def _fourier_features(dimension: int, smoothness: float) -> Waves:
    """Random Fourier features: Sobol' frequencies from the Matérn spectrum, Student's t."""
    from scipy import stats

    u = stats.qmc.Sobol(dimension + 1, scramble=False).random(_NUM_FREQUENCIES)
    u += 0.5 / _NUM_FREQUENCIES
    u[:, 0] = (1 + u[:, 0]) / 2  # A frequency and its opposite give the same waves.
    cycles = stats.norm.ppf(u[:, :-1]) / (2 * np.pi)
    if smoothness < math.inf:
        cycles /= np.sqrt(stats.chi2.ppf(u[:, -1:], 2 * smoothness) / (2 * smoothness))
    return Waves(np.tile(cycles, (2, 1)), np.repeat([0.0, 0.25], _NUM_FREQUENCIES))


def _prior_modes(term: DiscrepancyTerm, values: Values, points: Array) -> Array:
    if not term.lengths:
        return jnp.ones((len(points), 1))
    return _fourier_features(len(term.lengths), term.smoothness)(term.in_lengths(values, points))


class ConditionedDiscrepancy(eqx.Module):
    """The Gaussian-process posterior of the discrepancies `names`, given some observations.

    Attributes:
        anchors, loadings: for each discrepancy, its point and its sd at every observation.
        whitener: the inverse root of the observations' covariance.
        white: their standard residuals.
        scatter: the sd of what else they hold, such as noise.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    anchors: tuple[Any, ...]
    loadings: tuple[Any, ...]
    whitener: Any
    white: Any
    scatter: Any

    def num_scores(self, terms: Mapping[str, DiscrepancyTerm]) -> int:
        modes = (2 * _NUM_FREQUENCIES if terms[name].lengths else 1 for name in self.names)
        return sum(modes) + self.white.shape[-1]

    def at(
        self, terms: Mapping[str, DiscrepancyTerm], values: Values, points: Mapping[str, Array]
    ) -> tuple[Array, Array, Array]:
        """The mean, the variance and the modes of the sum of the terms that have `points`.

        A whole function is `mean + modes @ scores`: a draw from the prior, corrected by its own
        residuals (Matheron's rule). The modes are scaled so that the variance is exact.
        """
        by_term = list(zip(self.names, self.anchors, self.loadings, strict=True))
        sds = {name: terms[name].sd(values, points[name]) for name in self.names if name in points}
        cross_covariance = sum(
            jnp.outer(sds[name], loadings) * terms[name].correlation(values, points[name], anchors)
            for name, anchors, loadings in by_term
            if name in sds
        )
        features = inner_products(cross_covariance, self.whitener)
        variance = jnp.maximum(sum(sd**2 for sd in sds.values()) - (features**2).sum(1), 0)
        gains = inner_products(features, self.whitener.T)
        parts = [gains * self.scatter[None]]
        for name, anchors, loadings in by_term:
            part = -(gains * loadings[None]) @ _prior_modes(terms[name], values, anchors)
            if name in sds:
                part += sds[name][:, None] * _prior_modes(terms[name], values, points[name])
            parts.append(part)
        modes = jnp.concatenate(parts, 1)
        mode_variance = (modes**2).sum(1)
        modes *= safe_sqrt(variance / jnp.where(mode_variance > 0, mode_variance, 1))[:, None]
        return (features * self.white[None]).sum(1), variance, modes
