"""Posterior predictive distributions, as finite mixtures over the parameters."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...distributions import (
    AbstractMixture,
    Block,
    Distribution,
    Family,
    HasMembers,
    RootQuantileFamily,
    Truncated,
    Uncertain,
    as_subclass,
    for_store,
    table_for,
    with_table,
)
from ...inference import inverse_cdf_indices
from ...numerics import Tails, as_float, entry
from ...runtime import is_concrete
from ..likelihood._recipes import RECIPES

NUM_MEMBERS = 129**2
"""The mixture's size for one or two parameters. It is fixed, so new data compile nothing."""
_BATCH = 32
_MAX_EDGE_SHARE = 1e-3
_UNTABULATED_WEIGHT = 1e-6
"""The total weight of the members that a quantile table may leave to the root search."""


def _in_batches(function: Callable[..., Any], *arguments: Any) -> Any:
    """Apply an elementwise `function` in batches, since each element meets every member."""
    shape = jnp.broadcast_shapes(*(jnp.shape(x) for x in jax.tree.leaves(arguments)))
    if not shape:
        return function(*arguments)
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), arguments)
    results = lax.map(lambda elements: function(*elements), flat, batch_size=_BATCH)
    return jax.tree.map(lambda x: x.reshape(shape), results)


def member_of(family: type[Family], parameters: Mapping[str, Any], truncation: Any) -> Distribution:
    member = family.unchecked(parameters)
    return member if truncation is None else Truncated._unchecked(member, *truncation)


def table_of(family: type[RootQuantileFamily], members: Mapping[str, Any]) -> Any:
    return table_for(family, family.unchecked(members)._shapes(np.asarray))


class Predictive(AbstractMixture, HasMembers):
    """A mixture of many members of one family, weighted by their posterior probability.

    It pools variability with lack of knowledge. As an input, the fit itself keeps them apart.

    Attributes:
        is_outermost: marks the members at the edge of the posterior. If they contribute noticeably
            to a moment, its integral has not converged, and it is given as infinite or NaN.
    """

    family: type[Family] = eqx.field(static=True)
    members: dict[str, Any]
    weights: Any
    is_outermost: Any
    _truncation: Any = None
    _origin: Any = None
    """The `FitOrigin`, if it comes from padded data."""
    _records: ClassVar[tuple[str, ...]] = ("_origin",)

    def for_store(self) -> "Predictive":
        exact = self._origin and self._origin.unpadded_fit()
        return self if exact is None else exact.predictive

    @property
    def _needs_float64(self) -> bool:
        if not is_concrete(self):
            return False
        is_huge = np.any([np.abs(x) > 1e36 for x in np.broadcast_arrays(*self.members.values())], 0)
        return bool(np.sum(self.weights, where=is_huge) > 1e-9)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def has_atoms(self) -> bool:
        return RECIPES[self.family].is_discrete

    @property
    def is_integer(self) -> bool:
        return self.has_atoms

    def _conditions(self, read: Callable[[Any], Any]) -> Iterator[tuple[Any, str]]:
        return iter(())

    def _weights(self) -> Array:
        return as_float(self.weights)

    def _each(self, function: Callable[[Distribution], Any]) -> Any:
        members = jax.tree.map(as_float, self.members)
        return jax.vmap(
            lambda parameters: function(member_of(self.family, parameters, self._truncation)),
            out_axes=-1,
        )(members)

    def _interior(self) -> Array:
        return self._member(jnp.argmax(self._weights()))._interior()

    def _member(self, index: Array) -> Distribution:
        parameters = {name: entry(as_float(x), index) for name, x in self.members.items()}
        return member_of(self.family, parameters, self._truncation)

    def _logpdf(self, x: Array) -> Array:
        return _in_batches(super()._logpdf, x)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return _in_batches(super()._log_tails, x)

    def log_mass(self, low: Array, high: Array) -> Array:
        return _in_batches(super().log_mass, low, high)

    def _quantile(self, position: Tails) -> Array:
        return _in_batches(super()._quantile, position)

    def _moments(self) -> tuple[Array, Array]:
        mean, sd = super()._moments()
        means, sds = self._each(lambda member: member._moments())
        distances = jnp.hypot(means - self._interior(), sds)

        def is_converged(sizes: Array) -> Array:
            terms = jnp.where(self._weights() > 0, self._weights() * sizes, 0)
            return jnp.where(self.is_outermost, terms, 0).sum() < _MAX_EDGE_SHARE * terms.sum()

        has_mean = is_converged(jnp.where(jnp.isfinite(sds), distances, jnp.abs(means) + 1e-30))
        no_mean = jnp.where(self._support()[0] > -jnp.inf, jnp.inf, jnp.nan)
        has_sd = has_mean & is_converged(distances**2)
        return jnp.where(has_mean, mean, no_mean), jnp.where(has_sd, sd, jnp.inf)

    # Picking a member with a second coordinate is far cheaper than inverting the mixture.

    @property
    def blocks(self) -> tuple[Block, ...]:
        variability = Block("variability", "aleatory", wants_score=self.family._wants_score)
        return variability, Block("variability", "aleatory", picks_member=True)

    def realize(self, point: Sequence[Tails]) -> Array:
        index = inverse_cdf_indices(jnp, self._weights(), point[1].lower)
        return self._member(index).quantile(point[0])

    def _tabulated(self, by_score: bool) -> "Predictive":
        if not issubclass(self.family, RootQuantileFamily) or not is_concrete(self):
            return self
        weights = np.asarray(self.weights)
        order = np.argsort(weights)
        likely = order[np.cumsum(weights[order]) > _UNTABULATED_WEIGHT * weights.sum()]
        table = table_of(self.family, {n: np.asarray(x)[likely] for n, x in self.members.items()})
        return self if table is None else as_subclass(self, _TabulatedPredictive, table=table)

    def __repr__(self) -> str:
        return f"Predictive({self.family.__name__})"


