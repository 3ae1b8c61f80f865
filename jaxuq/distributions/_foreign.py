"""Conversion of SciPy's and NumPyro's distributions."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..errors import UQError, warn
from ._base import Distribution
from ._bounded import Beta, LogUniform, Triangular, Uniform
from ._conversion import as_distribution, converts_foreign
from ._counts import Binomial, Poisson
from ._discrete import Bernoulli, Categorical, Integer
from ._extreme import GEV, GeneralizedPareto, Gumbel, GumbelMin
from ._family import Family
from ._lifetime import Exponential, Gamma, Rayleigh, Weibull
from ._mixture import Mixture
from ._multivariate import MultivariateNormal
from ._normal import HalfNormal, JohnsonSB, JohnsonSL, JohnsonSU, LogNormal, Normal
from ._symmetric import Logistic, StudentT
from ._truncated import Truncated
from ._uncertain import Uncertain


def _lognorm(s: Any, loc: Any, scale: Any) -> Distribution:
    if np.any(loc):
        return JohnsonSL(gamma=0, delta=1 / s, loc=loc, scale=scale)
    return LogNormal(log_mean=np.log(scale), log_sd=s)


def _unshifted(name: str, loc: Any) -> None:
    if np.any(loc):
        raise UQError(f"scipy.stats.{name} is accepted only with loc=0. Shift it in the model.")


def _loguniform(a: Any, b: Any, loc: Any, scale: Any) -> Distribution:
    _unshifted("loguniform", loc)
    return LogUniform(a * scale, b * scale)


def _bernoulli(p: Any, loc: Any, scale: Any) -> Distribution:
    _unshifted("bernoulli", loc)
    return Bernoulli(p)


def _binom(n: Any, p: Any, loc: Any, scale: Any) -> Distribution:
    _unshifted("binom", loc)
    return Binomial(n, p)


def _poisson(mu: Any, loc: Any, scale: Any) -> Distribution:
    _unshifted("poisson", loc)
    return Poisson(mu)


_SCIPY: dict[str, Callable[..., Distribution]] = {
    "norm": lambda loc, scale: Normal(loc, scale),
    "lognorm": _lognorm,
    "uniform": lambda loc, scale: Uniform(loc, loc + scale),
    "loguniform": _loguniform,
    "reciprocal": _loguniform,
    "triang": lambda c, loc, scale: Triangular(loc, loc + c * scale, loc + scale),
    "beta": lambda a, b, loc, scale: Beta(a, b, low=loc, high=loc + scale),
    "gamma": lambda a, loc, scale: Gamma(shape=a, scale=scale, loc=loc),
    "chi2": lambda df, loc, scale: Gamma(shape=df / 2, scale=2 * scale, loc=loc),
    "weibull_min": lambda c, loc, scale: Weibull(shape=c, scale=scale, loc=loc),
    "gumbel_r": Gumbel,
    "gumbel_l": GumbelMin,
    "genextreme": lambda c, loc, scale: GEV(shape=-c, loc=loc, scale=scale),
    "genpareto": lambda c, loc, scale: GeneralizedPareto(shape=c, loc=loc, scale=scale),
    "expon": Exponential,
    "rayleigh": Rayleigh,
    "logistic": Logistic,
    "t": StudentT,
    "cauchy": lambda **loc_and_scale: StudentT(1, **loc_and_scale),
    "halfcauchy": lambda loc, scale: Truncated(StudentT(1, loc=loc, scale=scale), loc),
    "halfnorm": HalfNormal,
    "johnsonsu": lambda a, b, **loc_and_scale: JohnsonSU(gamma=a, delta=b, **loc_and_scale),
    "johnsonsb": lambda a, b, **loc_and_scale: JohnsonSB(gamma=a, delta=b, **loc_and_scale),
    "truncnorm": lambda a, b, loc, scale: Truncated(
        Normal(loc, scale), loc + a * scale, loc + b * scale
    ),
    "truncexpon": lambda b, loc, scale: Truncated(
        Exponential(scale=scale, loc=loc), high=loc + b * scale
    ),
    "truncweibull_min": lambda c, a, b, loc, scale: Truncated(
        Weibull(shape=c, scale=scale, loc=loc), loc + a * scale, loc + b * scale
    ),
    "bernoulli": _bernoulli,
    "binom": _binom,
    "poisson": _poisson,
    "randint": lambda low, high, loc, scale: Integer(low + loc, high + loc - 1),
}


def _is_scipys_own(family: Any) -> bool:
    """A user's class may bear the name of one of SciPy's, or be one of them on another support."""
    from scipy import stats

    namesake = getattr(stats, family.name)
    return type(family) is type(namesake) and (family.a, family.b) == (namesake.a, namesake.b)


def _from_frozen(frozen: Any) -> Distribution | None:
    family = getattr(frozen, "dist", frozen)
    if hasattr(family, "xk"):
        shift = [*getattr(frozen, "args", ()), getattr(frozen, "kwds", {}).get("loc", 0)][0]
        return Categorical(family.pk, values=family.xk + shift)
    if getattr(family, "name", None) not in _SCIPY or not _is_scipys_own(family):
        return None
    if family is frozen:
        raise UQError(f"scipy.stats.{family.name} has no parameters yet. Call it with them.")
    names = [*_shape_names(family), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    return _SCIPY[family.name](**{name: np.asarray(value, float) for name, value in given.items()})


def _shape_names(family: Any) -> list[str]:
    return str(family.shapes or "").replace(",", " ").split()


def _from_random_variable(x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Distribution | None:
    """Of `loc + scale * x`, for one of SciPy's new-style random variables."""
    class_name = type(x).__name__ if type(x).__module__.startswith("scipy.stats") else None
    if class_name == "ShiftedScaledDistribution":
        return _from_random_variable(x._dist, loc + scale * x.loc, scale * x.scale)
    if class_name == "TruncatedDistribution":
        untruncated = _from_random_variable(x._dist, loc, scale)
        ends = loc + scale * x.lb, loc + scale * x.ub
        return (
            None
            if untruncated is None
            else Truncated(untruncated, np.minimum(*ends), np.maximum(*ends))
        )
    if class_name == "Mixture":
        parts = [_from_random_variable(part, loc, scale) for part in x.components]
        return None if any(part is None for part in parts) else Mixture(parts, x.weights)
    if class_name in ("Normal", "StandardNormal"):
        return Normal(loc + scale * x.mu, np.abs(scale) * x.sigma)
    if class_name == "Uniform":
        ends = loc + scale * x.a, loc + scale * x.b
        return Uniform(np.minimum(*ends), np.maximum(*ends))
    if class_name == "Logistic":
        return Logistic(loc=loc, scale=np.abs(scale))
    if class_name == "Binomial" and np.all(np.equal(scale, 1)):
        return _binom(x.n, x.p, loc, scale)
    # make_distribution leaves the family's own methods on the class that it makes.
    method = "_pmf_formula" if "_pmf_formula" in vars(type(x)) else "_pdf_formula"
    formula = getattr(type(x), method, None) if class_name == "CustomDistribution" else None
    family = getattr(formula, "__self__", None)
    if family is None or np.any(np.asarray(scale) < 0):
        return None
    shapes = [getattr(x, name) for name in _shape_names(family)]
    if hasattr(family, "pmf"):
        return _from_frozen(family(*shapes, loc=loc)) if np.all(np.equal(scale, 1)) else None
    return _from_frozen(family(*shapes, loc=loc, scale=scale))


