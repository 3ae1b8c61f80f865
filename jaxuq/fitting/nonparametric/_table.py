"""Any continuous density as a table, for those whose CDF has no closed form.

The axis is transformed so that power laws, in a tail or at a finite end, become exponentials. Each
cell holds its mass, found by quadrature, and its density is exponential inside. So the CDF and the
quantiles have closed forms. The first and the last cell are unbounded.
"""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import Distribution
from ...numerics import Tails, as_float, exprel, from_thinner_tail, log1prel, log_add, safe_log
from ._polygon import Pair, count_below


class AxisTransform(eqx.Module):
    """The map from the real t axis to the support: |x - centre| = scale expm1(rate |t|) / rate.

    The rate is 1 toward an infinite end, and -scale / |end - centre| toward a finite one. Near a
    finite end, x is computed from its distance to that end, to keep its precision.
    """

    centre: Any
    scale: Any
    ends: Any

    def _side(self, xp: Any, is_left: Any) -> tuple[Any, ...]:
        read = np.asarray if xp is np else as_float
        centre, scale, ends = read(self.centre), read(self.scale), read(self.ends)
        sign, end = xp.where(is_left, -1.0, 1.0), xp.where(is_left, ends[0], ends[1])
        is_open = xp.isinf(end)
        end = xp.where(is_open, centre + sign * scale, end)
        return centre, scale, sign, end, xp.where(is_open, 1, -scale / (sign * (end - centre)))

    def value(self, xp: Any, t: Any) -> Any:
        centre, scale, sign, end, rate = self._side(xp, t < 0)
        exponent = rate * sign * t
        from_end = end - (end - centre) * xp.exp(xp.minimum(exponent, 0))
        return xp.where(
            exponent < -0.7, from_end, centre + sign * scale * xp.expm1(exponent) / rate
        )

    def coordinate(self, xp: Any, x: Any) -> Any:
        centre, scale, sign, end, rate = self._side(xp, x < self.centre)
        growth = rate * sign * (x - centre) / scale
        near_end = growth < -0.5
        remaining = xp.where(near_end, (end - x) / (end - centre), 1)
        from_end = xp.log(xp.maximum(remaining, np.finfo(remaining.dtype).tiny))
        return sign * xp.where(near_end, from_end, xp.log1p(xp.where(near_end, 0, growth))) / rate

    def log_derivative(self, xp: Any, t: Any) -> Any:
        _, scale, sign, _, rate = self._side(xp, t < 0)
        return xp.log(scale) + rate * sign * t


class DensityTable(eqx.Module):
    """Cells between `nodes` on the t axis, and one unbounded cell on either side.

    Attributes:
        log_heights: the log density of t at the left and at the right node of each cell. Cell k
            ends at node k. An unbounded cell has one node, which stands for both.
        slopes: the derivative of the log density in each cell.
        log_tails: log P(T < node) and log P(T > node).
        log_odds: their difference, one search key that is accurate in both tails.
        moments: the mean and the sd of x.
        log_total: the log of the integral of the function that was tabulated.
    """

    transform: AxisTransform
    nodes: Any
    log_heights: Any
    slopes: Any
    log_tails: Any
    log_odds: Any
    moments: Any
    log_total: Any


class TabulatedDensity(Distribution):
    """A distribution that is defined by a `DensityTable`."""

    _table: DensityTable

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    def _conditions(self, read: Callable[[Any], Any]) -> Iterator[tuple[Any, str]]:
        return iter(())

    def _support(self) -> Pair:
        low, high = as_float(self._table.transform.ends)
        return low, high

    def _interior(self) -> Array:
        return as_float(self._table.transform.centre)

    def _moments(self) -> Pair:
        mean, sd = as_float(self._table.moments)
        return mean, sd

    def _anchor(self, cell: Array, from_left: Array) -> tuple[Array, ...]:
        """One node of a cell, with the log density, its slope and the log tail beyond that node."""
        table, side = self._table, jnp.where(from_left, 0, 1)
        node = jnp.clip(cell - 1 + side, 0, table.nodes.size - 1)
        height, tail = (
            as_float(table.log_heights)[side, cell],
            as_float(table.log_tails)[side, node],
        )
        return as_float(table.nodes)[node], height, as_float(table.slopes)[cell], tail

    def _locate(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """t, its cell, whether its thinner tail is the lower, and whether the cell is unbounded."""
        t = self._table.transform.coordinate(jnp, x)
        size = self._table.nodes.size
        cell = count_below(as_float(self._table.nodes), t)
        is_lower = as_float(self._table.log_odds)[jnp.minimum(cell, size - 1)] < 0
        return t, cell, is_lower, (cell == 0) | (cell == size)

    def _logpdf(self, x: Array) -> Array:
        t, cell, is_lower, _ = self._locate(x)
        node, height, slope, _ = self._anchor(cell, is_lower)
        return height + slope * (t - node) - self._table.transform.log_derivative(jnp, t)

    def _log_tails(self, x: Array) -> Pair:
        t, cell, is_lower, is_unbounded = self._locate(x)
        node, height, slope, node_tail = self._anchor(cell, is_lower)
        rise = slope * (t - node)
        distance = jnp.where(is_lower, t - node, node - t)
        peak, fall = jnp.where(rise > 0, rise, 0), jnp.where(rise > 0, -rise, rise)
        log_partial_mass = (
            height + peak + safe_log(jnp.where(is_unbounded, 1, distance) * exprel(fall))
        )
        tail = jnp.minimum(
            jnp.where(is_unbounded, node_tail + rise, log_add(node_tail, log_partial_mass)), -1e-30
        )
        return from_thinner_tail(jnp.where(is_lower, tail, 0), jnp.where(is_lower, 0, tail))

    def _quantile(self, position: Tails) -> Array:
        table, is_lower, size = self._table, position.in_lower_half, self._table.nodes.size
        log_lower, log_upper = position.log_lower, position.log_upper
        cell = count_below(as_float(table.log_odds), log_lower - log_upper)
        node, height, slope, node_tail = self._anchor(cell, is_lower)
        is_unbounded = (cell == 0) | (cell == size)
        log_target = jnp.where(is_lower, log_lower, log_upper)
        excess = -jnp.expm1(jnp.minimum(node_tail - log_target, 0)) * jnp.exp(
            jnp.minimum(log_target - height, 60)
        )
        linear_step = jnp.where(is_lower, excess, -excess)
        inside = node + linear_step * log1prel(jnp.maximum(slope * linear_step, 1e-6 - 1))
        first, last = (as_float(table.nodes)[jnp.clip(cell + k, 0, size - 1)] for k in (-1, 0))
        inside = jnp.where(inside < first, first, jnp.where(inside > last, last, inside))
        beyond = node + (log_target - node_tail) / jnp.where(is_unbounded, slope, 1)
        return table.transform.value(jnp, jnp.where(is_unbounded, beyond, inside))
