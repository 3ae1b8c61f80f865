"""Counting failures chunk by chunk, with or without weights: Monte Carlo and its relatives."""

import dataclasses
import functools
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...distributions import Block
from ...engine import (
    MAX_SAMPLES,
    NUM_REPLICATES,
    SAMPLERS,
    ErrorTarget,
    FirstFailure,
    Points,
    Sweep,
    chunk_indices,
    chunk_length,
    chunk_points,
    default_count,
    flag_if,
    materialized,
    replicate_sizes,
    run_sweep,
    saved_for_backward,
)
from ...errors import check_choice, check_count
from ...kernels import remembers_points
from ...numerics import (
    Z_95,
    RunningSum,
    Tails,
    as_float,
    default_float,
    proportion_error,
    student_factor,
    wilson_bound,
)
from ...propagation import FEW_HITS
from ...results import Cost, Result, Status, Summary
from ...runtime import is_eager
from ..limit_state._limit_state import LimitState, normal_block, scales_of
from ..limit_state._method import (
    EstimateHistory,
    EventEstimate,
    Method,
    RunTally,
    bandwidth,
    comparison_flag,
    failure_indicator,
    importance_factors,
    num_shown,
    reliability_index,
    row_of,
    zeros_with_derivative,
)
from ._proposal import Proposal

_MIN_EFFECTIVE_FAILURES, _MIN_SCARCE_FAILURES = 30, 100
_MAX_SMALL_WORK = 2**20
_NUM_NEAR = 64
"""While no more points of a chunk lie near the limit state, only those are differentiated."""


class Sequel(NamedTuple):
    """A count that goes on past `least` samples until it has this relative error, or `most`."""

    least: int
    most: int
    relative_error: float


def _gamma_bound(mean: Array, variance: Array, score: float) -> Array:
    """The quantile at a normal score of a gamma distribution, by Wilson and Hilferty (1931)."""
    spread = jnp.sqrt(variance) / jnp.where(mean > 0, 3 * mean, 1)
    return mean * jnp.maximum(1 - spread**2 + score * spread, 0) ** 3


def _gamma_interval(total: Array, variance: Array, next_weight: Array) -> tuple[Array, Array]:
    """Fay and Feuer's (1997) 95% interval for a sum of weights. One more hit sets its upper end."""
    # In units of that weight, whose square may leave float32.
    high = _gamma_bound(total / next_weight + 1, variance / next_weight / next_weight + 1, Z_95)
    return _gamma_bound(total, variance, -Z_95), high * next_weight


class _Sums(NamedTuple):
    """Sums over the weights of the failures, for each event."""

    hits: Any
    """By replicate."""
    squares: Any
    """The sum of the squared weights, in units of `unit`."""
    shifts: Any
    """The sum of the weights times each squared coordinate, for the importance factors."""
    onsets: Any
    """By replicate and time."""
    crashes: Any
    """The weights of the crashed runs that counted as safe."""


class _CountState(NamedTuple):
    scales: Array
    widths: Array
    status: Array
    sums: _Sums
    tally: RunTally
    plotted: tuple[Array, Array]
    failure: FirstFailure


class _Counts(Result):
    estimates: EventEstimate

    def _run_warnings(self) -> Any:
        return iter(())

    def _summary(self) -> Summary:
        return [f"{self.num_evaluations:,} points counted"]

    def to_dict(self) -> dict[str, Any]:
        return self._common()


def _is_sum(node: Any) -> bool:
    return isinstance(node, RunningSum)


