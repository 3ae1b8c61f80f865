"""Systems that the tests share, so that their kernels compile once."""

import jax.numpy as jnp
import numpy as np

import jaxuq as uq

TWO = uq.problems.two_disciplines()
MATRIX = np.array([[0.2, 0.3], [-0.4, 0.1]])


def two_exactly(x1, x2, x3, x4, x5):
    """u12 and u21 in closed form."""
    b = x1 * x4 + x4**2 + x5
    u21 = (1 + (1 + x1**2 + 2 * x2 - x3 + b) ** 0.5) ** 2
    return u21 - b, u21


def two_with(**options):
    first, second, _ = (own.model for own in TWO.model._disciplines)
    return uq.Coupled(first=first, second=second, **{"start": {"u12": 5.0}, **options})


def line(u, a, b):
    return {"u": a * u + b}


def plane(u, x):
    return {"u": jnp.asarray(MATRIX) @ u + x}


def loads(d, b, w):
    return {"p": 1000 + 1000 * b + 600 * b**2 * w + 200 * d}


def structure(p):
    return {"d": 0.001 * p, "stress": 140 * p}


LINE = uq.Coupled(line, start={"u": 0.0})
WING = uq.Coupled(loads, structure, start={"p": 1000.0})
