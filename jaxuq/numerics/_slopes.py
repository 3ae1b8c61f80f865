"""Derivatives of what is read from counts, which have none of their own.

Beside its count, each bin has a drift: a zero whose derivative is the sum of those of the bin's
values. It costs nothing unless it is differentiated. The drift over the count estimates
E[dY/dt | Y = y] for a parameter t, which gives both derivatives (Hong 2009):

    dq/dt = E[dY/dt | Y = q]  for a quantile q,    dP(Y <= y)/dt = -f(y) E[dY/dt | Y = y].

The conditional mean and the density f come from local quadratic regression in the normal score,
where most distributions are nearly straight.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime import refuse_gradient
from ._curves import BinnedCDFs
from ._elementary import as_float
from ._normal import normal_logpdf, normal_quantile

_LEAST_ATOM = 8
_MOST_IN_A_BIN = 0.25
_FIRST_ORDER = (
    "Counted probabilities and quantiles have first derivatives only. Take differences of the "
    "gradient, with one key."
)


@jax.custom_jvp
def add_drift(drift: Array, cells: Array, values: Array) -> Array:
    """`drift`, whose derivative gains that of `values` at the flat indices `cells`."""
    return drift


@add_drift.defjvp
def _drifted(primals: Any, tangents: Any) -> tuple[Array, Array]:
    cells, (total, _, slopes) = primals[1].ravel(), tangents
    flat = total.ravel().at[cells].add(slopes.ravel(), mode="drop", wrap_negative_indices=False)
    return add_drift(*primals), flat.reshape(total.shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slope(slope: Callable[..., Array], value: Array, moving: Any, constants: Any) -> Array:
    return value


@_with_slope.defjvp
def _sloped(slope: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, moving, constants = primals
    value = refuse_gradient(_FIRST_ORDER, value, moving)
    change = jnp.broadcast_to(slope(tangents[1], constants), value.shape)
    return value, (change * jnp.where(jnp.isnan(value), jnp.nan, 1)).astype(value.dtype)


def with_slope(value: Array, slope: Callable[..., Array], moving: Any, constants: Any) -> Array:
    """`value`, with the derivative `slope(derivatives of moving, constants)`.

    `slope` is traced only when something is differentiated, and may close over no traced array.
    """
    return _with_slope(slope, lax.stop_gradient(value), moving, lax.stop_gradient(constants))


def score_bandwidth(xp: Any, score: Any, count: Any) -> Any:
    """The half-width in normal scores of the fit at `score`, among `count` values."""
    return 1.2 * (count * 0.4 * xp.exp(-(score**2) / 2)) ** -0.2


def local_quadratic_weights(offsets: Array, masses: Array) -> tuple[Array, Array]:
    """Local quadratic regression with the Epanechnikov kernel, through points in (-1, 1).

    Its two sets of weights give the fitted value and the fitted slope at 0.
    """
    u = jnp.clip(offsets, -1, 1)
    weights = masses * (1 - u**2)
    total = weights.sum(-1, keepdims=True)
    weights = weights / jnp.where(total > 0, total, 1)

    def mean(x: Array) -> Array:
        return (weights * x).sum(-1, keepdims=True)

    def dual(polynomial: Array) -> Array:
        # Too few points leave the higher terms open, and those are then dropped.
        norm = mean(polynomial**2)
        return jnp.where(norm > 1e-6, weights * polynomial / jnp.maximum(norm, 1e-6), 0)

    centre, square = mean(u), mean(u**2)
    line = dual(u - centre)
    tilt = (line * u**2).sum(-1, keepdims=True)
    curve = dual(u**2 - square - tilt * (u - centre))
    return weights - centre * line + (tilt * centre - square) * curve, line - tilt * curve


class BinnedColumns(NamedTuple):
    """CDFs with their bins along the last axis. `before` and `after` count the other values."""

    low: Array
    high: Array
    before: Array
    mass: Array
    after: Array

    @classmethod
    def of(cls, curves: BinnedCDFs, chosen: Array | None = None) -> "BinnedColumns":
        counts = by_column(curves.cumulative, chosen)
        least, greatest = (
            by_column(x[..., None, :], chosen) for x in (curves.least, curves.greatest)
        )
        before, through = counts[..., :-1], counts[..., 1:]
        ends = (jnp.clip(x[..., None, :], least, greatest) for x in (curves.low, curves.high))
        low, high = (jnp.where(through > before, x, 0) for x in ends)
        return cls(
            low, high, *map(as_float, (before, through - before, counts[..., -1:] - through))
        )

    @property
    def total(self) -> Array:
        return self.mass[..., :1] + self.after[..., :1]

    @property
    def is_atom(self) -> Array:
        return (self.low == self.high) & (self.mass >= jnp.clip(self.total, 1, _LEAST_ATOM))

    def score(self, below: Array, above: Array) -> Array:
        """Of a rank, which is kept among the values."""
        total = jnp.maximum(self.total, 1)
        return normal_quantile(*(jnp.maximum(x, 0.5) / total for x in (below, above)))


def by_column(table: Array, chosen: Array | None) -> Array:
    """A table (..., row, column) as (..., column, row), with only the `chosen` (..., column)."""
    if chosen is not None:
        table = table.reshape((1,) * (chosen.ndim + 1 - table.ndim) + table.shape)
        table = jnp.take_along_axis(table, chosen[..., None, :], -1, mode="clip")
    return jnp.swapaxes(table, -1, -2)


class Slope(NamedTuple):
    """The derivative is `by_drift` (..., bin) times the drifts', plus `by_argument` times its."""

    by_drift: Array
    by_argument: Array
    is_unresolved: Array

    def __call__(self, drift: Array | None, argument: Array) -> Array:
        direct = self.by_argument * argument
        return direct if drift is None else direct + (self.by_drift * drift).sum(-1)


