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
from ..kernels import brief_jit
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


@brief_jit
def _adapt(limit: Limit, event: Array, key: Array, plan: LevelPlan, levels: Levels) -> Adapted:
    """Fit the failures of the levels, and then twice more with trials that also look far afield."""
    found, is_common = levels.current.z.astype(default_float()), levels.probability > _COMMON

    def fit(z: Array, log_weights: Array, failed: Array) -> Proposal:
        top = jnp.where(failed, log_weights, -jnp.inf).max()
        weights = jnp.where(failed, jnp.exp(log_weights - top), 0)
        tried = jnp.where(failed.any(), jnp.exp(top) * weights.mean(), 0)
        # Each set counts by its effective size.
        weights *= weights.sum() / jnp.maximum(jnp.square(weights).sum(), 1)
        return fit_proposal(
            jnp.concatenate([found, z], axis=1),
            jnp.concatenate([levels.failed * as_float(_CHAIN_WORTH), weights]),
            np.repeat([_CHAIN_WORTH, 1], plan.num_points),
            jnp.concatenate([levels.failed, failed]),
            limit.sizes,
            jnp.clip(jnp.maximum(levels.probability, tried), 1e-30, 1),
        )

    def trial(proposal: Proposal, tally: RunTally, number: Array) -> Any:
        reach = jnp.sqrt(-2 * jnp.log(proposal.guess))
        wide = proposal.searching(jnp.where(proposal.is_plain, _FAR, jnp.minimum(reach, _FAR)))
        z = wide.draw(key, 4, number, plan.num_points)
        assessed = stored(number, lambda: limit.assess(z, ~is_common))
        log_weights = wide.log_weight(z)
        failed = (limit.margin(assessed, levels.scales, event) <= 0) & ~is_common
        # Far out, a model may crash where that cannot change the answer.
        least = jnp.log(
            _NEGLIGIBLE * jnp.where(proposal.is_plain, 1e-9, proposal.guess) * plan.num_points
        )
        matters = assessed.crashed & (log_weights > least)
        tally = tally.add(z, ~is_common, matters).plus(0, (assessed.crashed & ~matters).sum())
        return (z, log_weights, failed), tally

    def one_round(state: Any, number: Array) -> tuple[Any, Proposal]:
        proposal = fit(*state[0])
        state = lax.cond(
            number < _NUM_TRIALS, lambda: trial(proposal, state[1], number), lambda: state
        )
        return state, proposal

    nothing = found, jnp.zeros_like(found[0]), jnp.zeros_like(levels.failed)
    numbers = jnp.arange(_NUM_TRIALS + 1, dtype=np.int32)
    (_, tally), proposals = lax.scan(one_round, (nothing, levels.tally), numbers)
    proposal = jax.tree.map(lambda x: x[-1], proposals).settled()
    return Adapted(proposal.or_plain(is_common), tally, summarize(limit, levels, plan))


def adapt(limit: Limit, event: Any, key: Array, count: int, progress: bool | None) -> Adapted:
    plan = LevelPlan(-(-count // 10), 10)
    levels = descend(limit, event, key, plan, progress)
    return _adapt(limit if is_eager() else limit.frozen(), event, key, plan, levels)


@brief_jit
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
