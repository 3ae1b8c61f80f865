"""Maximum likelihood, with a check that there is a maximum."""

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
from ._target import FitTarget, make_target

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
_FARTHEST = 28.0
"""The bound on a logarithmic coordinate, short of where a float would meet its bound."""
_LEVEL, _FAR_LEVEL = 1e-7, 1e-5
_MAX_RESTARTS = 24
_MAX_MODES = 48


class LikelihoodPeak(NamedTuple):
    """`unidentified` lists the parameters along which the likelihood never falls."""

    values: dict[str, float]
    log_likelihood: float
    unidentified: tuple[str, ...]
    is_unbounded: bool
    num_informative: int
    """The observations by which the posterior's width is first guessed."""


@brief_jit
def _evaluate(target: FitTarget, position: Any) -> tuple[Array, Array, dict[str, Array]]:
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


def _descend(
    objective: Objective, start: np.ndarray, free: np.ndarray, box: np.ndarray
) -> tuple[float, np.ndarray]:
    """The least value from `start`, moving only the `free` coordinates and only inside `box`."""
    from scipy.optimize import minimize

    best = [objective(start)[0], start]

    def restricted(part: np.ndarray) -> tuple[float, np.ndarray]:
        position = start.copy()
        position[free] = np.clip(part, -box[free], box[free])
        value, gradient = objective(position)
        if value < best[0]:
            best[:] = value, position
        return value, np.where(np.abs(part) > box[free], 0, gradient[free])

    if free.any():
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # Line searches complain of every step that leaves the support.
            warnings.simplefilter("ignore", RuntimeWarning)
            found = minimize(restricted, start[free], jac=True, method="BFGS", tol=1e-10)
            if not np.abs(found.jac).max() < 1e-6:
                simplex = best[1][free] + 0.2 * np.eye(free.sum() + 1, free.sum(), -1)
                options = {"initial_simplex": simplex, "xatol": 1e-8, "fatol": 1e-13}
                minimize(
                    lambda x: restricted(x)[0], simplex[0], method="Nelder-Mead", options=options
                )
    return best[0], best[1]


class _Climb(NamedTuple):
    least: float
    position: np.ndarray
    target: FitTarget
    box: np.ndarray

    def values(self, plan: FitPlan) -> dict[str, float]:
        reached = _evaluate(jax.device_put(self.target), self.position)[2]
        return {name: float(reached[name]) for name in plan.roles}


def _climb(plan: FitPlan, guess: dict[str, float], count: int) -> _Climb:
    target = make_target(plan, guess, {}, pivot=False)
    is_bounded = [np.isfinite(target.bounds(axis.name, guess)).any() for axis in target.axes]
    box = np.where(is_bounded, [_FARTHEST / axis.step for axis in target.axes], 1e6)
    start = np.zeros(len(box))
    return _Climb(*_descend(_objective(target, count), start, start == 0, box), target, box)


def _climb_far(plan: FitPlan, count: int) -> _Climb:
    """From a guess that survivors do not swamp, and anew from each end point, in its own scales."""
    lows, highs, counts = plan.data.ranges
    is_censored = np.isinf(highs - lows)
    thinned = counts * np.where(is_censored, count / max(counts[is_censored].sum(), count), 1)
    start = dataclasses.replace(plan, rough=plan.rough._replace(weights=thinned))
    best = _climb(plan, start.guess, count)
    for _ in range(_MAX_RESTARTS):
        values = best.values(plan)
        if not (np.isfinite(best.least) and all(abs(x) < 1e280 for x in values.values())):
            break
        before, best = best, _climb(plan, values, count)
        if not best.least < before.least - _LEVEL / count:
            return best if best.least < before.least + _LEVEL / count else before
    return best


def compile_objective(plan: FitPlan) -> None:
    _objective(make_target(plan, plan.guess, {}, pivot=False), 1)(np.zeros(len(plan.roles)))


def _guesses(plan: FitPlan) -> list[dict[str, float]]:
    if plan.family is not Triangular or "mode" not in plan.roles:
        return [plan.guess]
    # A triangular likelihood has a local maximum with the mode at every point.
    values = np.unique(plan.rough.values)
    ranks = np.unique(np.linspace(0, len(values) - 1, _MAX_MODES).round().astype(int))
    return [{**plan.guess, "mode": mode} for mode in values[ranks]]


def maximize(plan: FitPlan) -> LikelihoodPeak:
    """The maximum. A second search looks far out, where censoring or truncation may put it."""
    data, count = plan.data, plan.data.num_observations
    climbs = (_climb(plan, guess, count) for guess in _guesses(plan))
    near = min(climbs, key=lambda climb: climb.least)
    peak = _probed(plan, near, count, _LEVEL) if near.least < np.inf else None
    informative = data._num_uncensored
    is_partial = informative < count or data.entry is not None or data._truncation is not None
    is_doubtful = peak is None or peak.unidentified or 2 * informative < count
    if is_partial and is_doubtful and informative and not data._degeneracy:
        climb = _climb_far(plan, informative)
        far = _probed(plan, climb, informative, _FAR_LEVEL) if np.isfinite(climb.least) else None
        if far is not None and not far.unidentified:
            gain = np.inf if peak is None else far.log_likelihood - peak.log_likelihood
            is_better = gain > (-_FAR_LEVEL if peak is None or peak.unidentified else _FAR_LEVEL)
            peak = far if is_better else peak
    if peak is None:
        raise SupportError(
            f"No {plan.family.__name__} was found that could give these data.",
            "Look for an outlier or a wrong unit, free a parameter that is fixed, or choose "
            "another family.",
        )
    return peak


def _probed(plan: FitPlan, climb: _Climb, count: int, fall: float) -> LikelihoodPeak:
    """After a look at the profile likelihood to each side in each parameter, which must `fall`.

    A profile may stay level only toward a bound that the parameter can reach, as when the low end
    of a uniform distribution meets the least point. The parameter is then put on that bound.
    """
    (least, position, target, box), values = climb, climb.values(plan)
    objective, level = _objective(target, count), fall / count + 1e-13 * abs(least)
    unidentified, is_unbounded = [], least == -np.inf
    for k, axis in enumerate(target.axes):
        moved = np.arange(len(box)) == k
        role, side = plan.roles[axis.name], int(position[k] > 0)
        onward, back = (
            _descend(objective, position + sign * (2 * side - 1) * moved, ~moved, box)[0]
            for sign in (1, -1)
        )
        rises = not onward > least - 1e-3 / count
        bound = target.bounds(axis.name, values)[side]
        is_reachable = role is Role.PROBABILITY or (
            role in LOCATIONS and bound != role.domain[side]
        )
        if is_reachable and onward <= least + level and not rises:
            values[axis.name] = float(bound)
        elif min(onward, back) <= least + level:
            unidentified.append(axis.name)
            is_unbounded |= rises and abs(position[k]) >= box[k]
    is_whole = len(plan.roles) > 1 and set(plan.fixed) <= set(plan.recipe.held)
    if is_whole and plan.data._degeneracy and not unidentified:
        # Any member inside the overlap is a maximum, even where each end stops on a bound.
        unidentified = list(plan.roles)
    return LikelihoodPeak(values, -least * count, tuple(unidentified), bool(is_unbounded), count)
