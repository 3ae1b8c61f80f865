"""Linear and logarithmic opinion pools, which combine the distributions of several experts."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import (
    Distribution,
    Mixture,
    Uncertain,
    as_distribution,
    as_number,
    for_store,
    unknowns_in,
)
from ...errors import UQError
from ...inference import check_host, issue_warnings
from ...numerics import as_float
from ...results import Summary, Table, jsonable, warning_lines
from ...runtime import Batch, is_concrete, map_batches
from ..nonparametric import SummarizedInput, TabulatedDensity, summary_statistics, tabulate
from ._cooke import CookeWeights, expert_names

Experts = Sequence[Any] | Mapping[str, Any]
Weights = Sequence[float] | Mapping[str, float] | CookeWeights | Array | np.ndarray | None

_BATCH = 512
_MAX_DISSENT = 0.25


class ExpertPool(SummarizedInput):
    """The base of both opinion pools."""

    components: eqx.AbstractVar[tuple[Distribution, ...]]
    weights: eqx.AbstractVar[Any]
    names: eqx.AbstractVar[tuple[str, ...]]
    _kind: ClassVar[str]

    @property
    def experts(self) -> dict[str, Distribution]:
        """Each expert's distribution, by name."""
        return dict(zip(self.names, self.components, strict=True))

    def _rows(self) -> dict[str, dict[str, float]]:
        pairs = zip(self.experts.items(), np.asarray(self.weights).tolist(), strict=True)
        return {
            name: {"weight": weight, **summary_statistics(expert)}
            for (name, expert), weight in pairs
        }

    def _summary(self) -> Summary:
        pool = {"weight": 1.0, **summary_statistics(self)}
        entries = [*self._rows().items(), ("(pool)", pool)]
        rows = [[name, *(f"{x:.5g}" for x in statistics.values())] for name, statistics in entries]
        title = f"{self._kind.capitalize()} pool of {len(self.names)} experts"
        return [title, Table(["", *pool], rows), *warning_lines(self.warnings)]

    def _main_table(self) -> Table:
        return Table.by_row(
            "expert", self._rows() | {"(pool)": {"weight": 1.0, **summary_statistics(self)}}
        )

    def to_dict(self) -> dict[str, Any]:
        entries = {"pool": self._kind, "experts": self._rows(), **summary_statistics(self)}
        return jsonable({**entries, "warnings": self.warnings})

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.components))})"


class LinearPool(ExpertPool, Mixture):
    """The result of `linear_pool`: a mixture of the experts' distributions."""

    components: tuple[Distribution, ...]
    """The experts' distributions."""
    weights: Any
    """Their weights, which add up to 1."""
    names: tuple[str, ...] = eqx.field(static=True)
    """Their names."""
    _kind = "linear"

    def __init__(self, components: Sequence[Any], weights: Any, names: tuple[str, ...]) -> None:
        self.components, self.weights, self.names = tuple(components), weights, names

    def _support(self) -> tuple[Array, Array]:
        low, high = self._each(lambda part: part._support())
        has_weight = self._weights() > 0
        return jnp.where(has_weight, low, jnp.inf).min(-1), jnp.where(
            has_weight, high, -jnp.inf
        ).max(-1)

    def _interior(self) -> Array:
        return self._each(lambda part: part._interior())[jnp.argmax(self._weights())]


class LogPool(ExpertPool, TabulatedDensity):
    """The result of `log_pool`. Its density is exact, and its CDF comes from a table."""

    dissent: Any
    """The total weight of the experts whose central 99% interval excludes the pool's median."""
    components: tuple[Distribution, ...]
    """The experts' distributions."""
    weights: Any
    """Their weights, which add up to 1."""
    names: tuple[str, ...] = eqx.field(static=True)
    """Their names."""
    _kind = "logarithmic"

    @property
    def overlap(self) -> float:
        """The normalizing integral: 1 if the experts agree, and near 0 if they hardly overlap."""
        return float(np.exp(self._table.log_total))

    def _logpdf(self, x: Array) -> Array:
        total = -as_float(self._table.log_total)
        for part, weight in zip(self.components, as_float(self.weights), strict=True):
            log_density = part.log_density(jnp.where(weight > 0, x, part._interior()))
            total = total + weight * jnp.where(weight > 0, log_density, 0)
        # At an end, one density may be infinite where another is zero.
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def _own_warnings(self) -> Iterator[str]:
        if self.dissent >= _MAX_DISSENT:
            yield (
                f"The experts hardly overlap: those with {float(self.dissent):.0%} of the weight "
                "all but rule out the median of the logarithmic pool, which hides that. Use "
                "linear_pool, which keeps their disagreement."
            )


