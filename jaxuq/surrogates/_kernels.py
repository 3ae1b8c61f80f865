"""Covariance functions. They are Equinox modules, so their numbers may be traced."""

import abc
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..errors import UQError
from ..numerics import safe_sqrt
from ..results import format_number
from ..runtime import is_concrete

SMOOTHNESSES = (0.5, 1.5, 2.5, math.inf)
# With s = a r, a finite smoothness has the correlation (1 + b s + c s^2) exp(-s). Rows: (a, b, c).
_FORMS = np.array([[1, 0, 0], [3**0.5, 1, 0], [5**0.5, 1, 1 / 3]])
_MAX_UNROLLED = 64


def inner_products(a: Any, b: Any) -> Array:
    """`a @ b.T`, in full precision on a GPU too: a variance is a small difference of these."""
    return jnp.matmul(a, jnp.transpose(b), precision=lax.Precision.HIGHEST)


def _squared_distances(a: Array, b: Array) -> Array:
    """Between the columns of `a` and those of `b`."""
    if len(a) > _MAX_UNROLLED:
        return jnp.square(a[:, :, None] - b[:, None, :]).sum(0)
    # One fused loop, and none of the cancellation of |a|^2 + |b|^2 - 2 a.b.
    terms = (jnp.square(u[:, None] - v[None, :]) for u, v in zip(a, b, strict=True))
    return sum(terms, start=jnp.zeros((), a.dtype))


def _profile(form: Array, a: Array, b: Array, count: int) -> tuple[Array, ...]:
    """The correlations and, if `count` is 2, their slopes in the squared distance."""

    def smooth(a: Array, b: Array) -> tuple[Array, ...]:
        value = jnp.exp(-_squared_distances(a, b) / 2)
        return (value, -value / 2)[:count]

    def rough(a: Array, b: Array) -> tuple[Array, ...]:
        rate, linear, quadratic = jnp.asarray(_FORMS, a.dtype)[jnp.minimum(form, len(_FORMS) - 1)]
        s = rate * safe_sqrt(_squared_distances(a, b))
        kink, decay = jnp.where(s > 0, (linear - 1) / jnp.where(s > 0, s, 1), 0), jnp.exp(-s)
        slope = rate**2 / 2 * (kink + 2 * quadratic - linear - quadratic * s)
        return ((1 + s * (linear + quadratic * s)) * decay, slope * decay)[:count]

    # The branch also keeps XLA from computing the matrix again in each loop that reads it.
    return lax.cond(form == len(_FORMS), smooth, rough, a.T, b.T)


@jax.custom_jvp
def _correlation(form: Array, a: Array, b: Array) -> Array:
    """Between points (m, d) and (n, d), in units of the lengths."""
    return _profile(form, a, b, 1)[0]


def _correlation_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """As matrix products, which transpose to a gradient several times faster than d sums."""
    (form, a, b), (_, da, db) = primals, tangents
    value, slope = _profile(form, a, b, 2)

    def change(moved: Array, by: Array, other: Array) -> Array:
        terms = jnp.concatenate([(moved * by).sum(1, keepdims=True), -by], axis=1)
        return 2 * inner_products(terms, jnp.concatenate([jnp.ones_like(other[:, :1]), other], 1))

    changes = [] if isinstance(da, SymbolicZero) else [change(a, da, b)]
    changes += [] if isinstance(db, SymbolicZero) else [change(b, db, a).T]
    return value, slope * sum(changes[1:], start=changes[0]) if changes else jnp.zeros_like(value)


_correlation.defjvp(_correlation_jvp, symbolic_zeros=True)


class Kernel(eqx.Module):
    """The covariance of a function's values at two points. Kernels combine by `+` and `*`."""

    @abc.abstractmethod
    def __call__(self, a: Array, b: Array) -> Array:
        """The matrix (m, n) for points shaped (m, d) and (n, d)."""

    @property
    @abc.abstractmethod
    def variance(self) -> Any:
        """The variance before any data. Rounding errors are in proportion to it."""

    def diagonal(self, x: Array) -> Array:
        """The variance at each of these points."""
        return jnp.broadcast_to(self.variance, x.shape[:1])

    def map_terms(
        self, change: "Callable[[Matern, bool], Kernel]", scaled: bool = True
    ) -> "Kernel":
        """With `change(term, scaled)` for each term. A `scaled` one has the output's units."""
        return self

    def __add__(self, other: "Kernel") -> "Kernel":
        return KernelSum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: "Kernel") -> "Kernel":
        return KernelProduct(self, other) if isinstance(other, Kernel) else NotImplemented


def _positive(name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _positive(name, entry) for key, entry in value.items()}
    if value is None or not is_concrete(value):
        return value
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        array = np.asarray(np.nan)
    if not np.all((array > 0) & np.isfinite(array)):
        raise UQError(f"A kernel's {name} must be positive and finite, but got {value!r}.")
    return array


