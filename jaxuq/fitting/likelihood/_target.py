"""The likelihood or the posterior of a fit, over coordinates that have no bounds and no units."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import Distribution, Family
from ...kernels import brief_jit, is_ahead
from ...numerics import as_float
from ...runtime import map_batches
from .._data import Data
from ._plan import FitPlan, SupportError
from ._recipes import RECIPES
from ._roles import LOCATIONS, SPREAD_POWERS, Role

_BATCH = 4096


class Axis(eqx.Module):
    """How one coordinate w gives one parameter.

    First u = pivot + (origin - pivot + step w) ratio, where the ratio is that of the spread to its
    reference, raised to `power`. This removes the funnel between a location and a spread. Then an
    exponential or a logistic function takes u into the parameter's bounds.
    """

    name: str = eqx.field(static=True)
    follows: str | None = eqx.field(static=True)
    limits: Any
    origin: Any
    step: Any
    pivot: Any
    reference: Any
    power: Any


class FitTarget(eqx.Module):
    """The log posterior density of the coordinates, up to the evidence.

    A flat prior is None. The likelihood is raised to `power`.
    """

    family: type[Family] = eqx.field(static=True)
    data: Data
    fixed: dict[str, Any]
    axes: tuple[Axis, ...]
    reach: Any
    priors: dict[str, Distribution | None]
    power: Any

    def parameters(self, position: Array) -> tuple[dict[str, Array], Array]:
        """All parameters at one position, and the log Jacobian of the free ones."""
        known, log_jacobian = {n: as_float(x) for n, x in self.fixed.items()}, as_float(0)
        for axis, w in zip(self.axes, position, strict=True):
            ratio = (known[axis.follows] / axis.reference) ** axis.power if axis.follows else 1.0
            u = axis.pivot + (axis.origin - axis.pivot + axis.step * w) * ratio
            bounds = _bounds(jnp, self.family, axis.name, axis.limits, known, self.reach)
            known[axis.name], log_slope = constrain(u, *bounds)
            log_jacobian += log_slope + jnp.log(axis.step * ratio)
        return known, log_jacobian

    def describe(self, position: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """The parameters in the fitted form, and in the family's own."""
        parameters = self.parameters(position)[0]
        return parameters, self.family.unchecked(parameters).own_values()

    def log_likelihood(self, position: Array) -> Array:
        return self.data.log_likelihood(self.family.unchecked(self.parameters(position)[0]))

    def __call__(self, position: Array) -> Array:
        parameters, total = self.parameters(position)
        total += self.power * self.data.log_likelihood(self.family.unchecked(parameters))
        for name, prior in self.priors.items():
            if prior is not None:
                total += prior.log_density(parameters[name])
        return jnp.where(total < jnp.inf, total, -jnp.inf)

    def bounds(self, name: str, values: Mapping[str, float]) -> tuple[float, float]:
        """The bounds of one parameter, when those placed before it have these `values`."""
        index = [axis.name for axis in self.axes].index(name)
        known = {**self.fixed, **{axis.name: values[axis.name] for axis in self.axes[:index]}}
        return _bounds(np, self.family, name, self.axes[index].limits, known, self.reach)


def _bounds(
    xp: Any, family: Any, name: str, limits: Any, known: Any, reach: Any
) -> tuple[Any, Any]:
    low, high = RECIPES[family].bounds(xp, known, *reach).get(name, (-math.inf, math.inf))
    return xp.maximum(low, limits[0]), xp.minimum(high, limits[1])


