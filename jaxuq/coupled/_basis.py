"""Principal components of array variables, and the normal scores of a copula's columns."""

import math
from typing import Any

import equinox as eqx
import numpy as np
import scipy

from ..surrogates import Response

MAX_UNREDUCED_SIZE = 4
"""An array this small keeps all its components."""
_MOST_COMPONENTS = 64
_NUM_KNOTS = 65


class ComponentBasis(eqx.Module):
    """A variable is `centre + components @ loadings`. A constant has no component.

    Attributes:
        share: of its variance that the components keep, with each element in its own scale.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    centre: Any
    loadings: Any
    projection: Any
    share: Any

    @classmethod
    def of(cls, column: np.ndarray, variance: float) -> "ComponentBasis":
        """The fewest principal components that keep that share of the variance."""
        full, scale = Response.of(column, _MOST_COMPONENTS), column.reshape(len(column), -1).std(0)
        varies = np.abs(full.loadings).max(0) > 0
        each = ((full.loadings[:, varies] / scale[varies]) ** 2).sum(1) / max(varies.sum(), 1)
        shares = np.cumsum(each)
        count = (
            len(each)
            if len(scale) <= MAX_UNREDUCED_SIZE
            else min(np.sum(shares < variance) + 1, len(each))
        )
        count = int(count) if varies.any() else 0
        share = np.asarray(min(shares[count - 1], 1.0) if count else 1.0)
        return cls(full.shape, full.centre, full.loadings[:count], full.projection[:count], share)

    @classmethod
    def scaled(cls, centre: float, scale: float) -> "ComponentBasis":
        ones = np.ones((1, 1))
        return cls((), np.full(1, float(centre)), scale * ones, ones / scale, np.asarray(1.0))

    @property
    def count(self) -> int:
        return len(self.loadings)

    def components(self, values: Any) -> Any:
        """Along a last axis, in place of the variable's own."""
        rows = values.shape[: values.ndim - len(self.shape)]
        return (values.reshape(*rows, math.prod(self.shape)) - self.centre) @ self.projection.T

    def values(self, components: Any) -> Any:
        return (self.centre + components @ self.loadings).reshape(
            components.shape[:-1] + self.shape
        )


class Marginals(eqx.Module):
    """For a copula: each column's `values` at the normal `scores`, with straight lines between."""

    scores: Any
    values: Any

    @classmethod
    def of(cls, columns: np.ndarray) -> "Marginals":
        """By ranks over n + 1. Few knots keep the slopes steady, for gradients."""
        max_score = -scipy.special.ndtri(1 / (len(columns) + 1))
        scores = np.linspace(-max_score, max_score, min(_NUM_KNOTS, len(columns)))
        values = np.quantile(columns, scipy.special.ndtr(scores), axis=0, method="weibull")
        return cls(scores, values.T)

    def part(self, indices: Any) -> "Marginals":
        return Marginals(self.scores, self.values[np.asarray(indices, int)])

    def to_scores(self, xp: Any, components: Any) -> Any:
        each = [
            xp.interp(components[..., k], knots, self.scores) for k, knots in enumerate(self.values)
        ]
        return xp.stack(each, -1) if each else components

    def from_scores(self, xp: Any, scores: Any) -> Any:
        each = [
            xp.interp(scores[..., k], self.scores, knots) for k, knots in enumerate(self.values)
        ]
        return xp.stack(each, -1) if each else scores