class Matern(Kernel):
    """The Matérn kernel, with a length for each input. `fit_gp` fits whatever is left out.

    Args:
        smoothness: 0.5 (continuous), 1.5 (one derivative), 2.5 (two) or infinity.
        length: in the inputs' units: one number, one for each column, or a dict by input.
        sd: in the output's units, the spread of the function about its trend.
        inputs: the inputs that this kernel depends on, for a term of a sum or a product.
    """

    _form: Any
    """The index of the smoothness in `SMOOTHNESSES`. As an array, it lets all share one kernel."""
    length: Any
    """As it was given or fitted: one number, one for each column, a dict by input, or None."""
    sd: Any
    """The spread of the function about its trend, or None if it is to be fitted."""
    inputs: tuple[str, ...] | None = eqx.field(static=True)
    """The inputs that the kernel depends on, or None for all."""

    def __init__(
        self,
        smoothness: float = 2.5,
        *,
        length: Any = None,
        sd: Any = None,
        inputs: Sequence[str] | None = None,
    ) -> None:
        if smoothness not in SMOOTHNESSES:
            raise UQError(f"smoothness must be 0.5, 1.5, 2.5 or infinity, but got {smoothness!r}.")
        self._form = np.asarray(SMOOTHNESSES.index(smoothness), np.int32)
        self.length, self.sd = _positive("length", length), _positive("sd", sd)
        if np.ndim(self.sd) > 0 or isinstance(sd, Mapping):
            raise UQError(f"A kernel's sd must be one number, but got {sd!r}.")
        names = [inputs] if isinstance(inputs, str) else inputs
        self.inputs = None if names is None else tuple(names)

    @property
    def smoothness(self) -> float:
        """0.5, 1.5, 2.5 or infinity."""
        return SMOOTHNESSES[int(self._form)]

    @property
    def variance(self) -> Any:
        return self.sd**2

    def __call__(self, a: Array, b: Array) -> Array:
        if self.length is None or self.sd is None or isinstance(self.length, dict) or self.inputs:
            raise UQError("To be called, a kernel needs an sd, and its lengths by column.")
        first, second = (jnp.asarray(x) / jnp.reshape(self.length, (1, -1)) for x in (a, b))
        return self.variance * _correlation(jnp.asarray(self._form), first, second)

    def map_terms(self, change: "Callable[[Matern, bool], Kernel]", scaled: bool = True) -> Kernel:
        return change(self, scaled)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Matern(traced)"
        is_smooth = self.smoothness == math.inf
        parts = [] if is_smooth else [str(self.smoothness)]
        if isinstance(self.length, dict):
            lengths = (
                f"{name!r}: {format_number(value, 4)}" for name, value in self.length.items()
            )
            parts.append(f"length={{{', '.join(lengths)}}}")
        elif self.length is not None:
            parts.append(f"length={format_number(self.length, 4)}")
        parts += [] if self.sd is None else [f"sd={format_number(self.sd, 4)}"]
        parts += [f"inputs={list(self.inputs)}"] if self.inputs else []
        return f"{'SquaredExponential' if is_smooth else 'Matern'}({', '.join(parts)})"


class SquaredExponential(Matern):
    """sd² exp(-r²/2), where r is the distance in lengths. The arguments are those of `Matern`."""

    def __init__(
        self, *, length: Any = None, sd: Any = None, inputs: Sequence[str] | None = None
    ) -> None:
        super().__init__(math.inf, length=length, sd=sd, inputs=inputs)


class KernelSum(Kernel):
    left: Kernel
    right: Kernel

    def __call__(self, a: Array, b: Array) -> Array:
        return self.left(a, b) + self.right(a, b)

    @property
    def variance(self) -> Any:
        return self.left.variance + self.right.variance

    def diagonal(self, x: Array) -> Array:
        return self.left.diagonal(x) + self.right.diagonal(x)

    def map_terms(self, change: Callable[[Matern, bool], Kernel], scaled: bool = True) -> Kernel:
        return KernelSum(self.left.map_terms(change, scaled), self.right.map_terms(change, scaled))

    def __repr__(self) -> str:
        return f"({self.left!r} + {self.right!r})"


class KernelProduct(Kernel):
    """The left factor carries the output's units, and the right one is a pure number."""

    left: Kernel
    right: Kernel

    def __call__(self, a: Array, b: Array) -> Array:
        return self.left(a, b) * self.right(a, b)

    @property
    def variance(self) -> Any:
        return self.left.variance * self.right.variance

    def diagonal(self, x: Array) -> Array:
        return self.left.diagonal(x) * self.right.diagonal(x)

    def map_terms(self, change: Callable[[Matern, bool], Kernel], scaled: bool = True) -> Kernel:
        return KernelProduct(
            self.left.map_terms(change, scaled), self.right.map_terms(change, False)
        )

    def __repr__(self) -> str:
        return f"{self.left!r} * {self.right!r}"
