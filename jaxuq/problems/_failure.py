"""Public reliability problems. Each answer is a closed form or an integral over one variable.

The numbered ones are from TNO's Reliability Problems Repository (Rózsás and Slobbe 2019).
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Exponential, LogNormal, Normal
from ..inputs import Inputs
from ._reference import ReferenceProblem

_ROOT_2 = math.sqrt(2)


def _tail(z: Any) -> Any:
    from scipy.special import ndtr

    return ndtr(-z)


def _average(given: Callable[[float], Any], *breaks: float) -> float:
    """Of a conditional probability, over a standard normal variable."""
    from scipy.integrate import quad

    def integrand(z: float) -> float:
        return given(z) * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    return quad(integrand, -10, 10, points=[0, *breaks], epsabs=0, epsrel=1e-9, limit=400)[0]


def _known(model: Callable[..., Array], probability: float, **inputs: Any) -> ReferenceProblem:
    inputs = inputs or {"x1": Normal(0, 1), "x2": Normal(0, 1)}
    return ReferenceProblem(model, Inputs(inputs), {"probability": float(probability)})


@dataclasses.dataclass(frozen=True)
class _FourBranch:
    k: float

    def __call__(self, x1: Array, x2: Array) -> Array:
        curved = 3 + 0.1 * (x1 - x2) ** 2 - jnp.abs(x1 + x2) / _ROOT_2
        return jnp.minimum(curved, self.k / _ROOT_2 - jnp.abs(x1 - x2))


def four_branch(k: float = 7.0) -> ReferenceProblem:
    """A series system with four design points (Waarts 2000). Some papers take k = 6.

    Returns:
        A `ReferenceProblem`, with the exact probability of failure.
    """

    def given(v: float) -> Any:
        return 1.0 if abs(v) >= k / 2 else 2 * _tail(3 + 0.2 * v * v)

    return _known(_FourBranch(k), _average(given, -k / 2, k / 2))


def _axial_bar(R: Array, F: Array) -> Array:
    return R - F / (math.pi * 1e-4)


def _rp22(x1: Array, x2: Array) -> Array:
    return 2.5 - (x1 + x2) / _ROOT_2 + 0.1 * (x1 - x2) ** 2


def _rp25(x1: Array, x2: Array) -> Array:
    return jnp.maximum(x1**2 - 8 * x2 + 16, -16 * x1 + x2 + 32)


def _rp28(x1: Array, x2: Array) -> Array:
    return x1 * x2 - 146.14


def _rp31(x1: Array, x2: Array) -> Array:
    return 2 - x2 + 256 * x1**4


def _rp35(x1: Array, x2: Array) -> Array:
    return jnp.minimum(2 - x2 + jnp.exp(-0.1 * x1**2) + (0.2 * x1) ** 4, 4.5 - x1 * x2)


def _rp53(x1: Array, x2: Array) -> Array:
    return jnp.sin(2.5 * x1) + 2 - (x1**2 + 4) * (x2 - 1) / 20


def _rp54(x: Array) -> Array:
    return x.sum() - 8.951


def _rp63(x: Array) -> Array:
    return 0.1 * (x[1:] ** 2).sum() - 4.5 - x[0]


def _rp89(x1: Array, x2: Array) -> Array:
    return jnp.minimum(8 - x1**2, 6 - x1 / 5) - x2


def _rp107(x: Array) -> Array:
    return 5 * math.sqrt(10) - x.sum()


def _rp110(x1: Array, x2: Array) -> Array:
    first = jnp.where(x1 <= 3.5, 0.85 - 0.1 * x1, 4 - x1)
    return jnp.minimum(first, jnp.where(x2 <= 2, 2.3 - x2, 0.5 - 0.1 * x2))


def _rp111(x1: Array, x2: Array) -> Array:
    return 12.5 - jnp.abs(x1 * x2)


def _hyperplane(x: Array) -> Array:
    return 60 - x.sum()


def failure_suite() -> dict[str, ReferenceProblem]:
    """Limit states with `exact["probability"]`, from 3e-2 down to 1e-9.

    Returns:
        The `ReferenceProblem`s by name.
    """
    from scipy.special import chdtr, gammainc

    strength = LogNormal(mean=3e6, sd=3e5)
    log_sd = math.sqrt(math.log(1.01))

    def bar(z: float) -> Any:
        return _tail(math.log(3e6 * math.pi * 1e-4 / (750 + 50 * z)) / log_sd - log_sd / 2)

    def rp28(z: float) -> Any:
        x1 = 78064 + 11710 * z
        return _tail(np.sign(x1) * (0.0104 - 146.14 / x1) / 0.00156)

    def rp35(z: float) -> Any:
        edge = 2 + math.exp(-0.1 * z * z) + (0.2 * z) ** 4
        return _tail(min(edge, 4.5 / z)) if z > 0 else _tail(edge) + _tail(-4.5 / z)

    def rp53(z: float) -> Any:
        return _tail(20 * (math.sin(2.5 * (z + 1.5)) + 2) / ((z + 1.5) ** 2 + 4) - 1.5)

    def normals(count: int) -> Normal:
        return Normal(np.zeros(count), 1)

    corner = 64 - math.sqrt(3824)
    return {
        "axial bar": _known(_axial_bar, _average(bar), R=strength, F=Normal(750, 50)),
        "RP53": _known(_rp53, _average(rp53), x1=Normal(1.5, 1), x2=Normal(2.5, 1)),
        "RP89": _known(_rp89, _average(lambda z: _tail(min(8 - z * z, 6 - z / 5)))),
        "RP22": _known(_rp22, _average(lambda z: _tail(2.5 + 0.2 * z * z))),
        "RP35": _known(_rp35, _average(rp35)),
        "RP31": _known(_rp31, _average(lambda z: _tail(2 + 256 * z**4), -0.5, 0.5)),
        "four branch": four_branch(),
        "RP54": _known(_rp54, gammainc(20, 8.951), x=Exponential(mean=np.ones(20))),
        "RP63": _known(_rp63, _average(lambda z: chdtr(99, max(45 + 10 * z, 0))), x=normals(100)),
        "RP25": _known(
            _rp25, _average(lambda z: max(_tail(2 + z * z / 8) - _tail(16 * z - 32), 0), corner, 3)
        ),
        "RP110": _known(_rp110, _tail(4) + _tail(5) - _tail(4) * _tail(5)),
        "RP111": _known(_rp111, _average(lambda z: 2 * _tail(12.5 / abs(z)))),
        "RP107": _known(_rp107, _tail(5), x=normals(10)),
        "RP28": _known(
            _rp28,
            _average(rp28, -78064 / 11710),
            x1=Normal(78064, 11710),
            x2=Normal(0.0104, 0.00156),
        ),
        "hyperplane": _known(_hyperplane, _tail(6), x=normals(100)),
    }
