"""A piecewise-linear density on equally spaced nodes."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import Distribution
from ...numerics import Tails, as_float, gauss_legendre, safe_log, safe_sqrt

Pair = tuple[Array, Array]


def count_below(table: Array, value: Array) -> Array:
    """How many entries of a sorted table are less than `value`."""
    return jnp.searchsorted(table, value, method="compare_all" if table.size <= 16 else "scan")


class Polygon(eqx.Module):
    """The arrays of a piecewise-linear density.

    Node k lies at origin + k spacing. Nodes past `num_cells` only pad the arrays.

    Attributes:
        heights: the density at the nodes, times the spacing.
        below, above: the probability on either side of each node.
        odds: below / above at the inner nodes, one search key that is accurate in both tails.
        ends: the ends of the support.
    """

    origin: Any
    spacing: Any
    num_cells: Any
    heights: Any
    below: Any
    above: Any
    odds: Any
    ends: Any

    @classmethod
    def through(cls, heights: np.ndarray, first: float, last: float, size: int) -> "Polygon":
        """From unnormalized heights at nodes from `first` to `last`, padded to `size` cells."""
        num_cells = heights.size - 1
        heights = heights / np.trapezoid(heights)
        masses = np.pad((heights[:-1] + heights[1:]) / 2, (0, size - num_cells))
        below, above = np.r_[0, np.cumsum(masses)], np.r_[np.cumsum(masses[::-1])[::-1], 0]
        with np.errstate(divide="ignore"):
            odds = np.where(below > 0, below / above, -1.0)[1:-1]
        nonzero = np.flatnonzero(masses)
        ends = np.linspace(first, last, num_cells + 1)[[nonzero[0], nonzero[-1] + 1]]
        origin, spacing = np.asarray(first, float), np.asarray((last - first) / num_cells)
        heights = np.pad(heights, (0, size - num_cells))
        return cls(origin, spacing, np.asarray(float(num_cells)), heights, below, above, odds, ends)


class PolygonDensity(Distribution):
    """A distribution with a piecewise-linear density, whose CDF and quantiles have closed forms."""

    _polygon: Polygon

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    def _conditions(self, read: Callable[[Any], Any]) -> Iterator[tuple[Any, str]]:
        return iter(())

    def _support(self) -> Pair:
        low, high = as_float(self._polygon.ends)
        return low, high

    def _locate(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The cell of x, its distances to that cell's two nodes in cells, and the height at x."""
        polygon = self._polygon
        (low, high), spacing = self._support(), as_float(polygon.spacing)
        first, last = (jnp.round((end - as_float(polygon.origin)) / spacing) for end in (low, high))
        cell = jnp.clip(first + jnp.floor((x - low) / spacing), first, last - 1)
        # Each is measured from its own end of the support, to keep that tail accurate.
        left = (x - low) / spacing - (cell - first)
        right = (high - x) / spacing - (last - 1 - cell)
        left, right = (jnp.where(distance < 0, 0, distance) for distance in (left, right))
        cell, heights = cell.astype(np.int32), as_float(polygon.heights)
        return cell, left, right, heights[cell] * right + heights[cell + 1] * left

    def _logpdf(self, x: Array) -> Array:
        return safe_log(self._locate(x)[-1]) - jnp.log(as_float(self._polygon.spacing))

    def _tails(self, x: Array) -> Pair:
        cell, left, right, height = self._locate(x)
        polygon, heights = self._polygon, as_float(self._polygon.heights)
        lower = as_float(polygon.below)[cell] + left * (heights[cell] + height) / 2
        upper = as_float(polygon.above)[cell + 1] + right * (heights[cell + 1] + height) / 2
        return jnp.where(lower < upper, lower, 1 - upper), jnp.where(
            lower < upper, 1 - lower, upper
        )

    def _log_tails(self, x: Array) -> Pair:
        lower, upper = self._tails(x)

        def log(p: Array, q: Array) -> Array:
            return jnp.where(p > 0.5, jnp.log1p(-jnp.minimum(q, 0.75)), safe_log(p))

        return log(lower, upper), log(upper, lower)

    def _quantile(self, position: Tails) -> Array:
        """Solve the quadratic CDF within a cell, from the side of the thinner tail."""
        polygon, is_lower = self._polygon, position.in_lower_half
        cell = count_below(as_float(polygon.odds), position.lower / position.upper)
        cell = jnp.minimum(cell, as_float(polygon.num_cells).astype(cell.dtype) - 1)
        start, end = jnp.where(is_lower, cell, cell + 1), jnp.where(is_lower, cell + 1, cell)
        near, far = as_float(polygon.heights)[start], as_float(polygon.heights)[end]
        mass = jnp.where(
            is_lower,
            position.lower - as_float(polygon.below)[start],
            position.upper - as_float(polygon.above)[start],
        )
        denominator = near + safe_sqrt(near * near + 2 * (far - near) * mass)
        step = 2 * mass / jnp.where(denominator > 0, denominator, 1)
        step = jnp.where(step < 0, 0, jnp.where(step > 1, 1, step))
        offset = start + jnp.where(is_lower, step, -step)
        return as_float(polygon.origin) + as_float(polygon.spacing) * offset

    def _moments(self) -> Pair:
        return self._restricted_moments(*self._support())

    def _restricted_moments(self, low: Array, high: Array) -> Pair:
        """The mean and sd between two limits. Two Gauss-Legendre points per cell are exact."""
        polygon, heights = self._polygon, as_float(self._polygon.heights)
        origin, spacing = as_float(polygon.origin), as_float(polygon.spacing)
        cells = as_float(np.arange(heights.size - 1))[:, None]
        start, end = (
            jnp.clip(
                (jnp.clip(x, *self._support())[..., None, None] - origin) / spacing - cells, 0, 1
            )
            for x in (low, high)
        )
        nodes, weights = gauss_legendre(2)
        t = start + (end - start) * nodes
        mass = (end - start) * weights * (heights[:-1, None] * (1 - t) + heights[1:, None] * t)
        mass = mass / mass.sum((-2, -1), keepdims=True)
        mean = (mass * (cells + t)).sum((-2, -1))
        variance = (mass * (cells + t - mean[..., None, None]) ** 2).sum((-2, -1))
        return origin + spacing * mean, spacing * jnp.sqrt(variance)
