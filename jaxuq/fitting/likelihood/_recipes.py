"""For each family: its parameterizations, initial guesses, and the bounds that data impose."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ... import distributions as families
from ...distributions import Family
from ._roles import Role

Values = Mapping[str, Any]
Parameterization = dict[str, Role]
Bounds = dict[str, tuple[Any, Any]]


class ImputedSample(NamedTuple):
    """The data with each interval replaced by its midpoint, from which initial guesses are made."""

    values: np.ndarray
    widths: np.ndarray
    weights: np.ndarray

    @property
    def mean(self) -> float:
        return float(np.average(self.values, weights=self.weights))

    @property
    def sd(self) -> float:
        """The sd, with each interval taken as uniform. Constant data get a positive fallback."""
        scatter = (self.values - self.mean) ** 2 + self.widths**2 / 12
        is_constant = np.ptp(self.values) == 0 and not self.widths.any()
        sd = 0 if is_constant else math.sqrt(np.average(scatter, weights=self.weights))
        return sd or abs(self.mean) / 10 or 1.0

    @property
    def minimum(self) -> float:
        return float(self.values.min())

    @property
    def maximum(self) -> float:
        return float(self.values.max())

    def logs(self, origin: float = 0.0) -> "ImputedSample":
        """The sample of log(value - origin). Identical points get a nominal width."""
        excess = np.maximum(self.values - origin, 1e-9 * self.sd)
        widths = self.widths / excess if np.ptp(excess) or self.widths.any() else 0 * excess + 0.35
        return ImputedSample(np.log(excess), widths, self.weights)


def _no_bounds(xp: Any, known: Values, data_min: Any, data_max: Any) -> Bounds:
    return {}


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """How to fit one family.

    Attributes:
        parameterizations: the sets of parameters that may be fitted, the default one first.
        guess: initial values for all of those parameters, given the data and the fixed ones.
        fixed_by_default: parameters that keep these values unless a prior names them.
        bounds: the bounds on parameters within which the support covers `data_min` to `data_max`.
            They may depend on the `known` parameters, which are those that are fixed or come
            earlier.
        order: the parameters that come last, in this order, since their bounds depend on others.
        support: the range of possible observations, given the fixed parameters.
        includes_ends: whether a point may lie on an end of that range.
        is_discrete: whether observations are whole numbers, with probabilities and no density.
    """

    parameterizations: tuple[Parameterization, ...]
    guess: Callable[[ImputedSample, Values], dict[str, float]]
    fixed_by_default: Mapping[str, float] = dataclasses.field(default_factory=dict)
    bounds: Callable[[Any, Values, Any, Any], Bounds] = _no_bounds
    order: tuple[str, ...] = ()
    support: Callable[[Values], tuple[float, float]] = lambda _: (-math.inf, math.inf)
    includes_ends: bool = False
    is_discrete: bool = False


def _guess_spreads(sd: float, prefix: str = "") -> dict[str, float]:
    return {f"{prefix}sd": sd, f"{prefix}var": sd**2, f"{prefix}precision": sd**-2}


def _guess_moments(x: ImputedSample) -> dict[str, float]:
    return {"mean": x.mean, **_guess_spreads(x.sd), "cov": x.sd / (abs(x.mean) or 1)}


def _guess_lognormal(x: ImputedSample, _: Values) -> dict[str, float]:
    return {**_guess_moments(x), "log_mean": x.logs().mean, **_guess_spreads(x.logs().sd, "log_")}


def _location_scale_guess(
    unit_mean: float, unit_sd: float, **shapes: float
) -> Callable[..., dict[str, float]]:
    """The method of moments for a location-scale family, given its standard member's moments."""

    def guess(x: ImputedSample, _: Values) -> dict[str, float]:
        return {
            **_guess_moments(x),
            **shapes,
            "loc": x.mean - unit_mean * x.sd / unit_sd,
            "scale": x.sd / unit_sd,
        }

    return guess


