"""The numerical work of fitting one family: its maximum likelihood, posterior and evidence."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ...distributions import Distribution, Gamma
from ...errors import UQError
from ...inference import (
    BatchedDensity,
    Chains,
    ChainSettings,
    LogIntegral,
    Posterior,
    SinhGrid,
    estimate_evidence,
)
from ..likelihood._diagnostics import check_flat_priors, diagnose_priors, narrowed_by_locations
from ..likelihood._maximum_likelihood import LikelihoodMaximum, compile_objective, maximize
from ..likelihood._plan import FitPlan
from ..likelihood._prior_mass import log_valid_mass
from ..likelihood._roles import LOCATIONS
from ..likelihood._sampling import sample_posterior
from ..likelihood._target import FitTarget, make_target, parameters_at, scale_steps
from ._gamma_series import gamma_series
from ._predictive import NUM_MEMBERS, Predictive

_MAX_GRID_ERROR = 2e-2
_PRIOR_WIDENINGS = (1, 10, 100)


class FamilyEstimate(NamedTuple):
    """The numerical results for one family, from which a `Fit` is built."""

    target: FitTarget
    method: str
    posterior: Posterior
    draw_names: dict[str, str]
    predictive: Predictive
    mle: dict[str, float]
    """NaN if any parameter is unidentified, as is `max_log_likelihood`."""
    max_log_likelihood: float
    log_evidence: float
    log_evidence_error: float
    unidentified: tuple[str, ...]
    """The parameters whose profile likelihood has no maximum."""
    limited: list[str]
    """The parameters whose posterior is limited by a default prior."""
    conflicting: list[str]
    """The parameters whose given prior conflicts with the data."""
    gamma_series: np.ndarray | None


class _Sampled(NamedTuple):
    target: FitTarget
    method: str
    chains: Chains
    evidence: LogIntegral
    standard: dict[str, Any]
    """The draws of the family's standard parameters."""
    posterior: Posterior
    draw_names: dict[str, str]


def _default_locations(plan: FitPlan) -> list[str]:
    defaults = (name for name, x in plan.priors.items() if isinstance(x, str) and x == "default")
    return [name for name in defaults if plan.roles[name] in LOCATIONS]


def _sample_with_widening(
    plan: FitPlan,
    maximum: LikelihoodMaximum,
    settings: ChainSettings,
    key: Array,
    progress: bool | None,
) -> tuple[_Sampled, bool]:
    """Sample the posterior, and widen the default priors of locations while they narrow it.

    Under heavy censoring the likelihood has a long ridge, which a prior sd of ten spreads does not
    cover. Also returns whether those priors still narrow the posterior at the end.
    """
    locations, dimension = _default_locations(plan), len(plan.roles)
    for widening in _PRIOR_WIDENINGS:
        target = _posterior_density(plan, maximum, widening)
        method, chains, evidence = sample_posterior(
            target, dimension, plan.data._likelihood_cost, settings, key, progress
        )
        fitted, standard = parameters_at(target, chains.positions.reshape(-1, dimension))
        draw_names, shape = _draw_names(plan, fitted, standard), chains.positions.shape[:2]
        draws = {name: fitted[name] for name in plan.roles}
        draws |= {
            name: standard[name] for name, source in draw_names.items() if source not in fitted
        }
        posterior = Posterior._of({name: x.reshape(shape) for name, x in draws.items()}, chains)
        sampled = _Sampled(target, method, chains, evidence, standard, posterior, draw_names)
        if maximum.unidentified or not (
            locations and narrowed_by_locations(target, locations, fitted)
        ):
            return sampled, False
        if set(diagnose_priors(plan, maximum, target, posterior)[0]) - set(locations):
            break  # Another default prior limits the posterior too, and gets a warning.
    return sampled, True  # pyright: ignore[reportPossiblyUnboundVariable]


def estimate_family(
    plan: FitPlan, settings: ChainSettings, key: Array, progress: bool | None, fraction: float
) -> FamilyEstimate:
    """Maximize the likelihood, sample the posterior and compute the evidence. Call it in float64.

    With a `fraction` b > 0, the evidence is O'Hagan's (1995) fractional one: the integral of
    prior * L over that of prior * L**b.
    """
    maximum = maximize(plan)
    check_flat_priors(plan, maximum)
    dimension, cost = len(plan.roles), plan.data._likelihood_cost
    sampled, is_narrowed = _sample_with_widening(plan, maximum, settings, key, progress)
    target, method, chains, evidence, standard, posterior, draw_names = sampled
    log_evidence, error = evidence.value, evidence.error
    if fraction:
        # Tempering by b widens the posterior by 1 / sqrt(b).
        tempered = scale_steps(
            eqx.tree_at(lambda t: t.power, target, np.array(fraction)), fraction**-0.5
        )
        training = estimate_evidence(
            tempered, dimension, cost, jax.random.fold_in(key, 1), progress
        )
        log_evidence, error = log_evidence - training.value, error + training.error
    else:
        log_evidence -= log_valid_mass(plan, target.priors)

    mle = dict(maximum.values)
    if set(posterior.names) - set(mle):
        mle = plan.family.unchecked({**plan.fixed, **mle}).own_values() | mle
    nan_if_unidentified = np.nan if maximum.unidentified else 0.0
    limited, conflicting = diagnose_priors(plan, maximum, target, posterior)
    if is_narrowed:
        limited += _default_locations(plan)
    series = None
    if plan.family is Gamma and plan.data._truncation is None:
        num_draws = math.prod(chains.positions.shape[:2])
        shapes = posterior._joint_draws.get("shape", np.full(num_draws, standard["shape"][0]))
        series = gamma_series(shapes)
    return FamilyEstimate(
        target=target,
        method=method,
        posterior=posterior,
        draw_names=draw_names,
        predictive=_predictive(plan, target, evidence.grid, standard),
        mle={name: float(mle[name]) + nan_if_unidentified for name in posterior.names},
        max_log_likelihood=maximum.log_likelihood + nan_if_unidentified,
        log_evidence=log_evidence,
        log_evidence_error=error,
        unidentified=maximum.unidentified,
        limited=limited,
        conflicting=conflicting,
        gamma_series=series,
    )


