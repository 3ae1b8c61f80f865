"""Surrogate gradients for results that are read from counts: of one CDF, or of a bound over many.

A count is a step function of the parameters, so its true derivative is zero. Under a JAX
transformation each bin therefore also carries a `drift`, whose value is zero and whose tangent is
the sum of the tangents dY of the samples in the bin. With f the density of Y,

    d P(Y <= y) = -f(y) E[dY | Y = y]        d quantile = E[dY | Y = quantile],

and `numerics/_slopes.py` estimates both by local regression over the bins.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ..engine import Problem
from ..numerics import (
    BinnedCDFs,
    BinnedColumns,
    SampleCDF,
    Slope,
    as_float,
    by_column,
    local_quadratic_weights,
    normal_quantile,
    probability_slope,
    quantile_slope,
    score_bandwidth,
    tail_mean_slope,
    with_slope,
)
from ..runtime import refuse_gradient
from ._late_binning import binned

Rule = Callable[[BinnedColumns, Array], Slope]
_BOOLEAN_GRADIENT = (
    "The model returns true or false, so its gradient would be a silent zero. Return the quantity "
    "itself, and differentiate cdf, sf or reliability."
)


def _complement_slope(columns: BinnedColumns, value: Array) -> Slope:
    slope = probability_slope(columns, value)
    return Slope(-slope.by_drift, -slope.by_argument, slope.is_unresolved)


RULES: dict[str, Rule] = {
    "cdf": probability_slope,
    "sf": _complement_slope,
    "quantile": quantile_slope,
    "upper": functools.partial(tail_mean_slope, upper=True),
    "lower": functools.partial(tail_mean_slope, upper=False),
}


def _tangent_by_column(
    rule: str, tangents: Any, constants: Any, chosen: Array | None
) -> tuple[Array, Array]:
    """The tangent of each column's reading, and where the bins are too coarse to give it."""
    (drift, argument_tangent), (curves, argument) = tangents, constants
    slope = RULES[rule](BinnedColumns.of(curves, chosen), argument[..., None])
    drift = None if drift is None else by_column(drift[..., 1:, :], chosen)
    return slope(drift, argument_tangent[..., None]), slope.is_unresolved


def with_column_gradients(
    rule: str, values: Array, curves: BinnedCDFs, drift: Any, argument: Any
) -> Array:
    """`values` (..., column), which `rule` read at `argument`, with their derivatives."""

    def slope(tangents: Any, constants: Any) -> Array:
        change, is_unresolved = _tangent_by_column(rule, tangents, constants, None)
        return change * jnp.where(is_unresolved, jnp.nan, 1)

    argument = as_float(argument)
    return with_slope(values, slope, (drift, argument), (curves, argument))


def with_sample_gradients(
    rule: str, values: Array, sample: SampleCDF, thresholds: Array, argument: Array
) -> Array:
    """`values`, which `rule` read from a small sample. Only their derivatives need it binned."""

    def slope(tangents: Any, constants: Any) -> Array:
        sample, thresholds, argument = constants

        def drift_of(outputs: Array) -> tuple[Array, BinnedCDFs]:
            curves, drift = binned(dataclasses.replace(sample, values=outputs), thresholds)
            return drift, curves

        _, drift, curves = jax.jvp(drift_of, (sample.values,), tangents[:1], has_aux=True)
        given = (drift, tangents[1]), (curves.pooled(jnp), argument)
        change, is_unresolved = _tangent_by_column(rule, *given, None)
        return (change * jnp.where(is_unresolved, jnp.nan, 1))[..., 0]

    return with_slope(values, slope, (sample.values, argument), (sample, thresholds, argument))


def _points_near_bound(keys: Array, shape: tuple[int, int], tail: float) -> tuple[Array, Array]:
    """The outer points, and the weights of their derivatives, for that of the low bound of `keys`.

    Over intervals, the worst point decides (Danskin 1966). Over epistemic draws, the one draw at
    the quantile would give a derivative whose noise never falls, so a local regression over its
    neighbours in rank is used.
    """
    by_draw = jnp.where(jnp.isnan(keys), jnp.inf, keys).reshape(*keys.shape[:-1], *shape)
    worst, index = by_draw.min(-1), by_draw.argmin(-1) + jnp.arange(shape[0]) * shape[1]
    if tail * shape[0] < 1:
        first = jnp.take_along_axis(index, worst.argmin(-1)[..., None], -1)
        return first, jnp.ones(first.shape, keys.dtype)
    z = float(scipy.special.ndtri(tail))
    half_width = float(score_bandwidth(np, z, shape[0]))
    start, stop = (float(scipy.special.ndtr(z + sign * half_width)) for sign in (-1, 1))
    count = as_float((worst < jnp.inf).sum(-1, keepdims=True))
    ranks = jnp.floor(start * count) + jnp.arange(math.ceil((stop - start) * shape[0]) + 1)
    is_real = ranks < count
    ranks = jnp.where(is_real, ranks, 0)
    scores = normal_quantile((ranks + 0.5) / count, (count - ranks - 0.5) / count)
    draws = jnp.take_along_axis(jnp.argsort(worst, -1), ranks.astype(np.int32), -1)
    return jnp.take_along_axis(index, draws, -1), local_quadratic_weights(
        (scores - z) / half_width, is_real * 1.0
    )[0]


def with_bound_gradient(
    rule: str,
    bound: Array,
    keys: Array,
    outer: tuple[tuple[int, int], float],
    curves: BinnedCDFs,
    drift: Any,
    argument: Any,
) -> Array:
    """`bound` with its derivative. It is the low bound of `keys`, for `outer` = (shape, tail)."""

    def slope(tangents: Any, constants: Any) -> Array:
        chosen, weights = _points_near_bound(constants[0], *outer)
        change, is_unresolved = _tangent_by_column(rule, tangents, constants[1:], chosen)
        is_poor = (jnp.abs(weights) * is_unresolved).sum(-1) > 0.05
        return (weights * change).sum(-1) * jnp.where(is_poor, jnp.nan, 1)

    argument = as_float(argument)
    return with_slope(bound, slope, (drift, argument), (keys, curves, argument))


def with_moment_bound_gradient(
    bound: Array, values: Array, sign: int, outer: tuple[tuple[int, int], float]
) -> Array:
    """`bound` with its derivative. It is the low bound of `sign * values`, which have their own."""

    def slope(tangents: Array, keys: Array) -> Array:
        chosen, weights = _points_near_bound(keys, *outer)
        return (weights * jnp.take_along_axis(tangents, chosen, -1)).sum(-1)

    return with_slope(bound, slope, values, sign * values)


def _nan_tangent(tangents: Any, _: Any) -> Array:
    return sum((x.sum() for x in jax.tree.leaves(tangents)), as_float(0)) * jnp.nan


def guard_boolean_output(problem: Problem, output: int, arrays: Any) -> Any:
    """`arrays`, but with no gradient if this output is boolean, since it would be a silent zero.

    Beside other outputs the gradient is NaN, because an error would stop their gradients too.
    """
    if output not in problem.layout.booleans:
        return arrays
    parameters = [x for x in jax.tree.leaves(problem) if eqx.is_inexact_array(x)]
    if len(problem.layout.booleans) == len(problem.layout.shapes):
        return refuse_gradient(_BOOLEAN_GRADIENT, arrays, parameters)
    return jax.tree.map(lambda x: with_slope(x, _nan_tangent, parameters, None), arrays)