def _guess_loc(x: ImputedSample, fixed: Values) -> float:
    return fixed.get("loc", x.minimum - x.sd / 2)


def _guess_gamma(x: ImputedSample, fixed: Values) -> dict[str, float]:
    excess = max(x.mean - _guess_loc(x, fixed), 1e-3 * x.sd)
    shape = fixed.get("shape", (excess / x.sd) ** 2)
    scales = {"scale": excess / shape, "rate": shape / excess}
    return {**_guess_moments(x), "loc": _guess_loc(x, fixed), "shape": shape, **scales}


def _guess_exponential(x: ImputedSample, fixed: Values) -> dict[str, float]:
    return _guess_gamma(x, {**fixed, "shape": 1.0})


def _guess_pareto(x: ImputedSample, fixed: Values) -> dict[str, float]:
    return {**_guess_exponential(x, fixed), "shape": 0.0}


def _guess_poisson(x: ImputedSample, _: Values) -> dict[str, float]:
    return dict.fromkeys(("mean", "rate"), max(x.mean, 0.5 / x.weights.sum()))


def _guess_binomial(x: ImputedSample, fixed: Values) -> dict[str, float]:
    count = x.weights.sum()
    return {"p": (count * x.mean + 0.5) / (count * fixed["n"] + 1)}


def _guess_weibull(x: ImputedSample, fixed: Values) -> dict[str, float]:
    """The shape from the sd of the logarithms, and then the maximum-likelihood scale for it."""
    logs = x.logs(_guess_loc(x, fixed))
    shape = fixed.get("shape", 1.28 / logs.sd)
    mean_power = np.average(np.exp(shape * (logs.values - logs.maximum)), weights=x.weights)
    scale = math.exp(logs.maximum) * mean_power ** (1 / shape)
    return {**_guess_moments(x), "loc": _guess_loc(x, fixed), "shape": shape, "scale": scale}


def _guess_bounded(x: ImputedSample, fixed: Values) -> dict[str, float]:
    """Ends just outside the data, and a beta's shapes by the method of moments."""
    low, high = fixed.get("low", x.minimum - x.sd / 4), fixed.get("high", x.maximum + x.sd / 4)
    left, right = (max(distance, 1e-3 * x.sd) for distance in (x.mean - low, high - x.mean))
    concentration = max(left * right / x.sd**2 - 1, 0.5) / (left + right)
    return {
        "low": low,
        "high": high,
        "mode": x.mean,
        "a": concentration * left,
        "b": concentration * right,
    }


def _guess_log_uniform(x: ImputedSample, _: Values) -> dict[str, float]:
    return {
        name: math.exp(value)
        for name, value in _guess_bounded(x.logs(), {}).items()
        if len(name) > 1
    }


def _guess_johnson_sb(x: ImputedSample, fixed: Values) -> dict[str, float]:
    loc = _guess_loc(x, fixed)
    return {"gamma": 0.0, "delta": 1.0, "loc": loc, "scale": x.maximum + x.sd / 2 - loc}


def _guess_johnson_sl(x: ImputedSample, fixed: Values) -> dict[str, float]:
    logs = x.logs(_guess_loc(x, fixed))
    scale = math.exp(logs.mean)
    return {"gamma": 0.0, "delta": 1 / logs.sd, "loc": _guess_loc(x, fixed), "scale": scale}


def _threshold_bounds(xp: Any, known: Values, data_min: Any, data_max: Any) -> Bounds:
    return {"loc": (-math.inf, data_min)}


def _johnson_sb_bounds(xp: Any, known: Values, data_min: Any, data_max: Any) -> Bounds:
    span = {"scale": (data_max - known["loc"], math.inf)} if "loc" in known else {}
    return {"loc": (data_max - known.get("scale", math.inf), data_min), **span}