def _expanded(d: Any) -> Distribution:
    inner = as_distribution(d.base_dist)
    if not isinstance(inner, Family):
        raise UQError("An expanded NumPyro distribution must be of a plain family.")
    return jax.tree.map(lambda leaf: leaf + np.zeros(d.batch_shape), inner)


def _same_family(d: Any) -> Distribution:
    batch = as_distribution(d.component_distribution)
    broadcast = jax.tree.map(lambda leaf: leaf + np.zeros(batch.value_shape), batch)
    axis = -1 - len(d.event_shape)
    parts = [jax.tree.map(lambda x, k=k: x.take(k, axis), broadcast) for k in range(d.mixture_size)]
    return _mixture(d, parts)


def _mixture(d: Any, parts: Any) -> Distribution:
    if math.prod(d.event_shape) > 1:
        warn(
            "This NumPyro mixture picks one component for a whole vector, but here each element "
            "picks its own: the marginals are kept, and the dependence is lost. To keep it, pass a "
            "Categorical input and the components, and pick in the model."
        )
    return Mixture(parts, d.mixing_distribution.probs)


def _truncated(d: Any) -> Distribution:
    return Truncated(d.base_dist, getattr(d, "low", None), getattr(d, "high", None))


def _multivariate_normal(d: Any) -> MultivariateNormal:
    if d.batch_shape:
        raise UQError("This is a batch of multivariate normals. Give each as an input of its own.")
    return MultivariateNormal(d.mean, d.covariance_matrix)


