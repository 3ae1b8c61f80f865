"""A joint surrogate, conditioned on agreement of the disciplines and on some variables' values."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..distributions import Normal, Uncertain, as_number
from ..errors import UQError, caution
from ..inference import shaped_draws
from ..kernels import brief_jit
from ..models import Arguments, Model
from ..numerics import Tails, as_float, invert_tails, log_sum, normal_logcdf, normal_logpdf
from ..results import Status, check_probability, jsonable
from ..runtime import full_precision, host_or_traced, is_concrete
from ._basis import ComponentBasis, Marginals
from ._first_order import normal_cdf_with
from ._result import Calls, CoupledResult

TITLES = {"gaussian": "Gaussian", "copula": "Gaussian copula", "mixture": "Gaussian mixture"}
_SCATTER = "scatter"
_NODES = np.linspace(-8, 8, 257)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_DEGREES = np.arange(1, 17)
_HERMITE = np.polynomial.hermite_e.hermevander(_NODES, 16)[:, 1:] / np.sqrt(
    np.cumprod(_DEGREES * 1.0)
)


class JointPart(eqx.Module):
    """Some variables of a joint distribution, and the map between their values and coordinates."""

    names: tuple[str, ...] = eqx.field(static=True)
    bases: tuple[ComponentBasis, ...]
    marginals: Marginals | None
    ranges: Any

    def span_of(self, name: str) -> tuple[ComponentBasis, slice]:
        ends = list(itertools.accumulate((basis.count for basis in self.bases), initial=0))
        k = self.names.index(name)
        return self.bases[k], slice(ends[k], ends[k + 1])

    def components(self, xp: Any, values: Mapping[str, Any]) -> Any:
        """Variables without a value are zero."""
        each = [xp.zeros(0)]
        for name, basis in zip(self.names, self.bases, strict=True):
            value = values.get(name, xp.zeros(basis.shape))
            if value.shape != basis.shape:
                raise UQError(f"{name!r} needs shape {basis.shape}, but has {value.shape}.")
            each.append(basis.components(value))
        return xp.concatenate(each)

    def values(self, coordinates: Array) -> dict[str, Array]:
        components = self.marginals.from_scores(jnp, coordinates) if self.marginals else coordinates
        spans = (self.span_of(name) for name in self.names)
        return {
            n: basis.values(components[rows])
            for n, (basis, rows) in zip(self.names, spans, strict=True)
        }

    def is_outside(self, low: Any, high: Any) -> dict[str, Any]:
        """By variable, whether components from `low` to `high` pass those of the table."""
        slack = 0.02 * (self.ranges[1] - self.ranges[0])
        beyond = ~((low >= self.ranges[0] - slack) & (high <= self.ranges[1] + slack))
        return {name: beyond[self.span_of(name)[1]].any() for name in self.names}


def _mixture_quantile(log_weights: Array, means: Array, sds: Array, score: Array) -> Array:
    """Of a mixture of normals, at the probability of a normal score."""
    each = means + sds * score
    if len(each) == 1:
        return each[0]

    def tails(x: Array) -> tuple[Array, Array, Array]:
        z = (x - means) / sds
        logs = normal_logcdf(z), normal_logcdf(-z), normal_logpdf(z) - jnp.log(sds)
        lower, upper, density = (log_sum(log_weights + log_terms) for log_terms in logs)
        return lower, upper, density

    start = (jnp.exp(log_weights) * each).sum()
    return invert_tails(tails, Tails.from_score(score), each.min(), each.max(), start, smooth=True)


def _rosenblatt_draw(
    part: JointPart, log_weights: Any, means: Any, factors: Any, scores: Array
) -> Any:
    """One coordinate at a time, each by its conditional quantile (Rosenblatt's transform).

    Picking a component instead would make draws jump as its weight moves, and hide that from grad.
    """
    log_weights, means, factors = map(as_float, (log_weights, means, factors))
    if len(log_weights) == 1:
        return part.values(means[0] + (factors[0] * scores[None]).sum(1))

    def step(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        log_weights, means = state
        sds = factors[:, k, k]
        x = _mixture_quantile(log_weights, means[:, k], sds, scores[k])
        z = (x - means[:, k]) / sds
        log_weights = jax.nn.log_softmax(log_weights - z**2 / 2 - jnp.log(sds))
        return (log_weights, means + factors[:, :, k] * z[:, None]), x

    return part.values(lax.scan(step, (log_weights, means), jnp.arange(len(scores)))[1])


class ConditionedModel(Model):
    """From the given variables to draws of the others. `JointSurrogate.model` makes one.

    Draws are smooth in the given values, so gradients of moments and quantiles are right.
    `condition` gives the same distribution in closed form.
    """

    kind: str = eqx.field(static=True)
    """"gaussian", "copula" or "mixture"."""
    given: tuple[str, ...] = eqx.field(static=True)
    """The variables that it takes."""
    cut: tuple[str, ...] = eqx.field(static=True)
    """The variables that the table drew."""
    _known: JointPart
    _free: JointPart
    _log_weights: Any
    _known_means: Any
    _free_means: Any
    _whitening: Any
    _gains: Any
    _factors: Any
    _table_calls: Calls

    def __repr__(self) -> str:
        return f"ConditionedModel({', '.join(self.given)} -> {', '.join(self._free.names)})"

    @property
    def arguments(self) -> Arguments:
        return Arguments(self.given)

    @property
    def own_inputs(self) -> Mapping[str, Uncertain]:
        return {_SCATTER: Normal(np.zeros(self._factors.shape[-1]), 1)}

    def prepare(self, sample: Mapping[str, np.ndarray]) -> Model:
        if is_concrete(self) and self.given and set(self.given) <= set(sample):
            rows = zip(*(sample[name] for name in self.given), strict=True)
            each = [
                self._known.components(np, dict(zip(self.given, x, strict=True)))
                for x in itertools.islice(rows, 128)
            ]
            outside = self._known.is_outside(*np.quantile(each, [0.02, 0.98], axis=0))
            for name in (name for name, is_outside in outside.items() if is_outside):
                caution(_outside_message(name, name in self.given))
        return self

    def _conditional_mixture(self, xp: Any, components: Any) -> tuple[Any, Any]:
        """The log weights and the means of the mixture's components. Their factors are fixed."""
        marginals = self._known.marginals
        coordinates = marginals.to_scores(xp, components) if marginals else components
        white = (self._whitening * (coordinates[None] - self._known_means)[:, None]).sum(-1)
        logs = self._log_weights - (white**2).sum(-1) / 2
        logs = logs - logs.max()
        return logs - xp.log(xp.exp(logs).sum()), self._free_means + (
            self._gains * white[:, None]
        ).sum(-1)

    def evaluate(self, values: Mapping[str, Array], needed: Array) -> Any:
        mixture = self._conditional_mixture(
            jnp, self._known.components(jnp, {n: values[n] for n in self.given})
        )
        return _rosenblatt_draw(self._free, *mixture, self._factors, values[_SCATTER])

    @full_precision()
    def condition(
        self, given: Mapping[str, Any] | None = None, /, **named: Any
    ) -> "ConditionedResult":
        """As `JointSurrogate.condition`, but it only sets the status where that would warn."""
        values = {n: as_number(x, repr(n)) for n, x in {**(given or {}), **named}.items()}
        if set(values) != set(self.given):
            raise UQError(f"Give values for ({', '.join(self.given)}), not ({', '.join(values)}).")
        xp, (model, values) = host_or_traced((self, values))
        if xp is np and not all(np.isfinite(x).all() for x in values.values()):
            raise UQError("The given values must be finite.")
        components, free = model._known.components(xp, values), model._free
        log_weights, means = model._conditional_mixture(xp, components)
        centre, matrix = _moments(xp, free.marginals, xp.exp(log_weights), means, model._factors)
        mean, sd = {}, {}
        for name in free.names:
            basis, rows = free.span_of(name)
            unit = xp.abs(basis.loadings).max(0, initial=0)
            shares = basis.loadings / xp.where(unit > 0, unit, 1)[None]
            variance = (shares * (matrix[rows, rows] @ shares)).sum(0)
            mean[name] = basis.values(centre[rows])[()]
            sd[name] = (unit * xp.sqrt(variance + (unit == 0))).reshape(basis.shape)[()]
        half_width = 2 * xp.sqrt(matrix.diagonal())
        beyond = free.is_outside(centre - half_width, centre + half_width)
        outside = model._known.is_outside(components, components)
        outside |= {name: beyond[name] for name in self.cut if name in beyond}
        is_poor = xp.any(xp.asarray([False, *outside.values()]))
        return ConditionedResult(
            status=xp.where(is_poor, np.int32(Status.POOR_APPROXIMATION), np.int32(0)),
            cost=self._table_calls.cost(),
            method=f"One pass, {TITLES[self.kind]}{f' of {len(means)}' if len(means) > 1 else ''}",
            names=free.names,
            mean=mean,
            sd=sd,
            mean_error={},
            sd_error={},
            _calls=self._table_calls,
            _notes=(),
            given=values,
            _free=free,
            _log_weights=log_weights,
            _means=means,
            _factors=model._factors,
            _matrix=matrix,
            _outside=outside,
        )


def _moments(xp: Any, marginals: Marginals | None, weights: Any, means: Any, factors: Any) -> Any:
    """The mean and the covariance of the components of the variables."""
    matrices = factors @ xp.swapaxes(factors, 1, 2)
    if marginals is None:
        centre = weights @ means
        offsets = means - centre[None]
        each = matrices + offsets[:, :, None] * offsets[:, None]
        return centre, (weights[:, None, None] * each).sum(0)
    sds = xp.sqrt(matrices[0].diagonal())
    values = marginals.from_scores(xp, means + sds[None] * _NODES[:, None])
    centre = _WEIGHTS @ values
    spread = xp.sqrt(_WEIGHTS @ (values - centre[None]) ** 2)
    # Mehler's formula gives the correlation of two functions of correlated normals.
    terms = (values - centre[None]).T @ (_HERMITE * _WEIGHTS[:, None])
    terms = terms / xp.sqrt((terms**2).sum(1, keepdims=True) + 1e-30)
    correlation = matrices[0] / xp.outer(sds, sds)
    series = sum(
        xp.outer(terms[:, k - 1], terms[:, k - 1]) * correlation**k for k in _DEGREES.tolist()
    )
    return centre, series * xp.outer(spread, spread)


def _outside_message(name: str, is_given: bool) -> str:
    if is_given:
        return f"{name} is given a value outside the table, where the surrogate only guesses."
    return (
        f"The disciplines agree at the edge of the table or beyond it, judging by {name}, so the "
        "results are biased. Make the table again with wider ranges for the cut."
    )


@brief_jit
def _draws(part: JointPart, mixture: Any, key: Array, count: int) -> dict[str, Array]:
    scores = jax.random.normal(key, (count, mixture[1].shape[1]))
    return jax.vmap(lambda row: _rosenblatt_draw(part, mixture[0], mixture[1], mixture[2], row))(
        scores
    )


_quantiles = brief_jit(jnp.vectorize(_mixture_quantile, signature="(k),(k),(k),()->()"))


class ConditionedResult(CoupledResult):
    """The conditional distribution of a joint surrogate. All but `sample` is in closed form."""

    given: dict[str, Any]
    """The values that it is conditioned on."""
    _free: JointPart
    _log_weights: Any
    _means: Any
    _factors: Any
    _matrix: Any
    _outside: dict[str, Any]

    @property
    def weights(self) -> Any:
        """The weights of the mixture's components, given those."""
        xp, logs = host_or_traced(self._log_weights)
        return xp.exp(logs)

    @full_precision()
    def _covariance(self, first: str, second: str) -> Any:
        (one, rows), (other, columns) = self._free.span_of(first), self._free.span_of(second)
        return one.loadings.T @ self._matrix[rows, columns] @ other.loadings

    @full_precision()
    def _normals(self, xp: Any, name: str) -> tuple[Any, Any, ComponentBasis, Marginals | None]:
        """Means and sds (*element, component): of the variable, or for a copula of its score."""
        (basis, rows), marginals = self._free.span_of(self._known(name)), self._free.marginals
        if not basis.count or (marginals and basis.shape):
            raise UQError(f"{name!r} is constant, or an array under a copula. Use sample instead.")
        loadings = xp.ones((1, 1)) if marginals else basis.loadings
        means = (self._means[:, rows] @ loadings + (0 if marginals else basis.centre[None])).T
        unit = xp.abs(loadings).max()
        variances = ((xp.swapaxes(self._factors[:, rows], 1, 2) @ (loadings / unit)) ** 2).sum(1).T
        shape = (*basis.shape, len(self._means))
        marginal = marginals and marginals.part([rows.start])
        return (
            means.reshape(shape),
            unit * xp.sqrt(variances + 1e-30).reshape(shape),
            basis,
            marginal,
        )

    def _tail(self, name: str, value: Any, sign: int) -> Any:
        xp, (value, _) = host_or_traced((as_number(value, "value"), self._means))
        means, sds, basis, marginals = self._normals(xp, name)
        value = value[..., None]
        if marginals:
            component, known = (
                (value - basis.centre[0]) * basis.projection[0, 0],
                marginals.values[0],
            )
            value = xp.interp(component, known, marginals.scores, left=-1e3, right=1e3)
        return (self.weights * normal_cdf_with(xp, sign * (value - means) / sds)).sum(-1)

    def quantile(self, name: str, probability: Any) -> Array:
        """The value of a variable with this probability at or below it."""
        check_probability(probability)
        means, sds, basis, marginals = self._normals(host_or_traced(self._means)[0], name)
        score = Normal(0, 1).ppf(probability)
        x = _quantiles(*map(as_float, (self._log_weights, means, sds)), score)
        x = jnp.where(jnp.isinf(score), score, x)
        return basis.values(marginals.from_scores(jnp, x[..., None])) if marginals else x

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> dict[str, Array]:
        """Joint pseudo-random draws of the variables, by name, with `shape` as their first axes."""
        mixture = self._log_weights, self._means, self._factors
        return shaped_draws(
            lambda count: _draws(self._free, mixture, key, count), key, shape, 2**24
        )

    def _own_warnings(self) -> Iterator[str]:
        for name, is_outside in self._outside.items():
            if is_outside:
                yield _outside_message(name, name in self.given)

    def _details(self) -> list[str]:
        stated = [f"{n} = {x:g}" if not np.ndim(x) else n for n, x in self.given.items()]
        return [f"Given {', '.join(stated)}."] if stated else []

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | jsonable({"given": self.given, "weights": self.weights})
