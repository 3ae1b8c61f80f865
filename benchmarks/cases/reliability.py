"""Subset simulation of a small probability, and FORM over many designs."""

import numpy as np

from ..case import Case, Exact, Peer, Worked

NUM_INPUTS, INDEX, PER_LEVEL = 10, 5.0, 100_000
AREAS = np.linspace(3.2, 5.0, 1000)
STRENGTH, LOAD = (300, 30), (500, 100)


def _tail(z):
    from scipy.special import ndtr

    return ndtr(-z)


def subset_jaxuq():
    import jax

    import jaxuq as uq

    problem, method = uq.problems.failure_suite()["RP107"], uq.SubsetSimulation(PER_LEVEL)

    def run(seed):
        key = jax.random.key(seed)
        result = uq.reliability(problem.model, problem.inputs, key=key, method=method)
        return Worked(float(result.probability), result.num_evaluations)

    return run


def subset_openturns():
    import openturns as ot

    names = [f"x{k}" for k in range(NUM_INPUTS)]
    model = ot.SymbolicFunction(names, [f"{INDEX}*sqrt({NUM_INPUTS})-" + "-".join(names)])
    output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(NUM_INPUTS)))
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

    strength = uq.LogNormal(mean=STRENGTH[0], sd=STRENGTH[1])
    load = uq.Gumbel(mean=LOAD[0], sd=LOAD[1])

    def margin(strength, load, area):
        return area * strength - load

    @jax.jit
    @jax.vmap
    def betas(area):
        inputs = uq.Inputs(strength=strength, load=load, area=area)
        # One start and no sampled check, as in the peer.
        result = uq.reliability(margin, inputs, method=uq.FORM(num_starts=1, num_checks=0))
        return result.beta, result.status

    def run(_seed):
        found, status = jax.device_get(betas(AREAS))
        assert not status.any()
        return found

    return run


def form_openturns():
    import openturns as ot

    strength = ot.LogNormalMuSigma(*STRENGTH).getDistribution()
    inputs = ot.JointDistribution([strength, ot.GumbelMuSigma(*LOAD).getDistribution()])
    model = ot.SymbolicFunction(["s", "p", "a"], ["a*s - p"])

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


def exact_betas():
    """The least distance along the limit state, which one coordinate traces out."""
    from scipy import optimize, special

    log_sd = np.sqrt(np.log1p((STRENGTH[1] / STRENGTH[0]) ** 2))
    scale = LOAD[1] * np.sqrt(6) / np.pi

    def distance(z, area):
        load = area * STRENGTH[0] * np.exp(log_sd * z - log_sd**2 / 2)
        log_below = -np.exp(-(load - LOAD[0]) / scale - np.euler_gamma)
        return np.hypot(z, special.ndtri(-np.expm1(log_below)))

    least = (optimize.minimize_scalar(distance, bounds=(-5, 0), args=(a,)).fun for a in AREAS)
    return Exact(np.fromiter(least, float), 1.0, 1e-4)


CASES = {
    "subset": Case(
        subset_jaxuq,
        lambda: Exact(_tail(INDEX), _tail(INDEX), 0.3),
        {"openturns": Peer(subset_openturns, 10)},
    ),
    "form_1000": Case(form_jaxuq, exact_betas, {"openturns": Peer(form_openturns, 10)}),
}
