"""The gradient of a failure probability of 1e-4 in the 100 thicknesses of a cantilever.

This is the beam of examples/beam_design.py. Both sides count as many samples. NumPy draws
them once and takes forward differences, which is 101 passes. The answer is the derivative along a
common scaling of all thicknesses: single differences of some 25 failures are mostly zero.
"""

import numpy as np

from ..case import Case, Exact, Peer

SAMPLES, STEP, BLOCK = 2**18, 0.05, 512
SAG = 4 * -np.diff(np.linspace(1, 0, 101) ** 3) / 0.05
THICKNESS = 0.0521 * (SAG / SAG[0]) ** 0.25
LOAD, MODULUS, TOLERANCE = (np.log(1000), 0.15), (np.log(2e11), 0.05), 2e-4


def own():
    import jax

    import jaxuq as uq

    def margin(thickness, tolerance, load, modulus):
        return 0.01 - load / modulus * (SAG / (thickness + tolerance) ** 3).sum()

    def probability(thickness, key):
        inputs = uq.Inputs(
            thickness=thickness,
            tolerance=uq.Normal(0, TOLERANCE),
            load=uq.LogNormal(log_mean=LOAD[0], log_sd=LOAD[1]),
            modulus=uq.LogNormal(log_mean=MODULUS[0], log_sd=MODULUS[1]),
        )
        return uq.reliability(margin, inputs, key=key, method=uq.MonteCarlo(SAMPLES)).probability

    gradient = jax.jit(jax.grad(probability))
    return lambda seed: np.asarray(gradient(THICKNESS, jax.random.key(seed))) @ THICKNESS


def numpy():
    def run(seed):
        random = np.random.default_rng(seed)
        tolerance = random.normal(0, TOLERANCE, (SAMPLES, 1))
        ratio = random.lognormal(*LOAD, SAMPLES) / random.lognormal(*MODULUS, SAMPLES)

        def probability(thickness):
            count = 0
            # In blocks that stay in the cache, and with products in place of a power.
            for start in range(0, SAMPLES, BLOCK):
                real = thickness + tolerance[start : start + BLOCK]
                sags = ratio[start : start + BLOCK] * ((1 / (real * real * real)) @ SAG)
                count += np.count_nonzero(sags >= 0.01)
            return count / SAMPLES

        here = probability(THICKNESS)
        return sum(probability(THICKNESS * (1 + STEP * axis)) - here for axis in np.eye(100)) / STEP

    return run


def exact():
    """The load over the modulus is lognormal, which leaves one quadrature over the tolerance."""
    scores, weights = np.polynomial.hermite_e.hermegauss(15)
    real, sd = THICKNESS + TOLERANCE * scores[:, None], np.hypot(LOAD[1], MODULUS[1])
    sags = real**-3 @ SAG
    z = (np.log(sags / 0.01) + LOAD[0] - MODULUS[0]) / sd
    slopes = np.exp(-(z**2) / 2) / sd * (-3 * real**-4 @ (SAG * THICKNESS)) / sags
    answer = weights @ slopes / (2 * np.pi)
    # About one sample crosses the limit in NumPy's differences, so their error is about 100%.
    return Exact(answer, abs(answer), 5)


CASES = {
    "gradient": Case(
        own, exact, {"numpy": Peer(numpy, 1, 100, in_own_environment=True)}, max_rounds=2
    )
}
