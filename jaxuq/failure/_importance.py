"""Importance sampling from a mixture that adapts to the failure regions."""

from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import check_count
from .._results import Status
from .._tracing import is_eager
from ..engine import flag, stored
from ..kernels import brief_jit, tiny_jit
from ..numerics import as_float, default_float
from ._counting import Counting
from ._estimate import EventEstimate, RunTally, row_of
from ._levels import LevelPlan, Levels, descend
from ._limit import Limit
from ._mixture import Proposal, fit_proposal
from ._subset import summarize

_NUM_TRIALS = 2
_COMMON = 0.2
"""Above this probability, weights cost more than they gain."""
_CHAIN_WORTH = 0.03
"""Of a point of the last level, beside an independent one."""
_FAR = 6.0
_NEGLIGIBLE = 1e-3


class Adapted(NamedTuple):
    """A proposal, with what the levels that led to it estimate."""

    proposal: Proposal
    tally: RunTally
    rough: EventEstimate


class _Tried(NamedTuple):
    """The points of the last trial, and the runs so far."""

    z: Array
    log_weights: Array
    failed: Array
    tally: RunTally


class _Trial(NamedTuple):
    """The proposal fitted so far, and points from a wider one that also looks far afield."""

    proposal: Proposal
    z: Array
    log_weights: Array
    is_needed: Array


def _is_common(levels: Levels) -> Array:
    return levels.probability > _COMMON


@tiny_jit
def _untried(levels: Levels) -> _Tried:
    z = levels.current.z.astype(default_float())
    return _Tried(z, jnp.zeros_like(z[0]), jnp.zeros_like(levels.failed), levels.tally)


@brief_jit
def _propose(
    sizes: tuple[int, ...], key: Array, levels: Levels, tried: _Tried, number: Array
) -> _Trial:
    """Fit the failures of the levels and of the last trial."""
    log_weights, failed, count = tried.log_weights, tried.failed, len(tried.failed)
    top = jnp.where(failed, log_weights, -jnp.inf).max()
    weights = jnp.where(failed, jnp.exp(log_weights - top), 0)
    found = jnp.where(failed.any(), jnp.exp(top) * weights.mean(), 0)
    # Each set counts by its effective size.
    weights *= weights.sum() / jnp.maximum(jnp.square(weights).sum(), 1)
    proposal = fit_proposal(
        jnp.concatenate([levels.current.z.astype(default_float()), tried.z], axis=1),
        jnp.concatenate([levels.failed * as_float(_CHAIN_WORTH), weights]),
        np.repeat([_CHAIN_WORTH, 1], count),
        jnp.concatenate([levels.failed, failed]),
        sizes,
        jnp.clip(jnp.maximum(levels.probability, found), 1e-30, 1),
    )
    reach = jnp.sqrt(-2 * jnp.log(proposal.guess))
    wide = proposal.searching(jnp.where(proposal.is_plain, _FAR, jnp.minimum(reach, _FAR)))
    z = wide.draw(key, 4, number, count)
    return _Trial(proposal, z, wide.log_weight(z), ~_is_common(levels))


@brief_jit
def _try(
    limit: Limit, event: Array, scales: Array, trial: _Trial, tally: RunTally, number: Array
) -> _Tried:
    proposal, z, log_weights, is_needed = trial
    assessed = stored(number, lambda: limit.assess(z, is_needed))
    failed = (limit.margin(assessed, scales, event) <= 0) & is_needed
    # Far out, a model may crash where that cannot change the answer.
    least = jnp.log(_NEGLIGIBLE * jnp.where(proposal.is_plain, 1e-9, proposal.guess) * len(failed))
    matters = assessed.crashed & (log_weights > least)
    tally = tally.add(z, is_needed, matters).plus(0, (assessed.crashed & ~matters).sum())
    return _Tried(z, log_weights, failed, tally)


@brief_jit
def _settled(
    limit: Limit, levels: Levels, plan: LevelPlan, proposal: Proposal, tally: RunTally
) -> Adapted:
    proposal = proposal.settled().or_plain(_is_common(levels))
    return Adapted(proposal, tally, summarize(limit, levels, plan))


