"""Subset simulation (Au and Beck 2001)."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine import default_count, flag_if
from ...errors import UQError, check_count
from ...kernels import brief_jit
from ...numerics import Z_95, as_float, default_float, wilson_bound
from ...propagation import FEW_HITS
from ...results import Status
from ...runtime import is_eager
from ..limit_state._limit_state import LimitState
from ..limit_state._method import (
    EstimateHistory,
    EventEstimate,
    Method,
    bandwidth,
    importance_factors,
    num_shown,
    reliability_index,
    smoothing_kernel,
    zeros_with_derivative,
)
from ._subset_driver import run_subset_levels
from ._subset_levels import LevelPlan, Levels

_LEAST_ANCESTORS, _LEAST_ANCESTORS_WITH_KEYS = 4, 16
_NUM_STATES_FOR_IMPORTANCE = 20_000
_FEW_FLOATS = 2**15


def _boundary_flux(limit: LimitState, event: Array, levels: Levels) -> Array:
    """A term whose derivative is that of the probability: the flux across the limit state."""
    assert levels.previous is not None
    # The last level holds what lies below its threshold, and the one before it the rest.
    both = jax.tree.map(lambda x, y: jnp.concatenate([x, y], -1), levels.current, levels.previous)
    rest = (levels.previous.margins > levels.threshold) * (levels.previous_mass / levels.mass)
    weights = jnp.concatenate([jnp.ones_like(rest), rest]) / rest.size
    weights *= smoothing_kernel(both.margins, bandwidth(both.margins, weights))
    margins = limit.margin(
        limit.assess(both.z.astype(default_float()), weights != 0), levels.scales, event
    )
    return -levels.mass * jnp.where(weights != 0, weights * margins, 0).sum()


def _relative_variance(weights: Array, ancestors: Array) -> tuple[Array, Array]:
    """The squared c.o.v. of the estimate, and its degrees of freedom.

    It is sum(s_i^2) - 1 / N, where s_i is the share of the failures that descend from sample i of
    the first level (Chan and Lai 2013). Unlike the usual sum over the levels, this includes their
    correlation.
    """
    shares = jnp.zeros_like(weights).at[ancestors].add(weights / jnp.maximum(weights.sum(), 1))
    squares = jnp.square(shares)
    variance = jnp.maximum(squares.sum() - 1 / weights.size, 0)
    return variance, jnp.maximum(squares.sum() ** 2 / (jnp.square(squares).sum() + 1e-30), 1)


def _log_interval(estimate: Array, variance: Array, dof: Array) -> tuple[Array, Array]:
    """A 95% interval for a lognormal estimate.

    `factor` is Student's t quantile: two terms of its Cornish-Fisher series in 1 / dof, and a third
    that makes it exact at one degree of freedom.
    """
    factor = Z_95 + (2.372 + (2.823 + 5.55 / dof**1.4) / dof) / dof
    log_variance = jnp.log1p(variance)
    half_width = factor * jnp.sqrt(log_variance)
    low, high = (estimate * jnp.exp(log_variance / 2 + sign * half_width) for sign in (-1, 1))
    return jnp.minimum(low, estimate), jnp.minimum(high, 1)


def summary_purpose(limit: LimitState, plan: LevelPlan) -> str:
    """The compiler options for `summarize`: a small level is not worth optimizing."""
    return "tiny" if limit.size * plan.num_points <= _FEW_FLOATS else "brief"


@brief_jit
def summarize(limit: LimitState, levels: Levels, plan: LevelPlan) -> EventEstimate:
    """The estimate P(last level) * (its share of failures), with its interval and diagnostics.

    If the first level is the last, this is plain Monte Carlo, and the interval is Wilson's.
    """
    last, failed = levels.current, as_float(levels.failed)
    probability, hits, is_first = levels.probability, failed.sum(), levels.level == 0
    variance, dof = _relative_variance(jnp.where(hits > 0, failed, 1), last.ancestors)
    # With no failure, the chains stand for as many independent trials.
    zero_hit_bound = _log_interval(levels.mass, variance, dof)[1] * wilson_bound(
        jnp, 0.0, plan.num_chains, Z_95
    )
    low, high = _log_interval(probability, variance, dof)
    low = jnp.where(is_first, wilson_bound(jnp, probability, plan.num_points, -Z_95), low)
    high = jnp.where(hits > 0, high, zero_hit_bound)
    high = jnp.where(is_first, wilson_bound(jnp, probability, plan.num_points, Z_95), high)
    least_ancestors = _LEAST_ANCESTORS_WITH_KEYS if limit.key_rows else _LEAST_ANCESTORS
    has_few_ancestors = (hits > 0) & ~is_first & (variance > 1 / least_ancestors)
    if limit.key_rows:
        # Chains cannot climb towards rare keys, so worse ones than they met may be out there.
        plain = wilson_bound(jnp, probability, plan.num_points, Z_95)
        high = jnp.where(has_few_ancestors | (hits == 0), jnp.maximum(high, plain), high)
    error = probability * jnp.sqrt(variance)
    onsets = (
        jnp.zeros(limit.events.num_times, failed.dtype).at[last.onsets].add(failed, mode="drop")
    )
    num_failed_by_then = jnp.cumsum(onsets)
    first_passage = levels.mass * num_failed_by_then / plan.num_points
    # An earlier time has fewer of the failures, which come from correlated chains.
    added_variance = (
        1 / jnp.maximum(num_failed_by_then, 1) - 1 / jnp.maximum(hits, 1)
    ) * jnp.where(is_first, 1, plan.chain_length)
    entries = jnp.arange(plan.max_levels + 2)
    is_end, masses = entries == levels.level + 1, jnp.append(levels.masses, jnp.nan)
    num_evaluations = plan.num_points + jnp.minimum(entries - 1, levels.level) * (
        plan.num_points - plan.num_chains
    )
    history = (
        jnp.where(is_end, x, y) for x, y in ((probability, masses), (low, jnp.nan), (high, jnp.nan))
    )
    plotted = np.linspace(0, plan.num_points - 1, min(num_shown(limit), plan.num_points)).astype(
        int
    )
    last_states = slice(-max(_NUM_STATES_FOR_IMPORTANCE, plan.num_chains), None)
    return EventEstimate(
        probability=probability,
        beta=reliability_index(probability),
        error=error,
        low=low,
        high=high,
        status=levels.status | flag_if(Status.FEW_FAILURES, (hits < FEW_HITS) | has_few_ancestors),
        tally=levels.tally,
        importance=importance_factors(
            limit,
            (limit.squares(last.z[:, last_states]) * failed[last_states]).sum(1)
            / failed[last_states].sum(),
            probability,
        ),
        passage=(first_passage, first_passage * jnp.sqrt(variance + added_variance)),
        convergence=EstimateHistory(as_float(jnp.where(entries > 0, num_evaluations, 0)), *history),
        plotted=(last.z[:, plotted].astype(default_float()), levels.failed[plotted]),
    )


class SubsetSimulation(Method):
    """A small probability as a product of larger ones, each from Markov chains.

    It needs no gradient, and its cost does not grow with the number of inputs.

    Args:
        num_samples: at each level; 20,000 by default.
        level_probability: of each level given the last. It is rounded to one over a whole number.
    """

    num_samples: int | None = eqx.field(static=True)
    """The samples of each level, or None for the default."""
    level_probability: float = eqx.field(static=True)
    """Of each level given the last."""
    name: ClassVar[str] = "subset simulation"

    def __init__(self, num_samples: int | None = None, *, level_probability: float = 0.1) -> None:
        if not (isinstance(level_probability, float) and 0.01 <= level_probability <= 0.5):
            raise UQError(f"level_probability must be from 0.01 to 0.5, not {level_probability!r}.")
        if num_samples is not None:
            least = 10 * round(1 / level_probability)
            num_samples = check_count("num_samples", num_samples, 2**22, least=least)
        self.num_samples, self.level_probability = num_samples, level_probability

    def estimate(
        self, limit: LimitState, event: Any, key: Array, progress: bool | None
    ) -> EventEstimate:
        count = self.num_samples or max(
            default_count(limit.problem, "num_samples", None, 20_000), 1000
        )
        length = round(1 / self.level_probability)
        plan = LevelPlan(-(-count // length), length)
        levels = run_subset_levels(limit, event, key, plan, progress)
        if is_eager():
            summary = summarize.compiled_as(summary_purpose(limit, plan))
            return summary(limit.without_model(), levels, plan)
        estimate = summarize(limit.frozen(), levels, plan)
        probability = estimate.probability
        probability += zeros_with_derivative(
            _boundary_flux, probability, limit, jnp.asarray(event), levels
        )
        return estimate._replace(probability=probability, beta=reliability_index(probability))

    def typical_cost(self, limit: LimitState) -> int:
        return 5 * (self.num_samples or 20_000)

    def lighter(self) -> Self:
        count = self.num_samples or 20_000
        return type(self)(
            max(count // 4, min(count, 2000)), level_probability=self.level_probability
        )
