"""The benchmark problems in other tools. Each function sets one up and returns the call to time.

A call takes a seed, and does everything from drawing the points to the reduced result.
"""

import numpy as np

from .sizes import BEAM_INNER, BEAM_OUTER, BOREHOLE_POINTS, G_POINTS, G_WEIGHTS

UNIFORM_RANGES = [
    (63070, 115600),
    (990, 1110),
    (63.1, 116),
    (700, 820),
    (1120, 1680),
    (9855, 12045),
]
_BOREHOLE = "2*pi_*Tu*(Hu-Hl) / (ln(r/rw)*(1+Tu/Tl) + 2*L*Tu/(rw^2*Kw))"


def borehole(rw, r, Tu, Hu, Tl, Hl, L, Kw):
    return 2 * np.pi * Tu * (Hu - Hl) / (np.log(r / rw) * (1 + Tu / Tl) + 2 * L * Tu / (rw**2 * Kw))


def g_function(columns):
    product = 1.0
    for x, weight in zip(columns, G_WEIGHTS, strict=True):
        product = product * (abs(4 * x - 2) + weight) / (1 + weight)
    return product


def propagate_numpy():
    def run(seed, chunk=2**14):
        generator, total = np.random.default_rng(seed), 0.0
        for _ in range(BOREHOLE_POINTS // chunk):
            rw = generator.normal(0.1, 0.0161812, chunk)
            r = np.exp(generator.normal(7.71, 1.0056, chunk))
            rest = (generator.uniform(low, high, chunk) for low, high in UNIFORM_RANGES)
            total += borehole(rw, r, *rest).sum()
        return total / BOREHOLE_POINTS

    return run


def propagate_openturns():
    import openturns as ot

    marginals = [ot.Normal(0.1, 0.0161812), ot.LogNormal(7.71, 1.0056)]
    inputs = ot.JointDistribution(marginals + [ot.Uniform(*ends) for ends in UNIFORM_RANGES])
    model = ot.SymbolicFunction(["rw", "r", "Tu", "Hu", "Tl", "Hl", "L", "Kw"], [_BOREHOLE])

    def run(seed, chunk=2**16):
        ot.RandomGenerator.SetSeed(seed)
        chunks = range(BOREHOLE_POINTS // chunk)
        return np.mean([model(inputs.getSample(chunk)).computeMean()[0] for _ in chunks])

    return run


def _box_of_medians(ordered):
    """The 95% box of the median, from one sorted row per outer point."""
    medians = ordered[:, BEAM_INNER // 2 - 1 : BEAM_INNER // 2 + 1].mean(1)
    return np.quantile(medians, [0.025, 0.975])


def _pbox_numpy(seed, *, shared, rows=100):
    generator = np.random.default_rng(seed)

    def section_strength(shape):
        b, h = generator.normal(3.5, 0.02, shape), generator.normal(1.5, 0.01, shape)
        return np.exp(generator.normal(9, 0.19, shape)), b, h

    L = generator.normal(15, 0.3, (BEAM_OUTER, 1))
    P = generator.uniform(147.9, 152.1, (BEAM_OUTER, 1))
    inner = section_strength(BEAM_INNER)
    ordered = np.empty((BEAM_OUTER, BEAM_INNER))
    for start in range(0, BEAM_OUTER, rows):
        part = slice(start, start + rows)
        S, b, h = inner if shared else section_strength((rows, BEAM_INNER))
        np.divide(2 * S * b * h**2, 3 * P[part] * L[part], out=ordered[part])
        ordered[part].sort(axis=1)
    return _box_of_medians(ordered)


def pbox_numpy():
    return lambda seed: _pbox_numpy(seed, shared=False)


def pbox_numpy_shared():
    return lambda seed: _pbox_numpy(seed, shared=True)


def pbox_openturns():
    import openturns as ot

    inner = ot.JointDistribution(
        [ot.Normal(3.5, 0.02), ot.Normal(1.5, 0.01), ot.LogNormal(9, 0.19)]
    )
    outer = ot.JointDistribution([ot.Normal(15, 0.3), ot.Uniform(147.9, 152.1)])
    full = ot.SymbolicFunction(["b", "h", "S", "L", "P"], ["2*S*b*h^2/(3*P*L)"])
    model = ot.ParametricFunction(full, [3, 4], [15, 150])

    def run(seed):
        ot.RandomGenerator.SetSeed(seed)
        ordered = np.empty((BEAM_OUTER, BEAM_INNER))
        for row, point in zip(ordered, outer.getSample(BEAM_OUTER), strict=True):
            model.setParameter(point)
            row[:] = np.asarray(model(inner.getSample(BEAM_INNER)).sort())[:, 0]
        return _box_of_medians(ordered)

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