_NUMPYRO: dict[str, Callable[[Any], Uncertain]] = {
    "Normal": lambda d: Normal(d.loc, d.scale),
    "LogNormal": lambda d: LogNormal(log_mean=d.loc, log_sd=d.scale),
    "Uniform": lambda d: Uniform(d.low, d.high),
    "LogUniform": lambda d: LogUniform(d.low, d.high),
    "Beta": lambda d: Beta(d.concentration1, d.concentration0),
    "BetaProportion": lambda d: Beta(d.concentration1, d.concentration0),
    "Gamma": lambda d: Gamma(shape=d.concentration, rate=d.rate),
    "Chi2": lambda d: Gamma(shape=d.concentration, rate=d.rate),
    "Weibull": lambda d: Weibull(shape=d.concentration, scale=d.scale),
    "Gumbel": lambda d: Gumbel(loc=d.loc, scale=d.scale),
    "Exponential": lambda d: Exponential(rate=d.rate),
    "Logistic": lambda d: Logistic(loc=d.loc, scale=d.scale),
    "StudentT": lambda d: StudentT(d.df, loc=d.loc, scale=d.scale),
    "Cauchy": lambda d: StudentT(1, loc=d.loc, scale=d.scale),
    "HalfCauchy": lambda d: Truncated(StudentT(1, loc=0, scale=d.scale), 0),
    "HalfNormal": lambda d: HalfNormal(d.scale),
    "BernoulliProbs": lambda d: Bernoulli(d.probs),
    "BernoulliLogits": lambda d: Bernoulli(d.probs),
    "BinomialProbs": lambda d: Binomial(d.total_count, d.probs),
    "BinomialLogits": lambda d: Binomial(d.total_count, d.probs),
    "Poisson": lambda d: Poisson(d.rate),
    "Pareto": lambda d: GeneralizedPareto(shape=1 / d.alpha, loc=d.scale, scale=d.scale / d.alpha),
    "MultivariateNormal": _multivariate_normal,
    "LowRankMultivariateNormal": _multivariate_normal,
    "CategoricalProbs": lambda d: Categorical(d.probs),
    "CategoricalLogits": lambda d: Categorical(d.probs),
    "DiscreteUniform": lambda d: Integer(d.low, d.high),
    "LeftTruncatedDistribution": _truncated,
    "RightTruncatedDistribution": _truncated,
    "TwoSidedTruncatedDistribution": _truncated,
    "MixtureGeneral": lambda d: _mixture(d, d.component_distributions),
    "MixtureSameFamily": _same_family,
    "ExpandedDistribution": _expanded,
    "Independent": lambda d: as_distribution(d.base_dist),
}


@converts_foreign
def _from_foreign(value: Any) -> Uncertain:
    name = type(value).__name__
    if type(value).__module__.startswith("numpyro"):
        converted = _NUMPYRO[name](value) if name in _NUMPYRO else None
    elif name == "multivariate_normal_frozen":
        converted = MultivariateNormal(value.mean, value.cov)
    elif hasattr(value, "iccdf"):
        converted, name = _from_random_variable(value), str(value)
    else:
        converted = _from_frozen(value)
        name = getattr(getattr(value, "dist", value), "name", name)
    if converted is None:
        raise UQError(
            f"jaxuq has no equal of the distribution {name!r}, or it is not the library's own. Use "
            "a family from jaxuq.distributions, or Empirical with draws from it."
        )
    return converted
