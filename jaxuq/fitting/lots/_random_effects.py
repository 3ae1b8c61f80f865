"""The one-way random-effects model: checking its data and priors, and sampling its posterior."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import Distribution, Family, HalfNormal, LogNormal, Normal
from ...errors import UQError, suggest
from ...inference import ChainSettings, LogIntegral, Posterior
from .._data import Data, as_data
from ..likelihood._plan import as_family, as_prior, make_plan
from ..likelihood._sampling import sample_posterior
from ..likelihood._target import constrain, parameters_at, unconstrain
from ._anova import Anova


def parameter_names(family: type[Family]) -> tuple[str, ...]:
    prefix = "log_" if family is LogNormal else ""
    return tuple(prefix + name for name in ("mean", "between_sd", "within_sd", "sd"))


class _RandomEffectsTarget(eqx.Module):
    """The log posterior of the mean and the two sds, with the lot effects integrated out.

    The mean of a lot of size n is then normal, with variance between**2 + within**2 / n. Lots of
    one size share a column of `groups`, which holds that size, their number, and the mean and the
    sum of squared deviations of their means. With `is_non_centred`, the mean is measured in units
    of its standard error, which removes the funnel between it and the sds.
    """

    groups: Any
    scatter: Any
    priors: tuple[Distribution, ...]
    limits: Any
    origins: Any
    steps: Any
    is_non_centred: Any

    def _parameters(self, position: Array) -> tuple[Array, Array]:
        offsets = self.steps * position
        sds, log_derivatives = constrain(self.origins[1:] + offsets[1:], *self.limits[1:].T)
        sizes, counts = self.groups[:2]
        standard_error = (counts / (sds[0] ** 2 + sds[1] ** 2 / sizes)).sum() ** -0.5
        ratio = (standard_error / self.steps[0]) ** self.is_non_centred
        mean, log_derivative = constrain(self.origins[0] + offsets[0] * ratio, *self.limits[0])
        log_jacobian = (
            log_derivatives.sum() + log_derivative + jnp.log(self.steps).sum() + jnp.log(ratio)
        )
        return jnp.append(mean, sds), log_jacobian

    def describe(self, position: Array) -> Array:
        return self._parameters(position)[0]

    def __call__(self, position: Array) -> Array:
        values, total = self._parameters(position)
        (mean, between, within), (sizes, counts, group_means, sums_of_squares) = values, self.groups
        variances = within**2 + sizes * between**2
        quadratic_forms = sizes * (sums_of_squares + counts * (group_means - mean) ** 2) / variances
        total -= (
            counts * (jnp.log(variances) + 2 * (sizes - 1) * jnp.log(within)) + quadratic_forms
        ).sum() / 2
        total -= (self.scatter / within**2 + (sizes * counts).sum() * math.log(2 * math.pi)) / 2
        return total + sum(p.log_density(x) for p, x in zip(self.priors, values, strict=True))


class LotPlan(NamedTuple):
    """A checked request to fit lots. `lots` holds the index of each point's lot."""

    family: type[Family]
    names: tuple[Any, ...]
    data: Data
    lots: np.ndarray
    anova: Anova
    priors: tuple[Distribution, ...]


def named_lots(lots: Any, taken: Any = ()) -> dict[Any, Data]:
    """Each lot's data by name. The lots of a list get the lowest numbers that are not `taken`."""
    if hasattr(lots, "ngroups"):
        lots = dict(iter(lots))
    elif isinstance(lots, list | tuple | np.ndarray):
        unused = (k for k in range(len(lots) + len(taken)) if k not in taken)
        lots = dict(zip(unused, lots, strict=False))
    if not isinstance(lots, Mapping):
        raise UQError(
            "lots must be a list of lists of points, a dict of them by name, or a grouped Series, "
            f"but got {type(lots).__name__}."
        )
    by_name = {}
    for name, lot in lots.items():
        try:
            by_name[name] = as_data(lot)._refusing_entry()
        except UQError as error:
            raise UQError(f"Lot {name!r}: {error}") from None
        if by_name[name].interval_counts.any():
            raise UQError(f"Lot {name!r} has intervals, but fit_lots takes only points. Use fit.")
    return by_name


def _choose_priors(family: type[Family], anova: Anova, given: Any) -> tuple[Distribution, ...]:
    sd, names = float(anova.variance) ** 0.5, parameter_names(family)[:3]
    defaults = Normal(anova.mean, 10 * sd), HalfNormal(2 * sd), HalfNormal(2 * sd)
    priors: dict[str, Distribution] = dict(zip(names, defaults, strict=True))
    if given not in (None, "default") and not isinstance(given, Mapping):
        raise UQError(f"priors must be a dict of distributions for {', '.join(names)}.")
    entries = given if isinstance(given, Mapping) else {}
    for name, entry in entries.items():
        if name not in priors:
            raise UQError(f"priors: this fit has no parameter {name!r}. {suggest(name, names)}")
        prior = as_prior(name, entry)
        if isinstance(prior, Distribution) and (name == names[0] or prior.support[1] > 0):
            priors[name] = prior
        elif prior != "default":
            raise UQError(
                f"priors: {name} needs a distribution over values that it can take, but got "
                f"{entry!r}. For a known value, give a narrow one."
            )
    return tuple(priors.values())


