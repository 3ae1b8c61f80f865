"""The probability beyond a paraboloid, exactly and by the asymptotic formulas."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics import as_float, increasing_root, normal_cdf, normal_logcdf, normal_logpdf
from ._design_point_search import unit

FORMULAS = ("paraboloid", "hohenbichler", "breitung")
_NUM_NODES = 384


def principal_curvatures(slope: Array, hessian: Array) -> Array:
    """Positive where the surface bends toward failure, which makes failure less likely."""
    if slope.size == 1:
        return slope[:0]
    normal = unit(slope)
    householder = unit(normal.at[0].add(jnp.where(normal[0] < 0, -1, 1)))
    basis = (jnp.eye(slope.size, dtype=slope.dtype) - 2 * jnp.outer(householder, householder))[1:]
    scaled = hessian / (slope * normal).sum()
    return jnp.linalg.eigvalsh(jnp.linalg.multi_dot([basis, scaled, basis.T], precision="highest"))


def _paraboloid(beta: Array, curvatures: Array) -> Array:
    """Tvedt's (1990) inversion of the moment-generating function, through its saddle point.

    P = (1 / pi) Re of the integral over t > 0 of exp(s^2 / 2 - s beta) / (s prod(sqrt(1 + s k))),
    at s = saddle + i t, by the midpoint rule after the substitution t = near * sinh(u).
    """
    index, frozen_curvatures = lax.stop_gradient((beta, curvatures))

    def tilt(s: Array) -> tuple[Array, Array]:
        terms = frozen_curvatures / (1 + s * frozen_curvatures)
        return s - index - terms.sum() / 2 - 1 / s, 1 + jnp.square(terms).sum() / 2 + 1 / s**2

    pole = 1 / jnp.maximum(-frozen_curvatures.min(initial=0), 1e-4)
    start = jnp.minimum(jnp.maximum(index, 1), pole / 2)
    saddle = increasing_root(tilt, as_float(1e-6), pole * (1 - 1e-5), start, tolerance=1e-3)
    # The nodes crowd toward the axis as far as the nearest singularity demands.
    near = jnp.minimum(jnp.minimum(saddle, pole - saddle), 1)
    spacing = jnp.arcsinh(9 / near) / _NUM_NODES
    nodes = spacing * as_float(np.arange(_NUM_NODES) + 0.5)
    s = lax.complex(jnp.full_like(nodes, saddle), near * jnp.sinh(nodes))
    logs = s * (s / 2 - beta) - jnp.log(s) - jnp.log(1 + s[:, None] * curvatures).sum(1) / 2
    return (jnp.exp(logs).real * jnp.cosh(nodes)).sum() * near * spacing / math.pi


def second_order(formula: str, beta: Array, curvatures: Array) -> Array:
    """P(u > beta + sum(curvature v^2) / 2). The asymptotic formulas give NaN where they fail."""
    if formula == "paraboloid":
        return jnp.clip(_paraboloid(beta, curvatures), 0, 1)
    sign = jnp.where(beta < 0, -1, 1)
    distance = sign * beta
    hazard = jnp.exp(normal_logpdf(distance) - normal_logcdf(-distance))
    rate = sign * (distance if formula == "breitung" else hazard)
    tail = normal_cdf(-distance) * jnp.exp(-jnp.log1p(rate * curvatures).sum() / 2)
    return jnp.where(tail <= 1, jnp.where(beta < 0, 1 - tail, tail), jnp.nan)