def adapt(limit: Limit, event: Any, key: Array, count: int, progress: bool | None) -> Adapted:
    """Fit the failures of the levels, and again after each trial. Only `_try` holds the model."""
    plan, numbers = LevelPlan(-(-count // 10), 10), np.arange(_NUM_TRIALS + 1, dtype=np.int32)
    levels = descend(limit, event, key, plan, progress)
    limit, tried = limit if is_eager() else limit.frozen(), _untried(levels)

    def propose(tried: _Tried, number: Any) -> _Trial:
        return _propose(limit.sizes, key, levels, tried, number)

    def test(trial: _Trial, tried: _Tried, number: Any) -> _Tried:
        return _try(limit, event, levels.scales, trial, tried.tally, number)

    def one_round(tried: _Tried, number: Array) -> tuple[_Tried, Proposal]:
        trial = propose(tried, number)
        tested = lax.cond(number < _NUM_TRIALS, lambda: test(trial, tried, number), lambda: tried)
        return tested, trial.proposal

    if is_eager():
        for number in numbers[:-1]:
            tried = test(propose(tried, number), tried, number)
        proposal = propose(tried, numbers[-1]).proposal
    else:
        tried, proposals = lax.scan(one_round, tried, jnp.asarray(numbers))
        proposal = jax.tree.map(lambda x: x[-1], proposals)
    return _settled(limit.without_model(), levels, plan, proposal, tried.tally)


@tiny_jit
def _joined(counted: EventEstimate, adapted: Adapted) -> EventEstimate:
    rough, spent = adapted.rough, as_float(adapted.tally.evaluations).sum()
    # Where nothing failed, the levels went deeper than a plain count can.
    is_unseen = counted.probability == 0
    unseen = jnp.where(rough.probability > 0, rough.high, jnp.minimum(rough.high, counted.high))
    has_missed = ~is_unseen & (rough.low > 3 * counted.high)
    history = counted.convergence
    return counted._replace(
        high=jnp.where(is_unseen, unseen, jnp.where(has_missed, rough.high, counted.high)),
        status=counted.status | flag(Status.NOT_CONVERGED, has_missed),
        tally=adapted.tally.merge(counted.tally),
        convergence=history._replace(num_evaluations=history.num_evaluations + spent),
    )


class ImportanceSampling(Counting):
    """Weighted samples from a mixture of normals that has adapted to the failure regions.

    A short subset simulation finds the regions, and two wide trials look for any that it missed.
    The count then uses fresh points, so it is unbiased. No gradient is needed.

    Args:
        num_samples: for the count; 2**15 by default. With a target it is the cap.
        num_search: the samples of each level and trial; by default 2,000, or 40 a coordinate.
        target_relative_error: stop once the standard error is this share of the probability.
        sampler: the points of the count.
    """

    num_search: int | None = eqx.field(static=True)
    """The samples of each level and trial, or None for the default."""
    name: ClassVar[str] = "importance sampling"
    _default_samples: ClassVar[int] = 2**15
    _least_search: ClassVar[int] = 2000

    def __init__(
        self,
        num_samples: int | None = None,
        *,
        num_search: int | None = None,
        target_relative_error: float | None = None,
        sampler: Literal["sobol", "lhs", "random"] = "sobol",
    ) -> None:
        self._set(num_samples, target_relative_error, sampler)
        self.num_search = num_search and check_count("num_search", num_search, 2**24, least=100)

    def _search_count(self, limit: Limit) -> int:
        least = 300 if limit.problem.model.is_costly else self._least_search
        return self.num_search or min(max(least, 40 * limit.size), 20_000)

    def estimate(
        self, limit: Limit, event: Any, key: Array, progress: bool | None
    ) -> EventEstimate:
        adapted = adapt(limit, event, key, self._search_count(limit), progress)
        return _joined(
            row_of(self._count(limit, adapted.proposal, event, key, progress), 0), adapted
        )

    def typical_cost(self, limit: Limit) -> int:
        return 6 * self._search_count(limit) + (self.num_samples or self._default_samples)

    def lighter(self) -> "ImportanceSampling":
        count = self.num_samples or self._default_samples
        light: Any = _Light
        return light(max(count // 16, min(count, 2048)), num_search=self.num_search)


class _Light(ImportanceSampling):
    _least_search: ClassVar[int] = 600