def _endpoint_bounds(xp: Any, known: Values, data_min: Any, data_max: Any) -> Bounds:
    inner_low = xp.minimum(data_min, known.get("mode", known.get("high", math.inf)))
    inner_high = xp.maximum(data_max, known.get("mode", known.get("low", -math.inf)))
    between = known.get("low", -math.inf), known.get("high", math.inf)
    return {"low": (-math.inf, inner_low), "high": (inner_high, math.inf), "mode": between}


def _gev_bounds(xp: Any, known: Values, data_min: Any, data_max: Any) -> Bounds:
    """The shapes for which 1 + shape (x - loc) / scale > 0 at all the data."""
    if "loc" not in known or "scale" not in known:
        return {}

    def shape_limit(distance: Any) -> Any:
        # The limit is capped, so that it stays finite and continuous as the distance vanishes.
        return 1 / xp.maximum(distance / known["scale"], 0.05)

    return {"shape": (-shape_limit(data_max - known["loc"]), shape_limit(known["loc"] - data_min))}


def _pareto_bounds(xp: Any, known: Values, data_min: Any, data_max: Any) -> Bounds:
    """The threshold lies below the data, and 1 + shape (x - loc) / scale > 0 at all of them."""
    bounds = _threshold_bounds(xp, known, data_min, data_max)
    if "loc" in known:
        reach = xp.maximum(data_max - known["loc"], 0)
        if "scale" in known:
            bounds["shape"] = -1 / xp.maximum(reach / known["scale"], 1), math.inf
        if "shape" in known:
            bounds["scale"] = -known["shape"] * reach, math.inf
    return bounds


def _above_zero(_: Values) -> tuple[float, float]:
    return 0.0, math.inf


def _above_loc(fixed: Values) -> tuple[float, float]:
    return fixed.get("loc", -math.inf), math.inf


def _between_ends(fixed: Values) -> tuple[float, float]:
    return fixed.get("low", -math.inf), fixed.get("high", math.inf)


def _half_line_recipe(
    guess: Any, *parameterizations: Parameterization, includes_ends: bool = False
) -> Recipe:
    return Recipe(
        parameterizations, guess, {"loc": 0.0}, _threshold_bounds, (), _above_loc, includes_ends
    )


def _bounded_recipe(
    parameterization: Parameterization, guess: Any = _guess_bounded, **options: Any
) -> Recipe:
    options = {"support": _between_ends, **options}
    return Recipe(
        (parameterization,),
        guess,
        bounds=_endpoint_bounds,
        order=("low", "high", "mode"),
        **options,
    )


_LOCATION, _LOG_LOCATION, _POSITIVE = Role.LOCATION, Role.LOG_LOCATION, Role.POSITIVE
_SPREADS = {"sd": Role.SPREAD, "var": Role.VARIANCE, "precision": Role.PRECISION}
_LOC_SCALE: Parameterization = {"loc": _LOCATION, "scale": Role.SPREAD}
_LOC_SCALE_OR_MOMENTS = (_LOC_SCALE, {"mean": _LOCATION, "sd": Role.SPREAD})
_BY_MOMENTS: tuple[Parameterization, ...] = tuple(
    {"mean": _LOG_LOCATION, name: _POSITIVE} for name in ("sd", "cov")
)
_SCALED: Parameterization = {"scale": _POSITIVE, "loc": _LOCATION}
_ENDS: Parameterization = {"low": _LOCATION, "high": _LOCATION}
_JOHNSON: Parameterization = {
    "gamma": Role.SKEW,
    "delta": _POSITIVE,
    "loc": _LOCATION,
    "scale": _POSITIVE,
}

