"""Running a belief forward: forecasts, and the steps that remain until a limit is reached."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine import check_names, materialized
from ...errors import UQError, check_level
from ...kernels import brief_jit, remembers_points
from ...models import Model, as_model, taken_by
from ...numerics import as_float
from ...results import (
    Result,
    Status,
    Summary,
    Table,
    attributes,
    check_probability,
    format_number,
    jsonable,
)
from ...rewriting import vectorized
from ...runtime import host_or_traced
from .._vertex import Values, names_of
from ._filtering import NUM_KEPT
from ._resampling import moments
from ._slices import STEP, Slices
from ._state import NUM_FAMILIES, FilterState, inherited_warnings


class Paths(NamedTuple):
    """`ended` is the step, counted from the start, at which each path failed; -1 until then."""

    values: Values
    key: Array
    step: Array
    taken: Array
    ended: Array
    is_broken: Array


def read_limit(slices: Slices, limit: Any) -> Model:
    model = as_model(limit)
    names = (*names_of(slices.first), *names_of(slices.later), *slices.defaults, STEP)
    check_names(model.arguments, tuple(dict.fromkeys(names)), names)
    if model.own_inputs:
        raise UQError("A limit has no error of its own. Make the surrogate a node, and use that.")
    return model


def margins(limit: Model, values: Values) -> Array:
    """The least margin of each path."""

    def one(path_values: Values) -> Array:
        margin = jnp.asarray(limit.evaluate(taken_by(limit, path_values), jnp.asarray(True)))
        if margin.dtype == bool:
            raise UQError(
                "The limit must give a margin, which is 0 or less on failure, and not true or "
                "false. Write lambda a: 20 - a."
            )
        return as_float(margin).min()

    return jax.vmap(one)(values)


@brief_jit
def first_paths(
    slices: Slices, state: FilterState, limit: Model | None, key: Array, count: int
) -> Paths:
    first, second = jax.random.split(key)
    values, ended = state._draw(first, count), jnp.full(count, -1, np.int32)
    now = {n: jnp.broadcast_to(x, (count, *x.shape)) for n, x in slices.constant_values().items()}
    if limit is not None and set(limit.arguments.required) <= {*values, *now}:
        ended = jnp.where(margins(limit, now | values) <= 0, 0, ended)
    return Paths(values, second, state.step, jnp.int32(0), ended, jnp.zeros(count, bool))


def _stepped(slices: Slices, paths: Paths, controls: Values) -> tuple[Paths, Values]:
    step = paths.step + 1
    given = controls | {STEP: as_float(step)}
    simulate = vectorized(slices.simulate, for_store=remembers_points(slices))
    values = materialized(step, lambda: simulate(paths.values, given, paths.key, step))
    state = {name: values[name] for name in paths.values}
    return paths._replace(values=state, step=step, taken=paths.taken + 1), values


def shown_names(slices: Slices) -> tuple[str, ...]:
    names = dict.fromkeys((*slices.state, *names_of(slices.later)))
    return tuple(name for name in names if name not in slices.hidden)


def any_nan(values: Values, names: Sequence[str]) -> Array:
    return jnp.stack([jnp.isnan(values[n]).reshape(len(values[n]), -1).any(1) for n in names]).any(
        0
    )


def forecast_step(slices: Slices, paths: Paths, controls: Values) -> tuple[Paths, Any]:
    (paths, values), count, names = (
        _stepped(slices, paths, controls),
        len(paths.ended),
        shown_names(slices),
    )
    stride = -(-count // NUM_KEPT)
    both = {name: moments(jnp.full(count, 1 / count), values[name]) for name in names}
    kept = {name: values[name][stride // 2 :: stride] for name in names}
    return paths._replace(is_broken=paths.is_broken | any_nan(values, names)), (both, kept)


def life_step(fixed: tuple[Slices, Model], paths: Paths, controls: Values) -> tuple[Paths, Array]:
    paths, values = _stepped(fixed[0], paths, controls)
    margin, is_alive = margins(fixed[1], values), paths.ended < 0
    ended = jnp.where(is_alive & ~(margin > 0), paths.taken, paths.ended)
    is_broken = paths.is_broken | (is_alive & jnp.isnan(margin))
    return paths._replace(ended=ended, is_broken=is_broken), (ended < 0).any()


class RemainingLife(Result):
    """The number of further steps until the limit is reached: 1 means during the next step."""

    samples: Any
    """The life of each path; infinite if it outlasts `max_steps`."""
    start: Any
    """The step that the life is counted from."""
    max_steps: int = eqx.field(static=True)
    """The most steps that a path was followed."""
    _groups: Any
    """The family of first particles that each path descends from."""

    def _error(self, terms: Any) -> Any:
        """The standard error of a mean over the paths, clustered by their first particle."""
        xp, (terms, groups) = host_or_traced((terms, self._groups))
        deviations = (terms - terms.mean()) / terms.size
        sums = (
            xp.bincount(groups, deviations)
            if xp is np
            else jnp.bincount(groups, deviations, length=NUM_FAMILIES)
        )
        return xp.sqrt(xp.maximum((sums**2).sum(), (deviations**2).sum()))

    def cdf(self, steps: Any) -> Any:
        """The probability of failure within so many steps; NaN past `max_steps`, if any survive."""
        xp, (samples, steps) = host_or_traced((self.samples, np.asarray(steps, float)))
        share = xp.searchsorted(xp.sort(samples), steps, side="right") / samples.size
        return xp.where((steps >= self.max_steps + 1) & (self.survival > 0), np.nan, share)[()]

    def cdf_error(self, steps: Any) -> Any:
        """The standard error of `cdf`."""
        xp, share = host_or_traced(self.cdf(steps))
        each = [self._error((self.samples <= step) * 1.0) for step in np.ravel(steps)]
        return xp.where(xp.isnan(share), np.nan, xp.stack(each).reshape(share.shape))[()]

    def quantile(self, probability: Any) -> Any:
        """The fewest steps within which failure is so likely; infinite past `max_steps`."""
        check_probability(probability)
        xp, samples = host_or_traced(self.samples)
        ranks = xp.ceil(xp.asarray(probability) * samples.size).astype(int) - 1
        return xp.sort(samples)[xp.maximum(ranks, 0)]

    def credible_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The central (low, high) of the life; an end is infinite past `max_steps`."""
        check_level(level)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    @property
    def survival(self) -> Any:
        """The share of the paths that outlast `max_steps`."""
        xp, samples = host_or_traced(self.samples)
        return xp.isinf(samples).mean()

    def _known(self) -> Any:
        xp, samples = host_or_traced(self.samples)
        return xp.where(xp.isinf(samples), np.nan, samples)

    @property
    def mean(self) -> Any:
        """The mean life; NaN if any path outlasts `max_steps`."""
        return self._known().mean()

    @property
    def mean_error(self) -> Any:
        """The standard error of `mean`."""
        return self._error(self._known())

    def _run_warnings(self) -> Iterator[str]:
        if self._has(Status.FAILED_EVALUATIONS):
            yield (
                f"{self.num_failed:,} paths reached NaN before the limit, and count as failing "
                "there. If they do not, mend the node that gives it."
            )
        yield from inherited_warnings(self)

    _HEADER = ("probability of failure", "within steps")

    def _cells(self) -> list[tuple[str, ...]]:
        shares = (0.01, 0.05, 0.5, 0.95)
        return [
            (f"{p:.0%}", f"{x:,.0f}" if np.isfinite(x) else f"over {self.max_steps:,}")
            for p, x in zip(shares, self.quantile(shares), strict=True)
        ]

    def _summary(self) -> Summary:
        note = f"mean {format_number(self.mean, 4)} ± {self.mean_error:.2g} steps"
        if self.survival > 0:
            note = (
                f"{100 * self.survival:.3g}% outlast {self.max_steps:,} steps, so there is no mean"
            )
        title = f"Remaining life after step {int(self.start):,}"
        return [title, Table(self._HEADER, self._cells()), note, *self._footer()]

    def _main_table(self) -> Table:
        quantiles = {f"quantile({p})": self.quantile(p) for p in (0.01, 0.05, 0.5, 0.95)}
        return Table.one_row(attributes(self, "mean mean_error survival") | quantiles)

    def to_dict(self) -> dict[str, Any]:
        names = "start", "max_steps", "mean", "mean_error", "survival"
        quantiles = {p: self.quantile(p) for p in (0.01, 0.05, 0.5, 0.95)}
        fields = {name: getattr(self, name) for name in names}
        return jsonable(fields | {"quantiles": quantiles} | self._common())
