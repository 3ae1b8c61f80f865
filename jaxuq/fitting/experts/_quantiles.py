"""Fitting a family to the quantiles that an expert stated."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import FAMILIES, Delegating, Family
from ...errors import UQError, suggest
from ...inference import check_host, issue_warnings
from ...kernels import brief_jit
from ...numerics import Tails
from ...results import Summary, Table, jsonable, warning_lines
from ..likelihood._plan import as_family
from ..likelihood._recipes import RECIPES, ImputedSample
from ..likelihood._roles import Role
from ..nonparametric import SummarizedInput, one_number, summary_statistics

_LARGE_MISFIT = 0.03
_LARGE_TAIL_FACTOR = 2.0


class ElicitedDistribution(Delegating, SummarizedInput):
    """The result of `fit_quantiles`. It acts as `distribution`, and reports how well that fits."""

    distribution: Family
    """The fitted distribution."""
    probabilities: Any
    """The stated probabilities, in increasing order."""
    values: Any
    """The quantiles that were stated for them."""
    fitted_tails: Any
    """The fitted probabilities below and above the `values`, as two rows."""

    @property
    def _wants_score(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.distribution._wants_score

    @property
    def _wrapped(self) -> Family:
        return self.distribution

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters of `distribution`, by name."""
        return {name: float(value) for name, value in self.distribution.parameters.items()}

    @property
    def misfit(self) -> float:
        """The largest absolute difference between a stated probability and the fitted one."""
        return float(np.abs(self.fitted_tails[0] - self.probabilities).max())

    def _own_warnings(self) -> Iterator[str]:
        p, (lower, upper) = np.asarray(self.probabilities), np.asarray(self.fitted_tails)
        factors = np.where(p < 0.5, lower / p, upper / (1 - p))
        # Least squares gives a small tail probability little weight, so its ratio is checked too.
        excess = np.maximum(
            abs(lower - p) / _LARGE_MISFIT,
            abs(np.log(np.maximum(factors, 1e-300))) / math.log(_LARGE_TAIL_FACTOR),
        )
        if excess.max() > 1:
            k = int(excess.argmax())
            side, stated, fitted = ("below", p, lower) if p[k] <= 0.5 else ("above", 1 - p, upper)
            yield (
                f"A {type(self.distribution).__name__} cannot follow these quantiles: it puts "
                f"{100 * fitted[k]:.3g}% {side} {float(self.values[k]):g}, where "
                f"{100 * stated[k]:.3g}% was stated. Try another family, or show the expert the "
                "fitted quantiles."
            )

    def _summary(self) -> Summary:
        fitted = self.distribution.ppf(self.probabilities)
        columns = self.probabilities, self.values, fitted, self.fitted_tails[0]
        rows = [[f"{float(x):.5g}" for x in row] for row in zip(*columns, strict=True)]
        header = ["probability", "stated value", "fitted value", "fitted probability"]
        arguments = ", ".join(f"{name}={value:.5g}" for name, value in self.parameters.items())
        title = f"{type(self.distribution).__name__}({arguments}), misfit {self.misfit:.4f}"
        return [title, Table(header, rows), *warning_lines(self.warnings)]

    def to_dict(self) -> dict[str, Any]:
        names = {family: name for name, family in FAMILIES.items()}
        return jsonable(
            {
                "family": names[type(self.distribution)],
                "parameters": self.parameters,
                "probabilities": self.probabilities,
                "values": self.values,
                "fitted_probabilities": self.fitted_tails[0],
                "misfit": self.misfit,
                **summary_statistics(self.distribution),
                "warnings": self.warnings,
            }
        )

    def __repr__(self) -> str:
        return repr(self.distribution)


def _read_family(family: Any) -> type[Family]:
    family = as_family(family) if isinstance(family, str) else family
    if not isinstance(family, type) or family not in RECIPES or RECIPES[family].is_discrete:
        raise UQError(
            f"fit_quantiles needs a continuous family, such as LogNormal, but got {family!r}."
        )
    return family


