"""Fitting a mixture of families, whose weights are uncertain."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import Bernoulli, Distribution, Family, Gamma, LogUniform
from ...errors import UQError, caution
from ...inference import AffineFrame, Batched, Posterior, announced, run_tempering
from ...numerics import Tails, as_float, normal_logcdf, normal_logpdf
from ...results import Status, analysis
from .._data import Data, as_data
from ..likelihood._candidates import (
    as_families,
    family_name,
    is_list,
    priors_by_family,
    refuse_flat,
)
from ..likelihood._plan import FitPlan, Stated, as_family, make_plan, outside_support
from ..likelihood._prior_mass import log_valid_mass
from ..likelihood._roles import LOCATIONS, SPREAD_POWERS, Role
from ..likelihood._sampling import checked_settings
from ..likelihood._target import parameters_at
from ..parametric._fit import Families, Priors
from ..parametric._predictive import PooledFamilies
from ._mixture_fit import MixtureFit, arrange

_NARROWEST = (0.1, 0.01, 0.001)
"""Tried in turn, while the draws of some component's spread pile up there."""
_PILED = 0.15


class _Component(eqx.Module):
    family: type[Family] = eqx.field(static=True)
    domains: tuple[tuple[str, tuple[float, float]], ...] = eqx.field(static=True)
    fixed: dict[str, Any]
    priors: dict[str, Distribution]


class _Blend(eqx.Module):
    """The log posterior over the normal scores of the priors, where a draw from those is easy."""

    data: Data
    components: tuple[_Component, ...]
    twins: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    """Kept in order, or else the posterior would have a mode for each way to name them."""

    def _unpack(self, position: Array) -> tuple[list[Array], list[Family]]:
        scores, weights, log_rest = iter(position), [], as_float(0)
        for others in range(len(self.components) - 1, 0, -1):
            # Breaking a stick at Beta(1, others) gives the flat Dirichlet distribution.
            log_left = normal_logcdf(-next(scores)) / others
            weights.append(-jnp.exp(log_rest) * jnp.expm1(log_left))
            log_rest += log_left
        members = []
        for part in self.components:
            free = {
                n: part.priors[n].quantile(Tails.from_score(next(scores))) for n, _ in part.domains
            }
            members.append(part.family.unchecked({**part.fixed, **free}))
        return [*weights, jnp.exp(log_rest)], members

    def describe(self, position: Array) -> Any:
        weights, members = self._unpack(position)
        return weights, [m.parameters for m in members], [m.own_values() for m in members]

    def __call__(self, position: Array) -> Array:
        weights, members = self._unpack(position)
        valid = jnp.asarray(True)
        for part, member in zip(self.components, members, strict=True):
            valid &= member.is_valid()
            for name, (low, high) in part.domains:
                valid &= (member.parameters[name] > low) & (member.parameters[name] < high)
        for guide, group in self.twins:
            valid &= (jnp.diff(jnp.stack([members[k].parameters[guide] for k in group])) > 0).all()
        total = self.data.log_likelihood(PooledFamilies(tuple(members), tuple(weights)))
        return jnp.where(valid, total + normal_logpdf(position).sum(), -jnp.inf)


def components_of(families: Any) -> dict[str, type[Family]]:
    """By name. Those of a family that is listed more than once are "weibull_1", "weibull_2"."""
    classes = list(map(as_family, families)) if is_list(families) else families
    as_families(list(dict.fromkeys(classes)) if is_list(families) else families)
    if Bernoulli in classes[1:]:
        raise UQError("A mixture of Bernoullis is one Bernoulli. Use fit.")
    names = list(map(family_name, classes))
    return {
        f"{name}_{names[: k + 1].count(name)}" if names.count(name) > 1 else name: classes[k]
        for k, name in enumerate(names)
    }