def _boundary_flux(
    limit: LimitState, event: Any, points: Points, start: Array, needed: Array, *counted: Array
) -> Array:
    """A term whose derivative is that of a chunk's counts (event, replicate).

    That is the flux of points across the limit state, by kernel smoothing. Only the points near the
    limit state contribute, and for a small probability they are few.
    """
    margins, scales, widths = counted
    is_near, length = (
        needed & (jnp.abs(margins) < widths[:, None]).any(0),
        needed.size // NUM_REPLICATES,
    )
    near = jnp.nonzero(is_near, size=_NUM_NEAR)[0].astype(np.uint32)
    near, count, scales, widths = saved_for_backward((near, is_near.sum(), scales, widths))
    arrays, rest = eqx.partition(limit, eqx.is_array)

    @jax.checkpoint  # Or else the branch that is not taken would still write its intermediates.
    def flow(arrays: LimitState, indices: Array, used: Array) -> Array:
        limit = eqx.combine(arrays, rest)
        position = points.at_position(indices // length, start + indices % length)[0]
        event_margins = limit.margin(limit.assess(position, used), scales, event)
        event_margins = event_margins if event is None else event_margins[None]
        return jnp.where(used, failure_indicator(event_margins, widths[:, None]), 0).sum(-1)

    total = lax.cond(
        count <= _NUM_NEAR,
        lambda: flow(arrays, near, jnp.arange(_NUM_NEAR) < count),
        lambda: flow(arrays, jnp.arange(needed.size, dtype=np.uint32), needed),
    )
    return total[:, None] * (np.arange(NUM_REPLICATES) == 0)


class _FailureCountSweep(Sweep):
    limit: LimitState
    proposal: Proposal | None
    event: Any
    """The one event to count, or None for all."""
    sizes: Array
    target: ErrorTarget | None
    sampler: str = eqx.field(static=True)
    length: int = eqx.field(static=True)
    has_slope: bool = eqx.field(static=True)
    """Whether it may be differentiated, which an eager run never is."""
    sequel: Sequel | None = eqx.field(static=True, default=None)
    label: ClassVar[str] = "reliability"

    @property
    def unit(self) -> Array:
        """Near the probability, so that squared weights do not underflow in float32."""
        return as_float(1.0 if self.proposal is None else self.proposal.guess)

    @property
    def is_small(self) -> bool:
        work = np.sum(self.sizes, dtype=float) * self.limit.width
        return work <= _MAX_SMALL_WORK and not remembers_points(self.problem)

    def reducer(self) -> "_FailureCountSweep":
        limit = self.limit.without_model()
        return dataclasses.replace(self, problem=limit.problem, limit=limit)

    starter = reducer

    def start(self) -> tuple[Points, _CountState]:
        limit = self.limit
        blocks = [normal_block(limit.size), Block("member", "aleatory")]
        points = Points.create(
            blocks[: 1 + (self.proposal is not None)],
            self.sampler,
            self.key,
            self.sizes,
            length=self.length,
        )
        count = len(limit.events.events) if self.event is None else 1
        shapes = (NUM_REPLICATES,), (), (limit.size,), (NUM_REPLICATES, limit.events.num_times), ()
        num_plotted = min(num_shown(limit), NUM_REPLICATES * self.length)
        return points, _CountState(
            jnp.ones(len(limit.events.names), default_float()),
            jnp.ones(count, default_float()),
            jnp.int32(0),
            _Sums(*(RunningSum.zeros((count, *shape)) for shape in shapes)),
            RunTally.empty(limit.size),
            (
                jnp.zeros((limit.size, num_plotted), default_float()),
                jnp.zeros((count, num_plotted), bool),
            ),
            FirstFailure.none(),
        )

    def _draw(self, points: Points, index: Array) -> tuple[Tails | Array, Array]:
        start = index.astype(np.uint32) * self.length
        position, *member = jax.tree.map(
            lambda x: x.reshape(*x.shape[:-2], -1), points.chunk(start, self.length)
        )
        if self.proposal is None:
            return position, jnp.ones(position.lower.shape[1:], default_float())
        z = materialized(
            index,
            functools.partial(self.proposal.transform_scores, position.score, member[0].lower),
        )
        return z, jnp.exp(self.proposal.log_weight(z) - jnp.log(self.unit))

    def _of_events(self, values: Array) -> Array:
        chosen = self.limit.events.combine(values, self.event)
        return chosen if self.event is None else chosen[None]

    def step(self, tables: Points, state: _CountState, index: Array) -> _CountState:
        limit, start = self.limit, index.astype(np.uint32) * self.length
        needed = (chunk_indices(start, self.length)[1] < self.sizes[:, None]).ravel()
        drawn, weights = materialized(index, lambda: self._draw(tables, index))
        z = drawn.score if isinstance(drawn, Tails) else drawn
        is_plain = self.proposal is None
        assessed = materialized(
            index, lambda: (limit.frozen() if is_plain else limit).assess(drawn, needed)
        )
        weights = jnp.where(needed, weights, 0)

        def pilot() -> Any:
            components = jnp.where(needed, lax.stop_gradient(assessed.components), jnp.inf)
            scales = scales_of(components)
            margins = self._of_events(components / scales[:, None])
            num_plotted = state.plotted[0].shape[1] // NUM_REPLICATES
            plotted = (
                x.reshape(len(x), NUM_REPLICATES, -1)[..., :num_plotted].reshape(len(x), -1)
                for x in (jnp.where(needed, z, jnp.nan), margins <= 0)
            )
            widths = state.widths
            if self.has_slope:
                widths = jax.vmap(bandwidth, (0, None))(margins, weights)
            status = comparison_flag(components[np.flatnonzero(limit.events.used)])
            return scales, widths, status, tuple(plotted)

        scales, widths, status, plotted = lax.cond(
            index == 0, pilot, lambda: (state.scales, state.widths, state.status, state.plotted)
        )
        margins = self._of_events(assessed.components * (1 / scales)[:, None])
        hits = failure_indicator(margins, widths[:, None]) * weights
        counted = lax.stop_gradient(hits)
        by_replicate = (len(hits), NUM_REPLICATES, self.length)
        totals = hits.reshape(by_replicate).sum(-1)
        if is_plain and self.has_slope:
            constants = self.event, tables, start, needed, margins, scales, widths
            totals += zeros_with_derivative(_boundary_flux, totals, limit, *constants)
        sums = _Sums(
            totals,
            jnp.square(counted).sum(-1),
            (counted[:, None] * limit.squares(z)).sum(-1),
            self._by_onset(counted.reshape(by_replicate), assessed.onsets),
            jnp.where(assessed.crashed, weights - counted, 0).sum(-1),
        )
        total = jax.tree.map(RunningSum.add, state.sums, sums, is_leaf=_is_sum)
        tally = state.tally.add(z, needed, assessed.crashed)
        return _CountState(scales, widths, status, total, tally, plotted, state.failure)

    def _by_onset(self, hits: Array, onsets: Array) -> Array:
        empty = jnp.zeros(self.limit.events.num_times, hits.dtype)
        if not empty.size:
            return hits[..., :0]
        add = jax.vmap(jax.vmap(lambda times, weights: empty.at[times].add(weights, mode="drop")))
        return add(self._of_events(onsets).reshape(hits.shape), hits)

    def fork(self, state: _CountState) -> _CountState:
        sums = jax.tree.map(jnp.zeros_like, state.sums)
        return state._replace(sums=sums, tally=RunTally.empty(self.limit.size))

    def merge(self, state: _CountState, later: _CountState) -> _CountState:
        sums = jax.tree.map(RunningSum.merge, state.sums, later.sums, is_leaf=_is_sum)
        return state._replace(sums=sums, tally=state.tally.merge(later.tally))

    def _estimate(self, sums: _Sums, failed: Array, state: _CountState) -> EventEstimate:
        sizes, unit = as_float(state.tally.evaluations), self.unit
        count, hits = sizes.sum(), lax.stop_gradient(sums.hits)
        is_plain = jnp.asarray(True) if self.proposal is None else self.proposal.is_plain
        probability = sums.hits.sum() / count * unit
        share = lax.stop_gradient(probability)
        # Each entry of the history includes one more replicate, and the last is the answer.
        counts = jnp.cumsum(sizes)
        shares = jnp.minimum(jnp.cumsum(hits) / counts * unit, 1)
        error = proportion_error(jnp, hits, sizes) * unit
        half_width = student_factor(jnp, sizes) * error * jnp.sqrt(count / counts)
        ratio = jnp.exp(half_width / jnp.where(shares > 0, shares, 1))
        lows = jnp.where(is_plain, wilson_bound(jnp, shares, counts, -Z_95), shares / ratio)
        highs = jnp.where(
            is_plain, wilson_bound(jnp, shares, counts, Z_95), jnp.minimum(shares * ratio, 1)
        )
        effective = jnp.where(sums.squares > 0, hits.sum() ** 2 / sums.squares, 0)
        enough = _MIN_EFFECTIVE_FAILURES
        if self.proposal is not None and self.proposal.key_rows:
            # Where few points fail, the key matters, and light hits can hide heavy ones for longer.
            enough = jnp.clip(count / 100, enough, _MIN_SCARCE_FAILURES)
            # Hits are scarce and their weights differ, so the replicates are far from normal.
            # The heaviest come last: the next may outweigh any so far, or with few be the greatest.
            variance = jnp.maximum(sums.squares - hits.sum() ** 2 / count, 0)
            next_weight = jnp.where(
                effective < enough,
                self.proposal.greatest_weight / unit,
                jnp.sqrt(sums.squares),
            )
            low, high = _gamma_interval(jnp.cumsum(hits), variance * counts / count, next_weight)
            lows = jnp.where(is_plain, lows, low / counts * unit)
            highs = jnp.where(is_plain, highs, jnp.minimum(high / counts * unit, 1))
            error = jnp.sqrt(variance) / count * unit
        error = jnp.where(is_plain, jnp.sqrt(share * (1 - share) / count), error)
        status = flag_if(Status.FEW_FAILURES, effective < jnp.where(is_plain, FEW_HITS, enough))
        if self.target is not None:
            status |= flag_if(Status.TARGET_NOT_REACHED, ~self.target.is_met(share, error))
        passed = jnp.cumsum(sums.onsets.T, axis=0)
        passage = passed.sum(-1) / count * unit
        binomial = jnp.sqrt(jnp.abs(passage * (1 - passage)) / count)
        with_crashes = jnp.minimum(share + sums.crashes / count * unit, 1)
        return EventEstimate(
            probability=probability,
            beta=reliability_index(probability),
            error=error,
            low=lows[-1],
            high=highs[-1],
            status=status | state.status,
            tally=state.tally,
            importance=importance_factors(self.limit, sums.shifts / hits.sum(), share),
            passage=(
                passage,
                jnp.where(is_plain, binomial, proportion_error(jnp, passed, sizes) * unit),
            ),
            convergence=EstimateHistory(counts, shares, lows, highs),
            plotted=(state.plotted[0], failed),
            with_crashes=(with_crashes, wilson_bound(jnp, with_crashes, count, Z_95))
            if self.proposal is None
            else None,
        )

    def _estimates(self, state: _CountState) -> EventEstimate:
        sums = jax.tree.map(lambda x: x.value, state.sums, is_leaf=_is_sum)
        return jax.vmap(self._estimate, (0, 0, None))(sums, state.plotted[1], state)

    @property
    def may_stop(self) -> bool:
        return self.target is not None or self.sequel is not None

    def is_precise(self, state: _CountState) -> Array:
        if self.sequel is not None:
            estimates = self._estimates(state)
            is_met = estimates.error < self.sequel.relative_error * estimates.probability
            return is_met.all() & (state.tally.evaluations.sum() >= self.sequel.least)
        if self.target is None:
            return jnp.asarray(False)
        return (self._estimates(state).status[: self.limit.events.num_main] == 0).all()

    def finish(self, state: _CountState) -> _Counts:
        estimates = self._estimates(state)
        # The events share their runs, which count once.
        is_first = (np.arange(len(estimates.status)) == 0).astype(np.uint32)[:, None]
        evaluations, crashes, culprit = estimates.tally
        tally = RunTally(evaluations * is_first, crashes * is_first, culprit)
        estimates = estimates._replace(tally=tally)
        return _Counts(jnp.int32(0), Cost(*state.tally[:2]), estimates)

    def point(self, tables: Any, step: Array, index: Array) -> list[Tails]:
        raise AssertionError("The tally holds the point of a crash.")


class Counting(Method):
    """What the methods that end in a count share."""

    num_samples: int | None = eqx.field(static=True)
    """The samples that are counted, or None for the default."""
    target_relative_error: float | None = eqx.field(static=True)
    """The count stops when its standard error is this share of the probability."""
    sampler: str = eqx.field(static=True)
    """The point set of the count."""
    _default_samples: ClassVar[int]

    def _set(self, num_samples: Any, target_relative_error: Any, sampler: str) -> None:
        check_choice("sampler", sampler, SAMPLERS)
        ErrorTarget.of(None, target_relative_error, sampler)
        if num_samples is not None:
            num_samples = check_count("num_samples", num_samples, MAX_SAMPLES)
        self.num_samples, self.sampler = num_samples, sampler
        self.target_relative_error = target_relative_error

    def _count(
        self,
        limit: LimitState,
        proposal: Proposal | None,
        event: Any,
        key: Array,
        progress: bool | None,
        sequel: Sequel | None = None,
    ) -> EventEstimate:
        """Along a first axis, for every event if `event` is None, or else for that one."""
        target = ErrorTarget.of(None, self.target_relative_error, self.sampler)
        default = self._default_samples * (1 if target is None else 2**8)
        count = default_count(limit.problem, "num_samples", self.num_samples, default)
        width = limit.width + (0 if proposal is None else len(proposal.scales))
        points = chunk_points(width, None, cpu_points=2**13)
        # A target is checked between chunks, and a costly run should not wait for a large one.
        is_careful = target is not None and limit.problem.model.is_costly
        length = chunk_length(min(points, 256) if is_careful else points, count)
        count = count if sequel is None else sequel.most
        sweep = _FailureCountSweep(
            problem=limit.problem,
            key=key,
            skip_failures=True,
            limit=limit,
            proposal=proposal,
            event=event,
            sizes=replicate_sizes(count),  # pyright: ignore[reportArgumentType]
            target=target,
            sampler=self.sampler,
            length=length,
            has_slope=not is_eager() and sequel is None,
            sequel=sequel,
        )
        num_steps = -(-count // (NUM_REPLICATES * length))
        return run_sweep(
            sweep, num_steps=num_steps, num_evaluations=count, progress=progress
        ).estimates


class MonteCarlo(Counting):
    """The share of samples that fail, with Wilson's interval. It assumes nothing of the model.

    Args:
        num_samples: 2**20 by default. With a target it is the cap, and 2**28 by default.
        target_relative_error: stop once the standard error is this share of the probability.
        sampler: Wilson's interval is that of "random" points. For the others it errs wide.
    """

    name: ClassVar[str] = "Monte Carlo"
    _default_samples: ClassVar[int] = 2**20

    def __init__(
        self,
        num_samples: int | None = None,
        *,
        target_relative_error: float | None = None,
        sampler: Literal["sobol", "lhs", "random"] = "sobol",
    ) -> None:
        self._set(num_samples, target_relative_error, sampler)

    def estimates(self, limit: LimitState, key: Array, progress: bool | None) -> EventEstimate:
        return self._count(limit, None, None, key, progress)

    def estimate(
        self, limit: LimitState, event: Any, key: Array, progress: bool | None
    ) -> EventEstimate:
        return row_of(self._count(limit, None, event, key, progress), 0)

    def typical_cost(self, limit: LimitState) -> int:
        return self.num_samples or self._default_samples

    def lighter(self) -> Self:
        count = self.num_samples or self._default_samples
        return type(self)(max(count // 16, min(count, 4096)))
