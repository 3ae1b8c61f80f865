"""A distribution with four stated moments: a standard one, shifted, scaled and perhaps mirrored."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import Distribution, as_parameter, describe, parameter_shape, unknowns_in
from ...errors import UQError
from ...inference import issue_warnings
from ...numerics import Tails, as_float
from ...results import Summary, Table, jsonable, warning_lines
from ...runtime import is_concrete
from ..nonparametric import SummarizedInput, one_number

Pair = tuple[Array, Array]

NEAR_NORMAL = 1e-3
"""Within this of the normal's skewness and kurtosis, the normal itself is returned."""
NEAR_BOUNDARY = 1e-6
_MAX_KURTOSIS = 1e4
_NEAR_TWO_POINTS = 1e-3


class SystemMember(NamedTuple):
    """A Pearson or Johnson distribution whose skewness is not negative, with its mean and sd."""

    type: str
    unit: Distribution
    mean: float
    sd: float
    parameters: dict[str, float]


class MomentMatched(Distribution, SummarizedInput):
    """A distribution with four given moments, from Johnson's or Pearson's system."""

    system: str = eqx.field(static=True)
    """"Johnson" or "Pearson"."""
    type: str = eqx.field(static=True)
    """The type within the system, such as "SU" or "IV"."""
    _is_mirrored: bool = eqx.field(static=True)
    unit: Distribution
    """The standard distribution of that type, before it is shifted, scaled or mirrored."""
    stated_mean: Any
    """The mean as it was given, which may be uncertain."""
    stated_sd: Any
    """The sd as it was given, which may be uncertain."""
    _shapes: dict[str, Any]
    _details: dict[str, Any]

    def __check_init__(self) -> None:
        self._check()

    @property
    def _wants_score(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.unit._wants_score

    @property
    def value_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(parameter_shape, (self.stated_mean, self.stated_sd)))

    def _conditions(self, read: Callable[[Any], Any]) -> Iterator[tuple[Any, str]]:
        sd = read(self.stated_sd)
        yield abs(read(self.stated_mean)) < np.inf, "mean must be finite"
        yield (sd > 0) & (sd < np.inf), "sd must be positive and finite"

    def _loc_scale(self, read: Callable[[Any], Any] = as_float) -> Pair:
        """The loc and scale of X = loc + scale * unit. A mirror image has a negative scale."""
        sign = -1 if self._is_mirrored else 1
        scale = sign * read(self.stated_sd) / read(self._details["unit_sd"])
        return read(self.stated_mean) - scale * read(self._details["unit_mean"]), scale

    def _support(self) -> Pair:
        loc, scale = self._loc_scale()
        # The inner `where` keeps an infinite end out of the derivative.
        low, high = (
            jnp.where(
                jnp.isinf(z), z * jnp.sign(scale), loc + scale * jnp.where(jnp.isinf(z), 0, z)
            )
            for z in self.unit._support()
        )
        return (high, low) if self._is_mirrored else (low, high)

    def _interior(self) -> Array:
        return as_float(self.stated_mean)

    def _logpdf(self, x: Array) -> Array:
        loc, scale = self._loc_scale()
        return self.unit.log_density((x - loc) / scale) - jnp.log(jnp.abs(scale))

    def _log_tails(self, x: Array) -> Pair:
        loc, scale = self._loc_scale()
        lower, upper = self.unit.log_tails((x - loc) / scale)
        return (upper, lower) if self._is_mirrored else (lower, upper)

    def _quantile(self, position: Tails) -> Array:
        loc, scale = self._loc_scale()
        return loc + scale * self.unit.quantile(
            position.mirrored() if self._is_mirrored else position
        )

    def _moments(self) -> Pair:
        return as_float(self.stated_mean), as_float(self.stated_sd)

    @property
    def skewness(self) -> float:
        """The skewness that was stated."""
        return float(self._details["skewness"])

    @property
    def kurtosis(self) -> float:
        """The kurtosis that was stated, which is 3 for a normal."""
        return float(self._details["kurtosis"])

    @property
    def excess_kurtosis(self) -> float:
        """The kurtosis minus 3."""
        return self.kurtosis - 3

    @property
    def _is_known(self) -> bool:
        return not unknowns_in(self) and is_concrete(self)

    @property
    def parameters(self) -> dict[str, Any]:
        """The shape parameters of `unit`, and `loc` and `scale` if the mean and sd are known.

        The quantity is X = loc + scale * unit.
        """
        shapes = {name: float(value) for name, value in self._shapes.items()}
        if not self._is_known:
            return shapes
        loc, scale = self._loc_scale(np.asarray)
        return {**shapes, "loc": loc.tolist(), "scale": scale.tolist()}

    def _own_warnings(self) -> Iterator[str]:
        if self._details["may_be_excess"]:
            yield (
                f"kurtosis={self.kurtosis:g} gives a density with two peaks, near its ends. If "
                "that number is 0 for a normal, as from SciPy, pandas or a spreadsheet, give it "
                f"as excess_kurtosis=. If two peaks are meant, give "
                f"excess_kurtosis={self.excess_kurtosis:g}."
            )

    def _summary(self) -> Summary:
        values = {
            "mean": describe(self.stated_mean),
            "sd": describe(self.stated_sd),
            "skewness": f"{self.skewness:.5g}",
            "kurtosis (normal: 3)": f"{self.kurtosis:.5g}",
            "excess kurtosis (normal: 0)": f"{self.excess_kurtosis:.5g}",
            **{name: describe(np.asarray(value)) for name, value in self.parameters.items()},
        }
        rows = [Table(["", "value"], list(values.items()))]
        return [f"{self.system} type {self.type}", *rows, *warning_lines(self.warnings)]

    def to_dict(self) -> dict[str, Any]:
        moments = {"mean": self.stated_mean, "sd": self.stated_sd}
        moments = {name: describe(x) if unknowns_in(x) else x for name, x in moments.items()}
        names = (
            "system",
            "type",
            "skewness",
            "kurtosis",
            "excess_kurtosis",
            "parameters",
            "warnings",
        )
        return jsonable({**moments, **{name: getattr(self, name) for name in names}})

    def __repr__(self) -> str:
        moments = f"mean={describe(self.stated_mean)}, sd={describe(self.stated_sd)}"
        return f"{self.system}(type={self.type!r}, {moments})"


