"""Maximum likelihood, with a check of the profile likelihoods that a maximum exists."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ...distributions import Triangular
from ...kernels import brief_jit
from ._plan import FitPlan, SupportError
from ._roles import LOCATIONS, Role
from ._target import FitTarget, PaddedFitTarget, make_target

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
_MAX_LOG_COORDINATE = 28.0
"""The limit on a log or logit coordinate, short of where its parameter would round to a bound."""
_FLAT_TOLERANCE, _DISTANT_FLAT_TOLERANCE = 1e-7, 1e-5
"""Changes of the log likelihood that count as zero, in the first search and in the second."""
_MAX_RESTARTS = 24
_MAX_MODES = 48


class LikelihoodMaximum(NamedTuple):
    """The maximum-likelihood estimate."""

    values: dict[str, float]
    log_likelihood: float
    unidentified: tuple[str, ...]
    """The parameters whose profile likelihood does not fall on both sides of the estimate."""
    is_unbounded: bool
    num_informative: int
    """The effective number of observations n. The posterior's width is guessed as 1 / sqrt(n)."""


@brief_jit
def _evaluate(target: FitTarget, position: Any) -> tuple[Array, Array, dict[str, Array]]:
    if isinstance(target, PaddedFitTarget):  # Its loop has no reverse mode.
        gradient, value = jax.jacfwd(lambda x: (target.log_likelihood(x),) * 2, has_aux=True)(
            position
        )
    else:
        value, gradient = jax.value_and_grad(target.log_likelihood)(position)
    return value, gradient, target.parameters(position)[0]


def _objective(target: FitTarget, count: int) -> Objective:
    """The negative log likelihood, divided by `count`."""
    on_device = jax.device_put(target)

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _ = _evaluate(on_device, position)
        value, gradient = -float(value) / count, -np.asarray(gradient) / count
        return (np.inf if np.isnan(value) else value), np.nan_to_num(gradient, posinf=0, neginf=0)

    return objective


def _minimize(
    objective: Objective, start: np.ndarray, free: np.ndarray, box: np.ndarray
) -> tuple[float, np.ndarray]:
    """Minimize by BFGS, and then by Nelder-Mead if the gradient has not vanished, as at a kink.

    Only the `free` coordinates move, each within +/- `box`. Returns the least value that was
    evaluated, and its position.
    """
    from scipy.optimize import minimize

    best = [objective(start)[0], start]

    def restricted(free_values: np.ndarray) -> tuple[float, np.ndarray]:
        position = start.copy()
        position[free] = np.clip(free_values, -box[free], box[free])
        value, gradient = objective(position)
        if value < best[0]:
            best[:] = value, position
        return value, np.where(np.abs(free_values) > box[free], 0, gradient[free])

    if free.any():
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # Line searches warn at every step that leaves the support.
            warnings.simplefilter("ignore", RuntimeWarning)
            bfgs = minimize(restricted, start[free], jac=True, method="BFGS", tol=1e-10)
            if not np.abs(bfgs.jac).max() < 1e-6:
                simplex = best[1][free] + 0.2 * np.eye(free.sum() + 1, free.sum(), -1)
                options = {"initial_simplex": simplex, "xatol": 1e-8, "fatol": 1e-13}
                minimize(
                    lambda x: restricted(x)[0], simplex[0], method="Nelder-Mead", options=options
                )
    return best[0], best[1]


class _SearchResult(NamedTuple):
    """Where a local search ended. `loss` is the negative log likelihood per observation."""

    loss: float
    position: np.ndarray
    target: FitTarget
    box: np.ndarray

    def values(self, plan: FitPlan) -> dict[str, float]:
        parameters = _evaluate(jax.device_put(self.target), self.position)[2]
        return {name: float(parameters[name]) for name in plan.roles}


def _local_search(plan: FitPlan, guess: dict[str, float], count: int) -> _SearchResult:
    target = make_target(plan, guess, {}, non_centred=False)
    is_bounded = [np.isfinite(target.bounds(axis.name, guess)).any() for axis in target.transforms]
    box = np.where(is_bounded, [_MAX_LOG_COORDINATE / axis.step for axis in target.transforms], 1e6)
    start = np.zeros(len(box))
    return _SearchResult(*_minimize(_objective(target, count), start, start == 0, box), target, box)


