"""Giving counted results their derivatives: of one CDF, or of a bound over many."""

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
    BinnedColumns,
    Curves,
    Slope,
    as_float,
    by_column,
    local_fit,
    normal_quantile,
    probability_slope,
    quantile_slope,
    tail_mean_slope,
    window,
    with_slope,
)
from ..runtime import refuse_gradient

Rule = Callable[[BinnedColumns, Array], Slope]
_A_COMPARISON = (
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


def _change(rule: str, changes: Any, constants: Any, chosen: Array | None) -> tuple[Array, Array]:
    """By column, and where the bins cannot give it."""
    (drift, moved), (curves, argument) = changes, constants
    slope = RULES[rule](BinnedColumns.of(curves, chosen), argument[..., None])
    drift = None if drift is None else by_column(drift[..., 1:, :], chosen)
    return slope(drift, moved[..., None]), slope.is_unresolved


def steer_columns(rule: str, values: Array, curves: Curves, drift: Any, argument: Any) -> Array:
    """`values` (..., column), which `rule` read at `argument`, with their derivatives."""

    def slope(changes: Any, constants: Any) -> Array:
        change, is_unresolved = _change(rule, changes, constants, None)
        return change * jnp.where(is_unresolved, jnp.nan, 1)

    argument = as_float(argument)
    return with_slope(values, slope, (drift, argument), (curves, argument))


def _near_bound(keys: Array, shape: tuple[int, int], tail: float) -> tuple[Array, Array]:
    """The outer points whose weighted derivatives give that of the low bound of `keys`.

    Over intervals the worst place decides (Danskin 1966). The one draw of the beliefs at a
    quantile would give a derivative whose noise never falls, so its neighbours in rank join in.
    """
    by_draw = jnp.where(jnp.isnan(keys), jnp.inf, keys).reshape(*keys.shape[:-1], *shape)
    worst, index = by_draw.min(-1), by_draw.argmin(-1) + jnp.arange(shape[0]) * shape[1]
    if tail * shape[0] < 1:
        first = jnp.take_along_axis(index, worst.argmin(-1)[..., None], -1)
        return first, jnp.ones(first.shape, keys.dtype)
    z = float(scipy.special.ndtri(tail))
    reach = float(window(np, z, shape[0]))
    start, stop = (float(scipy.special.ndtr(z + sign * reach)) for sign in (-1, 1))
    count = as_float((worst < jnp.inf).sum(-1, keepdims=True))
    ranks = jnp.floor(start * count) + jnp.arange(math.ceil((stop - start) * shape[0]) + 1)
    is_real = ranks < count
    ranks = jnp.where(is_real, ranks, 0)
    scores = normal_quantile((ranks + 0.5) / count, (count - ranks - 0.5) / count)
    draws = jnp.take_along_axis(jnp.argsort(worst, -1), ranks.astype(np.int32), -1)
    return jnp.take_along_axis(index, draws, -1), local_fit((scores - z) / reach, is_real * 1.0)[0]


def steer_bound(
    rule: str,
    bound: Array,
    keys: Array,
    outer: tuple[tuple[int, int], float],
    curves: Curves,
    drift: Any,
    argument: Any,
) -> Array:
    """`bound`, with its derivative. It is the low one of `keys`, for this (shape, tail)."""

    def slope(changes: Any, constants: Any) -> Array:
        chosen, weights = _near_bound(constants[0], *outer)
        change, is_unresolved = _change(rule, changes, constants[1:], chosen)
        is_poor = (jnp.abs(weights) * is_unresolved).sum(-1) > 0.05
        return (weights * change).sum(-1) * jnp.where(is_poor, jnp.nan, 1)

    argument = as_float(argument)
    return with_slope(bound, slope, (drift, argument), (keys, curves, argument))


def steer_summed(
    bound: Array, values: Array, sign: int, outer: tuple[tuple[int, int], float]
) -> Array:
    """Likewise for the low bound of `sign` times `values`, which have derivatives themselves."""

    def slope(changes: Array, keys: Array) -> Array:
        chosen, weights = _near_bound(keys, *outer)
        return (weights * jnp.take_along_axis(changes, chosen, -1)).sum(-1)

    return with_slope(bound, slope, values, sign * values)


def _unknown(changes: Any, _: Any) -> Array:
    return sum((x.sum() for x in jax.tree.leaves(changes)), as_float(0)) * jnp.nan


def guard_comparison(problem: Problem, output: int, arrays: Any) -> Any:
    """`arrays`, but with no gradient if this output is true or false, since it would be zero.

    Beside other outputs it is NaN, because a refusal would stop their gradients too.
    """
    if output not in problem.layout.booleans:
        return arrays
    moving = [x for x in jax.tree.leaves(problem) if eqx.is_inexact_array(x)]
    if len(problem.layout.booleans) == len(problem.layout.shapes):
        return refuse_gradient(_A_COMPARISON, arrays, moving)
    return jax.tree.map(lambda x: with_slope(x, _unknown, moving, None), arrays)
