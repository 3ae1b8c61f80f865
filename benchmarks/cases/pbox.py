"""The 95% box of the median of a beam's safety factor, beside the peers and at scale."""

from functools import partial

import numpy as np

from ..bare import bare_model
from ..case import Case, Exact, Peer
from ..rules import normal_rule, uniform_rule

BEAM_OUTER, BEAM_INNER = 15_000, 500


def beam_median_box():
    """The safety factor is an aleatory term over an epistemic one, so two roots give the box."""
    from scipy import optimize, special

    (b, b_weights), (h, h_weights) = normal_rule(3.5, 0.02, 12), normal_rule(1.5, 0.01, 12)
    section = np.log(2 * b[:, None] * h**2)
    median = optimize.brentq(
        lambda x: b_weights @ special.ndtr((x - 9 - section) / 0.19) @ h_weights - 0.5, 5, 20
    )
    load, weights = uniform_rule(147.9, 152.1, 32)

    def demand(share):
        return optimize.brentq(
            lambda x: weights @ special.ndtr((x / (3 * load) - 15) / 0.3) - share, 5e3, 9e3
        )

    return np.exp(median) / np.array([demand(0.975), demand(0.025)])


def pbox_jaxuq(num_outer=BEAM_OUTER, num_inner=BEAM_INNER):
    import jax

    import jaxuq as uq

    problem = uq.problems.beam()

    def run(seed):
        sizes = {"num_outer": num_outer, "num_inner": num_inner}
        box = uq.pbox(problem.model, problem.inputs, key=jax.random.key(seed), **sizes)
        return box.quantile(0.5, level=0.95)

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


def exact(num_inner=BEAM_INNER):
    box = beam_median_box()
    return Exact(box, box, 5 * 1.2533 * 0.19 / num_inner**0.5)


CASES = {
    "pbox": Case(
        pbox_jaxuq,
        exact,
        {
            "numpy": Peer(pbox_numpy, 30, 60),
            "numpy_shared": Peer(pbox_numpy_shared, 3, 6),
            "openturns": Peer(pbox_openturns, 200, 400),
        },
        BEAM_OUTER * BEAM_INNER,
        in_float32=True,
        bare=partial(bare_model, "beam", BEAM_OUTER * BEAM_INNER),
    ),
    **{
        f"pbox_1e{power}": Case(
            partial(pbox_jaxuq, 10**4, 10 ** (power - 4)),
            partial(exact, 10 ** (power - 4)),
            evaluations=10**power,
            max_rounds=1,
        )
        for power in (7, 8, 9, 10)
    },
}