RECIPES: dict[type[Family], Recipe] = {
    families.Normal: Recipe(
        tuple({"mean": _LOCATION, name: role} for name, role in _SPREADS.items()),
        lambda x, _: _guess_moments(x),
    ),
    families.LogNormal: Recipe(
        (
            *({"log_mean": _LOCATION, f"log_{n}": role} for n, role in _SPREADS.items()),
            *_BY_MOMENTS,
        ),
        _guess_lognormal,
        support=_above_zero,
    ),
    families.Gumbel: Recipe(_LOC_SCALE_OR_MOMENTS, _location_scale_guess(0.58, 1.28)),
    families.GumbelMin: Recipe(_LOC_SCALE_OR_MOMENTS, _location_scale_guess(-0.58, 1.28)),
    families.Logistic: Recipe(_LOC_SCALE_OR_MOMENTS, _location_scale_guess(0, 1.81)),
    families.StudentT: Recipe(
        ({"df": Role.DEGREES_OF_FREEDOM, **_LOC_SCALE},), _location_scale_guess(0, 1.3, df=5)
    ),
    families.GEV: Recipe(
        ({"shape": Role.TAIL_INDEX, **_LOC_SCALE},),
        _location_scale_guess(0.58, 1.28, shape=0),
        bounds=_gev_bounds,
        order=("shape",),
    ),
    families.GeneralizedPareto: Recipe(
        ({"shape": Role.TAIL_INDEX, **_SCALED},),
        _guess_pareto,
        {"loc": 0.0},
        _pareto_bounds,
        order=("shape",),
        support=_above_loc,
        includes_ends=True,
    ),
    families.Gamma: _half_line_recipe(
        _guess_gamma,
        {"shape": _POSITIVE, **_SCALED},
        {"shape": _POSITIVE, "rate": _POSITIVE, "loc": _LOCATION},
        *_BY_MOMENTS,
    ),
    families.Weibull: _half_line_recipe(
        _guess_weibull,
        {"shape": Role.INVERSE_SPREAD, "scale": _LOG_LOCATION, "loc": _LOCATION},
        *_BY_MOMENTS,
    ),
    families.Exponential: _half_line_recipe(
        _guess_exponential,
        {"mean": _POSITIVE},
        _SCALED,
        {"rate": _POSITIVE, "loc": _LOCATION},
        includes_ends=True,
    ),
    families.Rayleigh: _half_line_recipe(_guess_exponential, _SCALED),
    families.HalfNormal: _half_line_recipe(_guess_exponential, _SCALED, includes_ends=True),
    families.Uniform: _bounded_recipe(_ENDS, includes_ends=True),
    families.LogUniform: _bounded_recipe(
        {"low": _LOG_LOCATION, "high": _LOG_LOCATION}, _guess_log_uniform, support=_above_zero
    ),
    families.Triangular: _bounded_recipe({"low": _LOCATION, "mode": _LOCATION, "high": _LOCATION}),
    families.Beta: _bounded_recipe(
        {"a": _POSITIVE, "b": _POSITIVE, **_ENDS}, fixed_by_default={"low": 0.0, "high": 1.0}
    ),
    families.JohnsonSU: Recipe((_JOHNSON,), _location_scale_guess(0, 0.6, gamma=0, delta=2)),
    families.JohnsonSB: Recipe(
        (_JOHNSON,), _guess_johnson_sb, bounds=_johnson_sb_bounds, order=("loc", "scale")
    ),
    # In this family, gamma is redundant with scale.
    families.JohnsonSL: Recipe(
        (_JOHNSON,), _guess_johnson_sl, {"gamma": 0.0}, _threshold_bounds, support=_above_loc
    ),
    families.Bernoulli: Recipe(
        ({"p": Role.PROBABILITY},),
        lambda x, _: {"p": min(max(x.mean, 0.01), 0.99)},
        support=lambda _: (0.0, 1.0),
        includes_ends=True,
        is_discrete=True,
    ),
    families.Binomial: Recipe(
        ({"n": Role.NUM_TRIALS, "p": Role.PROBABILITY},),
        _guess_binomial,
        support=lambda fixed: (0.0, fixed["n"]),
        includes_ends=True,
        is_discrete=True,
    ),
    families.Poisson: Recipe(
        ({"mean": Role.MEAN_COUNT}, {"rate": Role.MEAN_COUNT}),
        _guess_poisson,
        support=_above_zero,
        includes_ends=True,
        is_discrete=True,
    ),
}
