"""The 99% quantile of a cantilever's deflection, for each of 10,000 designs of 4,096 samples.

NumPy's loop calls, for each design, a function that draws its samples, as jaxuq's does. The second
peer hoists the draws out of the loop. "one long run" is jaxuq on as many samples of one design.
"""

import numpy as np

from ..case import Case, Exact, Peer

SAMPLES, SIDE, LEVEL = 4096, 100, 0.99
WIDTHS, DEPTHS = (x.ravel() for x in np.meshgrid(*[np.linspace(2, 4, SIDE)] * 2, indexing="ij"))
LOAD, MODULUS = (np.log(1000), 0.1), (np.log(2.9e7), 0.05)


def deflection(width, depth, load, modulus):
    return 4e6 * load / (modulus * width * depth**3)


def _propagate(uq, key, width, depth, count):
    inputs = uq.Inputs(
        width=width,
        depth=depth,
        load=uq.LogNormal(log_mean=LOAD[0], log_sd=LOAD[1]),
        modulus=uq.LogNormal(log_mean=MODULUS[0], log_sd=MODULUS[1]),
    )
    return uq.propagate(deflection, inputs, key=key, num_samples=count).quantile(LEVEL)


def own():
    import jax

    import jaxuq as uq

    def run(seed):
        key = jax.random.key(seed)
        return uq.sweep(
            lambda width, depth: _propagate(uq, key, width, depth, SAMPLES),
            {"width": WIDTHS, "depth": DEPTHS},
        )["value"]

    return run


def one_long_run():
    import jax

    import jaxuq as uq

    def run(seed):
        quantile = _propagate(uq, jax.random.key(seed), 1.0, 1.0, SAMPLES * len(WIDTHS))
        return quantile / (WIDTHS * DEPTHS**3)

    return run


def numpy(shares_draws=False):
    def run(seed):
        random = np.random.default_rng(seed)

        def draws():
            return random.lognormal(*LOAD, SAMPLES), random.lognormal(*MODULUS, SAMPLES)

        shared = draws()
        return np.array(
            [
                np.quantile(deflection(*design, *(shared if shares_draws else draws())), LEVEL)
                for design in zip(WIDTHS, DEPTHS, strict=True)
            ]
        )

    return run


def exact():
    """The deflection is lognormal. The unit is the standard error of a sample's quantile."""
    score, sd = 2.3263478740408408, np.hypot(LOAD[1], MODULUS[1])
    answer = deflection(WIDTHS, DEPTHS, np.exp(LOAD[0] + score * sd), np.exp(MODULUS[0]))
    density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
    return Exact(answer, answer * sd * np.sqrt(LEVEL * (1 - LEVEL) / SAMPLES) / density, 5)


CASES = {
    "sweep": Case(
        own,
        exact,
        {
            "numpy": Peer(numpy, 10, in_own_environment=True),
            "numpy, shared draws": Peer(lambda: numpy(True), 1, in_own_environment=True),
            "one long run": Peer(one_long_run, 0.5, in_own_environment=True),
        },
        evaluations=SAMPLES * len(WIDTHS),
        in_float32=True,
    )
}