class _TabulatedPredictive(Predictive):
    table: Any = None

    def _member(self, index: Array) -> Distribution:
        return with_table(super()._member(index), self.table)


def categorical_index(weights: Sequence[Any], position: Tails) -> Array:
    """The inverse CDF of a categorical distribution with a few unnormalized `weights`."""
    cumulative = list(itertools.accumulate(map(as_float, weights)))
    return sum((position.lower * cumulative[-1] > end for end in cumulative[:-1]), jnp.int32(0))


class PooledFamilies(AbstractMixture):
    """A weighted mixture of different families. To be an input, its parts must be `Predictive`s."""

    parts: tuple[Any, ...]
    weights: tuple[Any, ...]
    _weighing: Any = None
    """The `Weighing` that gave the weights, if they come from a list of families."""
    _records: ClassVar[tuple[str, ...]] = ("_weighing",)

    def for_store(self) -> "PooledFamilies":
        parts = for_store(self.parts)
        if parts is self.parts or self._weighing is None:
            return self if parts is self.parts else PooledFamilies(parts, self.weights)
        fits = [part._origin and part._origin.unpadded_fit() for part in self.parts]
        return PooledFamilies(parts, tuple(self._weighing.with_fits(fits)))

    @property
    def _needs_float64(self) -> bool:
        return any(part._needs_float64 for part in self.parts)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def has_atoms(self) -> bool:
        return self.parts[0].has_atoms

    @property
    def is_integer(self) -> bool:
        return self.has_atoms

    def _conditions(self, read: Callable[[Any], Any]) -> Iterator[tuple[Any, str]]:
        return iter(())

    def _weights(self) -> Array:
        return as_float(self.weights)

    def _each(self, function: Callable[[Distribution], Any]) -> Any:
        return jax.tree.map(
            lambda *values: jnp.stack(jnp.broadcast_arrays(*values), -1), *map(function, self.parts)
        )

    @property
    def blocks(self) -> tuple[Block, ...]:
        wants_score = any(part.family._wants_score for part in self.parts)
        variability = Block("variability", "aleatory", wants_score=wants_score)
        member = Block("variability", "aleatory", picks_member=True)
        return variability, member, Block("variability", "aleatory")

    def realize(self, point: Sequence[Tails]) -> Array:
        return jnp.stack([part.realize(point) for part in self.parts])[
            categorical_index(self.weights, point[2])
        ]

    def __repr__(self) -> str:
        return f"Predictive({', '.join(part.family.__name__ for part in self.parts)})"


class GridFit(Uncertain):
    """A fit that draws its parameters from the quadrature grid, for rare events.

    The grid reaches tails of the posterior that no stored draw does.
    """

    predictive: Predictive | PooledFamilies
    has_predictive: ClassVar[bool] = True

    def as_predictive(self) -> Uncertain:
        return self.predictive

    @classmethod
    def of(cls, predictive: Any) -> "GridFit | None":
        parts = predictive.parts if isinstance(predictive, PooledFamilies) else (predictive,)
        return cls(predictive) if all(len(x.weights) == NUM_MEMBERS for x in parts) else None

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def is_integer(self) -> bool:
        return self.predictive.is_integer

    @property
    def blocks(self) -> tuple[Block, ...]:
        variability, *others = self.predictive.blocks
        epistemic = (
            Block("parameters", "epistemic", picks_member=True),
            Block("family", "epistemic"),
        )
        return variability, *epistemic[: len(others)]

    def realize(self, point: Sequence[Tails]) -> Array:
        return self.predictive.realize(point)