def constrain(u: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The value in (low, high) for an unbounded u, and the logarithm of its slope."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    both, one = has_low & has_high, has_low ^ has_high
    low, high = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
    width = jnp.where(both, high - low, 1)
    between = jnp.where(u < 0, low + width * jax.nn.sigmoid(u), high - width * jax.nn.sigmoid(-u))
    outward = jnp.where(one, jnp.where(has_low, u, -u), 0)
    beyond = jnp.where(has_low, low + jnp.exp(outward), high - jnp.exp(outward))
    log_slope = jnp.log(width) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
    return jnp.where(both, between, jnp.where(one, beyond, u)), jnp.where(both, log_slope, outward)


def release(value: float, low: float, high: float) -> tuple[float, float]:
    """The inverse of `constrain`, and the slope of `constrain` there."""
    gaps = [gap for gap in (value - low, high - value) if gap < math.inf]
    if len(gaps) == 2:
        return math.log(gaps[0] / gaps[1]), gaps[0] * gaps[1] / (high - low)
    if gaps:
        return math.log(gaps[0]) * (1 if low > -math.inf else -1), gaps[0]
    return value, 1.0


def _width(plan: FitPlan, name: str, centre: Mapping[str, float]) -> float:
    """A change of the parameter that one observation would just notice."""
    role = plan.roles[name]
    if role is Role.LOCATION:
        return plan.spread(name, centre)
    if role is Role.LOG_LOCATION:
        return centre[name] * min(plan.spread(name, centre), 1)
    return 1.0 if role in (Role.SKEW, Role.TAIL_INDEX, Role.PROBABILITY) else centre[name]


def make_target(
    plan: FitPlan,
    centre: Mapping[str, float],
    priors: Mapping[str, Distribution | None],
    *,
    pivot: bool,
) -> FitTarget:
    """A target whose origin lies at `centre`, or as near as the bounds allow.

    With `pivot`, a location with a weak prior moves in units of the spread.
    """
    lows, highs, counts = plan.data.ranges
    reach = np.array([highs.min(), lows.max()])
    last = plan.recipe.order
    names = sorted(
        plan.roles, key=lambda n: (last.index(n) if n in last else -1, plan.roles[n] in LOCATIONS)
    )
    spread = next((name for name in names if plan.roles[name] in SPREAD_POWERS), None)
    known, axes = dict(plan.fixed), []
    for name in names:
        role, prior = plan.roles[name], priors.get(name)
        limits = np.array(role.domain)
        if prior is not None:
            first, final = map(float, prior.support)
            limits = np.array([max(limits[0], first), min(limits[1], final)])
        low, high = map(float, _bounds(np, plan.family, name, limits, known, reach))
        if not low < high:
            raise SupportError(
                f"No value of {name} suits both the data and the priors: the data lie outside the "
                f"support of every {plan.family.__name__} that those allow, if they allow any.",
                "Widen its prior, or free a parameter that is fixed.",
            )
        width = _width(plan, name, centre)
        margin = min(width / counts.sum(), (high - low) / (counts.sum() + 3)) / 2
        known[name] = min(max(centre[name], low + margin), high - margin)
        origin, slope = release(known[name], low, high)
        step = width / slope if math.isinf(low) and math.isinf(high) else min(width / slope, 1)
        is_free = role in LOCATIONS and (low, high) == role.domain
        follows = spread if is_free and spread in known else None
        weak = pivot and isinstance(plan.priors[name], str)
        power = SPREAD_POWERS[plan.roles[follows]] if follows and weak else 0.0
        around = release(plan.guess[name], low, high)[0] if follows else origin
        numbers = limits, origin, step, around, known[follows] if follows else 1.0, power
        axes.append(Axis(name, follows, *(np.asarray(x, float) for x in numbers)))
    fixed = {name: np.asarray(value) for name, value in plan.fixed.items()}
    return FitTarget(plan.family, plan.data, fixed, tuple(axes), reach, dict(priors), np.array(1.0))


def with_steps(target: FitTarget, factor: float) -> FitTarget:
    return eqx.tree_at(
        lambda t: [axis.step for axis in t.axes],
        target,
        [np.asarray(axis.step * factor) for axis in target.axes],
    )


@brief_jit
def _parameters_at(target: Any, positions: Any) -> Any:
    return jax.vmap(target.describe)(positions)


def parameters_at(target: Any, positions: np.ndarray) -> Any:
    """`target.describe` at each row of `positions`, on the host. One kernel serves any count."""
    if is_ahead():
        return _parameters_at(target, positions[np.zeros(_BATCH, int)])
    return map_batches(
        lambda batch: _parameters_at(target, positions[batch.rows]), len(positions), _BATCH
    )
