"""What a filter believes at one step."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine import check_names
from ...errors import UQError, check_count
from ...inference import (
    Posterior,
    by_name,
    inverse_cdf_indices,
    labels_of,
    shaped_draws,
    stratified_order,
)
from ...kernels import brief_jit
from ...models import as_model
from ...numerics import as_float
from ...results import Result, Status, Summary, Table, attributes, format_number, jsonable
from ...runtime import check_key, host_or_traced
from .._vertex import Values
from ._kalman import matvec, sigma_points
from ._resampling import along, in_resampling_order, moments, systematic_resample

NUM_FAMILIES = 32
LEAST_ESS = 30
MAX_PARTICLES = 2**22


@dataclasses.dataclass(frozen=True)
class FilterPlan:
    """A filter's settings. A Kalman filter is one particle, all of whose state is `linear`."""

    method: str
    count: int
    resample_below: float
    jitter: float | None
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    linear: tuple[str, ...]
    hidden: tuple[str, ...]

    @property
    def has_particles(self) -> bool:
        return self.method in ("sis", "sir", "rao_blackwell")

    @property
    def shown(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.hidden)

    def unpack(self, flat: Any) -> dict[str, Any]:
        """The last axis, taken apart into the linear nodes."""
        shapes = tuple(self.shapes[self.names.index(name)] for name in self.linear)
        return by_name(self.linear, shapes, flat)


_INHERITED = {
    Status.NOT_CONVERGED: (
        "The filter had too few effective particles at one step. Raise num_particles."
    ),
    Status.PRIOR_MATTERS: (
        "The filter met a reading over 6 sds from its prediction. Check the readings."
    ),
}
"""What is wrong with a belief is wrong with all that is predicted from it."""
INHERITED = int(Status.NOT_CONVERGED | Status.PRIOR_MATTERS)


def inherited_warnings(result: Result) -> Iterator[str]:
    return (text for flag, text in _INHERITED.items() if result._has(flag))


