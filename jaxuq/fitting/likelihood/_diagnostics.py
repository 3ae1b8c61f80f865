"""Diagnostics of a fit's priors: improper posteriors, limiting defaults and conflict with data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...distributions import Distribution, LogNormal, LogUniform
from ...errors import UQError
from ...inference import Posterior
from ...kernels import brief_jit
from ._maximum_likelihood import LikelihoodMaximum
from ._plan import FitPlan
from ._roles import Role
from ._target import FitTarget

_DIMENSIONLESS = (Role.PROBABILITY, Role.MEAN_COUNT, Role.DEGREES_OF_FREEDOM, Role.TAIL_INDEX)
_TAIL, _MAX_TAIL_RATIO = 0.025, 1.4


@brief_jit
def _log_likelihood(target: FitTarget, parameters: dict[str, Any]) -> Any:
    return target.data.log_likelihood(target.family.unchecked({**target.fixed, **parameters}))


def check_flat_priors(plan: FitPlan, maximum: LikelihoodMaximum) -> None:
    """Raise where flat priors would give an improper posterior."""
    flat = [
        name for name, prior in plan.priors.items() if isinstance(prior, str) and prior == "flat"
    ]
    flat = [name for name in flat if plan.roles[name] is not Role.PROBABILITY]
    num_uncensored = plan.data._num_uncensored
    needed = len(flat) + (len(flat) > 1 or any(plan.roles[n] is not Role.LOCATION for n in flat))
    if num_uncensored < needed:
        cause = (
            f"need at least {needed} observations that are not censored, but there are "
            f"{num_uncensored}"
        )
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


def _mass_beyond_bounds(prior: Distribution, posterior: Posterior, name: str) -> float:
    """Estimate the posterior mass that a bound of a log-uniform prior cuts off.

    The draws are counted in ten bins, and the two outermost on each side are extrapolated as a
    geometric series.
    """
    if not isinstance(prior, LogUniform):
        return 0.0
    ends = np.log([prior.parameters["low"], prior.parameters["high"]])
    logs = np.log(posterior.draws[name]).ravel()
    masses = np.histogram(logs, np.linspace(ends[0], ends[1], 11))[0] / logs.size
    outer, inner = masses[[0, -1]], masses[[1, -2]]
    ratios = np.minimum(outer / np.maximum(inner, 1e-9), 0.9)
    return float(np.max(outer * ratios / (1 - ratios)))


def narrowed_by_locations(
    target: FitTarget, names: Sequence[str], draws: Mapping[str, Any]
) -> bool:
    """Whether a 95% interval would be clearly wider if the priors of these locations were flat.

    The draws get importance weights 1 / prior, for priors that are normal or lognormal. The test is
    whether the outer 2.5% of any parameter's draws then hold over 3.5% of the weight.
    """
    log_weights = np.zeros(len(draws[names[0]]))
    for name in names:
        prior: Any = target.priors[name]
        is_log = isinstance(prior, LogNormal)
        prefix = "log_" if is_log else ""
        mean, sd = (prior.parameters[prefix + moment] for moment in ("mean", "sd"))
        log_weights += (((np.log(draws[name]) if is_log else draws[name]) - mean) / sd) ** 2 / 2
    weights = np.exp(log_weights - log_weights.max())
    count = int(_TAIL * len(weights))
    ordered = (weights[np.argsort(draws[name])] for name in target.priors)
    max_tail_weight = max(max(x[:count].sum(), x[len(x) - count :].sum()) for x in ordered)
    return bool(max_tail_weight > _MAX_TAIL_RATIO * _TAIL * weights.sum())


def diagnose_priors(
    plan: FitPlan, maximum: LikelihoodMaximum, target: FitTarget, posterior: Posterior
) -> tuple[list[str], list[str]]:
    """The parameters that a default prior limits, and those whose prior conflicts with the data."""
    limited, conflicting = [], []
    for name, (low, high) in posterior.credible_interval().items():
        prior = target.priors.get(name)
        if prior is None:
            continue
        below, above = np.asarray(prior.cdf([low, high])), np.asarray(prior.sf([low, high]))
        if isinstance(plan.priors[name], str):
            is_scaled = plan.roles[name] not in _DIMENSIONLESS
            is_limiting = (
                min(below[0], above[1]) < 0.05
                or _mass_beyond_bounds(prior, posterior, name) > _TAIL
            )
            if is_scaled and is_limiting:
                limited.append(name)
        elif not maximum.unidentified:
            estimate = maximum.values[name]
            is_in_prior_tail = min(float(prior.cdf(estimate)), float(prior.sf(estimate))) < 1e-6
            is_far_from_posterior = max(low - estimate, estimate - high) > high - low
            if (
                is_in_prior_tail
                and is_far_from_posterior
                and _posterior_fits_poorly(maximum, target, posterior)
            ):
                conflicting.append(name)
    return limited, conflicting


def _posterior_fits_poorly(
    maximum: LikelihoodMaximum, target: FitTarget, posterior: Posterior
) -> bool:
    """Whether the log likelihood at the posterior median is far below its maximum."""
    centre = {name: np.asarray(np.median(posterior.draws[name])) for name in target.priors}
    return maximum.log_likelihood - float(_log_likelihood(target, centre)) > 10
