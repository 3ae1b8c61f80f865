"""Checking the arguments of a fit, and deciding which parameters are free."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ...distributions import (
    FAMILIES,
    Bernoulli,
    Distribution,
    Family,
    Uncertain,
    as_distribution,
    as_number,
    for_store,
    is_foreign_distribution,
    unknowns_in,
)
from ...errors import UQError, check_choice, suggest
from ...inputs import Belief, Interval
from .._data import Data, as_data
from .._padded import PaddedData
from ._recipes import RECIPES, ImputedSample, Recipe
from ._roles import SPREAD_POWERS, Role

Prior = Distribution | str
"""A distribution, "flat" or "default"."""


class SupportError(UQError):
    """The data are impossible under every distribution that the priors allow.

    `cause` is the message without its remedy.
    """

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}".strip())
        self.cause = cause


class StatedPriors(eqx.Module):
    """One family's priors as the user gave them, kept so that `update` can apply them again."""

    explicit: dict[str, Any]
    """The distributions and fixed values, by parameter."""
    keywords: tuple[tuple[str, str], ...] | str | None = eqx.field(static=True)
    """The "flat" and "default" entries, by parameter; or the whole argument if it was no dict."""

    @classmethod
    def of(cls, priors: Any) -> "StatedPriors":
        if not isinstance(priors, Mapping):
            return cls({}, priors)
        parsed = {name: as_prior(name, prior) for name, prior in priors.items()}
        keywords = {name: prior for name, prior in parsed.items() if isinstance(prior, str)}
        explicit = {n: np.asarray(p) if isinstance(p, float) else p for n, p in parsed.items()}
        return cls(
            {n: p for n, p in explicit.items() if n not in keywords}, tuple(keywords.items())
        )

    def as_argument(self) -> Any:
        """The `priors` argument that these came from."""
        return (
            self.explicit | dict(self.keywords)
            if isinstance(self.keywords, tuple)
            else self.keywords
        )


@dataclasses.dataclass(frozen=True)
class FitPlan:
    """A checked request to fit one family."""

    family: type[Family]
    data: Data
    roles: dict[str, Role]
    """The role of each free parameter."""
    priors: dict[str, Prior]
    fixed: dict[str, float]
    imputed: ImputedSample
    stated: StatedPriors
    padded: PaddedData | None = None
    """What kernels get in place of `data`, if they are to serve other data sets too."""

    @property
    def prior_keywords(self) -> set[str]:
        """Which of "flat" and "default" are among the priors."""
        return {prior for prior in self.priors.values() if isinstance(prior, str)}

    @property
    def recipe(self) -> Recipe:
        return RECIPES[self.family]

    @property
    def guess(self) -> dict[str, float]:
        guess = self.recipe.guess(self.imputed, self.fixed)
        return {name: float(guess[name]) for name in self.roles}

    def spread(self, name: str, values: Mapping[str, float]) -> float:
        """The spread of one observation at these parameter `values`, on the scale of a location."""
        known = {**self.fixed, **values}
        parameterization = next(
            candidate
            for candidate in self.recipe.parameterizations
            if set(self.roles) <= set(candidate) <= set(known)
        )
        in_logs = self.roles[name] is Role.LOG_LOCATION or name.startswith("log_")
        for other, role in parameterization.items():
            if role in SPREAD_POWERS and (role is not Role.INVERSE_SPREAD or in_logs):
                return known[other] ** SPREAD_POWERS[role]
        return self.imputed.logs().sd if in_logs else self.imputed.sd


def make_plan(family: Any, data: Any, priors: Any, *, drop_unsupported: bool = False) -> FitPlan:
    """Check the arguments of a fit, and split the parameters into free and fixed ones.

    With `drop_unsupported`, observations outside the family's support are left out and not refused,
    as a component of a mixture needs.
    """
    family, data = as_family(family), as_data(data)
    recipe = RECIPES[family]
    if isinstance(priors, str):
        check_choice("priors", priors, ("flat", "default"))
    elif priors is not None and not isinstance(priors, Mapping):
        raise UQError(f'priors must be a dict by parameter, or "flat", but got {priors!r}.')
    fallback = priors if isinstance(priors, str) else "default"
    given = {} if isinstance(priors, str | None) else {n: as_prior(n, p) for n, p in priors.items()}
    parameterization = _choose_parameterization(family, given)
    chosen = {
        name: given.get(name, recipe.fixed_by_default.get(name, fallback))
        for name in parameterization
    }
    fixed = {name: value for name, value in chosen.items() if isinstance(value, float)}
    free = {name: value for name, value in chosen.items() if isinstance(value, Prior)}
    if not free:
        raise UQError(f"Every parameter is fixed. Use {family.__name__} itself as the input.")
    for name, role in parameterization.items():
        if role is Role.NUM_TRIALS and not fixed.get(name, 0.5).is_integer():
            raise UQError(
                f"A fit of {family.__name__} needs the number of trials behind each count, a "
                f'whole number. Give it as in priors={{"{name}": 20}}.'
            )
    for name, value in fixed.items():
        low, high = parameterization[name].domain
        if not low < value < high:
            raise UQError(f"priors: {name} is fixed at {value:g}, outside ({low:g}, {high:g}).")
    limits = recipe.support(
        {**{n: v for n, v in recipe.fixed_by_default.items() if n not in parameterization}, **fixed}
    )
    if drop_unsupported and not (outside := outside_support(family, data, *limits)).all():
        lows, highs, counts = (column[~outside] for column in data.ranges)
        data = Data(intervals=np.column_stack([lows, highs]), interval_counts=counts)
    if family is Bernoulli and (data.entry is not None or data._truncation is not None):
        raise UQError("A Bernoulli has no truncation. Leave out entry and truncate.")
    _check_support(family, data, *limits)
    implied = {
        name: value
        for name, value in recipe.fixed_by_default.items()
        if name not in parameterization
    }
    roles = {name: parameterization[name] for name in free}
    return FitPlan(
        family,
        data,
        roles,
        free,
        fixed | implied,
        _impute_midpoints(data, *limits),
        StatedPriors.of(priors),
    )


