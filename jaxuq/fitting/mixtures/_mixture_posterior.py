"""The posterior of a finite mixture: checking its components, and sampling it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import Bernoulli, Distribution, Family, Gamma, LogUniform
from ...errors import UQError
from ...inference import (
    AffineFrame,
    BatchedDensity,
    ChainSettings,
    LogIntegral,
    Posterior,
    run_tempered_smc,
)
from ...numerics import Tails, as_float, normal_logcdf, normal_logpdf
from .._data import Data, as_data
from ..likelihood._candidates import (
    as_families,
    family_name,
    is_list,
    priors_by_family,
    refuse_flat,
)
from ..likelihood._plan import FitPlan, as_family, make_plan, outside_support
from ..likelihood._prior_mass import log_valid_mass
from ..likelihood._recipes import RECIPES
from ..likelihood._roles import LOCATIONS, SPREAD_POWERS, Role
from ..likelihood._target import parameters_at
from ..parametric._predictive import PooledFamilies

_MIN_SPREAD_RATIOS = (0.1, 0.01, 0.001)
"""Lower bounds on a component's spread, relative to that of all the data, to be tried in turn."""
_MAX_EDGE_MASS = 0.15


class _Component(eqx.Module):
    family: type[Family] = eqx.field(static=True)
    domains: tuple[tuple[str, tuple[float, float]], ...] = eqx.field(static=True)
    fixed: dict[str, Any]
    priors: dict[str, Distribution]


class _MixtureTarget(eqx.Module):
    """The log posterior as a function of the priors' normal scores.

    The prior is standard normal in these coordinates, so tempering can start from exact draws.
    """

    data: Data
    components: tuple[_Component, ...]
    exchangeable: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    """Groups of components that are kept in order of one parameter, to prevent label switching."""

    def _unpack(self, position: Array) -> tuple[list[Array], list[Family]]:
        scores, weights, log_remaining = iter(position), [], as_float(0)
        for num_later in range(len(self.components) - 1, 0, -1):
            # Stick breaking with Beta(1, num_later) fractions gives the flat Dirichlet prior.
            log_kept = normal_logcdf(-next(scores)) / num_later
            weights.append(-jnp.exp(log_remaining) * jnp.expm1(log_kept))
            log_remaining += log_kept
        members = []
        for component in self.components:
            free = {
                n: component.priors[n].quantile(Tails.from_score(next(scores)))
                for n, _ in component.domains
            }
            members.append(component.family.unchecked({**component.fixed, **free}))
        return [*weights, jnp.exp(log_remaining)], members

    def describe(self, position: Array) -> Any:
        weights, members = self._unpack(position)
        return weights, [m.parameters for m in members], [m.own_values() for m in members]

    def __call__(self, position: Array) -> Array:
        weights, members = self._unpack(position)
        valid = jnp.asarray(True)
        for component, member in zip(self.components, members, strict=True):
            valid &= member.is_valid()
            for name, (low, high) in component.domains:
                valid &= (member.parameters[name] > low) & (member.parameters[name] < high)
        for order_by, group in self.exchangeable:
            valid &= (
                jnp.diff(jnp.stack([members[k].parameters[order_by] for k in group])) > 0
            ).all()
        total = self.data.log_likelihood(PooledFamilies(tuple(members), tuple(weights)))
        return jnp.where(valid, total + normal_logpdf(position).sum(), -jnp.inf)


def components_of(families: Any) -> dict[str, type[Family]]:
    """The family of each component, by name. Repeats are numbered: "weibull_1", "weibull_2"."""
    classes = list(map(as_family, families)) if is_list(families) else families
    as_families(list(dict.fromkeys(classes)) if is_list(families) else families)
    if Bernoulli in classes[1:]:
        raise UQError("A mixture of Bernoullis is one Bernoulli. Use fit.")
    if any(RECIPES[family].is_discrete and family is not Bernoulli for family in classes):
        raise UQError("fit_mixture takes continuous families. Fit counts with fit.")
    names = list(map(family_name, classes))
    return {
        f"{name}_{names[: k + 1].count(name)}" if names.count(name) > 1 else name: classes[k]
        for k, name in enumerate(names)
    }


def priors_by_component(priors: Any, components: Mapping[str, type[Family]]) -> dict[str, Any]:
    """Each component's priors. One that has none of its own takes those of its family."""
    shared = dict.fromkeys(map(family_name, components.values()))
    given = priors_by_family(priors, shared | dict.fromkeys(components))
    return {name: given[name] or given[family_name(x)] for name, x in components.items()}


def plan_mixture(families: Any, data: Any, priors: Any = None) -> dict[str, FitPlan]:
    """Check the arguments of `fit_mixture`, and return a plan for each component."""
    families, data, plans = components_of(families), as_data(data), {}
    if len(families) < 2:
        raise UQError("A mixture needs at least two families. For one, use fit.")
    for name, component_priors in priors_by_component(priors, families).items():
        if families[name] is Gamma and component_priors in (None, "default", {}):
            # Shape and scale say little separately, so the priors are put on the moments.
            component_priors = {"mean": "default", "sd": "default"}
        try:
            plans[name] = make_plan(families[name], data, component_priors, drop_unsupported=True)
            refuse_flat(plans[name], "a component that explains no data is left with its prior")
        except UQError as error:
            raise UQError(f"{name}: {error}") from None
    outside = [outside_support(p.family, data, *p.recipe.support(p.fixed)) for p in plans.values()]
    is_impossible = np.all(outside, 0)
    if is_impossible.any():
        k = is_impossible.argmax()
        raise UQError(
            f"The data lie outside the support of every family: none can give the observation at "
            f"{data.ranges[0][k]:g}. Add a family that can, such as Normal."
        )
    return plans


