"""The benchmark problems in jaxuq, through its public API. See `peers` for the convention."""

import jax
import numpy as np

import jaxuq as uq

from .sizes import BEAM_INNER, BEAM_OUTER, BOREHOLE_POINTS, G_POINTS, G_WEIGHTS, TARGET_ERROR

jax.config.update("jax_enable_x64", True)


def _borehole(**options):
    problem = uq.problems.borehole()

    def run(seed):
        key = jax.random.key(seed)
        return float(uq.propagate(problem.model, problem.inputs, key=key, **options).mean)

    return run


def propagate_jaxuq():
    return _borehole(num_samples=BOREHOLE_POINTS)


def accuracy_jaxuq():
    return _borehole(target_relative_error=TARGET_ERROR)


def scale_jaxuq_1e8():
    return _borehole(num_samples=10**8)


def scale_jaxuq_1e9():
    return _borehole(num_samples=10**9)


def _fit(count):
    """Half points and half intervals, mirrored so that the exact estimate of the mean is 0."""
    values = np.random.default_rng(0).normal(size=(2, count // 4))
    points, centres = np.concatenate([values, -values], axis=1)
    data = uq.Data(points, intervals=centres[:, None] + [-0.25, 0.25])
    return lambda seed: uq.fit(uq.Normal, data, key=jax.random.key(seed)).mle["mean"]


def fit_jaxuq_1e4():
    return _fit(10**4)


def fit_jaxuq_1e5():
    return _fit(10**5)


def pbox_jaxuq():
    problem = uq.problems.beam()

    def run(seed):
        sizes = {"num_outer": BEAM_OUTER, "num_inner": BEAM_INNER}
        box = uq.pbox(problem.model, problem.inputs, key=jax.random.key(seed), **sizes)
        return box.quantile(0.5, level=0.95)

    return run


def sobol_jaxuq():
    problem = uq.problems.g_function(G_WEIGHTS)

    def run(seed):
        key = jax.random.key(seed)
        indices = uq.sobol(problem.model, problem.inputs, key=key, num_samples=G_POINTS)
        return list(indices.first.values())

    return run