def _read_quantiles(quantiles: Any) -> dict[float, float]:
    if not hasattr(quantiles, "items"):
        raise UQError(
            "quantiles must be a dict from probability to value, such as "
            f"{{0.05: 10, 0.5: 15, 0.95: 20}}, but got {quantiles!r}."
        )
    pairs = sorted(
        (one_number(p, "A probability in quantiles"), one_number(x, "A value in quantiles"))
        for p, x in quantiles.items()
    )
    for k, (p, x) in enumerate(pairs):
        if not 0 <= p <= 1 or math.isinf(x):
            raise UQError(
                f"quantiles maps a probability between 0 and 1 to a finite value, but got {p:g}: "
                f"{x:g}. Write 5% as 0.05."
            )
        if k and x <= pairs[k - 1][1]:
            raise UQError(
                f"The quantiles must rise with the probability, but {pairs[k - 1][0]:g} has "
                f"{pairs[k - 1][1]:g} and {p:g} has {x:g}. Each is P(X <= value); check them with "
                "the expert."
            )
    return dict(pairs)


def _split_parameters(
    family: type[Family], stated: dict[float, float], fixed: Any
) -> tuple[dict[str, Role], dict[str, float]]:
    """The roles of the free parameters, and the values of the fixed ones.

    The quantiles 0 and 1 fix the ends of the support, and are removed from `stated`.
    """
    recipe = RECIPES[family]
    parameterization = recipe.parameterizations[0]
    if not isinstance(fixed, Mapping | None):
        raise UQError(f"fixed must be a dict by parameter, such as {{'loc': 2}}, not {fixed!r}.")
    given = {name: one_number(x, f"fixed[{name!r}]") for name, x in (fixed or {}).items()}
    for name, value in given.items():
        if name not in parameterization and name not in recipe.fixed_by_default:
            choices = suggest(name, {**parameterization, **recipe.fixed_by_default})
            raise UQError(f"fixed: this {family.__name__} has no parameter {name!r}. {choices}")
        low, high = (
            parameterization[name].domain if name in parameterization else (-math.inf, math.inf)
        )
        if not low < value < high:
            raise UQError(f"fixed: {name} is {value:g}, outside ({low:g}, {high:g}).")
    starts_at_loc = recipe.support({"loc": 1.0})[0] == 1
    for p, name in ((0.0, "loc" if starts_at_loc else "low"), (1.0, "high")):
        if p in stated:
            if name not in parameterization and name not in recipe.fixed_by_default:
                raise UQError(
                    f"A {family.__name__} has no end to put at the quantile {p:g}. Leave it out, "
                    "or choose a bounded family such as Beta."
                )
            end = stated.pop(p)
            if given.setdefault(name, end) != end:
                raise UQError(f"The quantile {p:g} and fixed[{name!r}] differ. Give one of them.")
    known = {**recipe.fixed_by_default, **given}
    return {name: role for name, role in parameterization.items() if name not in known}, known


@dataclasses.dataclass(frozen=True)
class _Unconstrained:
    """The map to parameters from unconstrained, dimensionless coordinates, centred on `guess`."""

    roles: dict[str, Role]
    known: dict[str, float]
    guess: dict[str, float]
    spread: float

    def parameters(self, w: np.ndarray) -> dict[str, np.ndarray]:
        values = {name: np.full(len(w), value) for name, value in self.known.items()}
        steps = dict(zip(self.roles, w.T, strict=True))
        for name, role in self.roles.items():
            unit = self.spread if role is Role.LOCATION and not name.startswith("log_") else 1.0
            is_positive = role.domain[0] == 0
            start, step = self.guess[name], steps[name]
            values[name] = start * np.exp(step) if is_positive else start + unit * step
        if "mode" in steps:
            values["mode"] = values["low"] + (values["high"] - values["low"]) * (
                (1 + np.sin(steps["mode"])) / 2
            )
        return values


@brief_jit
def _quantiles_and_tails(
    members: Family, probabilities: Array, values: Array
) -> tuple[Array, Array]:
    """The quantiles and both tail probabilities of a batch of members; NaN for invalid ones."""

    def evaluate(member: Family) -> tuple[Array, Array]:
        outputs = (
            member.quantile(Tails.below(probabilities)),
            jnp.exp(jnp.stack(member.log_tails(values))),
        )
        return jax.tree.map(lambda x: jnp.where(member.is_valid(), x, jnp.nan), outputs)

    return jax.vmap(evaluate)(members)


