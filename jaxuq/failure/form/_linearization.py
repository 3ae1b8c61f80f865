"""Replacing each output of a model by the plane that touches it at its design point."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine import chunk_points, flag_if
from ...errors import UQError
from ...numerics import Tails, as_float, normal_cdf
from ...results import Status
from ..limit_state._limit_state import LimitState
from ..limit_state._method import DesignPoints, reliability_index, zeros_with_derivative
from ._design_point_search import (
    Function,
    HLRFSearch,
    SearchEnd,
    distance_sensitivity,
    has_lower_neighbour,
    hides_a_jump,
    implicit_design_point,
    starting_points,
    unit,
)
from ._sorm_formulas import principal_curvatures, second_order

MAX_PLANES = 2048
_MAX_SEARCH_RADIUS = 8.0
_MAX_BETA = 40.0
_MIN_PROBABILITY_RATIO = 0.01


class Plane(NamedTuple):
    """The margin is `beta - direction . z`, where beta includes any curvature.

    Attributes:
        is_out_of_reach: no search met the surface, so the sign at the origin holds throughout.
        distances: of the best search, at each of its first steps.
    """

    beta: Array
    direction: Array
    design: DesignPoints
    curvatures: Array
    status: Array
    is_out_of_reach: Array
    evaluations: Array
    crashes: Array
    distances: Array
    num_steps: Array


def used_rows(limit: LimitState) -> np.ndarray:
    events = limit.events
    return np.flatnonzero(np.repeat(events.used, [math.prod(shape) for shape in events.shapes]))


def _row(limit: LimitState, row: Array) -> Function:
    return lambda z, needed: limit.at(z, needed)[row]


def _distinct(ends: SearchEnd) -> tuple[SearchEnd, DesignPoints]:
    """The nearest end, and all design points. The far side of a failure region holds none."""
    betas = -(ends.z * jax.vmap(unit)(ends.slope)).sum(1)
    is_design_point = ends.is_converged & ~(betas * jnp.sign(ends.first[0]) < -1e-3)
    # Of the searches that met at one point, the quickest stands for it.
    order = jnp.argsort(jnp.where(is_design_point, jnp.abs(betas) + 1e-7 * ends.calls, jnp.inf))
    z, betas, is_design_point = ends.z[order], betas[order], is_design_point[order]
    is_near = jnp.square(z[:, None] - z).sum(-1) < 0.01 * jnp.maximum(betas**2, 1)
    is_new = is_design_point & ~jnp.tril(is_near, -1).any(1)
    best = jax.tree.map(lambda x: x[order[0]], ends)._replace(is_converged=is_design_point[0])
    return best, DesignPoints(z, jnp.where(is_new, betas, jnp.nan))


def _plane(
    limit: LimitState, row: Array, search: HLRFSearch, starts: Array, formula: Any, key: Array
) -> Plane:
    function, slopes = _row(limit.frozen(), row), search.slopes
    ends = jax.vmap(lambda start: search(function, start))(starts)
    best, design = _distinct(ends)
    is_saddle, num_probes = has_lower_neighbour(function, best, jnp.sign(ends.first[0]), key)
    is_constant = (ends.slope == 0).all() & (ends.first == ends.first[0]).all()
    has_left = (jnp.square(ends.z).sum(1) > _MAX_SEARCH_RADIUS**2) | is_constant
    is_one_sided = ~ends.has_crossed.any() & (ends.first * jnp.sign(ends.first[0]) > 0).all()
    is_out_of_reach = ~best.is_converged & is_one_sided & has_left.any()
    tails = jnp.nan_to_num(normal_cdf(-jnp.abs(design.betas)))
    status = flag_if(Status.NOT_CONVERGED, ~(best.is_converged | is_out_of_reach) | is_saddle)
    has_jump, num_tried = hides_a_jump(function, slopes, best)
    status |= flag_if(Status.NOT_CONVERGED, has_jump)
    status |= flag_if(
        Status.SEVERAL_DESIGN_POINTS, tails[1:].sum() > _MIN_PROBABILITY_RATIO * tails[0]
    )
    evaluations = ends.calls.sum() * slopes.cost(limit.size) + num_probes * best.is_converged
    evaluations += num_tried

    def direction_at(limit: LimitState, row: Array, best: SearchEnd) -> Array:
        z = implicit_design_point(_row(limit, row), slopes, best)
        slope = slopes(_row(limit, row), z, best.is_converged)[1]
        return -unit(jnp.where(best.is_converged, slope, 1))

    def curvatures_at(function: Function, z: Array, slope: Array, needed: Array) -> Array:
        hessian = jnp.where(needed, slopes.hessian(function, z, needed), 0)
        return principal_curvatures(jnp.where(needed, slope, 1), hessian)

    def moving_curvatures(limit: LimitState, row: Array, best: SearchEnd) -> Array:
        function, needed = _row(limit, row), best.is_converged
        z = implicit_design_point(function, slopes, best)
        return curvatures_at(function, z, slopes(function, z, needed)[1], needed)

    index = jnp.where(best.is_converged, design.betas[0], 0)
    index += zeros_with_derivative(
        lambda variant, row, end: distance_sensitivity(_row(variant, row), end),
        index,
        limit,
        row,
        best,
    )
    direction = jnp.where(best.is_converged, -unit(best.slope), 0)
    if len(used_rows(limit)) > 1:
        direction += zeros_with_derivative(direction_at, direction, limit, row, best)
    curvatures = direction[:0]
    if formula is not None:
        curvatures = curvatures_at(function, best.z, best.slope, best.is_converged)
        curvatures += zeros_with_derivative(moving_curvatures, curvatures, limit, row, best)
        status |= flag_if(Status.NOT_CONVERGED, 1 + index * curvatures < -1e-2)
        index = reliability_index(second_order(formula, index, curvatures))
        status |= flag_if(Status.NOT_CONVERGED, jnp.isnan(index))
        evaluations += slopes.hessian_cost(limit.size) * best.is_converged
    otherwise = jnp.where(is_out_of_reach, _MAX_BETA * jnp.sign(ends.first[0]), jnp.nan)
    return Plane(
        jnp.where(best.is_converged, jnp.clip(index, -_MAX_BETA, _MAX_BETA), otherwise),
        direction,
        design,
        curvatures,
        status,
        is_out_of_reach,
        evaluations,
        ends.crashes.sum(),
        best.distances,
        best.calls,
    )


def find_planes(
    limit: LimitState, search: HLRFSearch, num_starts: int, formula: Any, key: Array
) -> Plane:
    """The tangent plane of each output element that matters, along a first axis."""
    rows = used_rows(limit)
    if len(rows) > MAX_PLANES or (formula is not None and limit.size > MAX_PLANES):
        raise UQError(
            f"A design-point method takes at most {MAX_PLANES:,} output elements, and SORM as many "
            "random elements. Use ImportanceSampling or SubsetSimulation."
        )
    starts = starting_points(key, limit.size, num_starts)

    def one(row: Any) -> Plane:
        return _plane(limit, row, search, starts, formula, key)

    if len(rows) == 1:
        return jax.tree.map(lambda x: x[None], one(jnp.asarray(rows[0])))
    if len(rows) * num_starts <= chunk_points(limit.width * search.slopes.cost(limit.size), None):
        return jax.vmap(one)(jnp.asarray(rows))
    return lax.map(one, jnp.asarray(rows))


class Linearized(LimitState):
    """The planes in place of the model. Outputs that do not matter are safe."""

    indices: Array
    directions: Array

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.directions.shape[1],)

    @property
    def width(self) -> int:
        return self.problem.layout.size + self.size

    def outputs(self, position: Tails, needed: Array) -> Array:
        along = jnp.matmul(self.directions, position.score, precision=lax.Precision.HIGHEST)
        rows, size = used_rows(self), self.problem.layout.size
        margins = self.indices - along
        return margins if len(rows) == size else as_float(np.ones(size)).at[rows].set(margins)
