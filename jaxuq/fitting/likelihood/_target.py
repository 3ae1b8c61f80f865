"""The likelihood and the posterior of a fit, in unconstrained and dimensionless coordinates."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import Distribution, Family
from ...inference import PaddedDensity
from ...kernels import brief_jit, is_ahead
from ...numerics import as_float
from ...runtime import map_batches
from .._data import Data
from .._padded import PaddedData
from ._plan import FitPlan, SupportError
from ._recipes import RECIPES
from ._roles import LOCATIONS, SPREAD_POWERS, Role

_BATCH = 4096


class ParameterTransform(eqx.Module):
    """The map from one unconstrained coordinate w to one parameter.

    First u = pivot + (origin - pivot + step w) (s / reference)**power, where s is the spread
    parameter named by `scaled_by`. This non-centred parameterization removes the funnel between a
    location and a spread. Then `constrain` maps u into the parameter's bounds.
    """

    name: str = eqx.field(static=True)
    scaled_by: str | None = eqx.field(static=True)
    limits: Any
    origin: Any
    step: Any
    pivot: Any
    reference: Any
    power: Any


class FitTarget(eqx.Module):
    """The unnormalized log posterior density of the unconstrained coordinates.

    A flat prior is None. The likelihood is tempered by the exponent `power`. `data_range` holds the
    two values between which the support must extend for every observation to be possible.
    """

    family: type[Family] = eqx.field(static=True)
    data: Data | PaddedData
    fixed: dict[str, Any]
    transforms: tuple[ParameterTransform, ...]
    data_range: Any
    priors: dict[str, Distribution | None]
    power: Any

    def parameters(self, position: Array) -> tuple[dict[str, Array], Array]:
        """All parameters at one position, and the log Jacobian of the free ones."""
        known, log_jacobian = {n: as_float(x) for n, x in self.fixed.items()}, as_float(0)
        for axis, w in zip(self.transforms, position, strict=True):
            ratio = (
                (known[axis.scaled_by] / axis.reference) ** axis.power if axis.scaled_by else 1.0
            )
            u = axis.pivot + (axis.origin - axis.pivot + axis.step * w) * ratio
            bounds = _bounds(jnp, self.family, axis.name, axis.limits, known, self.data_range)
            known[axis.name], log_derivative = constrain(u, *bounds)
            log_jacobian += log_derivative + jnp.log(axis.step * ratio)
        return known, log_jacobian

    def describe(self, position: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """The parameters at one position: as they are fitted, and as the family's standard ones."""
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
        """The bounds of one parameter, when those that come before it have these `values`."""
        index = [axis.name for axis in self.transforms].index(name)
        known = {**self.fixed, **{axis.name: values[axis.name] for axis in self.transforms[:index]}}
        return _bounds(np, self.family, name, self.transforms[index].limits, known, self.data_range)


