"""Finite mixtures."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import UQError
from ..numerics import (
    Tails,
    epsilon,
    from_thinner_tail,
    invert_tails,
    just_below,
    log_sum,
    safe_log,
)
from ._base import Condition, Distribution, Pair
from ._conversion import as_distribution
from ._parameters import describe
from ._truncated import restricted_moments
from ._weights import as_weights, normalized, weight_conditions, weight_count


class AbstractMixture(Distribution):
    """A weighted sum of distributions, however they are stored."""

    @abc.abstractmethod
    def _weights(self) -> Array: ...

    @abc.abstractmethod
    def _each(self, function: Callable[[Distribution], Any]) -> Any:
        """`function` of every component, stacked along a last axis."""

    def _log_average(self, logs: Array) -> Array:
        return log_sum(safe_log(self._weights()) + logs)

    def _support(self) -> Pair:
        low, high = self._each(lambda part: part._support())
        return low.min(-1), high.max(-1)

    def _interior(self) -> Array:
        return self._each(lambda part: part._interior())[..., 0]

    def _logpdf(self, x: Array) -> Array:
        return self._log_average(self._each(lambda part: part.log_density(x)))

    def _log_tails(self, x: Array) -> Pair:
        return from_thinner_tail(*map(self._log_average, self._each(lambda p: p.log_tails(x))))

    def log_mass(self, low: Array, high: Array) -> Array:
        return self._log_average(self._each(lambda part: part.log_mass(low, high)))

    def _quantile(self, position: Tails) -> Array:
        frozen = lax.stop_gradient(position)
        quantiles = lax.stop_gradient(self)._each(lambda part: part.quantile(frozen))
        low, high = quantiles.min(-1), quantiles.max(-1)
        start = (self._weights() * quantiles).sum(-1)

        def evaluate(x: Array) -> tuple[Array, Array, Array]:
            log_lower, log_upper = self.log_tails(x)
            if not self.has_atoms:
                return log_lower, log_upper, self.log_density(x)
            # With no slope the solver bisects; the slack lets it stop exactly on a step.
            slack = 8 * epsilon()
            return log_lower + slack, log_upper - slack, jnp.full_like(log_lower, -jnp.inf)

        return invert_tails(evaluate, position, just_below(low), high, start, smooth=False)

    def _moments(self) -> Pair:
        return _pooled_moments(self._weights(), *self._each(lambda part: part._moments()))

    def _restricted_moments(self, low: Array, high: Array) -> Pair:
        log_masses = safe_log(self._weights()) + self._each(lambda part: part.log_mass(low, high))

        def moments(part: Distribution) -> Pair:
            # A component with no mass here gets no weight, but must not give NaN.
            absent = part.log_mass(low, high) == -jnp.inf
            ends = jnp.where(absent, -jnp.inf, low), jnp.where(absent, jnp.inf, high)
            return restricted_moments(part, *ends)

        return _pooled_moments(jax.nn.softmax(log_masses), *self._each(moments))


def _pooled_moments(weights: Array, means: Array, sds: Array) -> Pair:
    """By the law of total variance."""
    means, sds = (jnp.where((weights == 0) & ~jnp.isfinite(m), 0, m) for m in (means, sds))
    mean = (weights * means).sum(-1)
    sd = jnp.sqrt((weights * (sds**2 + (means - mean[..., None]) ** 2)).sum(-1))
    return mean, jnp.where(jnp.isinf(mean), jnp.inf, sd)


class Mixture(AbstractMixture):
    """A draw comes from one of `components`, picked with `weights` (equal by default).

    The components may be of any families. The quantile function is the true inverse of the
    mixture's CDF, so a mixture takes one coordinate of the cube like any other distribution.
    """

    components: tuple[Distribution, ...]
    """The distributions that are mixed."""
    weights: Any
    """The probability of each component."""

    def __init__(self, components: Sequence[Any], weights: Any = None) -> None:
        if not isinstance(components, list | tuple) or not components:
            raise UQError(f"Mixture needs a list of distributions, but got {components!r}.")
        self.components = tuple(map(as_distribution, components))
        if weights is None:
            weights = np.full(len(components), 1 / len(components))
        self.weights = as_weights(weights, "Mixture's weights", sum_to_one=True)
        if weight_count(self.weights) != len(components):
            raise UQError(f"Mixture has {len(components)} components, so it needs as many weights.")

    def __check_init__(self) -> None:
        self._check()

    def _weights(self) -> Array:
        return normalized(self.weights)

    def _each(self, function: Callable[[Distribution], Any]) -> Any:
        return jax.tree.map(
            lambda *parts: jnp.stack(jnp.broadcast_arrays(*parts), axis=-1),
            *map(function, self.components),
        )

    def _conditions(self, read: Callable[[Any], Any]) -> Iterator[Condition]:
        yield from weight_conditions(self.weights, read)
        for part in self.components:
            yield from part._conditions(read)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(part.value_shape for part in self.components))

    @property
    def has_atoms(self) -> bool:
        return any(part.has_atoms for part in self.components)

    def _jump_parameters(self) -> Any:
        parameters = [self.weights, *(part._jump_parameters() for part in self.components)]
        return self if self.has_atoms else parameters

    def _jump_message(self) -> str:
        return (
            "A draw of a Mixture jumps between components as their shares change, which sampling "
            "cannot follow, so the gradient would be wrong. Propagate each component on its own "
            "and weight the results."
        )

    @property
    def is_integer(self) -> bool:
        return all(part.is_integer for part in self.components)

    def __repr__(self) -> str:
        return f"Mixture({describe(self.components)}, weights={describe(self.weights)})"
