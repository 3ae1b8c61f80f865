"""Adaptive importance sampling, from a Gaussian mixture fitted to the failure regions."""

import dataclasses
import functools
import itertools
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine import flag_if
from ...errors import check_count
from ...kernels import Kernel, brief_jit
from ...numerics import array_module, default_float
from ...results import Status
from ...runtime import is_eager
from ..limit_state._limit_state import LimitState, Margins
from ..limit_state._method import EventEstimate, RunTally, row_of
from ..limit_state._systems import Events
from ._monte_carlo import Counting, Sequel
from ._proposal import Proposal, fit_proposal, without_rows
from ._subset_driver import helper_kernel_purpose, run_subset_levels
from ._subset_levels import LevelPlan, Levels, assess_points, normals
from ._subset_simulation import summarize, summary_purpose

_NUM_TRIALS = 2
_MAX_RARE_PROBABILITY = 0.2
"""Above this probability, weights add more variance than they remove."""
_CHAIN_SAMPLE_WEIGHT = 0.03
"""The effective sample size of a Markov-chain point, relative to an independent one."""
_MAX_SEARCH_RADIUS = 6.0
_NEGLIGIBLE = 1e-3
_MAX_KEY_SAMPLES = 2**24
_FREE_REPEATS, _HOST_REPEATS = 32, 512
"""A model whose operations run more often for one sample has its cap cut in proportion."""


class AdaptedProposal(NamedTuple):
    """A proposal, with the rough estimate of the subset simulation that led to it."""

    proposal: Proposal
    tally: RunTally
    rough: EventEstimate


class _TrialOutcome(NamedTuple):
    """The points of the last trial, and the runs so far."""

    z: Array
    log_weights: Array
    failed: Array
    tally: RunTally


class _Trial(NamedTuple):
    """Points from a proposal that is wider than the fitted one, and also looks far afield."""

    z: Array
    log_weights: Array
    is_needed: Array
    least_log_weight: Array
    """Far out, a model may crash where that cannot change the answer."""


def _is_common(levels: Levels) -> Array:
    return levels.probability > _MAX_RARE_PROBABILITY


@brief_jit
def _no_trial(levels: Levels) -> _TrialOutcome:
    xp, z = array_module(levels), levels.current.z.astype(default_float())
    return _TrialOutcome(z, xp.zeros_like(z[0]), xp.zeros_like(levels.failed), levels.tally)


@brief_jit
def _refit_proposal(
    sizes: tuple[int, ...], key_rows: tuple[int, ...], levels: Levels, tried: _TrialOutcome
) -> Proposal:
    """The mixture fitted to the failures of the last level and of the last trial."""
    log_weights, failed, count = tried.log_weights, tried.failed, len(tried.failed)
    xp, real = array_module(levels, tried), default_float()
    top = xp.where(failed, log_weights, -np.inf).max()
    weights = xp.where(failed, xp.exp(log_weights - top), 0)
    weighted_estimate = xp.where(failed.any(), xp.exp(top) * weights.mean(), 0)
    # Each set counts by its effective size.
    weights *= weights.sum() / xp.maximum(xp.square(weights).sum(), 1)
    starts = itertools.accumulate(sizes, initial=0)
    fitted = fit_proposal(
        without_rows(xp.concatenate([levels.current.z.astype(real), tried.z], axis=1), key_rows),
        xp.concatenate([levels.failed * real.type(_CHAIN_SAMPLE_WEIGHT), weights]),
        np.repeat([_CHAIN_SAMPLE_WEIGHT, 1], count),
        xp.concatenate([levels.failed, failed]),
        [size for size, start in zip(sizes, starts, strict=False) if start not in key_rows],
        xp.clip(xp.maximum(levels.probability, weighted_estimate), 1e-30, 1),
    )
    return dataclasses.replace(fitted, key_rows=key_rows)


@brief_jit
def _trial(levels: Levels, proposal: Proposal, draws: tuple[Array, Array], number: Array) -> _Trial:
    xp = array_module(proposal)
    radius = xp.sqrt(-2 * xp.log(proposal.guess))
    wide = proposal.for_trial(
        xp.where(proposal.is_plain, _MAX_SEARCH_RADIUS, xp.minimum(radius, _MAX_SEARCH_RADIUS))
    )
    z = wide.draw(*draws, number)
    least = xp.log(_NEGLIGIBLE * xp.where(proposal.is_plain, 1e-9, proposal.guess) * z.shape[1])
    return _Trial(z, wide.log_weight(z), ~_is_common(levels), least)


@brief_jit
def _trial_outcome(
    events: Events, event: Array, scales: Array, trial: _Trial, assessed: Margins, tally: RunTally
) -> _TrialOutcome:
    z, log_weights, is_needed, least = trial
    failed = (events.margin(assessed.components, scales, event) <= 0) & is_needed
    matters = assessed.crashed & (log_weights > least)
    tally = tally.add(z, is_needed, matters).plus(0, (assessed.crashed & ~matters).sum())
    return _TrialOutcome(z, log_weights, failed, tally)


@brief_jit
def _final_proposal(
    limit: LimitState, levels: Levels, plan: LevelPlan, proposal: Proposal, tally: RunTally
) -> AdaptedProposal:
    proposal = proposal.for_count().or_plain(_is_common(levels))
    return AdaptedProposal(proposal, tally, summarize(limit, levels, plan))