def _local_regression(
    columns: BinnedColumns, below: Array, above: Array, passed: Array
) -> tuple[Array, ...]:
    """At a rank: weights for the mean drift, dy/dz, the score z, and whether the bins are too few.

    The density jumps at an atom, so only the bins between two atoms are used: those that follow
    the atoms that are `passed`.
    """
    _, _, before, mass, after = columns
    is_atom, z = columns.is_atom, columns.score(below, above)
    same_stretch = jnp.cumsum(is_atom, -1) == (is_atom & passed).sum(-1, keepdims=True)
    masses = jnp.where(same_stretch & ~is_atom, mass, 0)
    first, middle, last = (
        columns.score(before + share * mass, after + (1 - share) * mass) for share in (0, 0.5, 1)
    )
    holds_rank = (masses > 0) & (first <= z) & (z <= last)
    bin_width = jnp.where(holds_rank, last - first, 0).max(-1, keepdims=True)
    bandwidth = jnp.maximum(score_bandwidth(jnp, z, jnp.maximum(columns.total, 1)), 2.5 * bin_width)
    level = local_quadratic_weights((middle - z) / bandwidth, masses)[0]
    offsets = jnp.concatenate([first - z, last - z], -1) / bandwidth
    rise = local_quadratic_weights(offsets, jnp.concatenate([masses, masses], -1))[1]
    origin = (level * columns.low).sum(-1, keepdims=True)
    ends = jnp.concatenate([columns.low - origin, columns.high - origin], -1)
    steepness = (rise * ends).sum(-1, keepdims=True) / bandwidth
    is_coarse = (holds_rank & (mass > _MOST_IN_A_BIN * columns.total)).any(-1, keepdims=True)
    return level / jnp.maximum(mass, 1), steepness, z, is_coarse | ~(steepness > 0)


def probability_slope(columns: BinnedColumns, value: Array) -> Slope:
    """Of P(Y <= value). Past the last sample the density falls off as an exponential tail does."""
    low, high, _, mass, _ = columns
    value, filled = value[..., None], mass > 0
    ramp = (jnp.clip(value, low, high) - low) / jnp.where(high > low, high - low, 1)
    share = jnp.where(value >= high, 1, ramp)
    below, above = ((x * mass).sum(-1, keepdims=True) for x in (share, 1 - share))
    weights, steepness, z, is_unresolved = _local_regression(columns, below, above, high <= value)
    least = jnp.where(filled, low, jnp.inf).min(-1, keepdims=True)
    greatest = jnp.where(filled, high, -jnp.inf).max(-1, keepdims=True)
    beyond = jnp.maximum(jnp.maximum(least - value, value - greatest), 0)
    safe = jnp.where(steepness > 0, steepness, 1)
    decay = jnp.where(beyond > 0, beyond / safe * jnp.abs(z), 0)
    density = jnp.where(steepness > 0, jnp.exp(normal_logpdf(z) - decay) / safe, 0)
    is_inside = (below > 0) & (above > 0)
    return Slope(-density * weights, density[..., 0], (is_unresolved & is_inside)[..., 0])


def _quantile_bin(columns: BinnedColumns, probability: Array) -> Array:
    """The bin of the quantile."""
    rank = jnp.clip(probability * columns.total, 0.5, columns.total)
    return (columns.before < rank) & (rank <= columns.before + columns.mass)


def quantile_slope(columns: BinnedColumns, probability: Array) -> Slope:
    p, total = probability[..., None], columns.total
    passed = columns.before + columns.mass < p * total
    weights, steepness, z, is_unresolved = _local_regression(
        columns, p * total, (1 - p) * total, passed
    )
    atom = _quantile_bin(columns, p) & columns.is_atom
    in_atom = atom.any(-1, keepdims=True)
    weights = jnp.where(in_atom, atom / jnp.maximum(columns.mass, 1), weights)
    by_argument = jnp.where(in_atom, 0, steepness * jnp.exp(-normal_logpdf(z)))
    return Slope(weights, by_argument[..., 0], (is_unresolved & ~in_atom)[..., 0])


def tail_mean_slope(columns: BinnedColumns, probability: Array, *, upper: bool) -> Slope:
    """Of the mean beyond a quantile: that of the values there. It needs no window."""
    low, high, before, mass, after = columns
    p, sign = probability[..., None], 1 if upper else -1
    share = 1 - p if upper else p
    size = jnp.maximum(share * columns.total, 1)
    taken = jnp.clip((size - (after if upper else before)) / jnp.maximum(mass, 1), 0, 1)
    outer, width = high if upper else low, sign * (high - low)
    holds = _quantile_bin(columns, p)
    edge = jnp.where(holds, outer - taken * width, 0).sum(-1, keepdims=True)
    excess = (taken * mass * (outer - taken * width / 2 - edge)).sum(-1, keepdims=True) / size
    is_coarse = holds & ~columns.is_atom & (mass > jnp.maximum(2 * size, _LEAST_ATOM))
    by_argument = sign * excess * columns.total / size
    return Slope(taken / size, by_argument[..., 0], is_coarse.any(-1))
