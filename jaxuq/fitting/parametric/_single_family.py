"""Fitting one family, once the request has been checked."""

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
    Batched,
    Chains,
    ChainSettings,
    LogIntegral,
    Posterior,
    SinhGrid,
    integral_of,
)
from ...results import Status
from ..likelihood._diagnostics import check_flat_priors, narrowed_by_locations, prior_doubts
from ..likelihood._maximum_likelihood import LikelihoodPeak, compile_objective, maximize
from ..likelihood._plan import FitPlan
from ..likelihood._prior_mass import log_valid_mass
from ..likelihood._roles import LOCATIONS
from ..likelihood._sampling import sample
from ..likelihood._target import FitTarget, make_target, parameters_at, with_steps
from ._fit_result import Fit
from ._gamma_series import gamma_series
from ._predictive import NUM_MEMBERS, Predictive

_SETTLED_GRID = 2e-2
_BREADTHS = (1, 10, 100)


class _Drawn(NamedTuple):
    target: FitTarget
    method: str
    chains: Chains
    evidence: LogIntegral
    standard: dict[str, Any]
    """The draws of the family's own parameters."""
    posterior: Posterior
    sources: dict[str, str]


def _default_locations(plan: FitPlan) -> list[str]:
    defaults = (name for name, x in plan.priors.items() if isinstance(x, str) and x == "default")
    return [name for name in defaults if plan.roles[name] in LOCATIONS]


def _draw(
    plan: FitPlan,
    maximum: LikelihoodPeak,
    settings: ChainSettings,
    key: Array,
    progress: bool | None,
) -> tuple[_Drawn, bool]:
    """And whether the default priors of locations still narrow the posterior, at their widest.

    Under heavy censoring the likelihood has a long ridge, which ten spreads do not cover.
    """
    locations, dimension = _default_locations(plan), len(plan.roles)
    for breadth in _BREADTHS:
        target = _posterior_density(plan, maximum, breadth)
        method, chains, evidence = sample(
            target, dimension, plan.data._work, settings, key, progress
        )
        fitted, standard = parameters_at(target, chains.positions.reshape(-1, dimension))
        sources, shape = _sources(plan, fitted, standard), chains.positions.shape[:2]
        draws = {name: fitted[name] for name in plan.roles}
        draws |= {name: standard[name] for name, source in sources.items() if source not in fitted}
        posterior = Posterior._of({name: x.reshape(shape) for name, x in draws.items()}, chains)
        drawn = _Drawn(target, method, chains, evidence, standard, posterior, sources)
        if maximum.unidentified or not (
            locations and narrowed_by_locations(target, locations, fitted)
        ):
            return drawn, False
        if set(prior_doubts(plan, maximum, target, posterior)[0]) - set(locations):
            break  # Another prior limits it too, which is said.
    return drawn, True  # pyright: ignore[reportPossiblyUnboundVariable]


def fit_plan(
    plan: FitPlan, settings: ChainSettings, key: Array, progress: bool | None, fraction: float = 0.0
) -> Fit:
    """Call it in float64. With a `fraction`, that power of the likelihood is part of the prior."""
    maximum = maximize(plan)
    check_flat_priors(plan, maximum)
    dimension, width = len(plan.roles), plan.data._work
    drawn, is_narrowed = _draw(plan, maximum, settings, key, progress)
    target, method, chains, evidence, standard, posterior, sources = drawn
    log_evidence, error = evidence.value, evidence.error
    if fraction:
        weak = with_steps(
            eqx.tree_at(lambda t: t.power, target, np.array(fraction)), fraction**-0.5
        )
        trained = integral_of(weak, dimension, width, jax.random.fold_in(key, 1), progress)
        log_evidence, error = log_evidence - trained.value, error + trained.error
    else:
        log_evidence -= log_valid_mass(plan, target.priors)
    shape = chains.positions.shape[:2]

    def flags(names: Any) -> dict[str, np.ndarray]:
        return {name: np.asarray(name in names) for name in plan.roles}

    mle = dict(maximum.values)
    if set(posterior.names) - set(mle):
        mle = plan.family.unchecked({**plan.fixed, **mle}).own_values() | mle
    blank = np.nan if maximum.unidentified else 0.0
    limited, conflicting = prior_doubts(plan, maximum, target, posterior)
    if is_narrowed:
        limited += _default_locations(plan)
    doubtful = Status.PRIOR_MATTERS * bool(maximum.unidentified or limited or conflicting)
    series = None
    if plan.family is Gamma and plan.data._truncation is None:
        shapes = posterior._joint_draws.get(
            "shape", np.full(math.prod(shape), standard["shape"][0])
        )
        series = gamma_series(shapes)
    return Fit(
        status=np.asarray(posterior.status | doubtful, np.int32),  # pyright: ignore
        cost=posterior.cost,
        family=plan.family,
        data=plan.data._within(None),
        posterior=posterior,
        predictive=_predictive(plan, target, evidence.grid, standard),
        max_log_likelihood=np.float64(maximum.log_likelihood + blank),
        log_evidence=np.float64(log_evidence),
        log_evidence_error=np.float64(error),
        training_fraction=np.float64(fraction),
        _method=np.array(Fit._METHODS.index(method), np.int32),
        _mle={name: np.asarray(float(mle[name]) + blank) for name in posterior.names},
        _fixed=target.fixed,
        _priors=target.priors,
        _unidentified=flags(maximum.unidentified),
        _limited=flags(limited),
        _conflicting=flags(conflicting),
        _series=series,
        _own_names=tuple(sources.items()),
        _stated=plan.stated,
        _settings=settings,
        _truncation=plan.data._truncation,
    )


