"""Any distribution, truncated to a range."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import UQError
from ..kernels import brief_jit
from ..numerics import Tails, as_float, epsilon, from_thinner_tail, just_below, log_add, tanh_sinh
from ..runtime import is_concrete, is_eager
from ._base import Condition, Distribution, Pair
from ._conversion import as_distribution, as_parameter
from ._family import Parameter
from ._parameters import describe, parameter_shape, unknowns_in

T = TypeVar("T")
_LEAST_PLAIN_MASS = 1e-9


class Truncated(Distribution):
    """`dist`, given that low <= X <= high. Leave out a bound to keep that side open.

    The work is done in logarithms, so the range may lie far out in a tail.
    """

    dist: Distribution
    """The distribution before truncation."""
    low: Parameter
    """The least value that is kept; minus infinity if that side is open."""
    high: Parameter
    """The greatest value that is kept; infinity if that side is open."""

    def __init__(self, dist: Any, low: Parameter = None, high: Parameter = None) -> None:
        self.dist = as_distribution(dist)
        self.low = as_parameter(-np.inf if low is None else low, "Truncated's low")
        self.high = as_parameter(np.inf if high is None else high, "Truncated's high")

    @classmethod
    def _unchecked(cls, dist: Distribution, low: Any, high: Any) -> "Truncated":
        """Built without the constructor's checks, for use inside kernels."""
        truncated = object.__new__(cls)
        for name, value in (("dist", dist), ("low", low), ("high", high)):
            object.__setattr__(truncated, name, value)
        return truncated

    def __check_init__(self) -> None:
        self._check()
        self._check_mass()

    def _check_mass(self) -> None:
        if is_eager() and is_concrete(self) and not unknowns_in(self):
            log_mass = np.asarray(self.dist.log_probability(self.low, self.high))
            if not np.all(log_mass > -np.inf):
                raise UQError(f"{self!r} is not valid: no probability lies between low and high.")

    def _conditions(self, read: Callable[[Any], Any]) -> Iterator[Condition]:
        low, high = read(self.low), read(self.high)
        yield (low <= high) if self.has_atoms else (low < high), "low must be less than high"
        yield from self.dist._conditions(read)

    def is_valid(self) -> Array:
        return super().is_valid() & jnp.all(self.dist.log_mass(*self._support()) > -jnp.inf)

    @property
    def value_shape(self) -> tuple[int, ...]:
        bounds = parameter_shape(self.low), parameter_shape(self.high)
        return np.broadcast_shapes(self.dist.value_shape, *bounds)

    @property
    def has_atoms(self) -> bool:
        return self.dist.has_atoms

    @property
    def is_integer(self) -> bool:
        return self.dist.is_integer

    def _jump_parameters(self) -> Any:
        # Under truncation, the bounds and every parameter change the weights of a mixture.
        return self if self.has_atoms or jax.tree.leaves(self.dist._jump_parameters()) else None

    def _jump_message(self) -> str:
        return self.dist._jump_message()

    def _support(self) -> Pair:
        low, high = self._overlap(*self.dist._support())
        return (jnp.ceil(low), jnp.floor(high)) if self.is_integer else (low, high)

    def _overlap(self, low: Array, high: Array) -> Pair:
        cut_low, cut_high = as_float(self.low), as_float(self.high)
        return jnp.where(low > cut_low, low, cut_low), jnp.where(high < cut_high, high, cut_high)

    def _interior(self) -> Array:
        return lax.stop_gradient(self)._quantile(Tails.below(as_float(0.5)))

    def _logpdf(self, x: Array) -> Array:
        return self.dist.log_density(x) - self.dist.log_mass(*self._support())

    def _log_tails(self, x: Array) -> Pair:
        low, high = self._support()
        total = self.dist.log_mass(low, high)
        after = -just_below(-x) if self.has_atoms else x
        masses = self.dist.log_mass(low, x), self.dist.log_mass(after, high)
        return from_thinner_tail(masses[0] - total, masses[1] - total)

    def _quantile(self, position: Tails) -> Array:
        return _quantile_between(self.dist, _Cuts.of(self.dist, *self._support()), position)

    def _moments(self) -> Pair:
        return restricted_moments(self.dist, *self._support())

    def _restricted_moments(self, low: Array, high: Array) -> Pair:
        return restricted_moments(self.dist, *self._overlap(low, high))

    def __repr__(self) -> str:
        return f"Truncated({self.dist!r}, low={describe(self.low)}, high={describe(self.high)})"


class _Cuts(NamedTuple):
    """Two ends, and the logarithms of the mass between them and of both tails at each."""

    low: Array
    high: Array
    total: Array
    before: Pair
    after: Pair

    @classmethod
    def of(cls, dist: Distribution, low: Array, high: Array) -> "_Cuts":
        tails = dist.log_tails_before(low), dist.log_tails(high)
        return cls(low, high, dist.log_mass(low, high), *tails)


