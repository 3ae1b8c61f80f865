"""Problems that several tests share."""

import runpy

import jax.numpy as jnp

from tests.helpers import ROOT

wire = runpy.run_path(str(ROOT / "examples" / "heated_wire" / "wire.py"))["temperature"]
LINE = {"x": {"load": [1, 2, 3, 4]}, "y": [2.2, 3.9, 6.4, 8.9], "noise": 0.3}


def exact_wire(k, beta, T0, TL):
    c = jnp.cosh(2 * jnp.sqrt(beta / k))
    return 200 * k / beta**2 * (1 - 1 / c) - 400 / (beta * c) + (T0 + TL) / (2 * c)


def line(load, theta):
    return theta * load