def _fit_least_squares(
    family: type[Family], transform: _Unconstrained, p: np.ndarray, x: np.ndarray
) -> tuple[dict[str, float], np.ndarray]:
    """Minimize sum((F(x) - p)**2) by SciPy's trust-region reflective method, from two starts.

    The Jacobian is by central differences, whose stencil is evaluated as one batch. Returns the
    parameters, and the probabilities below and above `x`.
    """
    from scipy.optimize import least_squares

    size, step = len(transform.roles), 1e-6
    offsets = step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def on_stencil(w: np.ndarray) -> list[np.ndarray]:
        member = family.unchecked(transform.parameters(w + offsets))
        return [np.asarray(output) for output in _quantiles_and_tails(member, p, x)]  # pyright: ignore

    def minimize(residuals: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> Any:
        def jacobian(w: np.ndarray) -> np.ndarray:
            rows = residuals(w)
            return (
                np.nan_to_num(rows[1 : size + 1] - rows[size + 1 :], posinf=0, neginf=0).T
                / 2
                / step
            )

        tolerances: Any = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-15, "max_nfev": 200}
        return least_squares(lambda w: residuals(w)[0], start, jacobian, **tolerances)  # pyright: ignore

    def quantile_residuals(w: np.ndarray) -> np.ndarray:
        return np.arcsinh((on_stencil(w)[0] - x) / transform.spread)

    def cdf_residuals(w: np.ndarray) -> np.ndarray:
        return on_stencil(w)[1][:, 0] - p

    origin = np.zeros(size)
    if not np.isfinite(quantile_residuals(origin)[0]).all():
        raise UQError(f"No {family.__name__} has these fixed parameters. Change or free them.")
    # The CDF is flat far from the solution, so a fit to the quantiles supplies a second start.
    solutions = [
        minimize(cdf_residuals, w) for w in (minimize(quantile_residuals, origin).x, origin)
    ]
    best = min(solutions, key=lambda solution: max(solution.cost, 1e-26)).x
    return {n: float(v[0]) for n, v in transform.parameters(best[None]).items()}, on_stencil(best)[
        1
    ][0]


def fit_quantiles(
    family: type[Family] | str,
    quantiles: Mapping[float, float],
    *,
    fixed: Mapping[str, float] | None = None,
) -> ElicitedDistribution:
    """Fit a family to stated quantiles, by least squares on the CDF.

    Args:
        family: a continuous family such as `LogNormal`, or its name in a study file.
        quantiles: a dict from probability to value, such as {0.05: 10, 0.5: 15, 0.95: 20}. The
            probabilities 0 and 1 set the bounds of a family that has them.
        fixed: the values of parameters that are not fitted, such as {"df": 5}.

    Returns:
        An `ElicitedDistribution`: the fitted distribution, with its `misfit`.

    Examples:
        A normal's 95% quantile lies 1.645 sd above its mean, so here the sd is 5 / 1.645.

        >>> import jaxuq as uq
        >>> load = uq.fit_quantiles(uq.Normal, {0.05: 10, 0.5: 15, 0.95: 20})
        >>> print(f"{load.parameters['mean']:.2f} {load.parameters['sd']:.2f}")
        15.00 3.04

    References:
        O'Hagan et al. (2006), Uncertain Judgements: Eliciting Experts' Probabilities.
    """
    check_host("fit_quantiles")
    family, stated = _read_family(family), _read_quantiles(quantiles)
    roles, known = _split_parameters(family, stated, fixed)
    if not roles:
        raise UQError(f"Every parameter is fixed. Use {family.__name__} itself.")
    if len(stated) < len(roles):
        raise UQError(
            f"The quantiles cannot identify a {family.__name__}: its {', '.join(roles)} need "
            f"{len(roles)} between 0 and 1, and there are {len(stated)}. Add some, or hold a "
            "parameter with fixed=."
        )
    p, x = np.array(list(stated)), np.array(list(stated.values()))
    recipe = RECIPES[family]
    low, high = recipe.support(known)
    outside = x[(x <= low) | (x >= high)]
    if outside.size:
        remedy = ", or state its ends as the quantiles 0 and 1" if recipe.fixed_by_default else ""
        raise UQError(
            f"This {family.__name__} lies between {low:g} and {high:g}, so no quantile of it "
            f"is {outside[0]:g}. Choose another family{remedy}."
        )
    sample = ImputedSample(x, np.zeros_like(x), np.ones_like(x))
    transform = _Unconstrained(roles, known, dict(recipe.guess(sample, known)), sample.sd)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        parameters, tails = _fit_least_squares(family, transform, p, x)
    shown = {
        name: np.asarray(value)
        for name, value in parameters.items()
        if name in roles or value != family._defaults.get(name)
    }
    return issue_warnings(ElicitedDistribution(family.unchecked(shown), p, x, tails))