class _PrecomputedTruncated(Truncated):
    """With the probabilities at its bounds computed beforehand, which saves most compile time."""

    cuts: _Cuts

    def __init__(self, truncated: Truncated, cuts: _Cuts) -> None:
        self.dist, self.low, self.high, self.cuts = (
            truncated.dist,
            truncated.low,
            truncated.high,
            cuts,
        )

    def _check_mass(self) -> None:
        """Checked already, when `truncated` was made."""

    def is_valid(self) -> Array:
        return jnp.asarray(True)

    def _quantile(self, position: Tails) -> Array:
        if position.known_logs is not None:
            return _quantile_between(self.dist, self.cuts, position)
        cuts, near_low = self.cuts, position.in_lower_half
        mass_below, mass_above = (
            position.lower * jnp.exp(cuts.total),
            position.upper * jnp.exp(cuts.total),
        )
        x = self.dist.quantile(
            Tails(jnp.exp(cuts.before[0]) + mass_below, jnp.exp(cuts.after[1]) + mass_above)
        )
        mass = jnp.where(near_low, mass_below, mass_above)
        outside = jnp.where(
            near_low, *(jnp.exp(jnp.minimum(*t)) for t in (cuts.before, cuts.after))
        )
        cut = jnp.where(near_low, cuts.low, cuts.high)
        density = jnp.exp(self.dist.log_density(jnp.where(outside > 0, (cut + x) / 2, x)))
        is_near = (mass < outside * epsilon() ** (1 / 3)) & (density > 0) & jnp.isfinite(density)
        step = mass / jnp.where(is_near, density, 1)
        return jnp.where(is_near, jnp.where(near_low, cut + step, cut - step), x)


@brief_jit
def _compute_cuts(truncated: Truncated) -> tuple[_Cuts, Array]:
    cuts = _Cuts.of(truncated.dist, *truncated._support())
    return cuts, truncated.is_valid() & jnp.all(cuts.total > np.log(_LEAST_PLAIN_MASS))


def precompute_truncations(tree: T) -> T:
    """`tree` for sampling, with the probabilities at the bounds of its truncations precomputed.

    Only truncations of concrete numbers are changed, so no gradient is lost.
    """

    def settle(node: Any) -> Any:
        if type(node) is not Truncated or node.has_atoms or unknowns_in(node):
            return node
        if not is_concrete(node):
            return node
        with jax.core.eval_context():
            cuts, is_plain = jax.device_get(_compute_cuts(node))
        return _PrecomputedTruncated(node, cuts) if is_plain else node

    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Truncated))
    has_any = any(isinstance(leaf, Truncated) for leaf in leaves)
    return structure.unflatten(map(settle, leaves)) if has_any else tree


def _quantile_between(dist: Distribution, cuts: _Cuts, position: Tails) -> Array:
    low, high, total, before, after = cuts
    log_below, log_above = position.log_lower + total, position.log_upper + total
    logs = from_thinner_tail(log_add(before[0], log_below), log_add(after[1], log_above))
    x = dist.quantile(Tails.from_logs(*logs))
    if dist.has_atoms:
        return x

    # Next to a bound, the small mass inside it is lost in the sum above. There the quantile is the
    # bound plus or minus mass / density instead.
    near_low = position.in_lower_half
    mass = jnp.where(near_low, log_below, log_above)
    outside = jnp.where(near_low, jnp.minimum(*before), jnp.minimum(*after))
    cut = jnp.where(near_low, low, high)
    log_density = dist.log_density(jnp.where(outside > -jnp.inf, (cut + x) / 2, x))
    is_near = (mass - outside < np.log(epsilon()) / 3) & jnp.isfinite(log_density)
    step = jnp.exp(jnp.where(is_near, mass - log_density, 0))
    return jnp.where(is_near, jnp.where(near_low, cut + step, cut - step), x)


def restricted_moments(dist: Distribution, low: Array, high: Array) -> Pair:
    """The mean and sd of `dist` given low <= X <= high, by tanh-sinh quadrature in quantiles."""
    low, high, _ = jnp.broadcast_arrays(low, high, jnp.zeros(dist.value_shape))
    special = dist._restricted_moments(low, high)
    if special is not None:
        return special
    first, last = dist._support()
    low, high = jnp.where(first > low, first, low), jnp.where(last < high, last, high)
    nodes, weights = jax.tree.map(lambda r: r.reshape(-1, *[1] * low.ndim), tanh_sinh())
    total = dist.log_mass(low, high)
    values, node_weights = [], []
    for start, end in pairwise([low, *(jnp.clip(k, low, high) for k in dist._kinks()), high]):
        empty = start >= end
        start, end = jnp.where(empty, low, start), jnp.where(empty, high, end)
        values.append(_quantile_between(dist, _Cuts.of(dist, start, end), nodes))
        node_weights.append(
            weights * jnp.where(empty, 0, jnp.exp(dist.log_mass(start, end) - total))
        )
    x, weight = jnp.concatenate(values), jnp.concatenate(node_weights)
    mean = (weight * x).sum(0) / weight.sum(0)
    sd = jnp.sqrt((weight * (x - mean) * (x - mean)).sum(0))

    # Quadrature gives a finite number even where a heavy tail that is left open has no moment.
    full_mean, full_sd = dist._moments()
    open_above = high == jnp.inf
    is_open = open_above | (low == -jnp.inf)
    no_mean = jnp.where(open_above, jnp.where(low == -jnp.inf, full_mean, jnp.inf), -jnp.inf)
    return (
        jnp.where(is_open & ~jnp.isfinite(full_mean), no_mean, mean),
        jnp.where(is_open & ~jnp.isfinite(full_sd), jnp.inf, sd),
    )