def _role_in_mixture(name: str, role: Role) -> Role:
    return Role.SPREAD if name in ("sd", "cov") else role


def _make_component(plan: FitPlan, min_spread_ratio: float) -> _Component:
    """A component with its default priors filled in by `Role.component_prior`."""
    guess, priors = plan.guess, {}
    for name, role in plan.roles.items():
        prior = plan.priors[name]
        is_default = isinstance(prior, str)
        role = _role_in_mixture(name, role)
        priors[name] = (
            role.component_prior(guess[name], plan.spread(name, guess), min_spread_ratio)
            if is_default
            else prior
        )
    domains = tuple((name, role.domain) for name, role in plan.roles.items())
    return _Component(plan.family, domains, jax.tree.map(np.asarray, plan.fixed), priors)


def _limited_by_prior(
    plans: Mapping[str, FitPlan], target: _MixtureTarget, fitted: Any, *, only_spreads: bool
) -> list[str]:
    """The parameters whose draws pile up in the outer 5% of a default prior.

    For a spread only the narrow end counts, since no component is much wider than all the data.
    """
    labels = []
    for (label, plan), component, draws in zip(
        plans.items(), target.components, fitted, strict=True
    ):
        for name, prior in component.priors.items():
            power = SPREAD_POWERS.get(_role_in_mixture(name, plan.roles[name]))
            is_default = isinstance(plan.priors[name], str)
            if is_default and isinstance(prior, LogUniform) and (power or not only_spreads):
                ends = np.log([prior.parameters["low"], prior.parameters["high"]])
                relative = (np.log(draws[name]) - ends[0]) / (ends[1] - ends[0])
                low, high = np.mean(relative < 0.05), np.mean(relative > 0.95)
                edge_mass = max(low, high) if power is None else low if power > 0 else high
                if edge_mass > _MAX_EDGE_MASS:
                    labels.append(f"{label}.{name}")
    return labels


def _exchangeable_groups(plans: Mapping[str, FitPlan]) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """For each group of identical components, the parameter that orders it and their indices."""
    groups: dict[Any, list[int]] = {}
    for k, plan in enumerate(plans.values()):
        roles = plan.roles
        fallback = next(name for name in ("mean", "scale", "rate", *roles) if name in roles)
        order_by = next((name for name in roles if roles[name] in LOCATIONS), fallback)
        groups.setdefault((order_by, plan.family, repr((plan.priors, plan.fixed))), []).append(k)
    return tuple((key[0], tuple(group)) for key, group in groups.items() if group[1:])


def _named_draws(
    target: _MixtureTarget, names: list[str], weights: Any, fitted: Any
) -> Mapping[str, Any]:
    draws = {f"{name}.weight": weight for name, weight in zip(names, weights, strict=True)}
    for name, component, parameters in zip(names, target.components, fitted, strict=True):
        draws |= {
            f"{name}.{parameter}": parameters[parameter] for parameter, _ in component.domains
        }
    return draws


class MixtureEstimate(NamedTuple):
    """The numerical results for a mixture, from which a `MixtureFit` is built."""

    posterior: Posterior
    evidence: LogIntegral
    weights: list[np.ndarray]
    """The draws of each component's weight."""
    members: list[dict[str, np.ndarray]]
    """The draws of each component's standard parameters."""
    priors: tuple[dict[str, Distribution], ...]
    limited: list[str]
    """The parameters whose posterior is limited by a default prior."""


def estimate_mixture(
    plans: Mapping[str, FitPlan],
    data: Data,
    settings: ChainSettings,
    key: Array,
    progress: bool | None,
) -> MixtureEstimate:
    """Sample the posterior of a mixture by tempered sequential Monte Carlo. Call it in float64.

    While the draws of some spread pile up at the narrow end of its default prior, that end is
    lowered and the sampler is run again.
    """
    start = AffineFrame.standard(sum(1 + len(plan.roles) for plan in plans.values()) - 1)
    exchangeable = _exchangeable_groups(plans)
    ratios = _MIN_SPREAD_RATIOS[1:] if exchangeable else _MIN_SPREAD_RATIOS

    def run_smc(min_spread_ratio: float) -> tuple[_MixtureTarget, Any, Any, Any]:
        components = tuple(_make_component(plan, min_spread_ratio) for plan in plans.values())
        target = _MixtureTarget(data, components, exchangeable)
        density = BatchedDensity(target, data._likelihood_cost * len(plans))
        chains, evidence = run_tempered_smc(density, start, settings, key, "fit_mixture", progress)
        parameters = parameters_at(target, chains.positions.reshape(-1, len(start.centre)))
        return target, chains, evidence, parameters

    target, chains, evidence, (weights, fitted, standard) = run_smc(ratios[0])
    limited = []
    if not data._degeneracy:
        for min_spread_ratio in ratios[1:]:
            if _limited_by_prior(plans, target, fitted, only_spreads=True):
                target, chains, evidence, (weights, fitted, standard) = run_smc(min_spread_ratio)
        limited = _limited_by_prior(plans, target, fitted, only_spreads=False)
    pairs = zip(plans.values(), target.components, strict=True)
    log_mass = sum(log_valid_mass(plan, component.priors) for plan, component in pairs)
    # Ordering k exchangeable components keeps 1 / k! of the prior's mass.
    log_mass -= sum(math.lgamma(len(group) + 1) for _, group in exchangeable)
    draws = _named_draws(target, list(plans), weights, fitted)
    shaped = {name: values.reshape(chains.positions.shape[:2]) for name, values in draws.items()}
    return MixtureEstimate(
        posterior=Posterior._of(shaped, chains),
        evidence=LogIntegral(evidence.value - log_mass, evidence.error),
        weights=weights,
        members=standard,
        priors=tuple(component.priors for component in target.components),
        limited=limited,
    )
