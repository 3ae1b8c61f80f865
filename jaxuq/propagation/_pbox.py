"""Probability boxes: sample the intervals, search them, and run the inner loop at every point."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import as_number
from ..engine import ON_FAILURE, SAMPLERS, default_count, make_problem
from ..errors import UQError, check_choice, check_count, suggest, warn
from ..inputs import Inputs
from ..results import Cost, Outputs, check_probability, per_output_analysis
from ..runtime import check_key, is_concrete, is_eager
from ._box import SEARCH_NOT_CONVERGED, PBox
from ._box_histogram import resolution_for
from ._double_loop import double_loop
from ._loops import Loops
from ._outer import (
    IntervalLocator,
    IntervalPoints,
    default_interval_points,
    interval_rows,
    sampled_interval_points,
)
from ._search import IntervalOptima, objectives_for, search_intervals

MAX_CURVES = 2**22
_MAX_SAMPLED = 2**28
Search = bool | Literal["derivative_free"]


@dataclasses.dataclass(frozen=True)
class BoxPlan:
    """The checked arguments of `pbox`. The analyses that are built on it vary them."""

    loops: Loops
    num_draws: int
    num_sampled: int
    num_inner: int
    thresholds: tuple[Any, tuple[int, ...]]
    quantiles: tuple[float, ...]
    search: Search
    moments: bool
    chunk_size: int | None
    common: dict[str, Any]

    @classmethod
    def of(
        cls,
        model: Any,
        inputs: Any,
        *,
        key: Array,
        num_outer: int | None = None,
        num_inner: int | None = None,
        thresholds: Any = (),
        quantiles: Any = (),
        num_interval_points: int | None = None,
        search: Search = True,
        moments: bool | None = None,
        sampler: str = "sobol",
        on_failure: str = "raise",
        chunk_size: int | None = None,
        progress: bool | None = None,
        **unknown: Any,
    ) -> "BoxPlan":
        if unknown:
            name, known = next(iter(unknown)), inspect.signature(pbox).parameters
            raise UQError(f"There is no option {name!r}. {suggest(name, known)}")
        check_key(key)
        check_choice("sampler", sampler, SAMPLERS)
        check_choice("on_failure", on_failure, ON_FAILURE)
        if not isinstance(search, bool) and search != "derivative_free":
            raise UQError(f'search must be True, False or "derivative_free", but got {search!r}.')
        if not is_concrete(quantiles):
            raise UQError("quantiles must be plain numbers, not traced ones.")
        quantiles = tuple(as_number(quantiles, "quantiles").ravel().tolist())
        check_probability(quantiles)
        num_outer, num_inner, num_interval_points = (
            count if count is None else check_count(name, count, limit)
            for name, count, limit in (
                ("num_outer", num_outer, MAX_CURVES),
                ("num_inner", num_inner, 2**30),
                ("num_interval_points", num_interval_points, MAX_CURVES),
            )
        )
        problem = make_problem(model, inputs, intervals="bounds")
        blocks = problem.inputs.blocks
        loops = Loops(problem, None, bool(search) and any(block.is_free for block in blocks))
        size = interval_rows(blocks, has_free_bounds=loops.has_free_bounds)[1]
        has_beliefs = any(not block.is_interval for block in loops.blocks("epistemic"))
        num_draws = default_count(problem, "num_outer", num_outer, 1024) if has_beliefs else 1
        if size == loops.has_free_bounds:
            num_sampled = size + 1
        elif has_beliefs:
            num_sampled = num_interval_points or default_interval_points(size)
        else:
            requested = num_interval_points or num_outer
            num_sampled = default_count(
                problem, "num_outer", requested, 64 if loops.has_free_bounds else 1024
            )
        check_count("num_outer times num_interval_points", num_draws * num_sampled, MAX_CURVES)
        check_count(
            "the count of intervals times their points", size * num_sampled or 1, _MAX_SAMPLED
        )
        varies = bool(loops.blocks("aleatory"))
        common = {"key": key, "sampler": sampler, "skip_failures": on_failure == "skip"}
        return cls(
            loops,
            num_draws,
            num_sampled,
            default_count(problem, "num_inner", num_inner, 4096) if varies else 1,
            problem.layout.thresholds(thresholds),
            quantiles,
            search,
            size > 0 if moments is None else bool(moments),
            chunk_size,
            common | {"progress": progress},
        )

    def _search(self) -> tuple[IntervalPoints, IntervalOptima | None]:
        size = interval_rows(
            self.loops.problem.inputs.blocks, has_free_bounds=self.loops.has_free_bounds
        )[1]
        if size == self.loops.has_free_bounds:
            sampled: Any = np.arange(size * self.num_sampled * 1.0).reshape(size, self.num_sampled)
        else:
            sampled = sampled_interval_points(self.common["key"], size, self.num_sampled)
        if size == self.loops.has_free_bounds or not self.search:
            return IntervalPoints(sampled, np.zeros((size, self.num_draws, 0))), None
        goals = objectives_for(self.loops, self.num_draws, *self.thresholds, self.quantiles)
        # Counts that would not fit are refused before the search, not after it.
        num_curves = self.num_draws * (self.num_sampled + len(goals.sign))
        resolution_for(num_curves, len(self.thresholds[0]), self.num_inner, max(self.thresholds[1]))
        optima = search_intervals(
            self.loops,
            sampled,
            goals,
            num_draws=self.num_draws,
            num_inner=self.num_inner,
            may_differentiate=self.search is True,
            **self.common,
        )
        return IntervalPoints(sampled, optima.places), optima

    def count(self, places: IntervalPoints, chosen: Any = None) -> Any:
        result = double_loop(
            self.loops,
            places,
            num_inner=self.num_inner,
            thresholds=self.thresholds,
            chunk_size=self.chunk_size,
            sums_moments=self.moments and chosen is None,
            chosen=chosen,
            **self.common,
        )
        runs = self.num_inner * self.loops.runs_per_point
        if runs == result.cost.runs_per_point:
            return result
        return _changed(result, 0, Cost(result.cost.points, result.cost.failures, runs))

    def _locator(self, places: IntervalPoints) -> IntervalLocator:
        return IntervalLocator.of(
            self.loops.problem.inputs, places, has_free_bounds=self.loops.has_free_bounds
        )

    def run(self) -> Any:
        places, optima = self._search()
        result = self.count(places)
        cost = result.cost
        if optima is not None:
            xp: Any = np if is_eager() else jnp
            counted = np.full(cost.points.shape, self.num_inner, np.uint32)
            points = xp.concatenate([counted, optima.cost.points])
            cost = Cost(points, cost.failures, self.loops.runs_per_point)
            if is_eager() and not optima.ok:
                warn(SEARCH_NOT_CONVERGED)
        status = 0 if optima is None else optima.status
        return _changed(result, status, cost, _locator=self._locator(places))


def _changed(result: Any, status: Any, cost: Cost, **fields: Any) -> Any:
    """Each output's box with more `status`, this `cost` and these fields."""
    if isinstance(result, Outputs):
        fields = {"results": tuple(_changed(box, status, cost, **fields) for box in result.results)}
    status = result.status if isinstance(status, int) else result.status | status
    return dataclasses.replace(result, status=status, cost=cost, **fields)


