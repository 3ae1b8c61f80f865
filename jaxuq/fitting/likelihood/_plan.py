"""Checking a request to fit, and settling which parameters are free."""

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
    is_foreign_distribution,
    unknowns_in,
)
from ...errors import UQError, check_choice, suggest
from ...inputs import Belief, Interval
from .._data import Data, as_data
from ._recipes import RECIPES, Recipe, Rough
from ._roles import SPREAD_POWERS, Role

Prior = Distribution | str
"""A distribution, "flat" or "default"."""


class SupportError(UQError):
    """No member that the priors allow can give the data. `cause` leaves out the remedy."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}".strip())
        self.cause = cause


class Stated(eqx.Module):
    """One family's priors as they were asked for, kept for an update."""

    given: dict[str, Any]
    words: tuple[tuple[str, str], ...] | str | None = eqx.field(static=True)

    @classmethod
    def of(cls, priors: Any) -> "Stated":
        if not isinstance(priors, Mapping):
            return cls({}, priors)
        known = {name: as_prior(name, prior) for name, prior in priors.items()}
        words = {name: prior for name, prior in known.items() if isinstance(prior, str)}
        given = {n: np.asarray(p) if isinstance(p, float) else p for n, p in known.items()}
        return cls({n: p for n, p in given.items() if n not in words}, tuple(words.items()))

    def again(self) -> Any:
        return self.given | dict(self.words) if isinstance(self.words, tuple) else self.words


@dataclasses.dataclass(frozen=True)
class FitPlan:
    family: type[Family]
    data: Data
    roles: dict[str, Role]
    """The free parameters."""
    priors: dict[str, Prior]
    fixed: dict[str, float]
    rough: Rough
    stated: Stated

    @property
    def kinds(self) -> set[str]:
        """Which of "flat" and "default" are among the priors."""
        return {prior for prior in self.priors.values() if isinstance(prior, str)}

    @property
    def recipe(self) -> Recipe:
        return RECIPES[self.family]

    @property
    def guess(self) -> dict[str, float]:
        guess = self.recipe.guess(self.rough, self.fixed)
        return {name: float(guess[name]) for name in self.roles}

    def spread(self, name: str, values: Mapping[str, float]) -> float:
        """The spread of one observation on the scale of a location, at these parameter values."""
        known = {**self.fixed, **values}
        form = next(
            form for form in self.recipe.forms if set(self.roles) <= set(form) <= set(known)
        )
        in_logs = self.roles[name] is Role.LOG_LOCATION or name.startswith("log_")
        for other, role in form.items():
            if role in SPREAD_POWERS and (role is not Role.SHARPNESS or in_logs):
                return known[other] ** SPREAD_POWERS[role]
        return self.rough.logs().sd if in_logs else self.rough.sd


def make_plan(family: Any, data: Any, priors: Any, *, partly: bool = False) -> FitPlan:
    """With `partly`, the plan is for those of the data that the family can give."""
    family, data = as_family(family), as_data(data)
    recipe = RECIPES[family]
    if isinstance(priors, str):
        check_choice("priors", priors, ("flat", "default"))
    elif priors is not None and not isinstance(priors, Mapping):
        raise UQError(f'priors must be a dict by parameter, or "flat", but got {priors!r}.')
    usual = priors if isinstance(priors, str) else "default"
    given = {} if isinstance(priors, str | None) else {n: as_prior(n, p) for n, p in priors.items()}
    form = _form(family, given)
    chosen = {name: given.get(name, recipe.held.get(name, usual)) for name in form}
    fixed = {name: value for name, value in chosen.items() if isinstance(value, float)}
    free = {name: value for name, value in chosen.items() if isinstance(value, Prior)}
    if not free:
        raise UQError(f"Every parameter is fixed. Use {family.__name__} itself as the input.")
    for name, value in fixed.items():
        low, high = form[name].domain
        if not low < value < high:
            raise UQError(f"priors: {name} is fixed at {value:g}, outside ({low:g}, {high:g}).")
    limits = recipe.support({**{n: v for n, v in recipe.held.items() if n not in form}, **fixed})
    if partly and not (outside := outside_support(family, data, *limits)).all():
        lows, highs, counts = (column[~outside] for column in data.ranges)
        data = Data(intervals=np.column_stack([lows, highs]), interval_counts=counts)
    if family is Bernoulli and (data.entry is not None or data._truncation is not None):
        raise UQError("A Bernoulli has no truncation. Leave out entry and truncate.")
    _check_support(family, data, *limits)
    held = {name: value for name, value in recipe.held.items() if name not in form}
    roles = {name: form[name] for name in free}
    return FitPlan(
        family, data, roles, free, fixed | held, _rough(data, *limits), Stated.of(priors)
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
    return distribution


def _form(family: type[Family], given: Mapping[str, Any]) -> dict[str, Role]:
    forms = RECIPES[family].forms
    known = list(dict.fromkeys(name for form in forms for name in form))
    for name in given:
        if name not in known:
            raise UQError(
                f"priors: a fit of {family.__name__} has no parameter {name!r}. "
                f"{suggest(name, known)}"
            )
    for form in forms:
        if set(given) <= set(form):
            return form
    options = " or ".join(f"({', '.join(form)})" for form in forms)
    raise UQError(f"priors: {', '.join(given)} do not go together. Choose from {options}.")


def outside_support(family: type[Family], data: Data, first: float, last: float) -> np.ndarray:
    lows, highs, _ = data.ranges
    outside = (highs <= first) | (lows >= last)
    if RECIPES[family].includes_ends:
        outside &= ~((lows == highs) & ((lows == first) | (lows == last)))
    return outside


def _check_support(family: type[Family], data: Data, first: float, last: float) -> None:
    (lows, highs, _), outside = data.ranges, outside_support(family, data, first, last)
    if family is Bernoulli and np.any((lows != highs) | ((lows != 0) & (lows != 1))):
        raise UQError("A Bernoulli is fitted to points that are 0 or 1.")
    for k in np.flatnonzero(outside)[:1]:
        seen = f"{lows[k]:g}" if lows[k] == highs[k] else f"({lows[k]:g}, {highs[k]:g})"
        movable = " or ".join(RECIPES[family].held)
        remedy = f", or set {movable} in priors" if movable else ""
        raise SupportError(
            f"The data lie outside the support of {family.__name__}: it runs from {first:g} to "
            f"{last:g}, so it cannot give the observation {seen}.",
            f"Choose another family{remedy}.",
        )


def _rough(data: Data, first: float, last: float) -> Rough:
    lows, highs, counts = data.ranges
    lows, highs = np.maximum(lows, first), np.minimum(highs, last)
    lows, highs = np.where(np.isinf(lows), highs, lows), np.where(np.isinf(highs), lows, highs)
    return Rough((lows + highs) / 2, highs - lows, counts)