def adapt_proposal(
    limit: LimitState, event: Any, key: Array, count: int, progress: bool | None
) -> AdaptedProposal:
    """The cross-entropy method, started from a short subset simulation.

    The mixture is fitted to the failures of the last level, and again after each wide trial.
    """
    plan, numbers = LevelPlan(-(-count // 10), 10), np.arange(_NUM_TRIALS + 1, dtype=np.int32)
    levels, purpose = (
        run_subset_levels(limit, event, key, plan, progress),
        helper_kernel_purpose(limit, plan),
    )
    limit, tried = limit if is_eager() else limit.frozen(), _no_trial.compiled_as(purpose)(levels)
    fit = functools.partial(
        _refit_proposal.compiled_as(purpose), limit.sizes, limit.key_rows, levels
    )

    def test(proposal: Proposal, tried: _TrialOutcome, number: Any) -> _TrialOutcome:
        draws = normals(key, np.uint32(4), number, tried.z.shape)
        trial = _trial.compiled_as(purpose)(levels, proposal, draws, number)
        assessed = assess_points(limit, trial.z, trial.is_needed, number)
        record = _trial_outcome.compiled_as(purpose)
        return record(limit.events, event, levels.scales, trial, assessed, tried.tally)

    def one_round(tried: _TrialOutcome, number: Array) -> tuple[_TrialOutcome, Proposal]:
        proposal = fit(tried)
        is_last = number == _NUM_TRIALS
        return lax.cond(is_last, lambda: tried, lambda: test(proposal, tried, number)), proposal

    if is_eager():
        for number in numbers[:-1]:
            tried = test(fit(tried), tried, number)
        proposal = fit(tried)
    else:
        tried, proposals = lax.scan(one_round, tried, jnp.asarray(numbers))
        proposal = jax.tree.map(lambda x: x[-1], proposals)
    settle = _final_proposal.compiled_as(
        summary_purpose(limit, plan) if purpose == "numpy" else purpose
    )
    return settle(limit.without_model(), levels, plan, proposal, tried.tally)


@functools.partial(Kernel, purpose="numpy")
def _checked_against_levels(counted: EventEstimate, adapted: AdaptedProposal) -> EventEstimate:
    xp, rough = array_module(counted, adapted), adapted.rough
    spent = adapted.tally.evaluations.astype(default_float()).sum()
    # Where nothing failed, the levels went deeper than a plain count can.
    is_unseen = counted.probability == 0
    zero_hit_bound = xp.where(
        rough.probability > 0, rough.high, xp.minimum(rough.high, counted.high)
    )
    has_missed = ~is_unseen & (rough.low > 3 * counted.high)
    high = xp.where(is_unseen, zero_hit_bound, xp.where(has_missed, rough.high, counted.high))
    history = counted.convergence
    return counted._replace(
        # Along a key they went no deeper, and so they never narrow its interval.
        high=xp.where(has_missed, high, counted.high) if adapted.proposal.key_rows else high,
        status=counted.status | flag_if(Status.NOT_CONVERGED, has_missed),
        tally=adapted.tally.merge(counted.tally),
        convergence=history._replace(num_evaluations=history.num_evaluations + spent),
    )


def _sequel_for_keys(limit: LimitState, least: int, most: int, error: float) -> Sequel | None:
    """With a random key no fixed count suits all models. One with long loops gets fewer samples."""
    problem = limit.problem
    if not limit.key_rows or problem.model.is_costly or problem.inputs.is_costly:
        return None
    work = max(problem.layout.repeats or 1, _HOST_REPEATS * problem.layout.calls_host)
    most >>= int(max(work / _FREE_REPEATS, 1)).bit_length() - 1
    return Sequel(least, most, error) if most > least else None


class ImportanceSampling(Counting):
    """Weighted samples from a mixture of normals that has adapted to the failure regions.

    A short subset simulation finds the regions, and two wide trials look for any that it missed.
    The count then uses fresh points, so it is unbiased. No gradient is needed.

    Nothing adapts along a `RandomKey`, so rare noise takes many samples. With one, the default
    count of a cheap model goes on to an error of 5%, up to 2**24 samples, outside `jit` and `grad`.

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

    def _search_count(self, limit: LimitState) -> int:
        least = 300 if limit.problem.model.is_costly else self._least_search
        return self.num_search or min(max(least, 40 * limit.size), 20_000)

    def estimate(
        self, limit: LimitState, event: Any, key: Array, progress: bool | None
    ) -> EventEstimate:
        sequel = self._sequel(limit)
        if len(limit.key_rows) == limit.size:
            return row_of(self._count(limit, None, event, key, progress, sequel), 0)
        adapted = adapt_proposal(limit, event, key, self._search_count(limit), progress)
        counted = row_of(self._count(limit, adapted.proposal, event, key, progress, sequel), 0)
        return _checked_against_levels(counted, adapted)

    def _sequel(self, limit: LimitState) -> Sequel | None:
        is_default = self.num_samples is None and self.target_relative_error is None
        if is_default and is_eager() and self.sampler != "lhs":
            return _sequel_for_keys(limit, self._default_samples, _MAX_KEY_SAMPLES, 0.05)
        return None

    def typical_cost(self, limit: LimitState) -> int:
        return 6 * self._search_count(limit) + (self.num_samples or self._default_samples)

    def lighter(self) -> "ImportanceSampling":
        count = self.num_samples or self._default_samples
        light: Any = _OuterLoopImportanceSampling
        return light(max(count // 16, min(count, 2048)), num_search=self.num_search)


class _OuterLoopImportanceSampling(ImportanceSampling):
    _least_search: ClassVar[int] = 600

    def _sequel(self, limit: LimitState) -> Sequel | None:
        count = self.num_samples or self._default_samples
        return _sequel_for_keys(limit, count, 64 * count, 0.09)