class FilterState(Result):
    """The belief about the state and the static nodes after `step` steps. Attributes go by name.

    It holds no code, so it can be saved between readings.
    """

    _plan: FilterPlan = eqx.field(static=True)
    step: Array
    """The number of steps so far."""
    log_likelihood: Array
    """The log likelihood of all readings so far."""
    _key: Array
    _values: dict[str, Array]
    """By particle; for a linear node, its mean."""
    _factor: Array
    _scores: dict[Any, Array]
    """The coordinates from which the static nodes were drawn."""
    _log_weights: Array
    _families: Array
    """Where the descendants of each group of first particles end."""
    _least_ess: Array

    @property
    def method(self) -> str:
        """The filter that is used, which is never "auto"."""
        return self._plan.method

    def _moments(self) -> dict[str, Any]:
        xp, (logs, values, factor) = host_or_traced((self._log_weights, self._values, self._factor))
        weights, variances = xp.exp(logs), self._plan.unpack((factor**2).sum(-1))
        return {n: moments(weights, values[n], variances.get(n)) for n in self._plan.shown}

    @property
    def mean(self) -> dict[str, Any]:
        """The mean of each node."""
        return {name: pair[0][()] for name, pair in self._moments().items()}

    @property
    def sd(self) -> dict[str, Any]:
        """The standard deviation of each node."""
        return {name: pair[1][()] for name, pair in self._moments().items()}

    @property
    def ess(self) -> Any:
        """The effective number of particles."""
        xp, logs = host_or_traced(self._log_weights)
        return 1 / xp.exp(2 * logs).sum()

    def _between_families(self, terms: Any) -> Any:
        """The standard error of a sum that should be 0, from its parts (Chan and Lai 2013)."""
        xp, (terms, ends) = host_or_traced((terms, self._families))
        totals = xp.concatenate([0 * terms[:1], in_resampling_order(terms).cumsum(0)])[ends]
        return xp.sqrt(((totals[1:] - totals[:-1]) ** 2).sum(0) * NUM_FAMILIES / (NUM_FAMILIES - 1))

    @property
    def mean_error(self) -> dict[str, Any]:
        """The sampling error of `mean`, from how the particles' lineages differ.

        It leaves out the bias of moves and of linearization. Moves make it somewhat too small,
        and a collapse far too small.
        """
        xp, (logs, values) = host_or_traced((self._log_weights, self._values))
        errors = {}
        for name, mean in self.mean.items():
            weights = along(xp.exp(logs), values[name])
            terms = weights * (xp.where(weights > 0, values[name], mean) - mean)
            errors[name] = self._between_families(terms)[()]
        return errors

    @property
    def log_likelihood_error(self) -> Any:
        """The standard error of `log_likelihood`; 0 without particles."""
        xp, (logs, ends) = host_or_traced((self._log_weights, self._families))
        shares = xp.diff(
            xp.concatenate([xp.zeros(1), in_resampling_order(xp.exp(logs)).cumsum()])[ends]
        )
        first = np.diff(np.arange(NUM_FAMILIES + 1) * self._plan.count // NUM_FAMILIES)
        return xp.sqrt(((shares - first / self._plan.count) ** 2).sum())

    def expect(self, function: Callable[..., Any]) -> Any:
        """The mean of a function of the nodes, by name, as a controller needs it.

        Normal parts of the belief are taken at their sigma points, which suits smooth functions.
        """
        model = as_model(function)
        check_names(model.arguments, self._plan.shown, self._plan.shown)
        names = [n for n in self._plan.shown if model.arguments.takes(n)]
        points, shares = map(as_float, sigma_points(self._factor.shape[-1]))

        def one(values: Values, factor: Array) -> Any:
            def at(point: Array) -> Any:
                shifts = self._plan.unpack(matvec(factor, point))
                arguments = {name: values[name] + shifts.get(name, 0) for name in names}
                return jax.tree.map(as_float, model.evaluate(arguments, jnp.asarray(True)))

            return jax.tree.map(lambda x: (along(shares, x) * x).sum(0), jax.vmap(at)(points))

        weights = jnp.exp(self._log_weights)
        return jax.tree.map(
            lambda x: moments(weights, x)[0], jax.vmap(one)(self._values, self._factor)
        )

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> dict[str, Array]:
        """Independent draws of the belief, by node, with `shape` as their first axes."""
        return shaped_draws(lambda count: _sample(self, key, count), key, shape, MAX_PARTICLES)

    def _draw(self, key: Array, count: int) -> Values:
        """Equally weighted states, hidden nodes included, in the order of their particles."""
        first, second = jax.random.split(key)
        picks = in_resampling_order(
            systematic_resample(
                jnp.exp(self._log_weights), jax.random.uniform(first), count, self.step
            )[0]
        )
        return self._at(picks, second)

    def _at(self, picks: Array, key: Array) -> Values:
        """These particles, each with a draw of its linear nodes."""
        values = {name: as_float(x)[picks] for name, x in self._values.items()}
        if self._plan.linear:
            normals = jax.random.normal(key, (len(picks), 1, self._factor.shape[-1]))
            shifts = self._plan.unpack(matvec(as_float(self._factor)[picks], normals))
            values |= {name: values[name] + x for name, x in shifts.items()}
        return values

    def posterior(self, *, key: Array, num_draws: int = 8192) -> Posterior:
        """Draws of the belief, as one joint epistemic input for any analysis."""
        check_key(key)
        count, names = (
            check_count("num_draws", num_draws, MAX_PARTICLES, least=16),
            self._plan.shown,
        )
        if not names:
            raise UQError("The state has no named node. Give the initial network one.")
        values = _draw(self, key, count)
        rows = np.concatenate([np.asarray(values[n], float).reshape(count, -1).T for n in names])
        errors, sds = (
            np.concatenate([np.ravel(by_name[n]) for n in names])
            for by_name in (self.mean_error, self.sd)
        )
        sizes = 1 / (1 / count + (errors / np.where(sds > 0, sds, 1)) ** 2)
        shapes = tuple(values[name].shape[1:] for name in names)
        arrays = (
            rows[:, None],
            rows[:, stratified_order(rows)],
            np.ones(len(rows)),
            sizes,
            np.zeros(1, int),
        )
        return Posterior(self.status, self.cost, names, shapes, *arrays)

    def _run_warnings(self) -> Iterator[str]:
        if self._has(Status.FAILED_EVALUATIONS):
            yield (
                f"The network gave NaN {self.num_failed:,} times in {self.num_evaluations:,}. The "
                "particles were dropped as impossible. If they are not, mend the node that fails."
            )

    def _own_warnings(self) -> Iterator[str]:
        if self._has(Status.PRIOR_MATTERS):
            yield (
                "A reading lies over 6 sds from its prediction, so the belief is not to be "
                "trusted. The lowest of log_likelihoods shows its step. Check its units, and mark "
                "a lost reading with NaN."
            )
        if self._has(Status.NOT_CONVERGED):
            remedy = 'Use method="sir"' if self.method == "sis" else "Raise num_particles"
            yield (
                f"At one step the weights left only {float(self._least_ess):.1f} effective "
                f"particles, so the belief may be too narrow and misplaced. {remedy}, and check "
                "that the readings and their noise fit the network."
            )

    _HEADER = ("", "mean", "sd", "error of mean")

    def _cells(self) -> list[tuple[str, ...]]:
        names, columns = self._plan.shown, (self.mean, self.sd, self.mean_error)
        labels = labels_of(names, tuple(np.shape(columns[0][name]) for name in names))
        flat = (
            np.concatenate([np.zeros(0), *(np.ravel(column[n]) for n in names)])
            for column in columns
        )
        rows = zip(labels, *flat, strict=True)
        return [
            (name, format_number(mean), format_number(sd, 3), format_number(error, 2))
            for name, mean, sd, error in rows
        ]

    def _summary(self) -> Summary:
        width, title, error = 3, f"{self.method} filter", ""
        if self._plan.has_particles:
            width, title = 4, f"{title} of {self._plan.count:,} particles"
            error = f" ± {self.log_likelihood_error:.2g}"
        return [
            f"{title}, after {int(self.step):,} steps",
            Table(self._HEADER[:width], [row[:width] for row in self._cells()]),
            f"log likelihood {float(self.log_likelihood):.4f}{error}",
            *self._footer(),
        ]

    def _main_table(self) -> Table:
        return Table.by_column("node", attributes(self, "mean mean_error sd"))

    def to_dict(self) -> dict[str, Any]:
        names = "method step mean sd mean_error log_likelihood log_likelihood_error"
        return jsonable({name: getattr(self, name) for name in names.split()} | self._common())


@brief_jit
def _draw(state: FilterState, key: Array, count: int) -> Values:
    return state._draw(key, count)


@brief_jit
def _sample(state: FilterState, key: Array, count: int) -> Values:
    first, second = jax.random.split(key)
    weights = jnp.exp(as_float(state._log_weights))
    picks = inverse_cdf_indices(jnp, weights, 1 - jax.random.uniform(first, (count,)))
    values = state._at(picks, second)
    return {name: values[name] for name in state._plan.shown}


def flat(values: Values, names: Any) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(values[name]) for name in names)])


def size_of(shapes: Any) -> int:
    return sum(map(math.prod, shapes))
