"""Fitting one family to data."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from .._errors import UQError, check_count, warn
from .._progress import Progress
from .._results import Status
from .._tracing import check_key, is_eager
from ..distributions import Distribution, Family
from ..inference import Grid, Posterior, integrate, sample_nuts
from ._data import Data
from ._fitted import Fit
from ._maximum import Maximum, maximize
from ._plan import Plan, make_plan
from ._predictive import Predictive
from ._roles import Role
from ._target import Target, make_target, parameters_at, with_steps

_MAX_DRAWS = 2**22
_SETTLED_GRID = 2e-3


def fit(
    family: type[Family] | str,
    data: Data | Any,
    *,
    key: Array,
    priors: Mapping[str, Any] | Literal["flat"] | None = None,
    num_draws: int = 4096,
    num_warmup: int = 512,
    num_chains: int = 4,
    progress: bool | None = None,
) -> Fit:
    """Fit a family to data, and keep the doubt that so few data leave about its parameters.

    The work is done in float64 whatever JAX's setting, and outside `jit`. The result is an input
    to any analysis, under any transformation.

    Args:
        family: a class such as `LogNormal`, or its name in a study file.
        data: a `Data`, or a list of points.
        key: a JAX key, for the chains.
        priors: by parameter, a distribution, a number that fixes it, "flat" or "default". The
            names choose the form that is fitted, such as `log_var` in place of `log_sd`. Those
            left out get proper, weak priors scaled to the data. "flat" alone is for all of them.
        num_draws: kept from each chain of NUTS.
        num_warmup: draws with which each chain first tunes itself.
        num_chains: independent chains, which R-hat compares.
        progress: show a bar. By default one appears in a terminal after two seconds.
    """
    check_key(key)
    if not is_eager():
        raise UQError("fit runs on the host. Call it outside jit, vmap and grad, and pass it in.")
    num_chains = check_count("num_chains", num_chains, 1024)
    num_draws = check_count("num_draws", num_draws, _MAX_DRAWS // num_chains, least=16)
    num_warmup = check_count("num_warmup", num_warmup, _MAX_DRAWS)
    with jax.enable_x64(True):
        plan = make_plan(family, data, priors)
        maximum = maximize(plan)
        _check_flat_priors(plan, maximum)
        target = _posterior_density(plan, maximum)
        seed = np.asarray(jax.random.key_data(key)).ravel().tolist()
        starts = np.random.default_rng(seed).uniform(-1, 1, (num_chains, len(target.axes)))
        on_device = jax.device_put(target)
        with Progress("fit", num_chains * (num_warmup + num_draws), progress, "draws") as bar:
            chains = sample_nuts(
                on_device, starts, key=key, num_warmup=num_warmup, num_draws=num_draws, progress=bar
            )
        positions = chains.positions.reshape(-1, len(target.axes))
        grid = integrate(on_device, positions, width=len(plan.rough.values))
        fitted, own = jax.device_get(parameters_at(target, positions))
        sources = _sources(plan, fitted, own)
        draws = {name: fitted[name] for name in plan.roles}
        draws |= {name: own[name] for name, source in sources.items() if source not in fitted}
        shaped = {name: values.reshape(num_chains, num_draws) for name, values in draws.items()}
        result = _assemble(plan, maximum, target, Posterior.of(shaped, chains), grid, own, sources)
    for text in result.warnings:
        warn(text)
    return result


def _check_flat_priors(plan: Plan, maximum: Maximum) -> None:
    flat = [
        name for name, prior in plan.priors.items() if isinstance(prior, str) and prior == "flat"
    ]
    flat = [name for name in flat if plan.roles[name] is not Role.PROBABILITY]
    lows, highs, counts = plan.data.ranges
    finite = int(counts[np.isfinite(highs - lows)].sum())
    needed = len(flat) + (len(flat) > 1 or any(plan.roles[n] is not Role.LOCATION for n in flat))
    if finite < needed:
        cause = f"need at least {needed} observations that are not censored, but there are {finite}"
    elif flat and maximum.is_unbounded:
        cause = "need a bounded likelihood, and that of these data grows without limit"
    elif any(plan.roles[name] is Role.DEGREES_OF_FREEDOM for name in flat):
        cause = "cannot serve for df, because no data rule out an infinite one"
    else:
        return
    raise UQError(f"Flat priors {cause}. Use the default priors, or give your own.")


def _posterior_density(plan: Plan, maximum: Maximum) -> Target:
    centre = plan.guess if maximum.unidentified else maximum.values
    priors: dict[str, Distribution | None] = {}
    for name, prior in plan.priors.items():
        if not isinstance(prior, str):
            priors[name] = prior
        elif prior == "default":
            priors[name] = plan.roles[name].default_prior(centre[name], plan.spread(name, centre))
        else:
            priors[name] = None
    if plan.roles.get("df") and maximum.unidentified:
        centre = {**centre, "df": 20.0}
    # Overlapping intervals, or a free threshold, leave the location loose however small the spread.
    is_loose = maximum.unidentified and plan.data.intervals.size
    pivot = not is_loose and not set(plan.recipe.held) & set(plan.roles)
    target = make_target(plan, centre, priors, pivot=pivot)
    return with_steps(target, 1 / math.sqrt(plan.data.num_observations))


def _sources(plan: Plan, fitted: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, str]:
    """For each of the family's own parameters, the name under which its draws are kept."""
    is_usual = set(plan.roles) <= set(plan.recipe.forms[0])
    twins = {
        name: next((n for n in plan.roles if is_usual and np.array_equal(fitted[n], values)), name)
        for name, values in own.items()
    }
    return {name: name if name in fitted else twin for name, twin in twins.items()}