def _priors_by_component(priors: Any, components: Mapping[str, type[Family]]) -> dict[str, Any]:
    """Priors under a family's name serve each of its components that has none of its own."""
    shared = dict.fromkeys(map(family_name, components.values()))
    given = priors_by_family(priors, shared | dict.fromkeys(components))
    return {name: given[name] or given[family_name(x)] for name, x in components.items()}


def plan_mixture(families: Any, data: Any, priors: Any = None) -> dict[str, FitPlan]:
    """Refuse at once what `fit_mixture` would refuse."""
    families, data, plans = components_of(families), as_data(data), {}
    if len(families) < 2:
        raise UQError("A mixture needs at least two families. For one, use fit.")
    for name, own in _priors_by_component(priors, families).items():
        if families[name] is Gamma and own in (None, "default", {}):
            own = {"mean": "default", "sd": "default"}  # Shape and scale say little apart.
        try:
            plans[name] = make_plan(families[name], data, own, partly=True)
            refuse_flat(plans[name], "a component that explains no data is left with its prior")
        except UQError as error:
            raise UQError(f"{name}: {error}") from None
    outside = [outside_support(p.family, data, *p.recipe.support(p.fixed)) for p in plans.values()]
    for k in np.flatnonzero(np.all(outside, 0))[:1]:
        raise UQError(
            f"The data lie outside the support of every family: none can give the observation at "
            f"{data.ranges[0][k]:g}. Add a family that can, such as Normal."
        )
    return plans


def _as_spread(name: str, role: Role) -> Role:
    return Role.SPREAD if name in ("sd", "cov") else role


def _component(plan: FitPlan, narrowest: float) -> _Component:
    """`narrowest` is its least spread by default, as a share of that of all the data."""
    guess, priors = plan.guess, {}
    for name, role in plan.roles.items():
        prior = plan.priors[name]
        is_default = isinstance(prior, str)
        role = _as_spread(name, role)
        priors[name] = (
            role.component_prior(guess[name], plan.spread(name, guess), narrowest)
            if is_default
            else prior
        )
    domains = tuple((name, role.domain) for name, role in plan.roles.items())
    return _Component(plan.family, domains, jax.tree.map(np.asarray, plan.fixed), priors)


def _hemmed_in(
    plans: Mapping[str, FitPlan], blend: _Blend, fitted: Any, *, only_spreads: bool
) -> list[str]:
    """The parameters whose draws pile up in the outer 5% of a default prior.

    For a spread that is its narrow end, since no component is much wider than all the data.
    """
    labels = []
    for (label, plan), part, draws in zip(plans.items(), blend.components, fitted, strict=True):
        for name, prior in part.priors.items():
            power = SPREAD_POWERS.get(_as_spread(name, plan.roles[name]))
            is_default = isinstance(plan.priors[name], str)
            if is_default and isinstance(prior, LogUniform) and (power or not only_spreads):
                ends = np.log([prior.parameters["low"], prior.parameters["high"]])
                places = (np.log(draws[name]) - ends[0]) / (ends[1] - ends[0])
                low, high = np.mean(places < 0.05), np.mean(places > 0.95)
                piled = max(low, high) if power is None else low if power > 0 else high
                labels += [f"{label}.{name}"] if piled > _PILED else []
    return labels


def _twins(plans: Mapping[str, FitPlan]) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """Each group of components that differ only in name, after the parameter that orders them."""
    groups: dict[Any, list[int]] = {}
    for k, plan in enumerate(plans.values()):
        roles = plan.roles
        usual = next(name for name in ("mean", "scale", "rate", *roles) if name in roles)
        guide = next((name for name in roles if roles[name] in LOCATIONS), usual)
        groups.setdefault((guide, plan.family, repr((plan.priors, plan.fixed))), []).append(k)
    return tuple((key[0], tuple(group)) for key, group in groups.items() if group[1:])


