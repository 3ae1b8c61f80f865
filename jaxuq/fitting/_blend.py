"""Fitting a mixture of families, whose weights are uncertain."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import UQError
from .._results import Status, analysis
from ..distributions import Distribution, Family, Gamma
from ..inference import AffineFrame, Batched, Posterior, announced, run_tempering
from ..numerics import Tails, as_float, normal_logcdf, normal_logpdf
from ._blended import MixtureFit, arrange
from ._candidates import as_families, priors_by_family, refuse_flat
from ._data import Data, as_data
from ._fit import Families, Priors
from ._plan import FitPlan, Stated, make_plan, outside_support
from ._predictive import PooledFamilies
from ._priors import log_valid_mass
from ._roles import Role
from ._sampling import checked_settings
from ._target import parameters_at


class _Component(eqx.Module):
    family: type[Family] = eqx.field(static=True)
    domains: tuple[tuple[str, tuple[float, float]], ...] = eqx.field(static=True)
    fixed: dict[str, Any]
    priors: dict[str, Distribution]


class _Blend(eqx.Module):
    """The log posterior over the normal scores of the priors, where a draw from those is easy."""

    data: Data
    components: tuple[_Component, ...]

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
        total = self.data.log_likelihood(PooledFamilies(tuple(members), tuple(weights)))
        return jnp.where(valid, total + normal_logpdf(position).sum(), -jnp.inf)


def plan_mixture(families: Any, data: Any, priors: Any = None) -> dict[str, FitPlan]:
    """Refuse at once what `fit_mixture` would refuse."""
    families, data, plans = as_families(families), as_data(data), {}
    if len(families) < 2:
        raise UQError("A mixture needs at least two families. For one, use fit.")
    for name, own in priors_by_family(priors, families).items():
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


def _component(plan: FitPlan) -> _Component:
    guess, priors = plan.guess, {}
    for name, role in plan.roles.items():
        prior = plan.priors[name]
        is_default = isinstance(prior, str)
        role = Role.SPREAD if name in ("sd", "cov") else role
        priors[name] = (
            role.component_prior(guess[name], plan.spread(name, guess)) if is_default else prior
        )
    domains = tuple((name, role.domain) for name, role in plan.roles.items())
    return _Component(plan.family, domains, jax.tree.map(np.asarray, plan.fixed), priors)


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
        families: classes such as `Weibull`, or their names in a study file.
        data: as for `fit`. A family need not be able to give all of it.
        key: a JAX key, for the draws.
        priors: by family, a dict as for `fit`. None may be flat. They matter more than in `fit`,
            since the data say nothing about a component that has little weight.
        num_draws: kept from each run of tempered SMC.
        num_chains: independent runs, which give R-hat and the error of the evidence.
        progress: show a bar. By default one appears in a terminal after two seconds.
    """
    settings = checked_settings(key, "smc", num_draws, 1, num_chains)
    with jax.enable_x64(True):
        data = as_data(data)
        plans = plan_mixture(families, data, priors)
        blend = _Blend(data, tuple(map(_component, plans.values())))
        pairs = zip(plans.values(), blend.components, strict=True)
        log_mass = sum(log_valid_mass(plan, part.priors) for plan, part in pairs)
        start = AffineFrame.standard(sum(1 + len(plan.roles) for plan in plans.values()) - 1)
        density = Batched(blend, data._work * len(plans))
        chains, evidence = run_tempering(density, start, settings, key, "fit_mixture", progress)
        positions = chains.positions
        weights, fitted, own = parameters_at(blend, positions.reshape(-1, positions.shape[2]))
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
        _stated=tuple(map(Stated.of, priors_by_family(priors, plans).values())),
        _settings=settings,
    )
    return announced(result)