def _read_moments(name: str, skewness: Any, unnamed: Any, kurtosis: Any, excess: Any) -> Any:
    if unnamed or (kurtosis is None) == (excess is None):
        raise UQError(
            f"{name}: the fourth moment is needed once, by name, since tools differ. Write either "
            "kurtosis=, which is 3 for a normal, or excess_kurtosis=, which is 0 for a normal and "
            "is what SciPy, pandas and spreadsheets give."
        )
    skew = one_number(skewness, "skewness")
    is_excess = kurtosis is None
    fourth = (
        one_number(excess, "excess_kurtosis") + 3 if is_excess else one_number(kurtosis, "kurtosis")
    )
    min_kurtosis = skew * skew + 1
    hint = "" if is_excess else " If it is 0 for a normal, give it as excess_kurtosis=."
    if not fourth > min_kurtosis:
        raise UQError(
            f"No continuous distribution has these moments: with skewness {skew:g} the kurtosis "
            f"must exceed skewness**2 + 1 = {min_kurtosis:g} (an excess of "
            f"{min_kurtosis - 3:g}), but it is {fourth:g} (an excess of {fourth - 3:g}).{hint}"
        )
    if fourth < min_kurtosis * (1 + _NEAR_TWO_POINTS):
        raise UQError(
            f"These moments are within {_NEAR_TWO_POINTS:.1%} of those of two single values. Use "
            f"Categorical.{hint}"
        )
    if fourth > _MAX_KURTOSIS:
        raise UQError(
            f"A kurtosis of {fourth:g} is past the limit of {_MAX_KURTOSIS:g}. Describe the "
            "logarithm of the quantity instead."
        )
    return skew, fourth


def match_moments(
    system: str,
    select: Callable[[float, float], SystemMember],
    moments: tuple[Any, Any, Any],
    fourth: tuple[Any, Any, Any],
) -> MomentMatched:
    """Check the moments, `select` the system's member for them, and shift and scale it.

    `moments` holds the mean, the sd and the skewness. `fourth` holds the caller's extra positional
    arguments, its kurtosis and its excess kurtosis, as they were given.
    """
    mean, sd, skewness = moments
    skew, kurtosis = _read_moments(f"{system.lower()}_from_moments", skewness, *fourth)
    member = select(abs(skew), kurtosis)
    # A beta with these moments has the shapes r (1 +/- asymmetry) / 2. If both are under 1 it is
    # U-shaped, which suggests that an excess kurtosis was given as the kurtosis.
    r = 6 * (kurtosis - skew**2 - 1) / max(6 + 3 * skew**2 - 2 * kurtosis, 1e-300)
    asymmetry = abs(skew) / math.hypot(skew, 4 * math.sqrt(r + 1) / (r + 2)) if r < 2 else 1
    details = {
        "skewness": skew,
        "kurtosis": kurtosis,
        "unit_mean": member.mean,
        "unit_sd": member.sd,
        "may_be_excess": fourth[1] is not None and r * (1 + asymmetry) / 2 < 1 - NEAR_BOUNDARY,
    }
    return issue_warnings(
        MomentMatched(
            system,
            member.type,
            skew < 0 and member.type != "normal",
            member.unit,
            as_parameter(mean, "mean"),
            as_parameter(sd, "sd"),
            *(
                {n: np.asarray(x, float) for n, x in numbers.items()}
                for numbers in (member.parameters, details)
            ),
        )
    )
