"""The mean of the borehole function: at a fixed count, and to a fixed error."""

from functools import partial

import numpy as np

from ..bare import bare_model
from ..case import Case, Exact, Peer
from ..rules import normal_rule, uniform_rule

BOREHOLE_POINTS = 2**22
TARGET_ERROR = 1e-5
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


def borehole_moments():
    """The mean and the sd. The heads enter linearly, so two nodes suffice for them."""
    log_r, weights = normal_rule(7.71, 1.0056, 10)
    rules = [normal_rule(0.1, 0.0161812, 10), (np.exp(log_r), weights)]
    rules += [
        uniform_rule(*ends, n) for ends, n in zip(UNIFORM_RANGES, (5, 2, 6, 2, 6, 5), strict=True)
    ]
    values = borehole(*np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij", sparse=True))

    def average(array):
        for _, weights in reversed(rules):
            array = array @ weights
        return array

    return average(values), np.sqrt(average((values - average(values)) ** 2))


def _borehole(**options):
    import jax

    import jaxuq as uq

    problem = uq.problems.borehole()

    def run(seed):
        key = jax.random.key(seed)
        return float(uq.propagate(problem.model, problem.inputs, key=key, **options).mean)

    return run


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


def exact(count):
    mean, sd = borehole_moments()
    return Exact(mean, mean, 5 * sd / mean / count**0.5)


def extrapolate_numpy(rows):
    """NumPy's time, at the count at which its standard error would meet the target."""
    if not rows["jaxuq"]["rms_error"] < 2 * TARGET_ERROR:
        raise SystemExit(f"error: jaxuq is off by {rows['jaxuq']['rms_error']:.2g}.")
    mean, sd = borehole_moments()
    seconds = rows["numpy"]["warm_seconds"] / BOREHOLE_POINTS * (sd / mean / TARGET_ERROR) ** 2
    peer = {"warm_seconds": seconds, "ratio": seconds / rows["jaxuq"]["warm_seconds"]}
    peer |= {"goal": 100, "aim": 1000}
    return {"jaxuq": rows["jaxuq"], "numpy (extrapolated)": peer}


CASES = {
    "propagate": Case(
        partial(_borehole, num_samples=BOREHOLE_POINTS),
        partial(exact, BOREHOLE_POINTS),
        {"numpy": Peer(propagate_numpy, 2.5, 6), "openturns": Peer(propagate_openturns, 50, 100)},
        BOREHOLE_POINTS,
        in_float32=True,
        bare=partial(bare_model, "borehole", BOREHOLE_POINTS),
    ),
    "small_call": Case(partial(_borehole, num_samples=2**10), partial(exact, 2**10)),
    "time_to_1e-5": Case(
        partial(_borehole, target_relative_error=TARGET_ERROR),
        partial(exact, BOREHOLE_POINTS),
        {"numpy": Peer(propagate_numpy, 100)},
        extend=extrapolate_numpy,
    ),
}
