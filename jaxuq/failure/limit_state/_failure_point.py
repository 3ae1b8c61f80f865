"""Where failure lies, in the inputs' own names and units."""

import abc
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...results import Result, Summary, Table, format_number
from ...runtime import host_or_traced, is_concrete, refuse_gradient
from ._discrete_scores import is_pick
from ._limit_state import ModelLimitState, key_names

_MAX_ROWS = 12
NO_GRADIENT = (
    "Only the probability and beta have gradients here. Wrap anything else in "
    "jax.lax.stop_gradient before you use it, or return it as an auxiliary value."
)


class Location(eqx.Module):
    """Shares by block, and design points by input with the point as a first axis."""

    labels: tuple[tuple[str, str], ...] = eqx.field(static=True)
    shares: Array
    names: tuple[str, ...] = eqx.field(static=True)
    points: tuple[Array, ...] | None
    betas: Array | None


def locate(limit: ModelLimitState, shares: Array, z: Array | None, betas: Array | None) -> Location:
    ends = itertools.pairwise(itertools.accumulate(limit.sizes, initial=0))
    by_block = jnp.maximum(jnp.stack([shares[start:stop].sum() for start, stop in ends]), 0)
    if limit.picks is None and any(map(is_pick, limit.blocks)):
        by_block *= jnp.nan
    names, points = limit.problem.inputs.keys(), None
    if z is not None and betas is not None:
        values = jax.vmap(limit.values)(z)
        blank = jnp.where(jnp.isnan(betas), jnp.nan, 1)
        points = tuple((values[name].T * blank).T for name in names)
    # The share of the keys is a remainder, which cannot be split among them.
    keys = "+".join(key_names(limit.problem))
    labels = tuple((keys if b.picks_key else b.input, b.source) for b in limit.blocks)
    return lax.stop_gradient(Location(labels, by_block / by_block.sum(), names, points, betas))


class Located(Result):
    """A result with importance factors, and perhaps design points."""

    _location: Location

    @property
    @abc.abstractmethod
    def _differentiable_value(self) -> Array:
        """The result's main number, which is traced whenever a gradient is being taken."""

    def _without_gradient(self, value: Any) -> Any:
        """Refuses the gradient of a quantity for which it would be a silent zero."""
        witness = self._differentiable_value
        if is_concrete(witness):
            return value
        return refuse_gradient(NO_GRADIENT, value, witness)

    def _summed(self, by_source: bool) -> dict[str, Any]:
        sums: dict[str, Any] = {}
        shares = host_or_traced(self._location.shares)[1]
        for k, (name, source) in enumerate(self._location.labels):
            label = f"{name}.{source}" if by_source else name
            sums[label] = sums.get(label, 0) + shares[..., k]
        return self._without_gradient(sums)

    @property
    def importance(self) -> dict[str, Any]:
        """Each input's share in bringing failure about. Correlated inputs share an entry, "a+b"."""
        return self._summed(False)

    @property
    def importance_by_source(self) -> dict[str, Any]:
        """Like `importance`, by labels such as "S.variability" and "S.parameters"."""
        return self._summed(True)

    @property
    def design_point(self) -> dict[str, Any] | None:
        """The most likely values at failure, from FORM or SORM."""
        location = self._location
        if location.points is None:
            return None
        axis = np.ndim(self.status)
        xp, points = host_or_traced(location.points)
        return self._without_gradient(
            {n: xp.take(x, 0, axis) for n, x in zip(location.names, points, strict=True)}
        )

    @property
    def design_points(self) -> list[tuple[float, dict[str, Any]]]:
        """Each distinct design point that was found, with its distance; the nearest first."""
        location = jax.device_get(self._location)
        pairs = list(zip(location.names, location.points or (), strict=False))
        betas = () if location.betas is None else location.betas
        return [
            (float(beta), {name: x[k] for name, x in pairs})
            for k, beta in enumerate(betas)
            if not np.isnan(beta)
        ]

    def _at_failure(self, label: str) -> str:
        """The design point of one entry of `importance`, as text."""
        point = self.design_point or {}
        names = [label] if label in point else label.split("+")
        return ", ".join(format_number(point[name]) for name in names if name in point)

    def _input_table(self) -> Summary:
        shares, has_point = self.importance, self._location.points is not None
        if any(np.isnan(share) for share in shares.values()):
            return []
        header = ["input", "importance"]
        labels = sorted(shares, key=lambda label: -shares[label])[:_MAX_ROWS]
        rows = [[label, f"{shares[label]:.3f}"] for label in labels]
        if has_point:
            header.append("design point")
            rows = [[*row, self._at_failure(row[0])] for row in rows]
        more = [f"and {len(shares) - _MAX_ROWS} more"] if len(shares) > _MAX_ROWS else []
        return [Table(header, rows), *more]
