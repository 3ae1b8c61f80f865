"""Fixed quadrature rules on (0, 1)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._elementary import as_float, default_float
from ._tails import Tails


def gauss_legendre(count: int) -> tuple[Array, Array]:
    """The nodes and weights of the Gauss-Legendre rule with `count` nodes."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return as_float((nodes + 1) / 2), as_float(weights / 2)


def tanh_sinh() -> tuple[Tails, Array]:
    """The tanh-sinh (double exponential) rule of Takahasi and Mori (1974).

    Its nodes and weights suit the integral of a quantile function, which is singular at its ends.
    """
    reach, step = (5.5 if default_float() == np.float64 else 3.5), 1 / 32
    t = np.arange(-reach, reach + step / 2, step)
    log_lower, log_upper = (-np.logaddexp(0, sign * np.pi * np.sinh(t)) for sign in (-1, 1))
    weights = step * np.pi * np.cosh(t) * np.exp(log_lower + log_upper)
    nodes = Tails(as_float(np.exp(log_lower)), as_float(np.exp(log_upper)))
    return nodes, jnp.asarray(weights, default_float())