def _predictive(plan: Plan, target: Target, grid: Grid, draws: dict[str, Any]) -> Predictive:
    """From the grid where that is fine enough, since it reaches tails that no draw does."""
    if len(plan.roles) > 2 or not grid.error < _SETTLED_GRID:
        count = len(next(iter(draws.values())))
        return Predictive(plan.family, draws, np.full(count, 1 / count), np.zeros(count, bool))
    # Lighter members can have parameters that overflow float32.
    kept = grid.weights > 1e-25
    nodes = np.where(kept[:, None], grid.nodes, grid.nodes[grid.weights.argmax()])
    members = jax.device_get(parameters_at(target, nodes)[1])
    is_remote = grid.is_outermost | (grid.weights < 1e-20)
    return Predictive(plan.family, members, np.where(kept, grid.weights, 0), is_remote)


def _prior_doubts(
    plan: Plan, maximum: Maximum, target: Target, posterior: Posterior
) -> tuple[list[str], list[str]]:
    """The parameters that a default prior hems in, and those whose given prior the data defy."""
    limited, conflicting = [], []
    for name, (low, high) in posterior.interval().items():
        prior = target.priors.get(name)
        if prior is None:
            continue
        below, above = np.asarray(prior.cdf([low, high])), np.asarray(prior.sf([low, high]))
        if isinstance(plan.priors[name], str):
            is_scaled = plan.roles[name] not in _UNSCALED
            limited += [name] * bool(is_scaled and min(below[0], above[1]) < 0.05)
        elif not maximum.unidentified:
            estimate = maximum.values[name]
            remote = min(float(prior.cdf(estimate)), float(prior.sf(estimate))) < 1e-6
            outside = max(low - estimate, estimate - high) > high - low
            conflicting += [name] * bool(
                remote and outside and _has_lost(maximum, target, posterior)
            )
    return limited, conflicting


_UNSCALED = (Role.PROBABILITY, Role.DEGREES_OF_FREEDOM, Role.TAIL_INDEX)


def _has_lost(maximum: Maximum, target: Target, posterior: Posterior) -> bool:
    """Whether the posterior's centre explains the data far worse than the maximum does."""
    centre = {name: np.median(posterior.draws[name]) for name in target.priors}
    member = target.family.unchecked({**target.fixed, **centre})
    return maximum.log_likelihood - float(jax.jit(Data.log_likelihood)(target.data, member)) > 10


def _assemble(
    plan: Plan,
    maximum: Maximum,
    target: Target,
    posterior: Posterior,
    grid: Grid,
    own_draws: dict[str, Any],
    sources: dict[str, str],
) -> Fit:
    def flags(names: Any) -> dict[str, np.ndarray]:
        return {name: np.asarray(name in names) for name in plan.roles}

    mle = dict(maximum.values)
    if set(posterior.names) - set(mle):
        mle = plan.family.unchecked({**plan.fixed, **mle}).own_values() | mle
    blank = np.nan if maximum.unidentified else 0.0
    limited, conflicting = _prior_doubts(plan, maximum, target, posterior)
    doubtful = Status.PRIOR_MATTERS * bool(maximum.unidentified or limited or conflicting)
    return Fit(
        status=np.asarray(posterior.status | doubtful, np.int32),  # pyright: ignore
        cost=posterior.cost,
        family=plan.family,
        data=plan.data,
        posterior=posterior,
        predictive=_predictive(plan, target, grid, own_draws),
        max_log_likelihood=np.float64(maximum.log_likelihood + blank),
        log_evidence=np.float64(grid.log_integral),
        log_evidence_error=np.float64(grid.error),
        _mle={name: np.asarray(float(mle[name]) + blank) for name in posterior.names},
        _fixed=target.fixed,
        _priors=target.priors,
        _unidentified=flags(maximum.unidentified),
        _limited=flags(limited),
        _conflicting=flags(conflicting),
        _own_names=tuple(sources.items()),
    )