def _draws(blend: _Blend, names: list[str], weights: Any, fitted: Any) -> Mapping[str, Any]:
    draws = {f"{name}.weight": own for name, own in zip(names, weights, strict=True)}
    for name, part, own in zip(names, blend.components, fitted, strict=True):
        draws |= {f"{name}.{parameter}": own[parameter] for parameter, _ in part.domains}
    return draws


@analysis
def fit_mixture(
    families: Families,
    data: Data | Any,
    *,
    key: Array,
    priors: Priors = None,
    num_draws: int = 4096,
    num_chains: int = 4,
    progress: bool | None = None,
) -> MixtureFit:
    """Fit a mixture: each observation may come from any of the families, with unknown weights.

    Use it for a population of several kinds. If one family is the true one but it is not known
    which, use `fit` with the list. The weights have a flat Dirichlet prior.

    Args:
        families: classes such as `Weibull`, or their names in a study file. One that is listed
            twice gives the components "weibull_1" and "weibull_2", in order of their location.
        data: as for `fit`. A family need not be able to give all of it.
        key: a JAX key, for the draws.
        priors: by family or component, a dict as for `fit`. None may be flat. They matter more
            than in `fit`, since the data say nothing about a component that has little weight.
        num_draws: kept from each run of tempered SMC.
        num_chains: independent runs, which give R-hat and the error of the evidence.
        progress: show a bar. By default one appears in a terminal after two seconds.
    """
    settings = checked_settings(key, "smc", num_draws, 1, num_chains)
    with jax.enable_x64(True):
        data = as_data(data)
        plans = plan_mixture(families, data, priors)
        start = AffineFrame.standard(sum(1 + len(plan.roles) for plan in plans.values()) - 1)
        twins = _twins(plans)
        steps = _NARROWEST[1:] if twins else _NARROWEST

        def temper(narrowest: float) -> tuple[_Blend, Any, Any, Any]:
            blend = _Blend(
                data, tuple(_component(plan, narrowest) for plan in plans.values()), twins
            )
            density = Batched(blend, data._work * len(plans))
            chains, evidence = run_tempering(density, start, settings, key, "fit_mixture", progress)
            drawn = parameters_at(blend, chains.positions.reshape(-1, len(start.centre)))
            return blend, chains, evidence, drawn

        blend, chains, evidence, (weights, fitted, own) = temper(steps[0])
        for narrowest in () if data._degeneracy else steps[1:]:
            if _hemmed_in(plans, blend, fitted, only_spreads=True):
                blend, chains, evidence, (weights, fitted, own) = temper(narrowest)
        pairs = zip(plans.values(), blend.components, strict=True)
        log_mass = sum(log_valid_mass(plan, part.priors) for plan, part in pairs)
        log_mass -= sum(math.lgamma(len(group) + 1) for _, group in twins)
    positions = chains.positions
    if not data._degeneracy and (hemmed := _hemmed_in(plans, blend, fitted, only_spreads=False)):
        caution(
            f"The default prior limits {' and '.join(hemmed)}: the data would go past its bound, "
            "as they do where many values are equal. Give a prior of your own, or give rounded "
            "values as intervals."
        )
    draws = _draws(blend, list(plans), weights, fitted)
    shaped = {name: values.reshape(positions.shape[:2]) for name, values in draws.items()}
    posterior = Posterior._of(shaped, chains)
    doubtful = Status.PRIOR_MATTERS * bool(data._degeneracy)
    weights, own = arrange(weights, own)
    result = MixtureFit(
        status=np.asarray(posterior.status | doubtful, np.int32),  # pyright: ignore
        cost=posterior.cost,
        families=tuple(plans),
        data=data,
        posterior=posterior,
        log_evidence=np.float64(evidence.value - log_mass),
        log_evidence_error=np.float64(evidence.error),
        _weights=tuple(weights),
        _members=tuple(own),
        _priors=tuple(part.priors for part in blend.components),
        _stated=tuple(
            map(Stated.of, _priors_by_component(priors, components_of(families)).values())
        ),
        _settings=settings,
    )
    return announced(result)
