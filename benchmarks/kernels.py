"""The hot kernels, each as a function of a key, at sizes that would keep a GPU busy.

`scripts/check-cuda` compiles them, the tests lower them, and `pytest -m gpu` runs them. Each gives
an estimate and its standard error.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxuq as uq

from .cases.broad import SUITE


def propagate():
    problem = uq.problems.borehole()

    def run(key):
        found = uq.propagate(problem.model, problem.inputs, key=key, num_samples=2**26)
        return found.mean, found.mean_error, found.quantile(0.5)

    return run


def pbox():
    problem = uq.problems.beam()

    def run(key):
        found = uq.pbox(problem.model, problem.inputs, key=key, num_outer=2**12, num_inner=2**14)
        return found.quantile(0.5, level=0.95)[0], 1.2533 * 0.19 * 19 / 2**6

    return run


def sobol():
    problem = uq.problems.g_function()

    def run(key):
        found = uq.sobol(problem.model, problem.inputs, key=key, num_samples=2**23)
        name = next(iter(found.first))
        low, high = found.first_interval[name]
        return found.first[name], (high - low) / 4

    return run


def _of_broad_suite(name, count):
    model, inputs = SUITE[name].own()

    def run(key):
        found = uq.propagate(model, inputs, key=key, num_samples=count)
        return found.mean, found.mean_error, found.quantile(0.5)

    return run


def stepping():
    """A pendulum over 200 steps of a `scan`."""
    return _of_broad_suite("pendulum", 2**26)


def solve():
    """Four unknowns."""
    return _of_broad_suite("solve_4", 2**26)


def gp():
    problem = uq.problems.ishigami()
    x = uq.space_filling(problem.inputs, key=jax.random.key(0), num_samples=100)
    fitted = uq.fit_gp(x, problem.model(**x), key=jax.random.key(0))

    def run(key):
        found = uq.propagate(fitted, problem.inputs, key=key, num_samples=2**22)
        return found.mean, found.mean_error, fitted.predict(x)

    return run


def subset():
    inputs = uq.Inputs(x=uq.Normal(np.zeros(10), 1))

    def run(key):
        method = uq.SubsetSimulation(100_000)
        found = uq.reliability(lambda x: 5 - x.sum() / 10**0.5, inputs, key=key, method=method)
        return found.probability, found.error

    return run


def nuts():
    t = np.linspace(0, 5, 50)
    y = 2 * np.exp(-0.8 * t) + np.random.default_rng(0).normal(0, 0.1, t.size)  # synthetic
    priors = {"a": uq.Normal(1, 2), "b": uq.LogNormal(mean=1, cov=1)}

    def decay(t, a, b):
        return a * jnp.exp(-b * t)

    def run(key):
        found = uq.calibrate(decay, priors, x={"t": t}, y=y, noise=0.1, key=key)
        return found.mean["b"], found.mean_error["b"]

    return run


def particles():
    transition = {
        "x": lambda previous_x: uq.Normal(0.9 * previous_x, 0.5),
        "y": lambda x: uq.Normal(x, 0.7),
    }
    network = uq.DynamicNetwork({"x": uq.Normal(0, 1)}, transition)
    readings = {"y": np.sin(np.arange(20.0))}  # synthetic

    def run(key):
        state = network.filter(readings, key=key, method="sir", num_particles=2**20).state
        return state.mean["x"], state.mean_error["x"]

    return run


KERNELS = {
    make.__name__: make
    for make in (propagate, pbox, sobol, stepping, solve, gp, subset, nuts, particles)
}
EVALUATIONS = {"propagate": 2**26, "pbox": 2**26, "sobol": 10 * 2**23, "gp": 2**22}
EVALUATIONS |= dict.fromkeys(("stepping", "solve"), 2**26)
"""Of the model in one call, where that is fixed."""
