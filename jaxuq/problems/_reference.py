"""Small published problems with known answers."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import LogNormal, Normal, Uniform
from ..inputs import Inputs, epistemic


@dataclass(frozen=True)
class ReferenceProblem:
    """A model and its inputs, with those answers that are known in closed form."""

    model: Callable[..., Any]
    """As every analysis takes it."""
    inputs: Inputs
    """Of the model."""
    exact: Mapping[str, Any] = field(default_factory=dict)
    """Those of "mean", "sd", "first", "total" and "probability" that are known."""


def _ishigami(x1: Array, x2: Array, x3: Array) -> Array:
    return jnp.sin(x1) * (1 + 0.1 * x3**4) + 7 * jnp.sin(x2) ** 2


def ishigami() -> ReferenceProblem:
    """The function of Ishigami and Homma (1990), with a = 7 and b = 0.1.

    Returns:
        A `ReferenceProblem`, with the exact mean, sd and Sobol indices.
    """
    alone = {"x1": (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, "x2": 49 / 8, "x3": 0.0}
    joint = 0.08 * math.pi**8 / 225
    variance = sum(alone.values()) + joint
    exact = {
        "mean": 3.5,
        "sd": math.sqrt(variance),
        "first": {name: part / variance for name, part in alone.items()},
        "total": {name: (part + joint * (name != "x2")) / variance for name, part in alone.items()},
    }
    return ReferenceProblem(
        _ishigami, Inputs(dict.fromkeys(alone, Uniform(-math.pi, math.pi))), exact
    )


@dataclass(frozen=True)
class _GFunction:
    weights: tuple[float, ...]

    def __call__(self, **x: Array) -> Array:
        factors = (
            (jnp.abs(4 * x[f"x{k}"] - 2) + a) / (1 + a) for k, a in enumerate(self.weights, 1)
        )
        return math.prod(factors, start=jnp.ones(()))


def g_function(weights: Sequence[float] = (0, 1, 4.5, 9, 99, 99, 99, 99)) -> ReferenceProblem:
    """Sobol's G function of x1, x2 and so on. The larger its weight, the less an input matters.

    Returns:
        A `ReferenceProblem`, with the exact mean, sd and Sobol indices.
    """
    names = [f"x{k + 1}" for k in range(len(weights))]
    parts = 1 / (3 * (1 + np.asarray(weights, float)) ** 2)
    variance = np.prod(1 + parts) - 1
    totals = parts / (1 + parts) * (variance + 1)
    exact = {
        "mean": 1.0,
        "sd": math.sqrt(variance),
        "first": dict(zip(names, parts / variance, strict=True)),
        "total": dict(zip(names, totals / variance, strict=True)),
    }
    inputs = Inputs(dict.fromkeys(names, Uniform(0, 1)))
    return ReferenceProblem(_GFunction(tuple(weights)), inputs, exact)


def _borehole(
    rw: Array, r: Array, Tu: Array, Hu: Array, Tl: Array, Hl: Array, L: Array, Kw: Array
) -> Array:
    log_ratio = jnp.log(r / rw)
    return 2 * math.pi * Tu * (Hu - Hl) / (log_ratio * (1 + Tu / Tl) + 2 * L * Tu / (rw**2 * Kw))


def borehole() -> ReferenceProblem:
    """Water flow through a borehole, in cubic metres a year (Harper and Gupta 1983).

    Returns:
        A `ReferenceProblem`, with no exact answers.
    """
    inputs = Inputs(
        rw=Normal(0.1, 0.0161812),
        r=LogNormal(log_mean=7.71, log_sd=1.0056),
        Tu=Uniform(63070, 115600),
        Hu=Uniform(990, 1110),
        Tl=Uniform(63.1, 116),
        Hl=Uniform(700, 820),
        L=Uniform(1120, 1680),
        Kw=Uniform(9855, 12045),
    )
    return ReferenceProblem(_borehole, inputs)


def _beam(b: Array, h: Array, S: Array, L: Array, P: Array) -> Array:
    return 2 * S * b * h**2 / (3 * P * L)


def beam() -> ReferenceProblem:
    """The safety factor of a timber beam, with an unknown span and load (Isaac 2020).

    Returns:
        A `ReferenceProblem`, with no exact answers.
    """
    inputs = Inputs(
        b=Normal(3.5, 0.02),
        h=Normal(1.5, 0.01),
        S=LogNormal(log_mean=9, log_sd=0.19),
        L=epistemic(Normal(15, 0.3)),
        P=epistemic(Uniform(147.9, 152.1)),
    )
    return ReferenceProblem(_beam, inputs)