def _read_experts(given: Any) -> tuple[tuple[str, ...], tuple[Distribution, ...]]:
    if not isinstance(given, Mapping | list | tuple) or not given:
        raise UQError(f"A pool needs a list or a dict of distributions, but got {given!r}.")
    is_named = isinstance(given, Mapping)
    names = tuple(map(str, given)) if is_named else expert_names(len(given))
    parts = []
    for name, entry in zip(names, given.values() if is_named else given, strict=True):
        if isinstance(entry, Uncertain) and not isinstance(entry, Distribution):
            raise UQError(
                f"{name!r} is a {type(entry).__name__}, not a plain distribution. Pool plain ones, "
                "such as a fit's .predictive, and wrap the pool in epistemic if it is a belief."
            )
        part = for_store(as_distribution(entry))  # A pool's table cannot be redone later.
        if part.value_shape or unknowns_in(part):
            raise UQError(
                f"{name!r} needs a distribution of one variable with known parameters, but has "
                f"{part!r}. Use Mixture for others."
            )
        parts.append(part)
    return names, tuple(parts)


def _read_weights(given: Any, names: tuple[str, ...]) -> Any:
    if given is None:
        return np.full(len(names), 1 / len(names))
    if isinstance(given, CookeWeights):
        given = given.weights
    if isinstance(given, Mapping):
        by_name = {str(name): weight for name, weight in given.items()}
        if set(by_name) != set(names):
            raise UQError(
                f"The weights are for ({', '.join(by_name)}), but the experts are "
                f"({', '.join(names)}). Give the distributions as a dict with the same names."
            )
        given = [by_name[name] for name in names]
    weights = as_number(given, "A pool's weights")
    if weights.shape != (len(names),):
        raise UQError(f"The pool has {len(names)} experts, so it needs a list of as many weights.")
    if is_concrete(weights) and not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
        raise UQError(f"Weights must be finite, not negative and not all zero, but got {given!r}.")
    return weights / weights.sum()


def linear_pool(distributions: Experts, weights: Weights = None) -> LinearPool:
    """The linear opinion pool: the weighted average of the experts' densities.

    It keeps their disagreement, and so may have several peaks.

    Args:
        distributions: a list, or a dict by expert.
        weights: a list, a dict by expert or the result of `cooke_weights`; equal by default. They
            are scaled to add up to 1.

    Returns:
        A `LinearPool`, which is a distribution.

    References:
        Stone (1961), The opinion pool.
    """
    names, parts = _read_experts(distributions)
    return LinearPool(parts, _read_weights(weights, names), names)


def _tabulate_product(parts: Sequence[Distribution], weights: np.ndarray) -> tuple[Any, Any]:
    """The table of the weighted geometric mean of the densities, and `LogPool.dissent`."""
    from scipy.special import ndtr

    ends = np.array([part.support for part in parts])
    low, high = ends[:, 0].max(), ends[:, 1].min()
    if not low < high:
        raise UQError(
            f"The experts have no value in common: one rules out everything under {low:g}, and "
            f"another everything over {high:g}. Use linear_pool."
        )

    def log_density(x: np.ndarray) -> np.ndarray:
        def logs_at(batch: Batch) -> list[Any]:
            return [part.logpdf(x[batch.rows]) for part in parts]

        return weights @ np.array(map_batches(logs_at, x.size, _BATCH))

    levels = np.r_[np.linspace(0.005, 0.995, 100), ndtr(np.linspace(-7, 7, 57))]
    quantiles = np.array([part.ppf(levels) for part in parts])
    seeds = np.clip(np.sort(quantiles[np.isfinite(quantiles)]), low, high)
    table = tabulate(log_density, np.r_[seeds, np.linspace(seeds[0], seeds[-1], 17)], low, high)
    median = table.transform.centre
    return table, np.asarray(weights @ ((median < quantiles[:, 0]) | (median > quantiles[:, 99])))


def log_pool(distributions: Experts, weights: Weights = None) -> LogPool:
    """The logarithmic opinion pool: the normalized, weighted geometric mean of the densities.

    A value that one expert rules out is ruled out. The pool is built on the host, in float64.

    Args:
        distributions: a list, or a dict by expert, of any continuous distributions.
        weights: as for `linear_pool`.

    Returns:
        A `LogPool`, which is a distribution.

    References:
        Genest and Zidek (1986).
    """
    check_host("log_pool")
    names, parts = _read_experts(distributions)
    normalized = _read_weights(weights, names)
    for name, part in zip(names, parts, strict=True):
        if part.has_atoms:
            raise UQError(f"{name!r} has no density, since {part!r} is discrete. Use linear_pool.")
    weighted = [part for part, weight in zip(parts, normalized, strict=True) if weight > 0]
    with jax.enable_x64(True):
        table, dissent = _tabulate_product(weighted, normalized[normalized > 0])
    return issue_warnings(
        LogPool(_table=table, dissent=dissent, components=parts, weights=normalized, names=names)
    )
