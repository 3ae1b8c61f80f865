"""Measurement noise, and the normal probabilities of points and intervals."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...errors import UQError
from ...numerics import (
    Tails,
    epsilon,
    log1mexp,
    normal_logcdf,
    normal_logpdf,
    normal_quantile_of_logs,
    safe_sqrt,
)

_OPEN_END_SDS = 40.0
"""Standard deviations past which an open end might as well lie."""


class Noise(eqx.Module):
    """Normal measurement noise that one sd does not describe. Each number may be a prior.

    Args:
        sd: in the output's units; also one for each observation, or "infer" for the prior 1/sd.
        relative: a share of the prediction, or "infer". With `sd`, their squares add.
        length: makes the noise of one series correlated, as exp(-gap / length).
        along: the column of x in which the gaps are measured, within each specimen. By default
            it is the `times` of an output that is an array, or else the only column.
    """

    sd: Any
    """The sd in the output's units, or its prior; None if there is only `relative`."""
    relative: Any
    """The sd as a share of the prediction, or its prior."""
    length: Any
    """The gap over which the correlation falls to 1/e; None for independent noise."""
    along: str | None = eqx.field(static=True)
    """The column of x in which gaps are measured."""

    def __init__(
        self, sd: Any = None, *, relative: Any = None, length: Any = None, along: str | None = None
    ) -> None:
        if sd is None and relative is None:
            raise UQError("Noise needs sd or relative, as in Noise(relative=0.05).")
        if along is not None and length is None:
            raise UQError("Noise has along but no length. Give the length of its correlation.")
        self.sd, self.relative, self.length, self.along = sd, relative, length, along


class NoiseTerm(eqx.Module):
    """A `Noise`, with the name of a parameter in place of each number."""

    sd: str | None = eqx.field(static=True)
    relative: str | None = eqx.field(static=True)
    length: str | None = eqx.field(static=True)

    def spread(self, values: Mapping[str, Array], mean: Array) -> Array:
        """The sd about `mean`, whose last axes are those of the observations."""
        if self.relative is None:
            return jnp.broadcast_to(values[str(self.sd)], mean.shape)
        share = values[self.relative] * mean
        return jnp.abs(share) if self.sd is None else safe_sqrt(share**2 + values[self.sd] ** 2)


def standardized(low: Array, high: Array, mean: Array, sd: Array) -> tuple[Array, Array]:
    """The ends in standard deviations. An open one becomes finite, which keeps gradients so."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    start = jnp.where(has_low, (jnp.where(has_low, low, 0) - mean) / sd, 0)
    stop = jnp.where(has_high, (jnp.where(has_high, high, 0) - mean) / sd, 0)
    return (
        jnp.where(has_low, start, jnp.minimum(stop, 0) - _OPEN_END_SDS),
        jnp.where(has_high, stop, jnp.maximum(start, 0) + _OPEN_END_SDS),
    )


def log_observed(low: Array, high: Array, mean: Array, sd: Array) -> Array:
    """The log probability of an interval, or the log density where its ends are equal."""
    start, stop = standardized(low, high, mean, sd)
    middle = (start + stop) / 2
    is_narrow = (stop - start) * (1 + jnp.abs(middle)) < epsilon() ** 0.25
    width = jnp.where(is_narrow & (high > low), high - low, 1)
    # Mirrored into the lower tail, where the two probabilities do not cancel.
    inner = normal_logcdf(jnp.minimum(start, -stop))
    outer = normal_logcdf(jnp.minimum(stop, -start))
    log_ratio = jnp.where(is_narrow, -1, jnp.minimum(inner - outer, -epsilon()))
    return jnp.where(
        is_narrow, normal_logpdf(middle) + jnp.log(width / sd), outer + log1mexp(log_ratio)
    )


def score_within(start: Array, stop: Array, position: Tails) -> Array:
    """The quantile of a standard normal value that is known to lie from `start` to `stop`."""

    def log_tail(sign: int) -> Array:
        first, last = normal_logcdf(sign * start), normal_logcdf(sign * stop)
        return jnp.logaddexp(first + position.log_upper, last + position.log_lower)

    return normal_quantile_of_logs(log_tail(1), log_tail(-1))
