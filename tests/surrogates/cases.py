"""Two inputs and up to 32 runs, so that most tests share their compiled kernels."""

import functools

import numpy as np

import jaxuq as uq
from tests.helpers import KEY

INPUTS = uq.Inputs(a=uq.Uniform(0, 1), b=uq.Uniform(0, 1))


def wave(a, b):
    return np.sin(5 * a) + 2 * b**2 + a * b


def points(count, seed=0):
    """A Latin hypercube."""
    rng = np.random.default_rng(seed)
    return {name: (rng.permutation(count) + rng.random(count)) / count for name in "ab"}


def rows(x):
    return np.stack(list(x.values()), axis=1)


@functools.cache
def fitted(count=24):
    x = points(count)
    return uq.fit_gp(x, wave(**x), key=KEY)