def compile_plan(plan: FitPlan) -> None:
    """Compile the kernels of `estimate_family`, as a background thread can during another fit."""
    # The fit itself reports whatever is wrong with the plan.
    with jax.enable_x64(True), contextlib.suppress(UQError):
        target = _posterior_density(plan, LikelihoodMaximum(plan.guess, 0.0, (), False, 1), 1)
        origin = np.zeros((1, len(plan.roles)))
        compile_objective(plan)
        BatchedDensity(target, plan.data._likelihood_cost).compile(len(plan.roles))
        parameters_at(target, origin)


def _posterior_density(plan: FitPlan, maximum: LikelihoodMaximum, widening: int) -> FitTarget:
    """The log posterior, with the sd of each location's default prior multiplied by `widening`."""
    centre = plan.guess if maximum.unidentified else maximum.values
    priors: dict[str, Distribution | None] = {}
    for name, prior in plan.priors.items():
        if not isinstance(prior, str):
            priors[name] = prior
        elif prior == "default":
            spread = widening * plan.spread(name, centre)
            priors[name] = plan.roles[name].default_prior(centre[name], spread)
        else:
            priors[name] = None
    if plan.roles.get("df") and maximum.unidentified:
        centre = {**centre, "df": 20.0}
    # With overlapping intervals or a free threshold, the location stays uncertain however small
    # the spread is, so there is no funnel to remove.
    is_loose = maximum.unidentified and plan.data.intervals.size
    non_centred = not is_loose and not set(plan.recipe.fixed_by_default) & set(plan.roles)
    target = make_target(plan, centre, priors, non_centred=non_centred)
    return scale_steps(target, 1 / math.sqrt(maximum.num_informative))


def _draw_names(
    plan: FitPlan, fitted: Mapping[str, Any], standard: Mapping[str, Any]
) -> dict[str, str]:
    """For each standard parameter of the family, the name under which its draws are kept."""
    is_usual = set(plan.roles) <= set(plan.recipe.parameterizations[0])
    equivalents = {
        name: next((n for n in plan.roles if is_usual and np.array_equal(fitted[n], values)), name)
        for name, values in standard.items()
    }
    return {
        name: name if name in fitted else equivalent for name, equivalent in equivalents.items()
    }


def _predictive(
    plan: FitPlan, target: FitTarget, grid: SinhGrid | None, draws: dict[str, Any]
) -> Predictive:
    """The posterior predictive, as a mixture over the quadrature nodes or else over the draws.

    A grid that has converged is preferred, since it reaches tails that no draw does.
    """
    # Nodes of smaller weight can have parameters that overflow float32.
    min_weight, truncation = 1e-25, plan.data._truncation
    is_converged = grid is not None and grid.error < _MAX_GRID_ERROR and len(plan.roles) <= 2
    while grid is not None and is_converged and (grid.weights > min_weight).sum() > NUM_MEMBERS:
        grid = grid.coarser()
        is_converged = grid.error < _MAX_GRID_ERROR
    if grid is None or not is_converged:
        count = len(next(iter(draws.values())))
        size = NUM_MEMBERS if len(plan.roles) <= 2 else count
        indices = np.arange(size) * max(count, size) // size
        members = {name: values[indices % count] for name, values in draws.items()}
        weights = (indices < count) / (indices < count).sum()
        return Predictive(plan.family, members, weights, np.zeros(size, bool), truncation)
    kept = np.flatnonzero(grid.weights > min_weight)
    indices = np.append(kept, np.full(NUM_MEMBERS - len(kept), grid.weights.argmax()))
    weights = np.where(np.arange(NUM_MEMBERS) < len(kept), grid.weights[indices], 0)
    is_outermost = grid.is_outermost[indices] | (weights < 1e-20)
    members = parameters_at(target, grid.nodes[indices])[1]
    return Predictive(plan.family, members, weights, is_outermost, truncation)
