"""The distribution of the next observation, averaged over what the parameters may be."""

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
    Bernoulli,
    Block,
    Distribution,
    Family,
    HasMembers,
    Iterated,
    Truncated,
    Uncertain,
    extended,
    table_for,
    with_table,
)
from ...inference import pick_by_weight
from ...numerics import Tails, as_float, entry
from ...runtime import is_concrete

NUM_MEMBERS = 129**2
"""Of a predictive with one or two parameters. It is fixed, so that new data compile nothing."""
_BATCH = 32
_UNSETTLED = 1e-3
_LEFT_TO_THE_SOLVER = 1e-6
"""The weight of the members that a table need not reach."""


def _in_batches(function: Callable[..., Any], *arguments: Any) -> Any:
    """An elementwise `function`, a few elements at a time, since each meets every member."""
    shape = jnp.broadcast_shapes(*(jnp.shape(x) for x in jax.tree.leaves(arguments)))
    if not shape:
        return function(*arguments)
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), arguments)
    results = lax.map(lambda own: function(*own), flat, batch_size=_BATCH)
    return jax.tree.map(lambda x: x.reshape(shape), results)


def member_of(family: type[Family], parameters: Mapping[str, Any], truncation: Any) -> Distribution:
    member = family.unchecked(parameters)
    return member if truncation is None else Truncated._unchecked(member, *truncation)


def table_of(family: type[Iterated], members: Mapping[str, Any]) -> Any:
    return table_for(family, family.unchecked(members)._shapes(np.asarray))


class Predictive(AbstractMixture, HasMembers):
    """A mixture of many members of one family, weighted by their posterior probability.

    It pools variability with lack of knowledge. As an input, the fit itself keeps them apart.

    Attributes:
        is_remote: the members at the edge of the posterior. If they make up a noticeable part of
            a moment, the integral has not settled, and the moment is given as infinite or NaN.
    """

    family: type[Family] = eqx.field(static=True)
    members: dict[str, Any]
    weights: Any
    is_remote: Any
    _truncation: Any = None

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
        return self.family is Bernoulli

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
            lambda own: function(member_of(self.family, own, self._truncation)), out_axes=-1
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

        def is_settled(sizes: Array) -> Array:
            parts = jnp.where(self._weights() > 0, self._weights() * sizes, 0)
            return jnp.where(self.is_remote, parts, 0).sum() < _UNSETTLED * parts.sum()

        has_mean = is_settled(jnp.where(jnp.isfinite(sds), distances, jnp.abs(means) + 1e-30))
        no_mean = jnp.where(self._support()[0] > -jnp.inf, jnp.inf, jnp.nan)
        has_sd = has_mean & is_settled(distances**2)
        return jnp.where(has_mean, mean, no_mean), jnp.where(has_sd, sd, jnp.inf)

    # Picking a member with a second coordinate is far cheaper than inverting the mixture.

    @property
    def blocks(self) -> tuple[Block, ...]:
        own = Block("variability", "aleatory", wants_score=self.family._wants_score)
        return own, Block("variability", "aleatory", picks_member=True)

    def realize(self, point: Sequence[Tails]) -> Array:
        index = pick_by_weight(jnp, self._weights(), point[1].lower)
        return self._member(index).quantile(point[0])

    def _tabulated(self, by_score: bool) -> "Predictive":
        if not issubclass(self.family, Iterated) or not is_concrete(self):
            return self
        weights = np.asarray(self.weights)
        order = np.argsort(weights)
        likely = order[np.cumsum(weights[order]) > _LEFT_TO_THE_SOLVER * weights.sum()]
        table = table_of(self.family, {n: np.asarray(x)[likely] for n, x in self.members.items()})
        return self if table is None else extended(self, _TabulatedPredictive, table=table)

    def __repr__(self) -> str:
        return f"Predictive({self.family.__name__})"


class _TabulatedPredictive(Predictive):
    table: Any = None

    def _member(self, index: Array) -> Distribution:
        return with_table(super()._member(index), self.table)


def pick(shares: Sequence[Any], position: Tails) -> Array:
    """Which of a few `shares`, laid end to end, holds this position."""
    ends = list(itertools.accumulate(map(as_float, shares)))
    return sum((position.lower * ends[-1] > end for end in ends[:-1]), jnp.int32(0))


class PooledFamilies(AbstractMixture):
    """Distributions of several families, each with its share. As an input they are predictives."""

    parts: tuple[Any, ...]
    shares: tuple[Any, ...]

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
        return as_float(self.shares)

    def _each(self, function: Callable[[Distribution], Any]) -> Any:
        return jax.tree.map(
            lambda *own: jnp.stack(jnp.broadcast_arrays(*own), -1), *map(function, self.parts)
        )

    @property
    def blocks(self) -> tuple[Block, ...]:
        wants_score = any(part.family._wants_score for part in self.parts)
        own = Block("variability", "aleatory", wants_score=wants_score)
        member = Block("variability", "aleatory", picks_member=True)
        return own, member, Block("variability", "aleatory")

    def realize(self, point: Sequence[Tails]) -> Array:
        return jnp.stack([part.realize(point) for part in self.parts])[pick(self.shares, point[2])]

    def __repr__(self) -> str:
        return f"Predictive({', '.join(part.family.__name__ for part in self.parts)})"


class OnGrid(Uncertain):
    """A fit whose parameters come from its grid, which reaches tails that no stored draw does."""

    predictive: Predictive | PooledFamilies
    has_predictive: ClassVar[bool] = True

    def as_predictive(self) -> Uncertain:
        return self.predictive

    @classmethod
    def of(cls, predictive: Any) -> "OnGrid | None":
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
        own, *others = self.predictive.blocks
        unknown = Block("parameters", "epistemic", picks_member=True), Block("family", "epistemic")
        return own, *unknown[: len(others)]

    def realize(self, point: Sequence[Tails]) -> Array:
        return self.predictive.realize(point)
