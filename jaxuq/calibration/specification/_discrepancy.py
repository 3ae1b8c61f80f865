"""The discrepancy between a model and reality (Kennedy and O'Hagan 2001), in its forms."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from ...errors import UQError, check_choice, suggest
from ...numerics import as_float, epsilon
from ...surrogates import Matern

FORMS = ("constant", "iid", "varying", "gp", "nonstationary")
"""The five forms with a random part. "trend" has only its mean."""
TIME = "time"
"""The input that runs along an output that is an array."""
Values = Mapping[str, Array]
Polynomial = tuple[tuple[str, tuple[int, ...]], ...]
"""For each term, the name of its coefficient and the power of each input."""


class Discrepancy(eqx.Module):
    """What the model misses, as a random function of the inputs of the tests.

    Each number may be a prior instead, and is then inferred. Defaults scale with the data.

    Args:
        form: "constant" is one unknown offset. "iid" is drawn afresh for each test, and "varying"
            too, with an sd that depends on the inputs. "gp" is a stationary Gaussian process, and
            "nonstationary" one whose sd depends on the inputs. "trend" is `mean` alone.
        sd: also a polynomial, as in `{"1": 0.1, "load": 0.02}`. By default it is half-normal, with
            half the sd of the data as its scale. In "varying" and "nonstationary", one that is no
            polynomial grows exponentially in each input, at an inferred rate.
        length: of a Gaussian process, as in `Matern`; also a dict by input. By default it is
            lognormal, about a third of each input's range.
        mean: also a polynomial, as in `{"load^2": prior, "load*speed": prior}`. It is 0 by default.
        smoothness: as in `Matern`. By default the correlation is exp(-r² / 2), for r in lengths.
        inputs: the columns of x that it depends on; by default all that vary, and "time" along an
            output that is an array.
        embedded: the argument of the model that it is added to, in place of the output.
        name: starts the names of its parameters, as in "discrepancy.sd".
    """

    form: str = eqx.field(static=True)
    """The name of its form."""
    sd: Any
    """Its sd as given; None for the default prior."""
    length: Any
    """Its length scale as given; None for the default prior."""
    mean: Any
    """Its mean as given; None for 0."""
    smoothness: float = eqx.field(static=True)
    """The smoothness of its Matérn correlation."""
    inputs: tuple[str, ...] | None = eqx.field(static=True)
    """The columns of x that it depends on; None for all that vary."""
    embedded: str | None = eqx.field(static=True)
    """The argument that it is added to; None for the output."""
    name: str = eqx.field(static=True)
    """What the names of its parameters start with."""

    def __init__(
        self,
        form: str = "gp",
        *,
        sd: Any = None,
        length: Any = None,
        mean: Any = None,
        smoothness: float = math.inf,
        inputs: Sequence[str] | None = None,
        embedded: str | None = None,
        name: str = "discrepancy",
    ) -> None:
        check_choice("form", form, (*FORMS, "trend"))
        Matern(smoothness)
        if length is not None and form not in ("gp", "nonstationary"):
            raise UQError(f'The form {form!r} has no length. Leave it out, or use "gp".')
        if form == "trend" and (sd is not None or mean is None):
            raise UQError('The form "trend" takes a mean, such as {"load": prior}, and no sd.')
        if isinstance(sd, Mapping) and form not in ("varying", "nonstationary"):
            raise UQError(f'The form {form!r} has one sd. Use "varying" or "nonstationary".')
        if not isinstance(name, str) or not name:
            raise UQError(f"A discrepancy's name must be text, but got {name!r}.")
        self.form, self.sd, self.length, self.mean = form, sd, length, mean
        self.inputs = (
            None if inputs is None else (inputs,) if isinstance(inputs, str) else (*inputs,)
        )
        self.smoothness, self.embedded, self.name = float(smoothness), embedded, name


def powers_of(term: str, inputs: Sequence[str]) -> tuple[int, ...]:
    """Of each input, in a term such as "1", "load" or "load^2*speed"."""
    powers = dict.fromkeys(inputs, 0)
    for factor in () if term == "1" else str(term).split("*"):
        name, _, power = (part.strip() for part in factor.partition("^"))
        if name not in powers or not (power or "1").isdecimal():
            hint = suggest(name, inputs) if inputs else "No column of x varies."
            raise UQError(
                f'The term {term!r} is not like "1", "x" or "x^2*y" in its inputs. {hint}'
            )
        powers[name] += int(power or 1)
    return tuple(powers.values())


def _polynomial(terms: Polynomial, values: Values, points: Array) -> Array:
    total = jnp.zeros(len(points))
    for name, powers in terms:
        total += math.prod(
            (points[:, k] ** p for k, p in enumerate(powers) if p), start=values[name]
        )
    return total


class DiscrepancyTerm(eqx.Module):
    """The discrepancy of one output or one argument. Methods take points shaped (m, inputs).

    Attributes:
        target: the output, or the argument if it `is_embedded`.
        anchors: the points at which its values are sampled, if it cannot be integrated out.
    """

    name: str = eqx.field(static=True)
    form: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    is_embedded: bool = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    smoothness: float = eqx.field(static=True)
    mean_terms: Polynomial = eqx.field(static=True)
    sd_terms: Polynomial = eqx.field(static=True)
    growths: tuple[str, ...] = eqx.field(static=True)
    lengths: tuple[str, ...] = eqx.field(static=True)
    centre: Any
    reach: Any
    anchors: Any

    @property
    def is_correlated(self) -> bool:
        return self.form in ("constant", "gp", "nonstationary")

    @property
    def is_independent(self) -> bool:
        return self.form in ("iid", "varying")

    @property
    def scores_name(self) -> str:
        return f"{self.name}.scores"

    def points(self, columns: Values, count: int, times: Any = None) -> Array:
        """For `count` rows; with `times`, each row is followed through all of them."""
        shape = (count, 1 if times is None else len(times))
        each = [
            as_float(times)[None]
            if name == TIME and name not in columns
            else columns[name][:, None]
            for name in self.inputs
        ]
        flat = [jnp.broadcast_to(as_float(column), shape).ravel() for column in each]
        return jnp.stack(flat, 1) if flat else jnp.zeros((math.prod(shape), 0))

    def mean(self, values: Values, points: Array) -> Array:
        return _polynomial(self.mean_terms, values, points)

    def sd(self, values: Values, points: Array) -> Array:
        sd = jnp.abs(_polynomial(self.sd_terms, values, points))
        for k, name in enumerate(self.growths):
            sd *= jnp.exp(values[name] * (points[:, k] - self.centre[k]) / self.reach[k])
        return sd

    def in_lengths(self, values: Values, points: Array) -> Array:
        return (points - self.centre[None]) / jnp.stack([values[n] for n in self.lengths])[None]

    def correlation(self, values: Values, a: Array, b: Array) -> Array:
        if not self.lengths:
            return jnp.ones((len(a), len(b)))
        kernel = Matern(self.smoothness, length=1.0, sd=1.0)
        return kernel(self.in_lengths(values, a), self.in_lengths(values, b))

    def whitener(self, values: Values) -> Array:
        """The inverse root of the correlation among the anchors."""
        unit, anchors = jnp.eye(len(self.anchors)), as_float(self.anchors)
        correlation = self.correlation(values, anchors, anchors) + anchor_jitter() * unit
        return solve_triangular(jnp.linalg.cholesky(correlation), unit, lower=True)

    def effect(self, values: Values, points: Array) -> tuple[Array, Array]:
        """Its mean given `values`, and the variance that is independent from point to point."""
        mean, sd = self.mean(values, points), self.sd(values, points)
        if self.anchors is None:
            return mean, sd**2 * np.float32(self.is_independent)
        features = (
            self.correlation(values, points, as_float(self.anchors)) @ self.whitener(values).T
        )
        residual_variance = jnp.maximum(1 - (features**2).sum(1), 0)
        return mean + sd * (features @ values[self.scores_name]), sd**2 * residual_variance


def anchor_jitter() -> float:
    return epsilon() ** 0.6
