"""Subset simulation of a small probability, and FORM over many designs."""

from functools import partial

import numpy as np

from ..case import Case, Exact, Peer, Worked
from ..rules import normal_rule

NUM_INPUTS, INDEX, PER_LEVEL = 10, 5.0, 100_000
AREAS = np.linspace(3.2, 5.0, 1000)
STRENGTH, LOAD, SAFE_AREA = (300, 30), (500, 100), 6.0


def _tail(z):
    from scipy.special import ndtr

    return ndtr(-z)


def bar_jaxuq(area):
    import jaxuq as uq

    strength = uq.LogNormal(mean=STRENGTH[0], sd=STRENGTH[1])
    return uq.Inputs(strength=strength, load=uq.Gumbel(mean=LOAD[0], sd=LOAD[1]), area=area)


def margin(strength, load, area):
    return area * strength - load


def bar_openturns():
    import openturns as ot

    strength = ot.LogNormalMuSigma(*STRENGTH).getDistribution()
    return ot.JointDistribution([strength, ot.GumbelMuSigma(*LOAD).getDistribution()])


def subset_jaxuq(is_bar):
    import jax

    import jaxuq as uq

    def plane(**x):
        return INDEX * NUM_INPUTS**0.5 - sum(x.values())

    normals = uq.Inputs({f"x{k}": uq.Normal(0, 1) for k in range(NUM_INPUTS)})
    problem = (margin, bar_jaxuq(SAFE_AREA)) if is_bar else (plane, normals)
    method = uq.SubsetSimulation(PER_LEVEL)

    def run(seed):
        result = uq.reliability(*problem, key=jax.random.key(seed), method=method)
        return Worked(float(result.probability), result.num_evaluations)

    return run


def subset_openturns(is_bar):
    import openturns as ot

    names = [f"x{k}" for k in range(NUM_INPUTS)]
    model = ot.SymbolicFunction(names, [f"{INDEX}*sqrt({NUM_INPUTS})-" + "-".join(names)])
    inputs = ot.Normal(NUM_INPUTS)
    if is_bar:
        model, inputs = ot.SymbolicFunction(["s", "p"], [f"{SAFE_AREA}*s - p"]), bar_openturns()
    output = ot.CompositeRandomVector(model, ot.RandomVector(inputs))
    event = ot.ThresholdEvent(output, ot.Less(), 0.0)

    def run(seed, block=1000):
        ot.RandomGenerator.SetSeed(seed)
        algorithm = ot.SubsetSampling(event, 2.0, 0.1)
        algorithm.setBlockSize(block)
        algorithm.setMaximumOuterSampling(PER_LEVEL // block)
        algorithm.run()
        result = algorithm.getResult()
        return Worked(result.getProbabilityEstimate(), result.getOuterSampling() * block)

    return run


def form_jaxuq():
    import jax

    import jaxuq as uq

    @jax.jit
    @jax.vmap
    def betas(area):
        # One start and no sampled check, as in the peer.
        method = uq.FORM(num_starts=1, num_checks=0)
        result = uq.reliability(margin, bar_jaxuq(area), method=method)
        return result.beta, result.status

    def run(_seed):
        found, status = jax.device_get(betas(AREAS))
        assert not status.any()
        return found

    return run


def form_openturns():
    import openturns as ot

    inputs, model = bar_openturns(), ot.SymbolicFunction(["s", "p", "a"], ["a*s - p"])

    def run(_seed):
        betas, start = [], inputs.getMean()
        for area in AREAS:
            margin = ot.ParametricFunction(model, [2], [area])
            output = ot.CompositeRandomVector(margin, ot.RandomVector(inputs))
            solver = ot.AbdoRackwitz()
            solver.setStartingPoint(start)
            algorithm = ot.FORM(solver, ot.ThresholdEvent(output, ot.Less(), 0.0))
            algorithm.run()
            result = algorithm.getResult()
            betas.append(result.getHasoferReliabilityIndex())
            start = result.getPhysicalSpaceDesignPoint()
        return np.array(betas)

    return run


def _survival(z, area):
    """The chance that the load exceeds the capacity, with the strength at this normal score."""
    log_sd = np.sqrt(np.log1p((STRENGTH[1] / STRENGTH[0]) ** 2))
    capacity = area * STRENGTH[0] * np.exp(log_sd * z - log_sd**2 / 2)
    scale = LOAD[1] * np.sqrt(6) / np.pi
    return -np.expm1(-np.exp(-(capacity - LOAD[0]) / scale - np.euler_gamma))


def exact_probability(is_bar):
    nodes, weights = normal_rule(0, 1, 80)
    probability = weights @ _survival(nodes, SAFE_AREA) if is_bar else _tail(INDEX)
    return Exact(probability, probability, 0.3)


def exact_betas():
    """The least distance along the limit state, which one coordinate traces out."""
    from scipy import optimize, special

    def distance(z, area):
        return np.hypot(z, special.ndtri(_survival(z, area)))

    least = (optimize.minimize_scalar(distance, bounds=(-5, 0), args=(a,)).fun for a in AREAS)
    return Exact(np.fromiter(least, float), 1.0, 1e-4)


CASES = {
    **{
        name: Case(
            partial(subset_jaxuq, is_bar),
            partial(exact_probability, is_bar),
            {"openturns": Peer(partial(subset_openturns, is_bar), 10, 100)},
            in_float32=True,
        )
        for name, is_bar in (("subset", True), ("subset_10_normals", False))
    },
    "form_1000": Case(
        form_jaxuq, exact_betas, {"openturns": Peer(form_openturns, 10, 100)}, in_float32=True
    ),
}
