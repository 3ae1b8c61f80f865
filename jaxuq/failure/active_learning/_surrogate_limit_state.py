"""Gaussian processes in place of a costly limit state, and the runs that improve them most."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine import OutputLayout, Problem
from ...kernels import brief_jit, hot_jit, remembers_points
from ...models import Arguments, Model
from ...numerics import as_float
from ...surrogates import Predictor
from ..limit_state._limit_state import ModelLimitState
from ..limit_state._systems import Events
from ..simulation._proposal import Proposal
from ..simulation._subset_levels import normals
from ._learning_functions import log_learning_function

_NUM_CANDIDATES = 1024
_MAX_RELATIVE_WEIGHT = 10.0
_FAR = 5.0


def flatten(values: Mapping[str, Array], columns: tuple[str, ...]) -> Array:
    return jnp.concatenate([as_float(values[name]).ravel() for name in columns])


class CrashClassifier(NamedTuple):
    """A nearest-neighbour classifier of crashes: the runs in units of their spread, padded."""

    runs: Any
    crashed: Any
    spread: Any

    def cover(self, x: Array) -> Array:
        """Whether the run nearest to each point crashed."""
        distances = jnp.square((x / self.spread)[:, None] - self.runs).sum(-1)
        return jnp.asarray(self.crashed)[distances.argmin(1)]


class GaussianProcessMargins(Model):
    """Each component's mean, less `caution` standard deviations. NaN near a run that crashed."""

    predictors: tuple[Predictor, ...]
    crashes: CrashClassifier | None
    caution: Any
    columns: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def arguments(self) -> Arguments:
        return Arguments(self.columns)

    def moments(self, x: Array) -> tuple[Array, Array]:
        """Shaped (component, point)."""
        means, sds = zip(*(predictor.predict(x) for predictor in self.predictors), strict=True)
        return jnp.stack(means), jnp.maximum(jnp.stack(sds), 1e-30)

    def evaluate(self, values: Mapping[str, Array], needed: Array) -> Any:
        x = flatten(values, self.columns)[None]
        if self.caution is None:
            margins = jnp.stack([predictor.mean(x) for predictor in self.predictors])
        else:
            means, sds = self.moments(x)
            margins = means - self.caution * sds
        if self.crashes is not None:
            margins = jnp.where(self.crashes.cover(x), jnp.nan, margins)
        return dict(zip(self.names, margins[:, 0], strict=True))

    def in_place_of(self, limit: ModelLimitState) -> ModelLimitState:
        shapes = ((),) * len(self.names)
        layout = OutputLayout(self.names, shapes, len(self.predictors[0].process.points), False, ())
        layout = dataclasses.replace(layout, feeds_store=remembers_points(limit.problem))
        problem = Problem(self, limit.problem.inputs, layout)
        events = Events(self.names, shapes, limit.events.events)
        return dataclasses.replace(limit, problem=problem, events=events)


class CandidatePool(NamedTuple):
    """Weighted points: z (coordinate, point), x (point, column), and moments (component, point)."""

    z: Array
    x: Array
    weights: Array
    means: Array
    sds: Array


@hot_jit
def draw_pool(
    limit: ModelLimitState, proposal: Proposal, key: Array, first: Any, count: int
) -> CandidatePool:
    model: Any = limit.problem.model
    wide = proposal.for_trial(as_float(_FAR))

    def some(start: Array) -> CandidatePool:
        number = start.astype(np.int32)
        z = wide.draw(*normals(key, np.uint32(7), number, (limit.size, _NUM_CANDIDATES)), number)
        x = jax.vmap(lambda z: flatten(limit.values(z), model.columns), 1)(z)
        is_usable = jnp.isfinite(x).all(1)
        x = jnp.where(is_usable[:, None], x, 0)
        if model.crashes is not None:
            is_usable &= ~model.crashes.cover(x)
        weights = jnp.where(is_usable, jnp.exp(wide.log_weight(z)) / count, 0)
        return CandidatePool(z, x.T, weights, *model.moments(x))

    parts = lax.map(some, first + jnp.arange(0, count, _NUM_CANDIDATES, dtype=np.uint32))
    pool = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), parts)
    return pool._replace(x=pool.x.T)


@brief_jit
def covariances(model: GaussianProcessMargins, x: Array) -> Array:
    return jnp.stack([predictor.covariance(x, x) for predictor in model.predictors])


@brief_jit
def bounds_and_next_runs(
    limit: ModelLimitState, event: Array, pool: CandidatePool, criterion: str, batch: int
) -> tuple[Array, Array]:
    """The probability at 2 sd more margin, at the mean and at 2 sd less; and the next runs.

    A posterior variance does not depend on what a run returns. So each pick of a batch conditions
    on the earlier ones (the kriging believer), by one more row of a pivoted Cholesky factor.
    """
    model: Any = limit.problem.model
    units = jnp.stack([as_float(predictor.unit) for predictor in model.predictors])[:, None]
    signed = limit.events.combine(pool.means / pool.sds, event)
    bounds = jnp.stack([jnp.where(signed <= edge, pool.weights, 0).sum() for edge in (-2, 0, 2)])
    typical = jnp.maximum(jnp.maximum(bounds[1], bounds[2] / 10), 1e-12) / len(signed)
    relevance = jnp.log(jnp.minimum(pool.weights / typical, _MAX_RELATIVE_WEIGHT))

    def worth(means: Array, sds: Array) -> Array:
        """The learning function of the component that decides the sign of the event."""
        ratios = means / sds
        signed = limit.events.combine(ratios, event)
        sd = jnp.where(ratios == signed, sds / jnp.where(units > 0, units, 1), 0).max(0) + 1e-30
        return jnp.nan_to_num(
            log_learning_function(criterion, signed * sd, sd), nan=-1e30, neginf=-1e30
        )

    ranked = (worth(pool.means, pool.sds) + relevance).astype(np.float32)
    best = lax.top_k(ranked, _NUM_CANDIDATES)[1]
    x, means, sds, relevance = pool.x[best], pool.means[:, best], pool.sds[:, best], relevance[best]

    def pick(state: tuple[Array, Array], slot: Array) -> tuple[tuple[Array, Array], Array]:
        cholesky_rows, relevance = state
        remaining_variance = jnp.maximum(1 - jnp.square(cholesky_rows).sum(0), 1e-6)
        chosen = jnp.argmax(worth(means, sds * jnp.sqrt(remaining_variance)) + relevance)
        correlations = jnp.stack(
            [predictor.covariance(x, x[chosen][None])[:, 0] for predictor in model.predictors]
        )
        correlations = jnp.clip(correlations / sds / sds[:, chosen, None], -1, 1)
        correlations -= (cholesky_rows * cholesky_rows[:, :, chosen, None]).sum(0)
        cholesky_rows = cholesky_rows.at[slot].set(
            correlations / jnp.sqrt(remaining_variance[:, chosen, None])
        )
        return (cholesky_rows, relevance.at[chosen].set(-jnp.inf)), chosen

    first = jnp.zeros((batch, *means.shape), means.dtype), relevance
    return bounds, pool.z[:, best[lax.scan(pick, first, jnp.arange(batch))[1]]]
