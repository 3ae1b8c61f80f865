"""The interface of a reliability method, its estimate of one event, and smoothed indicators."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine import flag_if
from ...kernels import is_ahead
from ...numerics import (
    NUM_REPLICATES,
    array_module,
    as_float,
    default_float,
    normal_logpdf,
    normal_quantile,
)
from ...results import Status
from ...runtime import cond, is_eager
from ._limit_state import LimitState

NUM_SHOWN = 1024
"""The samples that a result keeps for its figure."""
MAX_SHOWN_COORDINATES = 4096


def reliability_index(probability: Array) -> Array:
    """beta = -Phi^-1(probability)."""
    return -normal_quantile(probability, 1 - probability)


class RunTally(NamedTuple):
    """The evaluations and the crashes, split so that neither overflows, and one crashed point.

    Only a crash that bears on the answer sets `crash_point`. That of a far probe does not.
    """

    evaluations: Array
    crashes: Array
    crash_point: Array

    @classmethod
    def empty(cls, size: int) -> "RunTally":
        xp: Any = np if is_eager() else jnp
        zeros = xp.zeros(NUM_REPLICATES, np.uint32)
        return cls(zeros, zeros, xp.full(size, np.nan, default_float()))

    def add(self, z: Array, needed: Any, crashed: Array) -> "RunTally":
        """Of points shaped (coordinate, point)."""
        xp = array_module(z, needed, crashed)
        rows = NUM_REPLICATES if crashed.size % NUM_REPLICATES == 0 else 1
        both = xp.stack([xp.broadcast_to(needed, crashed.shape), crashed]).reshape(2, rows, -1)
        counts = xp.pad(both.sum(-1, dtype=np.uint32), ((0, 0), (0, NUM_REPLICATES - rows)))
        crash_point = cond(
            counts[1].any(), lambda: z[:, xp.argmax(crashed)], lambda: z[:, 0] * np.nan
        )
        crash_point = lax.stop_gradient(crash_point).astype(self.crash_point.dtype)
        return self.merge(RunTally(counts[0], counts[1], crash_point))

    def plus(self, evaluations: Any, crashes: Any = 0) -> "RunTally":
        def added(counts: Array, more: Any) -> Array:
            more = array_module(more).asarray(more).astype(np.uint32)
            return counts + more * (np.arange(NUM_REPLICATES) == 0)

        return self._replace(
            evaluations=added(self.evaluations, evaluations), crashes=added(self.crashes, crashes)
        )

    def merge(self, later: "RunTally") -> "RunTally":
        xp = array_module(self.crash_point, later.crash_point)
        crash_point = xp.where(
            xp.isnan(self.crash_point).any(), later.crash_point, self.crash_point
        )
        return RunTally(
            self.evaluations + later.evaluations, self.crashes + later.crashes, crash_point
        )


class EstimateHistory(NamedTuple):
    """The estimate and its 95% interval as the evaluations grew. Unused places are NaN."""

    num_evaluations: Any
    probability: Any
    low: Any
    high: Any


class DesignPoints(NamedTuple):
    """Distinct design points (point, coordinate), the nearest first, and their indices or NaN."""

    z: Array
    betas: Array


class EventEstimate(NamedTuple):
    """A method's estimate of one event.

    Attributes:
        importance: the share of each coordinate.
        passage: the probability of failure by each time, and its standard error.
        plotted: some points (coordinate, point), and whether each failed.
        with_crashes: the probability and its upper bound if crashes fail, where that came free.
    """

    probability: Array
    beta: Array
    error: Array
    low: Array
    high: Array
    status: Array
    tally: RunTally
    importance: Array
    passage: tuple[Array, Array]
    convergence: EstimateHistory
    plotted: tuple[Array, Array]
    design: DesignPoints | None = None
    with_crashes: tuple[Array, Array] | None = None
    curvatures: Array | None = None


def importance_factors(limit: LimitState, squares: Array, probability: Array) -> Array:
    """Importance factors from the mean squares of the coordinates among the failures.

    For a linear limit state these are FORM's, and several failure regions do not cancel.

    The coordinates of a random key show nothing. For a linear limit state the excesses of all
    coordinates sum to beta phi(beta) / p, so the keys get what the others leave of that.
    """
    excess = squares - 1
    if not limit.key_rows:
        return excess / excess.sum()
    probability, is_key = lax.stop_gradient(probability), np.isin(range(limit.size), limit.key_rows)
    beta = reliability_index(probability)
    shares = jnp.where(is_key, 0, excess) / (beta * jnp.exp(normal_logpdf(beta)) / probability)
    shares = jnp.where(is_key, jnp.maximum(1 - shares.sum(), 0) / is_key.sum(), shares)
    return shares / shares.sum()


def comparison_flag(components: Array) -> Array:
    """Flags an output of only 0 and 1: false is 0, which would silently count as failure."""
    is_binary = ((components == 0) | (components == 1) | (abs(components) == np.inf)).all(-1)
    return flag_if(Status.NOT_A_MARGIN, is_binary & (components == 0).any(-1))


def num_shown(limit: LimitState) -> int:
    return NUM_SHOWN if limit.size <= MAX_SHOWN_COORDINATES else NUM_REPLICATES


class Method(eqx.Module):
    """A way to estimate the probability that a limit state is at or below zero."""

    name: ClassVar[str]
    needs_key: ClassVar[bool] = True

    @abc.abstractmethod
    def estimate(
        self, limit: LimitState, event: Any, key: Array, progress: bool | None
    ) -> EventEstimate:
        """For the event of this index, which may be traced."""

    def estimates(self, limit: LimitState, key: Array, progress: bool | None) -> EventEstimate:
        """For all events, along a first axis."""

        def one(event: Any) -> EventEstimate:
            return self.estimate(limit, event, key, progress)

        return for_each(one, len(limit.events.events))

    @abc.abstractmethod
    def lighter(self) -> "Method":
        """The settings for each of the many runs of an outer loop."""

    @abc.abstractmethod
    def typical_cost(self, limit: LimitState) -> int:
        """About how many evaluations one estimate takes."""

    def ready(self, problem: Any, pools: bool = True) -> Any:
        """The problem as this method needs it: for a loop that `pools` the kinds, or not."""
        return problem


def row_of(tree: Any, index: Any) -> Any:
    """Along the first axis of every array. On the host that compiles nothing."""
    if is_ahead():
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), tree)
    return jax.tree.map(lambda x: x[index, ...], jax.device_get(tree) if is_eager() else tree)


def for_each(function: Callable[[Any], Any], count: int) -> Any:
    """The results for indices 0 to `count`, stacked, from one compilation."""
    if not is_eager():
        if count == 1:
            return jax.tree.map(lambda x: jnp.asarray(x)[None], function(np.zeros((), np.int32)))
        return lax.map(function, jnp.arange(count, dtype=np.int32))
    if is_ahead():
        shapes = function(np.zeros((), np.int32))
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), shapes)
    results = jax.device_get([function(np.asarray(k, np.int32)) for k in range(count)])
    return jax.tree.map(lambda *rows: np.stack(rows), *results)


def bandwidth(margins: Array, weights: Array) -> Array:
    """The kernel bandwidth for the gradient of a probability.

    It is 0.7 of the mean depth of the margins on the shallower side of zero. Where few points lie
    beyond zero, the depth of the outermost 32 is used, since an exponential tail has the same mean
    depth everywhere.
    """
    known = jnp.isfinite(margins) & (weights > 0)
    count = min(32, margins.size // 2)

    def depth(values: Array) -> Array:
        outermost = lax.top_k(jnp.where(known, -values, -jnp.inf).astype(np.float32), count)[0]
        edge = jnp.maximum(-as_float(outermost[-1]), 0)
        beyond = jnp.where(known & (values < edge), weights, 0)
        return (beyond * jnp.where(beyond > 0, edge - values, 0)).sum() / beyond.sum()

    width = 0.7 * jnp.nanmin(jax.vmap(depth)(jnp.stack([margins, -margins])))
    return lax.stop_gradient(jnp.where(width > 0, width, 1))


def smoothing_kernel(margins: Array, width: Array) -> Array:
    """A fourth-order kernel, whose bias on an exponential tail of this width is under 0.1%."""
    u = jnp.square(jnp.clip(margins / width, -1, 1))
    return 15 / 32 * (3 - 7 * u) * (1 - u) / width


@eqx.filter_custom_jvp
def _zeros(limit: LimitState, constants: Any, *, function: Any, shape: tuple[int, ...]) -> Array:
    return jnp.zeros(shape, default_float())


@_zeros.def_jvp
def _slope(primals: Any, tangents: Any, *, function: Any, shape: tuple[int, ...]) -> Any:
    limit, constants = primals
    slope = eqx.filter_jvp(lambda variant: function(variant, *constants), (limit,), tangents[:1])[1]
    zeros = jnp.zeros(shape, default_float())
    return zeros, zeros if slope is None else slope


def zeros_with_derivative(
    function: Callable[..., Array], like: Array, limit: LimitState, *constants: Any
) -> Array:
    """Zeros with the derivative of `function(limit, *constants)`, which runs only for that."""
    return _zeros(limit, lax.stop_gradient(constants), function=function, shape=like.shape)


@jax.custom_jvp
def failure_indicator(margins: Array, width: Array) -> Array:
    """One at or below zero. Its derivative is that of a kernel-smoothed step."""
    return (margins <= 0).astype(margins.dtype)


@failure_indicator.defjvp
def _smooth_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    return failure_indicator(*primals), -smoothing_kernel(*primals) * tangents[0]
