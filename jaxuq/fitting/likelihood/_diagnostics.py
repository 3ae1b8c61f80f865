"""What the data of a fit leave to its priors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...distributions import Distribution, LogNormal, LogUniform
from ...errors import UQError
from ...inference import Posterior
from ...kernels import brief_jit
from .._data import Data
from ._maximum_likelihood import LikelihoodPeak
from ._plan import FitPlan
from ._roles import Role
from ._target import FitTarget

_UNSCALED = (Role.PROBABILITY, Role.DEGREES_OF_FREEDOM, Role.TAIL_INDEX)
_TAIL, _HEAVIER = 0.025, 1.4
_log_likelihood = brief_jit(Data.log_likelihood)


def check_flat_priors(plan: FitPlan, maximum: LikelihoodPeak) -> None:
    flat = [
        name for name, prior in plan.priors.items() if isinstance(prior, str) and prior == "flat"
    ]
    flat = [name for name in flat if plan.roles[name] is not Role.PROBABILITY]
    finite = plan.data._num_uncensored
    needed = len(flat) + (len(flat) > 1 or any(plan.roles[n] is not Role.LOCATION for n in flat))
    if finite < needed:
        cause = f"need at least {needed} observations that are not censored, but there are {finite}"
    elif flat and maximum.is_unbounded:
        cause = "need a bounded likelihood, and that of these data grows without limit"
    elif len(flat) > 1 and maximum.unidentified and plan.data._degeneracy:
        cause = f"cannot serve when {plan.data._degeneracy}"
    elif any(plan.roles[name] is Role.DEGREES_OF_FREEDOM for name in flat):
        cause = "cannot serve for df, because no data rule out an infinite one"
    else:
        return
    raise UQError(
        f"The data cannot identify the parameters by themselves. Flat priors {cause}. Use the "
        "default priors, or give your own."
    )


def _cut_off(prior: Distribution, posterior: Posterior, name: str) -> float:
    """The mass past a bound of a log-uniform prior, if the posterior went on falling as it does."""
    if not isinstance(prior, LogUniform):
        return 0.0
    ends = np.log([prior.parameters["low"], prior.parameters["high"]])
    logs = np.log(posterior.draws[name]).ravel()
    shares = np.histogram(logs, np.linspace(ends[0], ends[1], 11))[0] / logs.size
    outer, inner = shares[[0, -1]], shares[[1, -2]]
    ratios = np.minimum(outer / np.maximum(inner, 1e-9), 0.9)
    return float(np.max(outer * ratios / (1 - ratios)))


def narrowed_by_locations(
    target: FitTarget, names: Sequence[str], draws: Mapping[str, Any]
) -> bool:
    """Whether a 95% interval would be clearly wider if the priors of these locations were flat.

    The draws are weighted back by those priors, which are normal, or normal in the logarithm.
    """
    log_weights = np.zeros(len(draws[names[0]]))
    for name in names:
        prior: Any = target.priors[name]
        is_log = isinstance(prior, LogNormal)
        mean, sd = (prior.parameters["log_" * is_log + word] for word in ("mean", "sd"))
        log_weights += (((np.log(draws[name]) if is_log else draws[name]) - mean) / sd) ** 2 / 2
    weights = np.exp(log_weights - log_weights.max())
    count = int(_TAIL * len(weights))
    ordered = (weights[np.argsort(draws[name])] for name in target.priors)
    heaviest = max(max(x[:count].sum(), x[len(x) - count :].sum()) for x in ordered)
    return bool(heaviest > _HEAVIER * _TAIL * weights.sum())


def prior_doubts(
    plan: FitPlan, maximum: LikelihoodPeak, target: FitTarget, posterior: Posterior
) -> tuple[list[str], list[str]]:
    """The parameters that a default prior hems in, and those whose given prior the data defy."""
    limited, conflicting = [], []
    for name, (low, high) in posterior.credible_interval().items():
        prior = target.priors.get(name)
        if prior is None:
            continue
        below, above = np.asarray(prior.cdf([low, high])), np.asarray(prior.sf([low, high]))
        if isinstance(plan.priors[name], str):
            is_scaled = plan.roles[name] not in _UNSCALED
            is_hemmed = min(below[0], above[1]) < 0.05 or _cut_off(prior, posterior, name) > _TAIL
            limited += [name] if is_scaled and is_hemmed else []
        elif not maximum.unidentified:
            estimate = maximum.values[name]
            remote = min(float(prior.cdf(estimate)), float(prior.sf(estimate))) < 1e-6
            outside = max(low - estimate, estimate - high) > high - low
            conflicting += [name] * bool(
                remote and outside and _has_lost(maximum, target, posterior)
            )
    return limited, conflicting


def _has_lost(maximum: LikelihoodPeak, target: FitTarget, posterior: Posterior) -> bool:
    """Whether the posterior's centre explains the data far worse than the maximum does."""
    centre = {name: np.asarray(np.median(posterior.draws[name])) for name in target.priors}
    member = target.family.unchecked({**target.fixed, **centre})
    return maximum.log_likelihood - float(_log_likelihood(target.data, member)) > 10
