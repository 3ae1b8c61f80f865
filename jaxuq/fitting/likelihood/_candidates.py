"""Checking the arguments of a fit of several candidate families."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from ...distributions import FAMILIES, Family, as_number
from ...errors import UQError, suggest
from .._data import Data, as_data
from ._plan import FitPlan, SupportError, as_family, make_plan
from ._recipes import RECIPES

T = TypeVar("T")
Families = list[Any] | tuple[Any, ...]
Priors = Mapping[Any, Any] | Literal["flat", "default"] | None
Ends = Sequence[float | None] | None


def family_name(family: type[Family]) -> str:
    """The name that study files use."""
    return next(name for name, candidate in FAMILIES.items() if candidate is family)


def _canonical_name(family: Any) -> Any:
    """The study-file name of a family that is given as a class or by either of its names."""
    by_class = {cls.__name__: name for name, cls in FAMILIES.items()}
    name = family.__name__ if isinstance(family, type) else family
    return by_class.get(name, name) if isinstance(name, str) else repr(name)


class ByFamily(dict[str, T], Generic[T]):
    """A dict keyed by study-file names, such as "lognormal". "LogNormal" and the class work too."""

    def __missing__(self, family: Any) -> T:
        if family not in self:
            raise KeyError(
                f"There is no family {family!r} here. {suggest(_canonical_name(family), self)}"
            )
        return self[_canonical_name(family)]

    def __contains__(self, family: object) -> bool:
        return super().__contains__(_canonical_name(family))

    def get(self, family: Any, default: Any = None) -> Any:
        return super().get(_canonical_name(family), default)


def is_list(families: Any) -> bool:
    return isinstance(families, list | tuple)


def as_families(families: Any) -> dict[str, type[Family]]:
    if not is_list(families) or not families:
        raise UQError(f"Give a list of families, as in [Normal, Weibull], but got {families!r}.")
    classes = [as_family(family) for family in families]
    for family in classes:
        if classes.count(family) > 1:
            raise UQError(f"{family.__name__} is listed twice. List each family once.")
    discrete = [family for family in classes if RECIPES[family].is_discrete]
    if 0 < len(discrete) < len(classes):
        raise UQError(
            f"A {discrete[0].__name__} gives probabilities and the continuous families densities, "
            "so they cannot be compared. Fit it alone."
        )
    return {family_name(family): family for family in classes}


def by_family(what: str, given: Any, names: Iterable[str]) -> dict[str, Any]:
    """A user's dict by family, with each key changed to the family's study-file name."""
    names, by_name = list(names), {}
    for family, entry in given.items():
        name = _canonical_name(family)
        if name not in names:
            raise UQError(
                f"{what} must be a dict by family, but {family!r} is not in the list. "
                f"{suggest(name, names)}"
            )
        if name in by_name:
            raise UQError(f"{what} names {name} twice. Keep one of them.")
        by_name[name] = entry
    return by_name


def priors_by_family(priors: Any, names: Iterable[str]) -> dict[str, Any]:
    if isinstance(priors, Mapping):
        return dict.fromkeys(names) | by_family("priors", priors, names)
    if priors is not None and not isinstance(priors, str):
        raise UQError(f"priors must be a dict by family, but got {priors!r}.")
    return dict.fromkeys(names, priors)


def refuse_flat(plan: FitPlan, purpose: str) -> None:
    if "flat" in plan.prior_keywords:
        raise UQError(
            f"A flat prior cannot be normalized, and {purpose}. Use the default priors, give "
            "proper ones, or use fit_akaike."
        )


def number_per_family(what: str, given: Any, names: list[str]) -> np.ndarray:
    """One positive number for each family, from a dict by family or a list in their order."""
    if isinstance(given, Mapping):
        by_name = by_family(what, given, names)
        given = [by_name[name] for name in names if name in by_name]
    numbers = as_number(given, what)
    if numbers.shape != (len(names),) or not np.all(np.isfinite(numbers) & (numbers > 0)):
        raise UQError(
            f"{what} needs one positive number for each of {', '.join(names)}, but got {given!r}."
        )
    return numbers


@dataclasses.dataclass(frozen=True)
class Candidates:
    """The checked families of a list.

    `plans` leaves out those under which the data are impossible, and `excluded` says why.
    """

    data: Data
    names: tuple[str, ...]
    priors: dict[str, Any]
    plans: dict[str, FitPlan]
    excluded: dict[str, str]

    @classmethod
    def of(cls, families: Any, data: Any, priors: Any) -> "Candidates":
        families, data, plans, excluded = as_families(families), as_data(data), {}, {}
        priors = priors_by_family(priors, families)
        for name, family_priors in priors.items():
            try:
                plans[name] = make_plan(families[name], data, family_priors)
            except SupportError as error:
                excluded[name] = error.cause
            except UQError as error:
                raise UQError(f"{name}: {error}") from None
        candidates = cls(data, tuple(families), priors, plans, excluded)
        candidates.require(plans)
        return candidates

    def require(self, remaining: Mapping[str, Any]) -> None:
        """Raise if no family remains."""
        if not remaining:
            causes = " ".join(self.excluded.values())
            raise UQError(f"No family in the list can give these data. {causes} List another one.")

    def __iter__(self) -> Iterator[tuple[str, FitPlan]]:
        return iter(self.plans.items())


def check_fit(family: Any, data: Any, priors: Any = None, *, allow_flat: bool = False) -> Any:
    """Raise the errors that `fit` would raise for these arguments, without fitting anything.

    With `allow_flat` a list may have flat priors, as for `fit_akaike`.
    """
    if not is_list(family):
        return make_plan(family, data, priors)
    candidates = Candidates.of(family, data, priors)
    if not allow_flat:
        for _, plan in candidates:
            refuse_flat(plan, "would make the probabilities of the families arbitrary")
    return candidates
