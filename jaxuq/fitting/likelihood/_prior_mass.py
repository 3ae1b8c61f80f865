"""The normalizing constant of independent priors that are restricted to valid parameters."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from ...distributions import Distribution
from ...errors import UQError
from ._plan import FitPlan

_ORDER = ("low", "mode", "high")
_NUM_NODES = 1025


def _probability_below(prior: Distribution | float, x: np.ndarray) -> np.ndarray:
    return np.asarray(prior.cdf(x)) if isinstance(prior, Distribution) else (x > prior) * 1.0


def _ordered_mass(priors: list[Distribution | float], floor: float) -> float:
    """P(floor < first < second < ...) for independent `priors`, of which a float is a fixed value.

    The nested Stieltjes integrals use the trapezoid rule on the pooled quantiles of all priors.
    """
    from scipy.special import ndtr

    levels = np.concatenate([[0], ndtr(np.linspace(-8, 8, _NUM_NODES - 2)), [1]])
    quantiles = [
        np.asarray(prior.ppf(levels))
        if isinstance(prior, Distribution)
        else [prior, np.nextafter(prior, np.inf)]
        for prior in priors
    ]
    x = np.sort(np.maximum(np.concatenate(quantiles), floor))
    # The neighbour of a fixed value 0 is subnormal, which XLA flushes to zero. So fixed values are
    # compared in NumPy.
    mass = np.ones(len(x))
    for prior in priors:
        mass = np.append(
            0, np.cumsum((mass[1:] + mass[:-1]) / 2 * np.diff(_probability_below(prior, x)))
        )
    return float(mass[-1])


def log_valid_mass(plan: FitPlan, priors: Mapping[str, Distribution | None]) -> float:
    """The log probability that independent draws from the priors are in range and in order.

    The joint prior is their product restricted to that region, so the evidence is divided by this
    probability. A flat prior has no mass to correct.
    """
    supports = {n: tuple(map(float, p.support)) for n, p in priors.items() if p is not None}
    supports |= {name: (value, value) for name, value in plan.fixed.items()}
    ordered = [name for name in _ORDER if name in plan.roles or name in plan.fixed]
    may_be_unordered = set(ordered) <= set(supports) and any(
        supports[first][1] > supports[second][0] for first, second in itertools.pairwise(ordered)
    )
    mass = 1.0
    if may_be_unordered:
        floor = min(plan.roles[name].domain[0] for name in ordered if name in plan.roles)
        mass = _ordered_mass([priors.get(name) or plan.fixed[name] for name in ordered], floor)
    for name, prior in priors.items():
        (low, high), is_counted = plan.roles[name].domain, may_be_unordered and name in ordered
        if (
            prior is not None
            and not is_counted
            and (supports[name][0] < low or supports[name][1] > high)
        ):
            mass *= float(prior.sf(low)) - float(prior.sf(high))
    if not mass > 1e-9:
        raise UQError(
            f"Hardly any draw from the priors is a valid {plan.family.__name__}: a spread must be "
            "positive, and low less than high. Move the priors."
        )
    return math.log(mass)
