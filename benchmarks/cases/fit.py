"""How the time and memory of a fit grow with the data."""

from functools import partial

import numpy as np

from ..case import Case, Exact


def _fit(count):
    """Half points and half intervals, mirrored so that the exact estimate of the mean is 0."""
    import jax

    import jaxuq as uq

    values = np.random.default_rng(0).normal(size=(2, count // 4))
    points, centres = np.concatenate([values, -values], axis=1)
    data = uq.Data(points, intervals=centres[:, None] + [-0.25, 0.25])
    return lambda seed: uq.fit(uq.Normal, data, key=jax.random.key(seed)).mle["mean"]


CASES = {
    f"fit_1e{power}": Case(partial(_fit, 10**power), lambda: Exact(0, 1, 1e-6), max_rounds=1)
    for power in (4, 5)
}