def compile_plan(plan: FitPlan) -> None:
    """Compile the kernels of `fit_plan`, as another thread can while it works on another plan."""
    # The fit itself reports whatever is wrong with the plan.
    with jax.enable_x64(True), contextlib.suppress(UQError):
        target = _posterior_density(plan, LikelihoodPeak(plan.guess, 0.0, (), False, 1), 1)
        origin = np.zeros((1, len(plan.roles)))
        compile_objective(plan)
        Batched(target, plan.data._work)(origin)
        parameters_at(target, origin)


def _posterior_density(plan: FitPlan, maximum: LikelihoodPeak, breadth: int) -> FitTarget:
    """`breadth` widens the default priors of locations."""
    centre = plan.guess if maximum.unidentified else maximum.values
    priors: dict[str, Distribution | None] = {}
    for name, prior in plan.priors.items():
        if not isinstance(prior, str):
            priors[name] = prior
        elif prior == "default":
            spread = breadth * plan.spread(name, centre)
            priors[name] = plan.roles[name].default_prior(centre[name], spread)
        else:
            priors[name] = None
    if plan.roles.get("df") and maximum.unidentified:
        centre = {**centre, "df": 20.0}
    # Overlapping intervals, or a free threshold, leave the location loose however small the spread.
    is_loose = maximum.unidentified and plan.data.intervals.size
    pivot = not is_loose and not set(plan.recipe.held) & set(plan.roles)
    target = make_target(plan, centre, priors, pivot=pivot)
    return with_steps(target, 1 / math.sqrt(maximum.num_informative))


def _sources(plan: FitPlan, fitted: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, str]:
    """For each of the family's own parameters, the name under which its draws are kept."""
    is_usual = set(plan.roles) <= set(plan.recipe.forms[0])
    twins = {
        name: next((n for n in plan.roles if is_usual and np.array_equal(fitted[n], values)), name)
        for name, values in own.items()
    }
    return {name: name if name in fitted else twin for name, twin in twins.items()}


def _predictive(
    plan: FitPlan, target: FitTarget, grid: SinhGrid | None, draws: dict[str, Any]
) -> Predictive:
    """From the grid where that is fine enough, since it reaches tails that no draw does."""
    # Lighter members can have parameters that overflow float32.
    lightest, truncation = 1e-25, plan.data._truncation
    is_settled = grid is not None and grid.error < _SETTLED_GRID and len(plan.roles) <= 2
    while grid is not None and is_settled and (grid.weights > lightest).sum() > NUM_MEMBERS:
        grid = grid.coarser()
        is_settled = grid.error < _SETTLED_GRID
    if grid is None or not is_settled:
        count = len(next(iter(draws.values())))
        size = NUM_MEMBERS if len(plan.roles) <= 2 else count
        picks = np.arange(size) * max(count, size) // size
        members = {name: values[picks % count] for name, values in draws.items()}
        weights = (picks < count) / (picks < count).sum()
        return Predictive(plan.family, members, weights, np.zeros(size, bool), truncation)
    kept = np.flatnonzero(grid.weights > lightest)
    picks = np.append(kept, np.full(NUM_MEMBERS - len(kept), grid.weights.argmax()))
    weights = np.where(np.arange(NUM_MEMBERS) < len(kept), grid.weights[picks], 0)
    is_remote = grid.is_outermost[picks] | (weights < 1e-20)
    members = parameters_at(target, grid.nodes[picks])[1]
    return Predictive(plan.family, members, weights, is_remote, truncation)
