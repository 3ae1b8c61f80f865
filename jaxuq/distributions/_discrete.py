"""Distributions on separate values. Their `pdf` is the probability of a value."""

import abc
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import UQError
from ..numerics import Tails, as_float, count_below, default_float, entry, epsilon, safe_log
from ._base import Condition, Distribution, Pair
from ._family import Family, Parameter
from ._parameters import as_number, describe
from ._weights import as_weights, normalized, weight_conditions, weight_count


class _Discrete(Distribution):
    @property
    def has_atoms(self) -> bool:
        return True

    @abc.abstractmethod
    def _tails(self, x: Array) -> Pair: ...

    def _interior(self) -> Array:
        return self._support()[0]

    def _log_tails(self, x: Array) -> Pair:
        lower, upper = self._tails(x)

        def log(p: Array, q: Array) -> Array:
            return jnp.where(p > 0.5, jnp.log1p(-jnp.minimum(q, 0.75)), safe_log(p))

        return log(lower, upper), log(upper, lower)


def _nudged_tails(position: Tails) -> Pair:
    """The tails, moved by a few ulp so that a probability rounded past a step still hits it."""
    return position.lower * (1 - 4 * epsilon()), position.upper * (1 + 4 * epsilon())


class Integer(_Discrete, Family):
    """Each whole number from `low` to `high`, both included, is equally likely."""

    _names = ("low", "high")
    _forms = ("low high",)

    def __init__(self, low: Parameter = None, high: Parameter = None) -> None:
        self._store(low=low, high=high)

    def _requirements(self, given: Mapping[str, Any]) -> Iterator[Condition]:
        low, high = given["low"], given["high"]
        limit = 2 ** (np.finfo(default_float()).nmant - 3)
        yield (low % 1 == 0) & (high % 1 == 0), "low and high must be whole numbers"
        yield low <= high, "low must not be greater than high"
        remedy = "Count from a nearer origin" + (
            ", or turn on float64" if epsilon() > 1e-10 else ""
        )
        too_large = f"{default_float()} reaches only to {limit:,}. {remedy}"
        yield (-low <= limit) & (high <= limit), too_large

    @property
    def is_integer(self) -> bool:
        return True

    def _support(self) -> Pair:
        low, high = self._values()
        return low, high

    def _logpdf(self, x: Array) -> Array:
        low, high = self._values()
        return jnp.where(x == jnp.floor(x), -jnp.log(high - low + 1), -jnp.inf)

    def _tails(self, x: Array) -> Pair:
        low, high = self._values()
        return (jnp.floor(x) - low + 1) / (high - low + 1), (high - jnp.floor(x)) / (high - low + 1)

    def _quantile(self, position: Tails) -> Array:
        low, high = self._values()
        lower, upper = (tail * (high - low + 1) for tail in _nudged_tails(position))
        # Counting from the top uses 1 - p, whose rounding error is absolute.
        from_top = high - jnp.floor(upper + epsilon() * (high - low + 1) / 4)
        return jnp.where(position.in_lower_half, low + jnp.ceil(lower) - 1, from_top)

    def _moments(self) -> Pair:
        return self._restricted_moments(*self._support())

    def _restricted_moments(self, low: Array, high: Array) -> Pair:
        first, last = self._values()
        first, last = jnp.maximum(first, jnp.ceil(low)), jnp.minimum(last, jnp.floor(high))
        return (first + last) / 2, jnp.sqrt(((last - first + 1) ** 2 - 1) / 12)


class Bernoulli(_Discrete, Family):
    """1 with probability `p`, else 0."""

    _names = ("p",)
    _forms = ("p",)

    def __init__(self, p: Parameter = None) -> None:
        self._store(p=p)

    def _requirements(self, given: Mapping[str, Any]) -> Iterator[Condition]:
        yield (given["p"] >= 0) & (given["p"] <= 1), "p must lie between 0 and 1"

    @property
    def is_integer(self) -> bool:
        return True

    def _support(self) -> Pair:
        return as_float(0), as_float(1)

    def _logpdf(self, x: Array) -> Array:
        (p,) = self._values()
        return safe_log(jnp.where(x == 1, p, jnp.where(x == 0, 1 - p, 0)))

    def _tails(self, x: Array) -> Pair:
        p = self._values()[0] + jnp.zeros_like(x)
        return 1 - p, p

    def _quantile(self, position: Tails) -> Array:
        (p,) = self._values()
        lower, upper = _nudged_tails(position)
        return as_float(jnp.where(position.in_lower_half, lower > 1 - p, upper < p))

    def _moments(self) -> Pair:
        (p,) = self._values()
        return p, jnp.sqrt(p * (1 - p))

    def _restricted_moments(self, low: Array, high: Array) -> Pair:
        p = jnp.where(low > 0, 1, jnp.where(high < 1, 0, self._values()[0]))
        return p, jnp.sqrt(p * (1 - p))


