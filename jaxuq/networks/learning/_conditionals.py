"""Learned distributions of a node given its parents. They hold no code, so they can be saved."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...distributions import Distribution, Normal
from ...models import Arguments, Model
from ...numerics import as_float
from .._tables import States, categorical, pick
from ._families import polynomial
from ._shapes import SHAPES


class LearnedConditional(Model):
    """`rows` holds the parameters for each combination of the `discrete` parents' states."""

    rows: Any
    discrete: tuple[str, ...] = eqx.field(static=True)
    parent_states: tuple[States, ...] = eqx.field(static=True)
    continuous: tuple[str, ...] = eqx.field(static=True)
    _title: str = eqx.field(static=True)

    @property
    def definition(self) -> str:
        return self._title

    @property
    def arguments(self) -> Arguments:
        return Arguments((*self.discrete, *self.continuous))

    def row(self, values: Mapping[str, Array]) -> Array:
        return pick(self.rows, self.parent_states, [values[name] for name in self.discrete])


class FamilyConditional(LearnedConditional):
    """One member of the family `_title` for each combination of the discrete parents."""

    def evaluate(self, values: Mapping[str, Array], needed: Array) -> Distribution:
        return SHAPES[self._title].build(self.row(values))


class _Polynomial(LearnedConditional):
    centres: Any
    units: Any
    degree: int = eqx.field(static=True)

    def terms(self, values: Mapping[str, Array]) -> Array:
        centres, units = as_float(self.centres), as_float(self.units)
        xs = [(values[name] - centres[k]) / units[k] for k, name in enumerate(self.continuous)]
        return jnp.stack([as_float(1), *polynomial(xs, self.degree)])


class NormalRegression(_Polynomial):
    """Normal about a polynomial of the standardized parents. A row ends with the sd."""

    def evaluate(self, values: Mapping[str, Array], needed: Array) -> Distribution:
        row = self.row(values)
        return Normal((row[:-1] * self.terms(values)).sum(), row[-1])

    def _plain(self, column: Any) -> Any:
        return column if self.discrete else column[0]

    @property
    def slopes(self) -> dict[str, Any]:
        """In the units of the data, at the parents' means; for each combination, if any."""
        slopes = self.rows[:, 1 : 1 + len(self.continuous)] / self.units
        return {name: self._plain(slopes[:, k]) for k, name in enumerate(self.continuous)}

    @property
    def intercept(self) -> Any:
        """Of the plane that has those slopes."""
        return self._plain(self.rows[:, 0]) - sum(
            slope * centre for slope, centre in zip(self.slopes.values(), self.centres, strict=True)
        )

    @property
    def sd(self) -> Any:
        """The sd about the polynomial; for each combination of the discrete parents, if any."""
        return self._plain(self.rows[:, -1])


class LogisticRegression(_Polynomial):
    """Discrete, with log odds against the first state that are polynomials of the parents."""

    states: States = eqx.field(static=True)
    state_names: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def output_states(self) -> tuple[str, ...] | None:
        return self.state_names

    def evaluate(self, values: Mapping[str, Array], needed: Array) -> Distribution:
        logits = (self.row(values).reshape(len(self.states) - 1, -1) * self.terms(values)).sum(1)
        return categorical(jax.nn.softmax(jnp.pad(logits, (1, 0))), self.states)


class GaussianProcessConditional(LearnedConditional):
    """Normal about the mean of a Gaussian process. A row holds the number of that, and the sd."""

    processes: tuple[Model, ...]

    def evaluate(self, values: Mapping[str, Array], needed: Array) -> Distribution:
        parents = {name: values[name] for name in self.continuous}
        means = jnp.stack([process.evaluate(parents, needed) for process in self.processes])
        row = self.row(values)
        return Normal(means[row[0].astype(int)], row[1])
