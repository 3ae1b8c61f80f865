"""Searching the intervals for the places where the bounds of a p-box are reached.

The search runs on a small sample of its own. The double loop then counts at the places found, on
other points, so a search cannot chase the noise of the counts.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine import FirstFailure, Points, Sweep, can_trace, chunk_points, flag, run
from ..errors import UQError
from ..numerics import Tails, as_float, default_float
from ..results import Cost, Result, Status, Summary
from ..runtime import is_eager
from ._goals import Goal, GoalKind, score
from ._loops import Loops
from ._minimize import Effort, Minimizer, in_batches
from ._outer import one_net

MAX_SEARCHED_THRESHOLDS = 16
_TAIL = (0.001, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4)
_LEVELS = (
    (*_TAIL, 0.5, *(1 - p for p in _TAIL)),
    (0.05, 0.25, 0.5, 0.75, 0.95),
    (0.05, 0.5, 0.95),
)
_MAX_FOUND = 2**28


class FoundPlaces(Result):
    """The places, shaped (coordinate, draw, goal)."""

    places: Array

    def _summary(self) -> Summary:
        return [f"{self.places.shape[-1]} places for each draw"]

    def to_dict(self) -> dict[str, Any]:
        return self._common()


class _SearchState(NamedTuple):
    places: Array
    calls: Array
    unsettled: Array
    failure: FirstFailure


class _IntervalSearch(Sweep):
    """Each step takes a tile of belief draws and of goals."""

    held: tuple[Array, ...] | None
    sampled: Array
    goals: Goal
    frees: bool = eqx.field(static=True)
    sampler: str = eqx.field(static=True)
    num_draws: int = eqx.field(static=True)
    num_points: tuple[int, int] = eqx.field(static=True)
    """Inner points for ranking the sampled places, and for the search itself."""
    tile: tuple[int, int] = eqx.field(static=True)
    effort: Effort = eqx.field(static=True)
    may_differentiate: bool = eqx.field(static=True)
    label: ClassVar[str] = "pbox search"

    @property
    def loops(self) -> Loops:
        return Loops(self.problem, self.held, self.frees)

    @property
    def num_tiles(self) -> tuple[int, int]:
        return -(-self.num_draws // self.tile[0]), -(-len(self.goals.sign) // self.tile[1])

    def start(self) -> tuple[tuple[Points, list[Any]], _SearchState]:
        loops, count = self.loops, self.num_points[1]
        blocks = [dataclasses.replace(b, picks_draw=False) for b in loops.blocks("aleatory")]
        inner = loops.share_inner(one_net(blocks, self.key, count, stream=3), count)
        shape = tuple(n * size for n, size in zip(self.num_tiles, self.tile, strict=True))
        return (loops.beliefs(self.sampler, self.key, self.num_draws), inner), _SearchState(
            jnp.zeros((*shape, len(self.sampled)), default_float()),
            jnp.zeros(shape, np.uint32),
            jnp.zeros((), np.int32),
            FirstFailure.none(),
        )

    def _outputs(self, beliefs: Any, inner: Any, count: int, place: Array, needed: Array) -> Array:
        outer = self.loops.share_outer(beliefs, place)
        inner = jax.tree.map(lambda x: x[..., :count], inner)
        return jax.vmap(self.loops.outputs, (None, -1, None), -1, axis_size=count)(
            outer, inner, needed
        )

    def _score(self, outputs: Array, goal: Goal) -> tuple[Array, Array]:
        """A place where the model fails is kept for the double loop to report, unless skipping."""
        value, weights = score(outputs, goal)
        return jnp.where(
            jnp.isnan(value), jnp.inf if self.skip_failures else -jnp.inf, value
        ), weights

    def _one_draw(self, beliefs: Any, inner: Any, goals: Goal, wanted: Array) -> Any:
        few, many = self.num_points

        @jax.jit
        def outputs(place: Array, needed: Array) -> Array:
            return self._outputs(beliefs, inner, many, place, needed)

        def ranked(k: Array, is_real: Array) -> Array:
            own = self._outputs(beliefs, inner, few, self.sampled[:, k], wanted[0] & is_real)
            return jax.vmap(lambda goal: self._score(own, goal)[0])(goals)

        def one_goal(goal: Goal, values: Array, needed: Array) -> Any:
            @jax.jit
            def with_slope(place: Array, needed: Array) -> tuple[Array, Array]:
                own, pull_back = jax.vjp(lambda x: outputs(x, needed), place)
                value, weights = self._score(own, goal)
                return value, pull_back(jnp.zeros_like(own).at[goal.element].set(weights))[0]

            is_smooth = self.may_differentiate and can_trace(with_slope, self.sampled[:, 0], needed)
            minimize = Minimizer(
                lambda place, needed: self._score(outputs(place, needed), goal)[0],
                with_slope if is_smooth else None,
                self.effort,
            )
            return minimize(self.sampled, values, needed)

        values = in_batches(ranked, self.sampled.shape[1], self.effort.batch * (many // few))
        return jax.vmap(one_goal, (0, 1, 0))(goals, values, wanted)

    def step(
        self, tables: tuple[Points, list[Any]], state: _SearchState, index: Array
    ) -> _SearchState:
        corner = [
            k * n for k, n in zip(jnp.divmod(index, self.num_tiles[1]), self.tile, strict=True)
        ]
        draws, slots = (
            k + jnp.arange(n, dtype=np.int32) for k, n in zip(corner, self.tile, strict=True)
        )
        wanted = (draws < self.num_draws)[:, None] & (slots < len(self.goals.sign))
        goals = jax.tree.map(lambda x: jnp.take(x, slots, mode="clip"), self.goals)
        best = jax.vmap(self._one_draw, (-1, None, None, 0))(
            tables[0].at(draws), tables[1], goals, wanted
        )
        few, many = self.num_points
        ranking = (slots == slots[0]) * np.uint32(few * self.sampled.shape[1])
        calls = jnp.where(wanted, best.calls.astype(np.uint32) * many + ranking, 0)
        return _SearchState(
            lax.dynamic_update_slice(state.places, best.place, (*corner, 0 * corner[0])),
            lax.dynamic_update_slice(state.calls, calls.astype(np.uint32), corner),
            state.unsettled + (wanted & ~best.is_settled).sum(dtype=np.int32),
            state.failure,
        )

    def fork(self, state: _SearchState) -> _SearchState:
        places, calls, unsettled = map(jnp.zeros_like, state[:3])
        return _SearchState(places, calls, unsettled, state.failure)

    def merge(self, state: _SearchState, later: _SearchState) -> _SearchState:
        places, calls, unsettled = map(jnp.add, state[:3], later[:3])
        return _SearchState(places, calls, unsettled, state.failure)

    def finish(self, state: _SearchState) -> FoundPlaces:
        places = state.places[: self.num_draws, : len(self.goals.sign)]
        cost = Cost(state.calls.ravel(), jnp.zeros(1, np.uint32))
        # One search in a thousand hardly moves a box that so many draws make up.
        status = flag(Status.NOT_CONVERGED, state.unsettled > (self.num_draws - 1) // 200)
        return FoundPlaces(status, cost, jnp.moveaxis(places, -1, 0))

    def point(self, tables: Any, step: Array, index: Array) -> list[Tails]:
        raise AssertionError("Failures are reported by the double loop.")


def goals_for(
    loops: Loops, num_draws: int, thresholds: Any, counts: Sequence[int], quantiles: Sequence[float]
) -> Goal:
    """The fewer for each output, the more outputs and draws there are."""
    layout = loops.problem.layout
    own = [(GoalKind.MEAN, 0.0)]
    counted = np.repeat(counts, [int(np.prod(shape)) for shape in layout.shapes])
    if loops.blocks("aleatory"):
        is_dear = loops.problem.model.is_costly or layout.size > (2 if num_draws > 1 else 64)
        tier = 2 if is_dear else 1 if num_draws > 1 or layout.size > 8 else 0
        own += [(GoalKind.SD, 0.0)] * (not loops.frees)
        own += [(GoalKind.QUANTILE, p) for p in sorted({*_LEVELS[tier], *quantiles})]
    else:
        counted = 0 * counted
    rows = []
    for element, count in enumerate(np.minimum(counted, MAX_SEARCHED_THRESHOLDS)):
        # The argument of a probability is its threshold's place in the table.
        for (statistic, argument), sign in itertools.product(
            own + [(GoalKind.PROBABILITY, k) for k in range(count)], (1.0, -1.0)
        ):
            rows.append((element, statistic, argument, sign))
    elements, statistics, arguments, signs = np.transpose(rows)
    elements, is_count = elements.astype(np.int32), statistics == GoalKind.PROBABILITY
    if is_count.any():
        xp: Any = np if isinstance(thresholds, np.ndarray) else jnp
        values = thresholds[elements, np.where(is_count, arguments, 0).astype(int)]
        arguments = xp.where(is_count, values, arguments)
    return Goal(elements, statistics.astype(np.int32), arguments, signs)  # pyright: ignore


def _effort(loops: Loops, size: int, num_draws: int, num_inner: int) -> tuple[Effort, int]:
    """And the inner points. The more a step costs, the fewer are allowed."""
    if loops.problem.model.is_costly:
        effort, count = Effort(1, 40, 1e-3, 3, 1), 32
    elif num_inner == 1:
        alone = num_draws == 1
        effort, count = Effort(16, 2000, 1e-6, 33, 1) if alone else Effort(4, 200, 1e-5, 9, 1), 1
    elif num_draws == 1:
        effort, count = Effort(4, 100, 5e-4, 9, 1), int(np.clip(num_inner // 16, 2048, 2**15))
    else:
        effort, count = Effort(2, 40, 4e-3, 5, 1), int(np.clip(num_inner // 32, 128, 2**15))
    if size == 1:
        effort = dataclasses.replace(effort, num_grid=0)
    elif size > 64:
        effort = dataclasses.replace(effort, num_grid=2 if size <= 1024 else 0)
    return effort, min(num_inner, 1 << (count.bit_length() - 1))


def search_intervals(
    loops: Loops,
    sampled: Array,
    goals: Goal,
    *,
    key: Array,
    sampler: str,
    num_draws: int,
    num_inner: int,
    may_differentiate: bool,
    skip_failures: bool,
    progress: bool | None,
) -> FoundPlaces:
    """For each draw of the beliefs, the places where each goal is least and greatest."""
    layout, size, num_goals = loops.problem.layout, len(sampled), len(goals.sign)
    if num_draws * num_goals > 2**22 or size * num_draws * num_goals > _MAX_FOUND:
        raise UQError(
            f"Searching {num_goals:,} bounds for each of {num_draws:,} draws is past the limit. "
            "Return fewer outputs, lower num_outer, or pass search=False."
        )
    effort, count = _effort(loops, size, num_draws, num_inner)
    width = (layout.widest + layout.size) * (layout.size if loops.frees else 1)
    points = chunk_points(width, None, cpu_points=2**16)
    lanes = max(1, min(points // (count * effort.num_starts), 1024))
    # A costly model's goals share one tile, so that the sampled places are ranked only once.
    across = num_goals if loops.problem.model.is_costly else min(num_goals, lanes)
    across = -(-num_goals // -(-num_goals // across))
    tile = min(num_draws, max(1, lanes // across)), across
    if not is_eager():
        loops, goals = jax.tree.map(
            lambda x: lax.stop_gradient(x) if isinstance(x, jax.Array) else x, (loops, goals)
        )
    sweep = _IntervalSearch(
        problem=loops.problem,
        key=key,
        skip_failures=skip_failures,
        held=loops.held,
        sampled=sampled,
        goals=goals._replace(argument=as_float(goals.argument)),
        frees=loops.frees,
        sampler=sampler,
        num_draws=num_draws,
        num_points=(min(count, max(count // 16, 32)), count),
        tile=tile,
        effort=dataclasses.replace(effort, batch=max(1, points // (count * tile[0] * tile[1]))),
        may_differentiate=may_differentiate and loops.problem.model.is_differentiable,
    )
    typical = num_draws * num_goals * count * effort.num_starts * 10
    steps = sweep.num_tiles[0] * sweep.num_tiles[1]
    found = run(sweep, num_steps=steps, num_evaluations=typical, progress=progress)
    return found if is_eager() else lax.stop_gradient(found)