def _restarted_search(plan: FitPlan, count: int) -> _SearchResult:
    """Search for a maximum that may lie far from the data, as under heavy censoring.

    The initial guess gives the censored observations at most the weight of the `count` others. The
    search then restarts from each end point, rescaled there, until it stops improving.
    """
    lows, highs, counts = plan.data.ranges
    is_censored = np.isinf(highs - lows)
    weights = counts * np.where(is_censored, count / max(counts[is_censored].sum(), count), 1)
    start = dataclasses.replace(plan, imputed=plan.imputed._replace(weights=weights))
    best = _local_search(plan, start.guess, count)
    for _ in range(_MAX_RESTARTS):
        values = best.values(plan)
        if not (np.isfinite(best.loss) and all(abs(x) < 1e280 for x in values.values())):
            break
        previous, best = best, _local_search(plan, values, count)
        if not best.loss < previous.loss - _FLAT_TOLERANCE / count:
            return best if best.loss < previous.loss + _FLAT_TOLERANCE / count else previous
    return best


def compile_objective(plan: FitPlan) -> None:
    _objective(make_target(plan, plan.guess, {}, non_centred=False), 1)(np.zeros(len(plan.roles)))


def _starting_points(plan: FitPlan) -> list[dict[str, float]]:
    if plan.family is not Triangular or "mode" not in plan.roles:
        return [plan.guess]
    # A triangular likelihood has a local maximum with the mode at every point.
    values = np.unique(plan.imputed.values)
    ranks = np.unique(np.linspace(0, len(values) - 1, _MAX_MODES).round().astype(int))
    return [{**plan.guess, "mode": mode} for mode in values[ranks]]


def maximize(plan: FitPlan) -> LikelihoodMaximum:
    """Find the maximum-likelihood estimate.

    Censoring or truncation can put it far from the data. If the first result is then suspect, a
    second search looks there.
    """
    data, count = plan.data, plan.data.num_observations
    searches = (_local_search(plan, guess, count) for guess in _starting_points(plan))
    local = min(searches, key=lambda search: search.loss)
    maximum = _check_profiles(plan, local, count, _FLAT_TOLERANCE) if local.loss < np.inf else None
    num_uncensored = data._num_uncensored
    is_incomplete = num_uncensored < count or data.entry is not None or data._truncation is not None
    is_suspect = maximum is None or maximum.unidentified or 2 * num_uncensored < count
    if is_incomplete and is_suspect and num_uncensored and not data._degeneracy:
        search = _restarted_search(plan, num_uncensored)
        distant = (
            _check_profiles(plan, search, num_uncensored, _DISTANT_FLAT_TOLERANCE)
            if np.isfinite(search.loss)
            else None
        )
        if distant is not None and not distant.unidentified:
            gain = np.inf if maximum is None else distant.log_likelihood - maximum.log_likelihood
            is_better = gain > (
                -_DISTANT_FLAT_TOLERANCE
                if maximum is None or maximum.unidentified
                else _DISTANT_FLAT_TOLERANCE
            )
            maximum = distant if is_better else maximum
    if maximum is None:
        raise SupportError(
            f"No {plan.family.__name__} was found that could give these data.",
            "Look for an outlier or a wrong unit, free a parameter that is fixed, or choose "
            "another family.",
        )
    return maximum


def _check_profiles(
    plan: FitPlan, search: _SearchResult, count: int, min_drop: float
) -> LikelihoodMaximum:
    """Check that each profile log likelihood falls by `min_drop`, one step to either side.

    A profile may stay flat only toward a bound that the parameter can attain, as when the low end
    of a uniform distribution meets the smallest point. The parameter is then set to that bound. Any
    other flat profile marks its parameter as unidentified.
    """
    (loss, position, target, box), values = search, search.values(plan)
    objective, tolerance = _objective(target, count), min_drop / count + 1e-13 * abs(loss)
    unidentified, is_unbounded = [], loss == -np.inf
    for k, axis in enumerate(target.transforms):
        is_profiled = np.arange(len(box)) == k
        role, side = plan.roles[axis.name], int(position[k] > 0)
        loss_outward, loss_inward = (
            _minimize(objective, position + sign * (2 * side - 1) * is_profiled, ~is_profiled, box)[
                0
            ]
            for sign in (1, -1)
        )
        keeps_improving = not loss_outward > loss - 1e-3 / count
        bound = target.bounds(axis.name, values)[side]
        is_reachable = role in (Role.PROBABILITY, Role.MEAN_COUNT) or (
            role in LOCATIONS and bound != role.domain[side]
        )
        if is_reachable and loss_outward <= loss + tolerance and not keeps_improving:
            values[axis.name] = float(bound)
        elif min(loss_outward, loss_inward) <= loss + tolerance:
            unidentified.append(axis.name)
            is_unbounded |= keeps_improving and abs(position[k]) >= box[k]
    is_unrestricted = len(plan.roles) > 1 and set(plan.fixed) <= set(plan.recipe.fixed_by_default)
    if is_unrestricted and plan.data._degeneracy and not unidentified:
        # Any distribution inside the overlap is a maximum, even where each end stops on a bound.
        unidentified = list(plan.roles)
    return LikelihoodMaximum(values, -loss * count, tuple(unidentified), bool(is_unbounded), count)
