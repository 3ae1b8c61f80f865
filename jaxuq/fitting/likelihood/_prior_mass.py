"""The share of the priors that describes a distribution at all."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from ...distributions import Distribution
from ...errors import UQError
from ._plan import FitPlan

_ORDER = ("low", "mode", "high")
_NUM_NODES = 1025


def _below(prior: Distribution | float, x: np.ndarray) -> np.ndarray:
    return np.asarray(prior.cdf(x)) if isinstance(prior, Distribution) else (x > prior) * 1.0


def _ordered_mass(chain: list[Distribution | float], least: float) -> float:
    """P(least < first < second < ...), by Stieltjes sums over the quantiles of them all."""
    from scipy.special import ndtr

    levels = np.concatenate([[0], ndtr(np.linspace(-8, 8, _NUM_NODES - 2)), [1]])
    ends = [
        np.asarray(part.ppf(levels))
        if isinstance(part, Distribution)
        else [part, np.nextafter(part, np.inf)]
        for part in chain
    ]
    x = np.sort(np.maximum(np.concatenate(ends), least))
    # A fixed value at 0 has a subnormal neighbour, so the host alone compares with it.
    mass = np.ones(len(x))
    for part in chain:
        mass = np.append(0, np.cumsum((mass[1:] + mass[:-1]) / 2 * np.diff(_below(part, x))))
    return float(mass[-1])


def log_valid_mass(plan: FitPlan, priors: Mapping[str, Distribution | None]) -> float:
    """The log probability that independent draws from the priors are in range and in order.

    The joint prior is their product cut to that region, so the evidence is divided by this. A flat
    prior has no mass to correct.
    """
    supports = {n: tuple(map(float, p.support)) for n, p in priors.items() if p is not None}
    supports |= {name: (value, value) for name, value in plan.fixed.items()}
    ordered = [name for name in _ORDER if name in plan.roles or name in plan.fixed]
    is_tangled = set(ordered) <= set(supports) and any(
        supports[first][1] > supports[second][0] for first, second in itertools.pairwise(ordered)
    )
    mass = 1.0
    if is_tangled:
        least = min(plan.roles[name].domain[0] for name in ordered if name in plan.roles)
        mass = _ordered_mass([priors.get(name) or plan.fixed[name] for name in ordered], least)
    for name, prior in priors.items():
        (low, high), is_counted = plan.roles[name].domain, is_tangled and name in ordered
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