class _Table(_Discrete):
    """Sorted values with their weights. `order` maps the sorted values to the given weights."""

    values: Any
    """The possible values, from the least up."""
    weights: Any
    """Their weights, in the order in which they were given."""
    _order: Any

    def _fill(self, values: Any, weights: Any) -> None:
        family = type(self).__name__
        values = as_number(values, f"{family}'s values")
        if values.ndim != 1 or values.size == 0:
            raise UQError(f"{family} needs a flat list of values, but got shape {values.shape}.")
        if weight_count(weights) != values.size:
            raise UQError(f"{family} has {values.size} values but {weight_count(weights)} weights.")
        self._order = values.argsort()
        self.values, self.weights = values[self._order], weights

    def __check_init__(self) -> None:
        self._check()

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    def _jump_parameters(self) -> Any:
        return self.weights

    def _table(self) -> tuple[Array, Array, Array, Array]:
        """The values, their masses, P(X < value) with a final 1, and P(X >= value) with a 0."""
        mass = normalized(self.weights)[self._order]
        # Whole counts add up exactly, which their quotients would not.
        raw = as_float(self.weights)[self._order] if eqx.is_array(self.weights) else mass
        before = jnp.pad(jnp.cumsum(raw), (1, 0))
        after = jnp.pad(jnp.cumsum(raw[::-1])[::-1], (0, 1))
        return as_float(self.values), mass, before / before[-1], after / after[0]

    def _support(self) -> Pair:
        values = as_float(self.values)
        return values[0], values[-1]

    def _logpdf(self, x: Array) -> Array:
        values, mass, _, _ = self._table()
        first = jnp.searchsorted(values, values)
        merged = jnp.zeros_like(mass).at[first].add(mass)
        index = jnp.minimum(jnp.searchsorted(values, x), values.size - 1)
        return safe_log(jnp.where(values[index] == x, merged[index], 0))

    def _tails(self, x: Array) -> Pair:
        values, _, before, after = self._table()
        index = jnp.searchsorted(values, x, side="right")
        return before[index], after[index]

    def _quantile(self, position: Tails) -> Array:
        values, _, before, after = self._table()
        lower, upper = _nudged_tails(position)
        # One search for both halves: the masses after each value, negated, and then those before.
        steps = jnp.concatenate([-after[1:], before[1:]])
        count = count_below(steps, jnp.where(position.in_lower_half, lower, -upper))
        return entry(values, jnp.where(position.in_lower_half, count - values.size, count))

    def _moments(self) -> Pair:
        return self._restricted_moments(*self._support())

    def _restricted_moments(self, low: Array, high: Array) -> Pair:
        values, mass, _, _ = self._table()
        mass = jnp.where((values >= low[..., None]) & (values <= high[..., None]), mass, 0)
        mass = mass / mass.sum(-1, keepdims=True)
        mean = (mass * values).sum(-1)
        return mean, jnp.sqrt((mass * (values - mean[..., None]) ** 2).sum(-1))

    def _conditions(self, read: Callable[[Any], Any]) -> Iterator[Condition]:
        yield abs(read(self.values)) < np.inf, "values must be finite"
        yield from weight_conditions(self.weights, read)


class Categorical(_Table):
    """One of several `values`, by default 0, 1, 2 and so on, with the given `probabilities`."""

    _is_index: bool = eqx.field(static=True)

    def __init__(self, probabilities: Any, *, values: Any = None) -> None:
        weights = as_weights(probabilities, "Categorical's probabilities", sum_to_one=True)
        self._is_index = values is None
        self._fill(np.arange(weight_count(weights)) if values is None else values, weights)

    @property
    def is_integer(self) -> bool:
        return self._is_index

    def __repr__(self) -> str:
        values = self.values[self._order.argsort()]
        return f"Categorical({describe(self.weights)}, values={describe(values)})"


class Empirical(_Table):
    """The observed `values` themselves, each equally likely unless `weights` are given."""

    def __init__(self, values: Any, *, weights: Any = None) -> None:
        values = as_number(values, "Empirical's values")
        weights = np.ones(max(values.size, 1)) if weights is None else weights
        self._fill(values, as_weights(weights, "Empirical's weights", sum_to_one=False))

    def __repr__(self) -> str:
        return f"Empirical({describe(self.values)})"
