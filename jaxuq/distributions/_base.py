"""The interface that all distributions share."""

import abc
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..errors import UQError
from ..kernels import Kernel
from ..numerics import Tails, as_float, epsilon, gauss_legendre, just_below, log1mexp, safe_log
from ..runtime import is_concrete, is_eager, refuse_gradient
from ._parameters import parameter_blocks, replace_unknowns, unknowns_in
from ._uncertain import Block, Uncertain, realize_each

Pair = tuple[Array, Array]
Condition = tuple[Any, str]
Values = ArrayLike | Sequence[float]


class Distribution(Uncertain):
    """A distribution of one variable, or of an array of independent ones.

    Method names are SciPy's. All of them broadcast, work under `jit` and `vmap`, and are
    differentiable in the parameters. Parameters that are invalid but traced give NaN.
    """

    # A subclass writes the underscored methods for points inside its support. The edges, the
    # infinities and the validity of the parameters are dealt with here.

    _wants_score: ClassVar[bool] = False

    @abc.abstractmethod
    def _support(self) -> Pair: ...

    @abc.abstractmethod
    def _logpdf(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _log_tails(self, x: Array) -> Pair:
        """log P(X <= x) and log P(X > x), each computed where it is the small one."""

    @abc.abstractmethod
    def _quantile(self, position: Tails) -> Array: ...

    @abc.abstractmethod
    def _moments(self) -> Pair:
        """The mean and the standard deviation."""

    @abc.abstractmethod
    def _conditions(self, read: Callable[[Any], Any]) -> Iterator[Condition]:
        """What the parameters must satisfy, with `read` turning each into an array."""

    @property
    def _needs_float64(self) -> bool:
        """Whether its parameters would overflow float32, though its probabilities would not."""
        return False

    def _jump_parameters(self) -> Any:
        """Parameters that move probability across a gap, which a draw cannot follow smoothly."""
        return self if self.has_atoms else None

    def _jump_message(self) -> str:
        return (
            f"A draw of {type(self).__name__} jumps as its probabilities change, so sampling "
            "would give a gradient of zero. Sum over its values instead, weighted by pdf."
        )

    def _interior(self) -> Array:
        """A point inside the support. It replaces those outside, so that no gradient is NaN."""
        return self._quantile(Tails.below(as_float(0.5)))

    def _kinks(self) -> tuple[Array, ...]:
        """Points inside the support, in order, where the density is not smooth."""
        return ()

    def _tails(self, x: Array) -> Pair:
        log_lower, log_upper = self._log_tails(x)
        return jnp.exp(log_lower), jnp.exp(log_upper)

    def _restricted_moments(self, low: Array, high: Array) -> Pair | None:
        """The mean and sd given low <= X <= high, where quadrature would not find them."""
        return None

    # The methods above, made valid on the whole real line, for use inside kernels.

    def is_valid(self) -> Array:
        holds = (jnp.all(condition) for condition, _ in self._conditions(as_float))
        return reduce(jnp.logical_and, holds, jnp.asarray(True))

    def log_density(self, x: Array) -> Array:
        low, high = self._support()
        inside = (x >= low) & (x <= high) & jnp.isfinite(x)
        value = self._logpdf(jnp.where(inside, x, lax.stop_gradient(self._interior())))
        return jnp.where(inside, value, jnp.where(jnp.isnan(x), x, -jnp.inf))

    def _tails_with_edges(
        self, tails: Callable[[Array], Pair], x: Array, impossible: float, certain: float
    ) -> Pair:
        low, high = self._support()
        below = ((x < low) | (x == -jnp.inf)) if self.has_atoms else x <= low
        above = x >= high
        lower, upper = tails(jnp.where(below | above, lax.stop_gradient(self._interior()), x))
        return (
            jnp.where(below, impossible, jnp.where(above, certain, lower)),
            jnp.where(below, certain, jnp.where(above, impossible, upper)),
        )

    def log_tails(self, x: Array) -> Pair:
        return self._tails_with_edges(self._log_tails, x, -jnp.inf, 0.0)

    def log_tails_before(self, x: Array) -> Pair:
        """log P(X < x) and log P(X >= x)."""
        return self.log_tails(just_below(x) if self.has_atoms else x)

    def log_mass(self, low: Array, high: Array) -> Array:
        """log P(low <= X <= high), accurate far in a tail and over a narrow interval.

        It is the difference of two probabilities of the thinner tail. Where those would cancel, it
        is a two-point Gauss-Legendre integral of the density.
        """
        start, end = self.log_tails_before(low), self.log_tails(high)
        from_below = end[0] < start[1]
        outer = jnp.where(from_below, end[0], start[1])
        inner = jnp.where(from_below, start[0], end[1])
        empty = outer == -jnp.inf
        outer = jnp.where(empty, 0, outer)
        log_ratio = inner - outer
        first, last = self._support()
        cancels = (log_ratio > -(epsilon() ** 0.25)) & (high > low) & (low > first) & (high < last)
        cancels = cancels & ~empty & (not self.has_atoms)
        empty = empty | ((log_ratio >= 0) & ~cancels)
        mass = outer + log1mexp(jnp.where(empty | cancels, -1, log_ratio))
        if not self.has_atoms:
            mass = jnp.where(cancels, self._log_narrow_mass(low, high, cancels), mass)
        return jnp.where(empty, -jnp.inf, mass)

    def _log_narrow_mass(self, low: Array, high: Array, needed: Array) -> Array:
        nodes, weights = (r.reshape(-1, *[1] * needed.ndim) for r in gauss_legendre(2))
        start = jnp.where(needed, low, lax.stop_gradient(self._interior()))
        width = jnp.where(needed, high, start) - start
        log_densities = self.log_density(start + nodes * width)
        peak = lax.stop_gradient(log_densities.max(0))
        peak = jnp.where(jnp.isfinite(peak), peak, 0)
        return peak + safe_log(width) + safe_log((weights * jnp.exp(log_densities - peak)).sum(0))

    def quantile(self, position: Tails) -> Array:
        """The value at a position strictly inside (0, 1), kept in the support despite rounding."""
        if not isinstance(position, Tails):
            raise UQError("A distribution has SciPy's names, so its quantile function is ppf.")
        low, high = self._support()
        x = self._quantile(position)
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    # The cube.

    @property
    def blocks(self) -> tuple[Block, ...]:
        variability = Block(
            "variability", "aleatory", self.value_shape, wants_score=self._wants_score
        )
        return (variability, *parameter_blocks(self))

    def realize(self, point: Sequence[Tails]) -> Array:
        values = iter(realize_each(unknowns_in(self), point[1:]))
        known: Self = replace_unknowns(self, lambda _: next(values))
        x = known.quantile(point[0])
        if jumps := jax.tree.leaves(known._jump_parameters()):
            x = x + refuse_gradient(known._jump_message(), as_float(0), jumps)
        return jnp.where(known.is_valid(), x, jnp.nan)

    # The public methods.

    def pdf(self, x: Values) -> Array:
        """The density, or the probability of x for a discrete distribution."""
        return _evaluate(self, "pdf", x)

    def logpdf(self, x: Values) -> Array:
        """The logarithm of `pdf`."""
        return _evaluate(self, "logpdf", x)

    def cdf(self, x: Values) -> Array:
        """P(X <= x)."""
        return _evaluate(self, "cdf", x)

    def logcdf(self, x: Values) -> Array:
        """log P(X <= x), accurate where `cdf` underflows."""
        return _evaluate(self, "logcdf", x)

    def sf(self, x: Values) -> Array:
        """P(X > x)."""
        return _evaluate(self, "sf", x)

    def logsf(self, x: Values) -> Array:
        """log P(X > x), accurate where `sf` underflows."""
        return _evaluate(self, "logsf", x)

    def ppf(self, probability: Values) -> Array:
        """The least x with P(X <= x) >= probability."""
        return _evaluate(self, "ppf", probability)

    def isf(self, probability: Values) -> Array:
        """The least x with P(X > x) <= probability."""
        return _evaluate(self, "isf", probability)

    def log_probability(self, low: Values, high: Values) -> Array:
        """log P(low <= X <= high). Either end may be infinite."""
        return _evaluate(self, "log_probability", low, high)

    @property
    def mean(self) -> Array:
        """The mean. It is infinite or NaN where a heavy tail leaves none."""
        return _evaluate(self, "mean")

    @property
    def sd(self) -> Array:
        """The standard deviation. It is infinite or NaN where a heavy tail leaves none."""
        return _evaluate(self, "sd")

    @property
    def support(self) -> Pair:
        """The least and the greatest possible value."""
        return _evaluate(self, "low"), _evaluate(self, "high")

    def _check(self) -> None:
        """Refuse invalid parameters now, as far as they are concrete."""
        with np.errstate(all="ignore"):
            for holds, requirement in self._conditions(_concrete_or_missing):
                if not np.all(np.ma.filled(holds, True)):
                    raise UQError(f"{self!r} is not valid: {requirement}.")


def known_distribution(given: Any) -> Distribution | None:
    """`given` if it is one distribution with no uncertain parameter, and otherwise None."""
    return given if isinstance(given, Distribution) and not unknowns_in(given) else None


def _concrete_or_missing(parameter: Any) -> Any:
    if unknowns_in(parameter) or not is_concrete(parameter):
        # Not a scalar, because NumPy's masked scalar is a float that & refuses.
        return np.ma.masked_array([1.0], mask=True)
    return np.asarray(parameter)


def _value_at(distribution: Distribution, position: Tails) -> Array:
    inside = (position.lower > 0) & (position.upper > 0)
    safe = Tails(jnp.where(inside, position.lower, 0.5), jnp.where(inside, position.upper, 0.5))
    low, high = distribution._support()
    edge = jnp.where(position.lower == 0, low, jnp.where(position.upper == 0, high, jnp.nan))
    return jnp.where(inside, distribution.quantile(safe), edge)


_METHODS: dict[str, Callable[..., Array]] = {
    "pdf": lambda d, x: jnp.exp(d.log_density(x)),
    "logpdf": lambda d, x: d.log_density(x),
    "cdf": lambda d, x: d._tails_with_edges(d._tails, x, 0.0, 1.0)[0],
    "sf": lambda d, x: d._tails_with_edges(d._tails, x, 0.0, 1.0)[1],
    "logcdf": lambda d, x: d.log_tails(x)[0],
    "logsf": lambda d, x: d.log_tails(x)[1],
    "ppf": lambda d, p: _value_at(d, Tails.below(p)),
    "isf": lambda d, p: _value_at(d, Tails.above(p)),
    "log_probability": lambda d, low, high: d.log_mass(low, high),
    "mean": lambda d: d._moments()[0],
    "sd": lambda d: d._moments()[1],
    "low": lambda d: d._support()[0],
    "high": lambda d: d._support()[1],
}


def _apply(distribution: Distribution, method: str, *arguments: Array) -> Array:
    shape = jnp.broadcast_shapes(distribution.value_shape, *(x.shape for x in arguments))
    value = _METHODS[method](distribution, *(jnp.broadcast_to(x, shape) for x in arguments))
    defined = reduce(jnp.logical_and, (~jnp.isnan(x) for x in arguments), distribution.is_valid())
    return jnp.broadcast_to(as_float(jnp.where(defined, value, jnp.nan)), shape)


_applied = Kernel(_apply, "plain")


def _evaluate(distribution: Distribution, method: str, *arguments: Values) -> Array:
    if unknowns_in(distribution):
        raise UQError(
            f"{distribution!r} has uncertain parameters, so it has no single {method}. "
            "Pass it to pbox or propagate as an input, or give it numbers."
        )
    if epsilon() > 1e-10 and is_eager() and distribution._needs_float64:
        with jax.enable_x64(True):
            exact = np.asarray(_applied(distribution, method, *map(as_float, arguments)))
        with np.errstate(over="ignore"):
            return as_float(exact.astype(np.float32))
    return _applied(distribution, method, *map(as_float, arguments))