def as_family(family: Any) -> type[Family]:
    if isinstance(family, str):
        family = next((name for name, f in FAMILIES.items() if f.__name__ == family), family)
        check_choice("family", family, FAMILIES)
        family = FAMILIES[family]
    if isinstance(family, Family):
        name = type(family).__name__
        raise UQError(f"Pass the family itself, as in fit({name}, data), not one of its members.")
    if not isinstance(family, type) or family not in RECIPES:
        names = ", ".join(family.__name__ for family in RECIPES)
        raise UQError(f"fit needs one of these families: {names}. It got {family!r}.")
    return family


def as_prior(name: str, prior: Any) -> Prior | float:
    if isinstance(prior, str):
        check_choice(f"priors[{name!r}]", prior, ("flat", "default"))
        return prior
    if isinstance(prior, Interval):
        raise UQError(f"priors: an Interval is no prior for {name}. Write Uniform(low, high).")
    if not isinstance(prior, Uncertain) and not is_foreign_distribution(prior):
        number = as_number(prior, f"The prior of {name}, if not a distribution,")
        if number.ndim:
            raise UQError(f"priors: {name} needs one number or a distribution, but got {prior!r}.")
        return float(number)
    distribution = as_distribution(prior.about if isinstance(prior, Belief) else prior)
    if distribution.has_atoms or distribution.value_shape or unknowns_in(distribution):
        raise UQError(
            f"priors: {name} needs a continuous distribution of one variable with known "
            f"parameters, but got {prior!r}."
        )
    return for_store(distribution)


def _choose_parameterization(family: type[Family], given: Mapping[str, Any]) -> dict[str, Role]:
    """The family's first parameterization that holds every parameter named in the priors."""
    parameterizations = RECIPES[family].parameterizations
    valid_names = list(
        dict.fromkeys(name for parameterization in parameterizations for name in parameterization)
    )
    for name in given:
        if name not in valid_names:
            raise UQError(
                f"priors: a fit of {family.__name__} has no parameter {name!r}. "
                f"{suggest(name, valid_names)}"
            )
    for parameterization in parameterizations:
        if set(given) <= set(parameterization):
            return parameterization
    options = " or ".join(
        f"({', '.join(parameterization)})" for parameterization in parameterizations
    )
    raise UQError(f"priors: {', '.join(given)} do not go together. Choose from {options}.")


def outside_support(family: type[Family], data: Data, low: float, high: float) -> np.ndarray:
    """Which rows of `data.ranges` are impossible under a support from `low` to `high`."""
    lows, highs, _ = data.ranges
    if RECIPES[family].is_discrete:  # An interval of counts includes its ends.
        return (highs < low) | (lows > high)
    outside = (highs <= low) | (lows >= high)
    if RECIPES[family].includes_ends:
        outside &= ~((lows == highs) & ((lows == low) | (lows == high)))
    return outside


def _check_support(family: type[Family], data: Data, low: float, high: float) -> None:
    (lows, highs, _), outside = data.ranges, outside_support(family, data, low, high)
    if family is Bernoulli and np.any((lows != highs) | ((lows != 0) & (lows != 1))):
        raise UQError("A Bernoulli is fitted to points that are 0 or 1.")
    is_empty = np.ceil(lows) > np.floor(highs)
    if RECIPES[family].is_discrete and is_empty.any():
        k = is_empty.argmax()
        observation = f"{lows[k]:g}" if lows[k] == highs[k] else f"({lows[k]:g}, {highs[k]:g})"
        raise SupportError(
            f"A {family.__name__} gives whole numbers, and not the observation {observation}.",
            "Give counts and not rates or shares, or choose a continuous family.",
        )
    if outside.any():
        k = outside.argmax()
        observation = f"{lows[k]:g}" if lows[k] == highs[k] else f"({lows[k]:g}, {highs[k]:g})"
        movable = " or ".join(RECIPES[family].fixed_by_default)
        remedy = f", or set {movable} in priors" if movable else ""
        raise SupportError(
            f"The data lie outside the support of {family.__name__}: it runs from {low:g} to "
            f"{high:g}, so it cannot give the observation {observation}.",
            f"Choose another family{remedy}.",
        )


def _impute_midpoints(data: Data, low: float, high: float) -> ImputedSample:
    """Clip intervals to the support and take their midpoints, or the finite end of an open one."""
    lows, highs, counts = data.ranges
    lows, highs = np.maximum(lows, low), np.minimum(highs, high)
    lows, highs = np.where(np.isinf(lows), highs, lows), np.where(np.isinf(highs), lows, highs)
    return ImputedSample((lows + highs) / 2, highs - lows, counts)
