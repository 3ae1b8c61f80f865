"""What fitting needs to know about each family."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ... import distributions as families
from ...distributions import Family
from ._roles import Role

Values = Mapping[str, Any]
Form = dict[str, Role]
Bounds = dict[str, tuple[Any, Any]]


class Rough(NamedTuple):
    """One value for each observation, from which first guesses are made."""

    values: np.ndarray
    widths: np.ndarray
    weights: np.ndarray

    @property
    def mean(self) -> float:
        return float(np.average(self.values, weights=self.weights))

    @property
    def sd(self) -> float:
        scatter = (self.values - self.mean) ** 2 + self.widths**2 / 12
        is_constant = np.ptp(self.values) == 0 and not self.widths.any()
        sd = 0 if is_constant else math.sqrt(np.average(scatter, weights=self.weights))
        return sd or abs(self.mean) / 10 or 1.0

    @property
    def least(self) -> float:
        return float(self.values.min())

    @property
    def greatest(self) -> float:
        return float(self.values.max())

    def logs(self, origin: float = 0.0) -> "Rough":
        excess = np.maximum(self.values - origin, 1e-9 * self.sd)
        widths = self.widths / excess if np.ptp(excess) or self.widths.any() else 0 * excess + 0.35
        return Rough(np.log(excess), widths, self.weights)


def _unbounded(xp: Any, known: Values, least: Any, greatest: Any) -> Bounds:
    return {}


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """How to fit one family.

    Attributes:
        forms: the sets of parameters that may be fitted, the usual one first.
        guess: first values for all of them, given the data and those that are fixed.
        held: parameters that keep these values unless a prior names them.
        bounds: limits under which the support holds the data, which it must do from `least` to
            `greatest`. They may depend on the `known` parameters, those earlier in `order`.
        order: parameters that are placed last, in this order.
        support: the limits of the data, given the fixed parameters.
        includes_ends: whether a point may lie on such a limit.
    """

    forms: tuple[Form, ...]
    guess: Callable[[Rough, Values], dict[str, float]]
    held: Mapping[str, float] = dataclasses.field(default_factory=dict)
    bounds: Callable[[Any, Values, Any, Any], Bounds] = _unbounded
    order: tuple[str, ...] = ()
    support: Callable[[Values], tuple[float, float]] = lambda _: (-math.inf, math.inf)
    includes_ends: bool = False


def _spreads(sd: float, prefix: str = "") -> dict[str, float]:
    return {f"{prefix}sd": sd, f"{prefix}var": sd**2, f"{prefix}precision": sd**-2}


def _moments(x: Rough) -> dict[str, float]:
    return {"mean": x.mean, **_spreads(x.sd), "cov": x.sd / (abs(x.mean) or 1)}


def _lognormal(x: Rough, _: Values) -> dict[str, float]:
    return {**_moments(x), "log_mean": x.logs().mean, **_spreads(x.logs().sd, "log_")}


def _placed(offset: float, width: float, **shapes: float) -> Callable[..., dict[str, float]]:
    """For a location-scale family whose unit member has mean `offset` and sd `width`."""

    def guess(x: Rough, _: Values) -> dict[str, float]:
        return {
            **_moments(x),
            **shapes,
            "loc": x.mean - offset * x.sd / width,
            "scale": x.sd / width,
        }

    return guess


def _origin(x: Rough, fixed: Values) -> float:
    return fixed.get("loc", x.least - x.sd / 2)


def _gamma(x: Rough, fixed: Values) -> dict[str, float]:
    excess = max(x.mean - _origin(x, fixed), 1e-3 * x.sd)
    shape = fixed.get("shape", (excess / x.sd) ** 2)
    scales = {"scale": excess / shape, "rate": shape / excess}
    return {**_moments(x), "loc": _origin(x, fixed), "shape": shape, **scales}


def _exponential(x: Rough, fixed: Values) -> dict[str, float]:
    return _gamma(x, {**fixed, "shape": 1.0})


def _weibull(x: Rough, fixed: Values) -> dict[str, float]:
    logs = x.logs(_origin(x, fixed))
    shape = fixed.get("shape", 1.28 / logs.sd)
    powers = np.average(np.exp(shape * (logs.values - logs.greatest)), weights=x.weights)
    scale = math.exp(logs.greatest) * powers ** (1 / shape)
    return {**_moments(x), "loc": _origin(x, fixed), "shape": shape, "scale": scale}


def _ends(x: Rough, fixed: Values) -> dict[str, float]:
    low, high = fixed.get("low", x.least - x.sd / 4), fixed.get("high", x.greatest + x.sd / 4)
    left, right = (max(gap, 1e-3 * x.sd) for gap in (x.mean - low, high - x.mean))
    total = max(left * right / x.sd**2 - 1, 0.5) / (left + right)
    return {"low": low, "high": high, "mode": x.mean, "a": total * left, "b": total * right}


def _log_ends(x: Rough, _: Values) -> dict[str, float]:
    return {name: math.exp(value) for name, value in _ends(x.logs(), {}).items() if len(name) > 1}


def _johnson_sb(x: Rough, fixed: Values) -> dict[str, float]:
    loc = _origin(x, fixed)
    return {"gamma": 0.0, "delta": 1.0, "loc": loc, "scale": x.greatest + x.sd / 2 - loc}


def _johnson_sl(x: Rough, fixed: Values) -> dict[str, float]:
    logs = x.logs(_origin(x, fixed))
    scale = math.exp(logs.mean)
    return {"gamma": 0.0, "delta": 1 / logs.sd, "loc": _origin(x, fixed), "scale": scale}


def _starts_below(xp: Any, known: Values, least: Any, greatest: Any) -> Bounds:
    return {"loc": (-math.inf, least)}


def _spans(xp: Any, known: Values, least: Any, greatest: Any) -> Bounds:
    span = {"scale": (greatest - known["loc"], math.inf)} if "loc" in known else {}
    return {"loc": (greatest - known.get("scale", math.inf), least), **span}


def _encloses(xp: Any, known: Values, least: Any, greatest: Any) -> Bounds:
    inner_low = xp.minimum(least, known.get("mode", known.get("high", math.inf)))
    inner_high = xp.maximum(greatest, known.get("mode", known.get("low", -math.inf)))
    between = known.get("low", -math.inf), known.get("high", math.inf)
    return {"low": (-math.inf, inner_low), "high": (inner_high, math.inf), "mode": between}


def _gev_holds(xp: Any, known: Values, least: Any, greatest: Any) -> Bounds:
    if "loc" not in known or "scale" not in known:
        return {}

    def steepest(gap: Any) -> Any:
        # Capped, so that the bound stays finite and continuous as the gap closes.
        return 1 / xp.maximum(gap / known["scale"], 0.05)

    return {"shape": (-steepest(greatest - known["loc"]), steepest(known["loc"] - least))}


def _above_zero(_: Values) -> tuple[float, float]:
    return 0.0, math.inf


def _above_loc(fixed: Values) -> tuple[float, float]:
    return fixed.get("loc", -math.inf), math.inf


def _between_ends(fixed: Values) -> tuple[float, float]:
    return fixed.get("low", -math.inf), fixed.get("high", math.inf)


def _half_line(guess: Any, *forms: Form, includes_ends: bool = False) -> Recipe:
    return Recipe(forms, guess, {"loc": 0.0}, _starts_below, (), _above_loc, includes_ends)


def _bounded(form: Form, guess: Any = _ends, **options: Any) -> Recipe:
    options = {"support": _between_ends, **options}
    return Recipe((form,), guess, bounds=_encloses, order=("low", "high", "mode"), **options)


_AT, _LOG_AT, _POSITIVE = Role.LOCATION, Role.LOG_LOCATION, Role.POSITIVE
_SPREADS = {"sd": Role.SPREAD, "var": Role.VARIANCE, "precision": Role.PRECISION}
_PLACE: Form = {"loc": _AT, "scale": Role.SPREAD}
_PLACED = (_PLACE, {"mean": _AT, "sd": Role.SPREAD})
_BY_MOMENTS: tuple[Form, ...] = tuple({"mean": _LOG_AT, name: _POSITIVE} for name in ("sd", "cov"))
_SCALED: Form = {"scale": _POSITIVE, "loc": _AT}
_ENDS: Form = {"low": _AT, "high": _AT}
_JOHNSON: Form = {"gamma": Role.SKEW, "delta": _POSITIVE, "loc": _AT, "scale": _POSITIVE}

RECIPES: dict[type[Family], Recipe] = {
    families.Normal: Recipe(
        tuple({"mean": _AT, name: role} for name, role in _SPREADS.items()),
        lambda x, _: _moments(x),
    ),
    families.LogNormal: Recipe(
        (*({"log_mean": _AT, f"log_{n}": role} for n, role in _SPREADS.items()), *_BY_MOMENTS),
        _lognormal,
        support=_above_zero,
    ),
    families.Gumbel: Recipe(_PLACED, _placed(0.58, 1.28)),
    families.GumbelMin: Recipe(_PLACED, _placed(-0.58, 1.28)),
    families.Logistic: Recipe(_PLACED, _placed(0, 1.81)),
    families.StudentT: Recipe(({"df": Role.DEGREES_OF_FREEDOM, **_PLACE},), _placed(0, 1.3, df=5)),
    families.GEV: Recipe(
        ({"shape": Role.TAIL_INDEX, **_PLACE},),
        _placed(0.58, 1.28, shape=0),
        bounds=_gev_holds,
        order=("shape",),
    ),
    families.Gamma: _half_line(
        _gamma,
        {"shape": _POSITIVE, **_SCALED},
        {"shape": _POSITIVE, "rate": _POSITIVE, "loc": _AT},
        *_BY_MOMENTS,
    ),
    families.Weibull: _half_line(
        _weibull, {"shape": Role.SHARPNESS, "scale": _LOG_AT, "loc": _AT}, *_BY_MOMENTS
    ),
    families.Exponential: _half_line(
        _exponential,
        {"mean": _POSITIVE},
        _SCALED,
        {"rate": _POSITIVE, "loc": _AT},
        includes_ends=True,
    ),
    families.Rayleigh: _half_line(_exponential, _SCALED),
    families.HalfNormal: _half_line(_exponential, _SCALED, includes_ends=True),
    families.Uniform: _bounded(_ENDS, includes_ends=True),
    families.LogUniform: _bounded(
        {"low": _LOG_AT, "high": _LOG_AT}, _log_ends, support=_above_zero
    ),
    families.Triangular: _bounded({"low": _AT, "mode": _AT, "high": _AT}),
    families.Beta: _bounded(
        {"a": _POSITIVE, "b": _POSITIVE, **_ENDS}, held={"low": 0.0, "high": 1.0}
    ),
    families.JohnsonSU: Recipe((_JOHNSON,), _placed(0, 0.6, gamma=0, delta=2)),
    families.JohnsonSB: Recipe((_JOHNSON,), _johnson_sb, bounds=_spans, order=("loc", "scale")),
    # In this family, gamma and scale do the same thing.
    families.JohnsonSL: Recipe(
        (_JOHNSON,), _johnson_sl, {"gamma": 0.0}, _starts_below, support=_above_loc
    ),
    families.Bernoulli: Recipe(
        ({"p": Role.PROBABILITY},),
        lambda x, _: {"p": min(max(x.mean, 0.01), 0.99)},
        support=lambda _: (0.0, 1.0),
        includes_ends=True,
    ),
}
