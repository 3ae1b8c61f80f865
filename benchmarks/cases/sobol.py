"""Sobol indices of the G function, with one output and with a thousand."""

from functools import partial

import numpy as np

from ..bare import bare_model
from ..case import Case, Exact, Peer

G_POINTS = 2**17
G_WEIGHTS = (0, 1, 4.5, 9, 99, 99, 99, 99)
WIDE_POINTS = 2**11
# Along the outputs, the inputs trade places: the weights run from G_WEIGHTS to their reverse.
WIDE_GAINS = 1 / (1 + np.linspace(G_WEIGHTS, G_WEIGHTS[::-1], 1000).T)


def g_function(columns):
    product = 1.0
    for x, weight in zip(columns, G_WEIGHTS, strict=True):
        product = product * (abs(4 * x - 2) + weight) / (1 + weight)
    return product


def g_first_order():
    parts = 1 / (3 * (1 + np.array(G_WEIGHTS)) ** 2)
    return parts / (np.prod(1 + parts) - 1)


def sobol_jaxuq():
    import jax

    import jaxuq as uq

    problem = uq.problems.g_function(G_WEIGHTS)

    def run(seed):
        key = jax.random.key(seed)
        indices = uq.sobol(problem.model, problem.inputs, key=key, num_samples=G_POINTS)
        return list(indices.first.values())

    return run


def sobol_scipy():
    from scipy import stats

    marginals = [stats.uniform()] * len(G_WEIGHTS)

    def run(seed):
        indices = stats.sobol_indices(func=g_function, n=G_POINTS, dists=marginals, rng=seed)
        return indices.first_order

    return run


def sobol_salib():
    from SALib.analyze import sobol as analyze
    from SALib.sample import sobol as sample

    count = len(G_WEIGHTS)
    problem = {"num_vars": count, "names": [f"x{k}" for k in range(count)]}
    problem["bounds"] = [[0, 1]] * count

    def run(seed):
        options = {"calc_second_order": False, "seed": seed + 1}
        points = sample.sample(problem, G_POINTS, **options)
        # 16 resamples, as jaxuq has 16 replicates; SALib's default is 100.
        return analyze.analyze(problem, g_function(points.T), num_resamples=16, **options)["S1"]

    return run


def sobol_jaxgsa():
    import jax
    import jaxgsa

    jax.config.update("jax_enable_x64", True)
    problem = jaxgsa.Problem.from_dict({f"x{k}": (0.0, 1.0) for k in range(len(G_WEIGHTS))})
    model = jax.jit(lambda points: g_function(points.T))

    def run(seed):
        options = {"base_n": G_POINTS, "calc_second_order": False, "seed": seed, "verbose": False}
        design = jaxgsa.sobol.sample(problem, **options)
        return np.asarray(jaxgsa.sobol.analyze(design, model(design.samples), verbose=False).S1)

    return run


def wide_g_function(columns):
    """Takes one sample, or columns shaped (point, 1)."""
    product = 1.0
    for x, gains in zip(columns, WIDE_GAINS, strict=True):
        product = product * (1 + (abs(4 * x - 2) - 1) * gains)
    return product


def wide_exact():
    parts = WIDE_GAINS**2 / 3
    return Exact(parts / (np.prod(1 + parts, 0) - 1), 1, 5 * 2 / WIDE_POINTS**0.5)


def wide_jaxuq():
    import warnings

    import jax

    import jaxuq as uq

    inputs = uq.problems.g_function(G_WEIGHTS).inputs
    warnings.filterwarnings("ignore", ".*more samples")

    def model(**x):
        return wide_g_function([x[name] for name in inputs])

    def run(seed):
        indices = uq.sobol(model, inputs, key=jax.random.key(seed), num_samples=WIDE_POINTS)
        return list(indices.first.values())

    return run


def wide_salib():
    from SALib.analyze import sobol as analyze
    from SALib.sample import sobol as sample

    count = len(G_WEIGHTS)
    problem = {"num_vars": count, "names": [f"x{k}" for k in range(count)]}
    problem["bounds"] = [[0, 1]] * count

    def run(seed):
        options = {"calc_second_order": False, "seed": seed + 1}
        outputs = wide_g_function(sample.sample(problem, WIDE_POINTS, **options).T[..., None])
        each = np.ascontiguousarray(outputs.T)
        return np.transpose(
            [analyze.analyze(problem, y, num_resamples=16, **options)["S1"] for y in each]
        )

    return run


def wide_jaxgsa():
    import jax
    import jaxgsa

    jax.config.update("jax_enable_x64", True)
    problem = jaxgsa.Problem.from_dict({f"x{k}": (0.0, 1.0) for k in range(len(G_WEIGHTS))})
    model = jax.jit(jax.vmap(wide_g_function))

    def run(seed):
        options = {"calc_second_order": False, "seed": seed, "verbose": False}
        design = jaxgsa.sobol.sample(problem, base_n=WIDE_POINTS, **options)
        return np.asarray(jaxgsa.sobol.analyze(design, model(design.samples), verbose=False).S1).T

    return run


CASES = {
    "sobol": Case(
        sobol_jaxuq,
        lambda: Exact(g_first_order(), 1, 5 * 2 / G_POINTS**0.5),
        {
            "scipy": Peer(sobol_scipy, 20, 40),
            "jaxgsa": Peer(sobol_jaxgsa, 50, 100),
            "salib": Peer(sobol_salib, 75, 250),
        },
        G_POINTS * (len(G_WEIGHTS) + 2),
        in_float32=True,
        bare=partial(bare_model, "g_function", G_POINTS * (len(G_WEIGHTS) + 2)),
    ),
    "sobol_1000_outputs": Case(
        wide_jaxuq,
        wide_exact,
        {"jaxgsa": Peer(wide_jaxgsa, 1), "salib": Peer(wide_salib, 1)},
        WIDE_POINTS * (len(G_WEIGHTS) + 2),
        max_rounds=2,
    ),
}
