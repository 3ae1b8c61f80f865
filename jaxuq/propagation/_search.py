"""Optimization over the intervals, for the points where the bounds of a p-box are reached.

The search runs on a small inner sample of its own. The double loop then counts at the optima with
other inner points, so the search cannot fit the noise of the counts.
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

from ..engine import FirstFailure, Points, Sweep, can_trace, chunk_points, flag_if, run_sweep
from ..errors import UQError
from ..numerics import Tails, as_float, default_float
from ..results import Cost, Result, Status, Summary
from ..runtime import is_eager
from ._loops import Loops
from ._minimize import Minimizer, SearchBudget, map_indices
from ._objectives import Objective, Statistic, objective_value
from ._outer import single_sobol_net

MAX_SEARCHED_THRESHOLDS = 16
_TAIL = (0.001, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4)
_LEVELS = (
    (*_TAIL, 0.5, *(1 - p for p in _TAIL)),
    (0.05, 0.25, 0.5, 0.75, 0.95),
    (0.05, 0.5, 0.95),
)
_MAX_OPTIMA_SIZE = 2**28


class IntervalOptima(Result):
    """The optimal interval points, shaped (coordinate, draw, objective)."""

    places: Array

    def _summary(self) -> Summary:
        return [f"{self.places.shape[-1]} places for each draw"]

    def to_dict(self) -> dict[str, Any]:
        return self._common()


class _SearchState(NamedTuple):
    places: Array
    calls: Array
    num_unconverged: Array
    failure: FirstFailure


class _IntervalSearch(Sweep):
    """Each step minimizes a tile of objectives for a tile of epistemic draws."""

    held: tuple[Array, ...] | None
    sampled: Array
    objectives: Objective
    has_free_bounds: bool = eqx.field(static=True)
    sampler: str = eqx.field(static=True)
    num_draws: int = eqx.field(static=True)
    num_points: tuple[int, int] = eqx.field(static=True)
    """The inner points for ranking the sampled interval points, and for the search itself."""
    tile: tuple[int, int] = eqx.field(static=True)
    effort: SearchBudget = eqx.field(static=True)
    may_differentiate: bool = eqx.field(static=True)
    label: ClassVar[str] = "pbox search"

    @property
    def loops(self) -> Loops:
        return Loops(self.problem, self.held, self.has_free_bounds)

    @property
    def num_tiles(self) -> tuple[int, int]:
        return -(-self.num_draws // self.tile[0]), -(-len(self.objectives.sign) // self.tile[1])

    def start(self) -> tuple[tuple[Points, list[Any]], _SearchState]:
        loops, count = self.loops, self.num_points[1]
        blocks = [dataclasses.replace(b, picks_draw=False) for b in loops.blocks("aleatory")]
        inner = loops.share_inner(single_sobol_net(blocks, self.key, count, stream=3), count)
        shape = tuple(n * size for n, size in zip(self.num_tiles, self.tile, strict=True))
        return (loops.beliefs(self.sampler, self.key, self.num_draws), inner), _SearchState(
            jnp.zeros((*shape, len(self.sampled)), default_float()),
            jnp.zeros(shape, np.uint32),
            jnp.zeros((), np.int32),
            FirstFailure.none(),
        )

    def _outputs(self, beliefs: Any, inner: Any, count: int, point: Array, needed: Array) -> Array:
        outer = self.loops.share_outer(beliefs, point)
        inner = jax.tree.map(lambda x: x[..., :count], inner)
        return jax.vmap(self.loops.outputs, (None, -1, None), -1, axis_size=count)(
            outer, inner, needed
        )

    def _score(self, outputs: Array, objective: Objective) -> tuple[Array, Array]:
        """The objective. A point where the model fails wins, so that the double loop reports it.

        If failures are skipped, it loses instead.
        """
        value, weights = objective_value(outputs, objective)
        return jnp.where(
            jnp.isnan(value), jnp.inf if self.skip_failures else -jnp.inf, value
        ), weights

    def _one_draw(self, beliefs: Any, inner: Any, objectives: Objective, wanted: Array) -> Any:
        few, many = self.num_points

        @jax.jit
        def outputs(point: Array, needed: Array) -> Array:
            return self._outputs(beliefs, inner, many, point, needed)

        def ranked(k: Array, is_real: Array) -> Array:
            sample = self._outputs(beliefs, inner, few, self.sampled[:, k], wanted[0] & is_real)
            return jax.vmap(lambda objective: self._score(sample, objective)[0])(objectives)

        def one_objective(objective: Objective, values: Array, needed: Array) -> Any:
            @jax.jit
            def with_slope(point: Array, needed: Array) -> tuple[Array, Array]:
                sample, pull_back = jax.vjp(lambda x: outputs(x, needed), point)
                value, weights = self._score(sample, objective)
                return value, pull_back(jnp.zeros_like(sample).at[objective.element].set(weights))[
                    0
                ]

            is_smooth = self.may_differentiate and can_trace(with_slope, self.sampled[:, 0], needed)
            minimize = Minimizer(
                lambda point, needed: self._score(outputs(point, needed), objective)[0],
                with_slope if is_smooth else None,
                self.effort,
            )
            return minimize(self.sampled, values, needed)

        values = map_indices(ranked, self.sampled.shape[1], self.effort.batch * (many // few))
        return jax.vmap(one_objective, (0, 1, 0))(objectives, values, wanted)

    def step(
        self, tables: tuple[Points, list[Any]], state: _SearchState, index: Array
    ) -> _SearchState:
        corner = [
            k * n for k, n in zip(jnp.divmod(index, self.num_tiles[1]), self.tile, strict=True)
        ]
        draws, slots = (
            k + jnp.arange(n, dtype=np.int32) for k, n in zip(corner, self.tile, strict=True)
        )
        wanted = (draws < self.num_draws)[:, None] & (slots < len(self.objectives.sign))
        objectives = jax.tree.map(lambda x: jnp.take(x, slots, mode="clip"), self.objectives)
        best = jax.vmap(self._one_draw, (-1, None, None, 0))(
            tables[0].at(draws), tables[1], objectives, wanted
        )
        few, many = self.num_points
        ranking = (slots == slots[0]) * np.uint32(few * self.sampled.shape[1])
        calls = jnp.where(wanted, best.calls.astype(np.uint32) * many + ranking, 0)
        return _SearchState(
            lax.dynamic_update_slice(state.places, best.point, (*corner, 0 * corner[0])),
            lax.dynamic_update_slice(state.calls, calls.astype(np.uint32), corner),
            state.num_unconverged + (wanted & ~best.has_converged).sum(dtype=np.int32),
            state.failure,
        )

    def fork(self, state: _SearchState) -> _SearchState:
        places, calls, unsettled = map(jnp.zeros_like, state[:3])
        return _SearchState(places, calls, unsettled, state.failure)

    def merge(self, state: _SearchState, later: _SearchState) -> _SearchState:
        places, calls, unsettled = map(jnp.add, state[:3], later[:3])
        return _SearchState(places, calls, unsettled, state.failure)

    def finish(self, state: _SearchState) -> IntervalOptima:
        places = state.places[: self.num_draws, : len(self.objectives.sign)]
        cost = Cost(state.calls.ravel(), jnp.zeros(1, np.uint32))
        # One search in a thousand hardly moves a box that so many draws make up.
        status = flag_if(Status.NOT_CONVERGED, state.num_unconverged > (self.num_draws - 1) // 200)
        return IntervalOptima(status, cost, jnp.moveaxis(places, -1, 0))

    def point(self, tables: Any, step: Array, index: Array) -> list[Tails]:
        raise AssertionError("Failures are reported by the double loop.")


def objectives_for(
    loops: Loops, num_draws: int, thresholds: Any, counts: Sequence[int], quantiles: Sequence[float]
) -> Objective:
    """The statistics whose extremes are searched: the more outputs and draws, the fewer."""
    layout = loops.problem.layout
    statistics_wanted = [(Statistic.MEAN, 0.0)]
    counted = np.repeat(counts, [int(np.prod(shape)) for shape in layout.shapes])
    if loops.blocks("aleatory"):
        is_expensive = loops.problem.model.is_costly or layout.size > (2 if num_draws > 1 else 64)
        tier = 2 if is_expensive else 1 if num_draws > 1 or layout.size > 8 else 0
        if not loops.has_free_bounds:
            statistics_wanted.append((Statistic.SD, 0.0))
        statistics_wanted += [(Statistic.QUANTILE, p) for p in sorted({*_LEVELS[tier], *quantiles})]
    else:
        counted = 0 * counted
    rows = []
    for element, count in enumerate(np.minimum(counted, MAX_SEARCHED_THRESHOLDS)):
        # The argument of a probability is its threshold's index in the table.
        for (statistic, argument), sign in itertools.product(
            statistics_wanted + [(Statistic.PROBABILITY, k) for k in range(count)], (1.0, -1.0)
        ):
            rows.append((element, statistic, argument, sign))
    elements, statistics, arguments, signs = np.transpose(rows)
    elements, is_count = elements.astype(np.int32), statistics == Statistic.PROBABILITY
    if is_count.any():
        xp: Any = np if isinstance(thresholds, np.ndarray) else jnp
        values = thresholds[elements, np.where(is_count, arguments, 0).astype(int)]
        arguments = xp.where(is_count, values, arguments)
    return Objective(elements, statistics.astype(np.int32), arguments, signs)  # pyright: ignore


def _search_budget(
    loops: Loops, size: int, num_draws: int, num_inner: int
) -> tuple[SearchBudget, int]:
    """The budget and the number of inner points. The more a step costs, the fewer are allowed."""
    if loops.problem.model.is_costly:
        effort, count = SearchBudget(1, 40, 1e-3, 3, 1), 32
    elif num_inner == 1:
        alone = num_draws == 1
        effort, count = (
            SearchBudget(16, 2000, 1e-6, 33, 1) if alone else SearchBudget(4, 200, 1e-5, 9, 1),
            1,
        )
    elif num_draws == 1:
        effort, count = SearchBudget(4, 100, 5e-4, 9, 1), int(np.clip(num_inner // 16, 2048, 2**15))
    else:
        effort, count = SearchBudget(2, 40, 4e-3, 5, 1), int(np.clip(num_inner // 32, 128, 2**15))
    if size == 1:
        effort = dataclasses.replace(effort, num_grid=0)
    elif size > 64:
        effort = dataclasses.replace(effort, num_grid=2 if size <= 1024 else 0)
    return effort, min(num_inner, 1 << (count.bit_length() - 1))


def search_intervals(
    loops: Loops,
    sampled: Array,
    objectives: Objective,
    *,
    key: Array,
    sampler: str,
    num_draws: int,
    num_inner: int,
    may_differentiate: bool,
    skip_failures: bool,
    progress: bool | None,
) -> IntervalOptima:
    """For each epistemic draw, the interval points where each objective is least."""
    layout, size, num_objectives = loops.problem.layout, len(sampled), len(objectives.sign)
    if num_draws * num_objectives > 2**22 or size * num_draws * num_objectives > _MAX_OPTIMA_SIZE:
        raise UQError(
            f"Searching {num_objectives:,} bounds for each of {num_draws:,} draws is past the "
            "limit. Return fewer outputs, lower num_outer, or pass search=False."
        )
    effort, count = _search_budget(loops, size, num_draws, num_inner)
    width = (layout.widest + layout.size) * (layout.size if loops.has_free_bounds else 1)
    points = chunk_points(width, None, cpu_points=2**16)
    lanes = max(1, min(points // (count * effort.num_starts), 1024))
    # A costly model's objectives share one tile, so that the sampled points are ranked only once.
    across = num_objectives if loops.problem.model.is_costly else min(num_objectives, lanes)
    across = -(-num_objectives // -(-num_objectives // across))
    tile = min(num_draws, max(1, lanes // across)), across
    if not is_eager():
        loops, objectives = jax.tree.map(
            lambda x: lax.stop_gradient(x) if isinstance(x, jax.Array) else x, (loops, objectives)
        )
    sweep = _IntervalSearch(
        problem=loops.problem,
        key=key,
        skip_failures=skip_failures,
        held=loops.held,
        sampled=sampled,
        objectives=objectives._replace(argument=as_float(objectives.argument)),
        has_free_bounds=loops.has_free_bounds,
        sampler=sampler,
        num_draws=num_draws,
        num_points=(min(count, max(count // 16, 32)), count),
        tile=tile,
        effort=dataclasses.replace(effort, batch=max(1, points // (count * tile[0] * tile[1]))),
        may_differentiate=may_differentiate and loops.problem.model.is_differentiable,
    )
    typical = num_draws * num_objectives * count * effort.num_starts * 10
    steps = sweep.num_tiles[0] * sweep.num_tiles[1]
    optima = run_sweep(sweep, num_steps=steps, num_evaluations=typical, progress=progress)
    return optima if is_eager() else lax.stop_gradient(optima)
