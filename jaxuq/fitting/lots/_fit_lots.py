"""Fitting data that come in lots, whose members are more alike than others."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import Distribution, Family, HalfNormal, LogNormal, Normal
from ...errors import UQError, suggest
from ...inference import Posterior, announced
from ...results import Status, analysis
from ...runtime import on_cpu_if_small
from .._data import Data, as_data
from ..likelihood._plan import Stated, as_family, as_prior, make_plan
from ..likelihood._sampling import Method, checked_settings, sample
from ..likelihood._target import constrain, parameters_at, release
from ._anova import Anova
from ._lot_fit import FEW_LOTS, LotFit, parameter_names


class _Lots(eqx.Module):
    """The log posterior of the mean and the two sds, with the lot effects integrated out.

    Lots of one size share a row of `groups`: that size, their number, and the mean and the sum
    of squares of their means. The mean moves in units of its standard error, to remove a funnel.
    """

    groups: Any
    scatter: Any
    priors: tuple[Distribution, ...]
    limits: Any
    origins: Any
    steps: Any
    follows: Any

    def _parameters(self, position: Array) -> tuple[Array, Array]:
        moves = self.steps * position
        sds, log_slopes = constrain(self.origins[1:] + moves[1:], *self.limits[1:].T)
        sizes, counts = self.groups[:2]
        error = (counts / (sds[0] ** 2 + sds[1] ** 2 / sizes)).sum() ** -0.5
        ratio = (error / self.steps[0]) ** self.follows
        mean, log_slope = constrain(self.origins[0] + moves[0] * ratio, *self.limits[0])
        log_jacobian = log_slopes.sum() + log_slope + jnp.log(self.steps).sum() + jnp.log(ratio)
        return jnp.append(mean, sds), log_jacobian

    def describe(self, position: Array) -> Array:
        return self._parameters(position)[0]

    def __call__(self, position: Array) -> Array:
        values, total = self._parameters(position)
        (mean, between, within), (sizes, counts, centres, squares) = values, self.groups
        variances = within**2 + sizes * between**2
        gaps = sizes * (squares + counts * (centres - mean) ** 2) / variances
        total -= (
            counts * (jnp.log(variances) + 2 * (sizes - 1) * jnp.log(within)) + gaps
        ).sum() / 2
        total -= (self.scatter / within**2 + (sizes * counts).sum() * math.log(2 * math.pi)) / 2
        return total + sum(p.log_density(x) for p, x in zip(self.priors, values, strict=True))


class LotPlan(NamedTuple):
    family: type[Family]
    names: tuple[Any, ...]
    data: Data
    lots: np.ndarray
    anova: Anova
    priors: tuple[Distribution, ...]


def named_lots(lots: Any, taken: Any = ()) -> dict[Any, Data]:
    """By name. Those of a list are numbered, with numbers that are not `taken`."""
    if hasattr(lots, "ngroups"):
        lots = dict(iter(lots))
    elif isinstance(lots, list | tuple | np.ndarray):
        free = (k for k in range(len(lots) + len(taken)) if k not in taken)
        lots = dict(zip(free, lots, strict=False))
    if not isinstance(lots, Mapping):
        raise UQError(
            "lots must be a list of lists of points, a dict of them by name, or a grouped Series, "
            f"but got {type(lots).__name__}."
        )
    found = {}
    for name, lot in lots.items():
        try:
            found[name] = as_data(lot)._complete()
        except UQError as error:
            raise UQError(f"Lot {name!r}: {error}") from None
        if found[name].interval_counts.any():
            raise UQError(f"Lot {name!r} has intervals, but fit_lots takes only points. Use fit.")
    return found


def _priors(family: type[Family], anova: Anova, given: Any) -> tuple[Distribution, ...]:
    sd, names = float(anova.variance) ** 0.5, parameter_names(family)[:3]
    defaults = Normal(anova.mean, 10 * sd), HalfNormal(2 * sd), HalfNormal(2 * sd)
    priors: dict[str, Distribution] = dict(zip(names, defaults, strict=True))
    if given not in (None, "default") and not isinstance(given, Mapping):
        raise UQError(f"priors must be a dict of distributions for {', '.join(names)}.")
    for name, entry in given.items() if isinstance(given, Mapping) else ():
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
    """Refuse at once what `fit_lots` would refuse."""
    family, lots = as_family(family), named_lots(lots)
    if family not in (Normal, LogNormal):
        raise UQError(f"fit_lots takes Normal or LogNormal, but got {family.__name__}.")
    if len(lots) < 2:
        raise UQError(
            "The data cannot identify the parameters: it takes two lots to see how lots differ. "
            "Add a lot, or use fit to describe this one alone."
        )
    points, _, counts = zip(*(lot.ranges for lot in lots.values()), strict=True)
    numbers = np.repeat(np.arange(len(lots)), [len(own) for own in points])
    data = Data(np.concatenate(points), counts=np.concatenate(counts))
    make_plan(family, data, None)
    if not any(np.ptp(own) for own in points):
        raise UQError(
            "The data cannot identify the parameters: no lot holds two points that differ, so "
            "nothing shows the scatter within one. Use fit, with one point from each lot."
        )
    anova = Anova._of(
        np.log(data.points) if family is LogNormal else data.points, data.counts, numbers
    )
    return LotPlan(family, tuple(lots), data, numbers, anova, _priors(family, anova, priors))


def _target(anova: Anova, priors: tuple[Distribution, ...]) -> _Lots:
    sizes, group, counts = np.unique(anova.sizes, return_inverse=True, return_counts=True)
    centres = np.bincount(group, anova.means) / counts
    squares = np.bincount(group, (anova.means - centres[group]) ** 2)
    groups = np.array([sizes, counts, centres, squares], float)
    # Empty rows pad it to a power of two, so that new lots seldom compile anything.
    spare = max(8, 1 << (len(sizes) - 1).bit_length()) - len(sizes)
    groups = np.hstack([groups, np.tile([[1], [0], [anova.mean], [0]], spare)])
    limits = np.array([prior.support for prior in priors], float)
    limits[1:, 0] = np.maximum(limits[1:, 0], 0)
    within, error = float(anova.within_variance) ** 0.5, float(anova.mean_error)
    guesses = float(anova.mean), max(float(anova.between_variance) ** 0.5, error), within
    freedom = len(anova.sizes), anova.sizes.sum() - len(anova.sizes)
    widths = error, guesses[1] / freedom[0] ** 0.5, within / freedom[1] ** 0.5
    origins, steps = [], []
    for guess, width, (low, high) in zip(guesses, widths, limits, strict=True):
        margin = min(width, high - low) / 4
        origin, slope = release(min(max(guess, low + margin), high - margin), low, high)
        origins.append(origin)
        steps.append(width if np.isinf([low, high]).all() else min(width / slope, 1))
    follows = np.isinf(limits[0]).all() and float(priors[0].sd) > 3 * error
    numbers = (np.array(x, float) for x in (limits, origins, steps, follows))
    return _Lots(groups, anova.scatter, priors, *numbers)


@analysis
def fit_lots(
    family: type[Family] | str,
    lots: Any,
    *,
    key: Array,
    priors: Mapping[str, Any] | None = None,
    method: Method = "auto",
    num_draws: int = 4096,
    num_warmup: int = 512,
    num_chains: int = 4,
    progress: bool | None = None,
) -> LotFit:
    """Fit data that come in lots, such as heats of steel or boards cut into specimens.

    A value is a mean, plus a normal effect of its lot, plus one of its own. As an input, the result
    is a specimen from a new lot. The other arguments are those of `fit`.

    Args:
        family: `Normal`, or `LogNormal` for the same model of the logarithms.
        lots: each lot's points, however many, as a list, a dict by name or a grouped Series.
        priors: distributions for `mean`, `between_sd` and `within_sd`; for a lognormal, each name
            starts with `log_`. By default they are weak and scaled to the data.
    """
    settings = checked_settings(key, method, num_draws, num_warmup, num_chains)
    # Its likelihood needs only a few sums of the data.
    with jax.enable_x64(True), on_cpu_if_small(num_chains):
        plan = plan_lots(family, lots, priors)
        target = _target(plan.anova, plan.priors)
        _, chains, evidence = sample(target, 3, target.groups.shape[1], settings, key, progress)
        values = parameters_at(target, chains.positions.reshape(-1, 3))
        log_mass = sum(float(prior.logsf(0.0)) for prior in plan.priors[1:])
    mean, between, within = values.T.reshape(3, *chains.positions.shape[:2])
    # The cube's order follows the first two, and these are the ones that a new specimen needs.
    names = parameter_names(plan.family)
    draws = {
        names[0]: mean,
        names[3]: np.hypot(between, within),
        names[1]: between,
        names[2]: within,
    }
    posterior = Posterior._of(draws, chains)
    if plan.family is LogNormal:
        log_mass += float(plan.data.counts @ np.log(plan.data.points))
    stated = Stated.of(priors)
    doubtful = len(plan.names) < FEW_LOTS and names[1] not in stated.given
    result = LotFit(
        status=np.asarray(posterior.status | Status.PRIOR_MATTERS * doubtful, np.int32),  # pyright: ignore
        cost=posterior.cost,
        family=plan.family,
        lots=plan.names,
        data=plan.data,
        anova=plan.anova,
        posterior=posterior,
        log_evidence=np.float64(evidence.value - log_mass),
        log_evidence_error=np.float64(evidence.error),
        _numbers=plan.lots,
        _priors=plan.priors,
        _stated=stated,
        _settings=settings,
    )
    return announced(result)