@per_output_analysis
def pbox(
    model: Callable[..., Any] | Any,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    num_outer: int | None = None,
    num_inner: int | None = None,
    thresholds: Any = (),
    quantiles: Any = (),
    num_interval_points: int | None = None,
    search: Search = True,
    moments: bool | None = None,
    sampler: Literal["sobol", "lhs", "random"] = "sobol",
    on_failure: Literal["raise", "skip"] = "raise",
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> PBox | Outputs[PBox]:
    """A probability box: one CDF of the output for each value that the epistemic inputs may have.

    This is the double loop of Roy and Oberkampf (2011). All outer points share their inner
    points, so noise in the inner loop does not widen the box. Intervals are sampled, and then
    searched for the extremes of the mean, the sd, a ladder of quantiles and each threshold.

    Args:
        model: a function of one sample, whose arguments are named like the inputs.
        inputs: an `Inputs`, or a dict for one.
        key: a JAX key. The same key gives the same points.
        num_outer: draws of the beliefs; with intervals alone, points of the intervals. 1024.
        num_inner: draws of the variability, for each outer point. 4096 by default.
        thresholds: values at which probabilities are exact counts; or a dict of lists, by output.
        quantiles: probabilities whose quantiles are searched too.
        num_interval_points: with both beliefs and intervals, the points of the intervals at which
            each draw of the beliefs is run. By default 8 for one interval, 16 for two, 32 for
            three and 64 for more. It multiplies the cost.
        search: False only samples the intervals. "derivative_free" uses differences where True
            would use a gradient.
        moments: sum each mean and sd from the samples, which takes longer than reading them from
            the bins. By default that is done if there are intervals.
        sampler: scrambled Sobol' points, Latin hypercubes or pseudo-random points.
        on_failure: "skip" leaves out points where the model gives NaN or infinity, and warns.
        chunk_size: points evaluated at once. It changes no point.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `PBox`; for a model that returns a dict, one per output, as `result[name]`.

    References:
        Roy and Oberkampf (2011), A comprehensive framework for verification, validation, and
        uncertainty quantification in scientific computing.

    Examples:
        A standard normal plus an unknown shift in [0, 1] gives P(Y <= 1) from 0.5 to 0.84.

        >>> import jax
        >>> import jaxuq as uq
        >>> inputs = {"noise": uq.Normal(0.0, 1.0), "shift": uq.Interval(0.0, 1.0)}
        >>> box = uq.pbox(lambda noise, shift: noise + shift, inputs, key=jax.random.key(0))
        >>> low, high = box.probability(1.0)
        >>> print(f"{low:.2f} {high:.2f}")
        0.50 0.84
    """
    return BoxPlan.of(
        model,
        inputs,
        key=key,
        num_outer=num_outer,
        num_inner=num_inner,
        thresholds=thresholds,
        quantiles=quantiles,
        num_interval_points=num_interval_points,
        search=search,
        moments=moments,
        sampler=sampler,
        on_failure=on_failure,
        chunk_size=chunk_size,
        progress=progress,
    ).run()