class PaddedFitTarget(FitTarget, PaddedDensity):
    @property
    def batch_sizes(self) -> tuple[int, int]:
        capacity = self.data.capacity  # pyright: ignore[reportAttributeAccessIssue]
        return max(2**14 // capacity, 1), max(2**21 // capacity, 1)


def _bounds(
    xp: Any, family: Any, name: str, limits: Any, known: Any, data_range: Any
) -> tuple[Any, Any]:
    low, high = RECIPES[family].bounds(xp, known, *data_range).get(name, (-math.inf, math.inf))
    return xp.maximum(low, limits[0]), xp.minimum(high, limits[1])


def constrain(u: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Map an unconstrained u into (low, high), and return the log derivative of the map too.

    The map is logistic between two finite bounds, exponential from one, and otherwise the identity.
    """
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    is_two_sided, is_one_sided = has_low & has_high, has_low ^ has_high
    low, high = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
    width = jnp.where(is_two_sided, high - low, 1)
    two_sided = jnp.where(u < 0, low + width * jax.nn.sigmoid(u), high - width * jax.nn.sigmoid(-u))
    exponent = jnp.where(is_one_sided, jnp.where(has_low, u, -u), 0)
    one_sided = jnp.where(has_low, low + jnp.exp(exponent), high - jnp.exp(exponent))
    log_derivative = jnp.log(width) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
    return jnp.where(is_two_sided, two_sided, jnp.where(is_one_sided, one_sided, u)), jnp.where(
        is_two_sided, log_derivative, exponent
    )


def unconstrain(value: float, low: float, high: float) -> tuple[float, float]:
    """The inverse of `constrain`, and the derivative of `constrain` there."""
    distances = [distance for distance in (value - low, high - value) if distance < math.inf]
    if len(distances) == 2:
        return math.log(distances[0] / distances[1]), distances[0] * distances[1] / (high - low)
    if distances:
        return math.log(distances[0]) * (1 if low > -math.inf else -1), distances[0]
    return value, 1.0


def _unit_scale(plan: FitPlan, name: str, centre: Mapping[str, float]) -> float:
    """Roughly the standard error of a parameter that is estimated from one observation."""
    role = plan.roles[name]
    if role is Role.LOCATION:
        return plan.spread(name, centre)
    if role is Role.LOG_LOCATION:
        return centre[name] * min(plan.spread(name, centre), 1)
    if role is Role.MEAN_COUNT:
        return math.sqrt(max(centre[name], 1))
    return 1.0 if role in (Role.SKEW, Role.TAIL_INDEX, Role.PROBABILITY) else centre[name]


def make_target(
    plan: FitPlan,
    centre: Mapping[str, float],
    priors: Mapping[str, Distribution | None],
    *,
    non_centred: bool,
) -> FitTarget:
    """A target whose origin lies at the parameter values `centre`, or as near as the bounds allow.

    With `non_centred`, a location with a flat or default prior is measured in units of the spread.
    """
    lows, highs, counts = plan.data.ranges
    data_range = np.array([highs.min(), lows.max()])
    order = plan.recipe.order
    names = sorted(
        plan.roles, key=lambda n: (order.index(n) if n in order else -1, plan.roles[n] in LOCATIONS)
    )
    spread = next((name for name in names if plan.roles[name] in SPREAD_POWERS), None)
    known, axes = dict(plan.fixed), []
    for name in names:
        role, prior = plan.roles[name], priors.get(name)
        limits = np.array(role.domain)
        if prior is not None:
            prior_low, prior_high = map(float, prior.support)
            limits = np.array([max(limits[0], prior_low), min(limits[1], prior_high)])
        low, high = map(float, _bounds(np, plan.family, name, limits, known, data_range))
        if not low < high:
            raise SupportError(
                f"No value of {name} suits both the data and the priors: the data lie outside the "
                f"support of every {plan.family.__name__} that those allow, if they allow any.",
                "Widen its prior, or free a parameter that is fixed.",
            )
        width = _unit_scale(plan, name, centre)
        margin = min(width / counts.sum(), (high - low) / (counts.sum() + 3)) / 2
        known[name] = min(max(centre[name], low + margin), high - margin)
        origin, derivative = unconstrain(known[name], low, high)
        step = (
            width / derivative
            if math.isinf(low) and math.isinf(high)
            else min(width / derivative, 1)
        )
        is_free_location = role in LOCATIONS and (low, high) == role.domain
        scaled_by = spread if is_free_location and spread in known else None
        is_non_centred = non_centred and isinstance(plan.priors[name], str)
        power = SPREAD_POWERS[plan.roles[scaled_by]] if scaled_by and is_non_centred else 0.0
        pivot = unconstrain(plan.guess[name], low, high)[0] if scaled_by else origin
        numbers = limits, origin, step, pivot, known[scaled_by] if scaled_by else 1.0, power
        axes.append(ParameterTransform(name, scaled_by, *(np.asarray(x, float) for x in numbers)))
    fixed = {name: np.asarray(value) for name, value in plan.fixed.items()}
    kind, data = (FitTarget, plan.data) if plan.padded is None else (PaddedFitTarget, plan.padded)
    return kind(plan.family, data, fixed, tuple(axes), data_range, dict(priors), np.array(1.0))


def scale_steps(target: FitTarget, factor: float) -> FitTarget:
    return eqx.tree_at(
        lambda t: [axis.step for axis in t.transforms],
        target,
        [np.asarray(axis.step * factor) for axis in target.transforms],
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