def plan_lots(family: Any, lots: Any, priors: Any = None) -> LotPlan:
    """Check the arguments of `fit_lots`, and compute the analysis of variance and the priors."""
    family, lots = as_family(family), named_lots(lots)
    if family not in (Normal, LogNormal):
        raise UQError(f"fit_lots takes Normal or LogNormal, but got {family.__name__}.")
    if len(lots) < 2:
        raise UQError(
            "The data cannot identify the parameters: it takes two lots to see how lots differ. "
            "Add a lot, or use fit to describe this one alone."
        )
    points, _, counts = zip(*(lot.ranges for lot in lots.values()), strict=True)
    lot_indices = np.repeat(np.arange(len(lots)), [len(values) for values in points])
    data = Data(np.concatenate(points), counts=np.concatenate(counts))
    make_plan(family, data, None)
    if not any(np.ptp(values) for values in points):
        raise UQError(
            "The data cannot identify the parameters: no lot holds two points that differ, so "
            "nothing shows the scatter within one. Use fit, with one point from each lot."
        )
    anova = Anova._of(
        np.log(data.points) if family is LogNormal else data.points, data.counts, lot_indices
    )
    return LotPlan(
        family, tuple(lots), data, lot_indices, anova, _choose_priors(family, anova, priors)
    )


def _make_target(anova: Anova, priors: tuple[Distribution, ...]) -> _RandomEffectsTarget:
    """The log posterior, centred on the ANOVA estimates and scaled by their standard errors."""
    sizes, group, counts = np.unique(anova.sizes, return_inverse=True, return_counts=True)
    group_means = np.bincount(group, anova.means) / counts
    sums_of_squares = np.bincount(group, (anova.means - group_means[group]) ** 2)
    groups = np.array([sizes, counts, group_means, sums_of_squares], float)
    # Empty groups pad it to a power of two, so that new lots seldom compile anything.
    padding = max(8, 1 << (len(sizes) - 1).bit_length()) - len(sizes)
    groups = np.hstack([groups, np.tile([[1], [0], [anova.mean], [0]], padding)])
    limits = np.array([prior.support for prior in priors], float)
    limits[1:, 0] = np.maximum(limits[1:, 0], 0)
    within, standard_error = float(anova.within_variance) ** 0.5, float(anova.mean_error)
    guesses = float(anova.mean), max(float(anova.between_variance) ** 0.5, standard_error), within
    dof = len(anova.sizes), anova.sizes.sum() - len(anova.sizes)
    widths = standard_error, guesses[1] / dof[0] ** 0.5, within / dof[1] ** 0.5
    origins, steps = [], []
    for guess, width, (low, high) in zip(guesses, widths, limits, strict=True):
        margin = min(width, high - low) / 4
        origin, derivative = unconstrain(min(max(guess, low + margin), high - margin), low, high)
        origins.append(origin)
        steps.append(width if np.isinf([low, high]).all() else min(width / derivative, 1))
    is_non_centred = np.isinf(limits[0]).all() and float(priors[0].sd) > 3 * standard_error
    numbers = (np.array(x, float) for x in (limits, origins, steps, is_non_centred))
    return _RandomEffectsTarget(groups, anova.scatter, priors, *numbers)


def sample_lots(
    plan: LotPlan, settings: ChainSettings, key: Array, progress: bool | None
) -> tuple[Posterior, LogIntegral]:
    """The posterior and the log evidence of the random-effects model. Call it in float64."""
    target = _make_target(plan.anova, plan.priors)
    _, chains, evidence = sample_posterior(
        target, 3, target.groups.shape[1], settings, key, progress
    )
    values = parameters_at(target, chains.positions.reshape(-1, 3))
    mean, between, within = values.T.reshape(3, *chains.positions.shape[:2])
    # `Posterior` orders its draws along the unit cube by the first two entries. So those are the
    # mean and the total sd, on which a new specimen depends.
    names = parameter_names(plan.family)
    draws = {
        names[0]: mean,
        names[3]: np.hypot(between, within),
        names[1]: between,
        names[2]: within,
    }
    # The priors of the sds are normalized over the positive axis.
    log_normalizer = sum(float(prior.logsf(0.0)) for prior in plan.priors[1:])
    if plan.family is LogNormal:
        # The Jacobian turns a density of the logarithms into one of the data.
        log_normalizer += float(plan.data.counts @ np.log(plan.data.points))
    return Posterior._of(draws, chains), LogIntegral(
        evidence.value - log_normalizer, evidence.error
    )
