"""A particle filter of 100,000 particles over 200 steps, beside the same one in NumPy.

The network is linear, so that Kalman's recursion gives the exact answer, but neither side uses
that. Both resample systematically when half the particles are effective, and both keep the mean and
the sd of each step. The readings are synthetic.
"""

import numpy as np

from ..case import Case, Exact, Peer

PARTICLES, STEPS = 100_000, 200
RHO, PROCESS_SD, SENSOR_SD = 0.9, 0.5, 0.7


def readings():
    shocks, errors = np.random.default_rng(0).normal(size=(2, STEPS))
    return np.convolve(PROCESS_SD * shocks, RHO ** np.arange(STEPS))[:STEPS] + SENSOR_SD * errors


def own():
    import jax

    import jaxuq as uq

    ys = readings()
    network = uq.DynamicNetwork(
        {"x": uq.Normal(0, 1)},
        {
            "x": lambda previous_x: uq.Normal(RHO * previous_x, PROCESS_SD),
            "y": lambda x: uq.Normal(x, SENSOR_SD),
        },
    )

    def run(seed):
        key = jax.random.key(seed)
        track = network.filter({"y": ys}, key=key, method="sir", num_particles=PARTICLES)
        return [float(track.mean["x"][-1]), float(track.sd["x"][-1]), float(track.log_likelihood)]

    return run


def numpy():
    ys = readings()

    def run(seed):
        generator = np.random.default_rng(seed)
        x, logs = generator.standard_normal(PARTICLES), np.full(PARTICLES, -np.log(PARTICLES))
        total, moments = -STEPS * np.log(SENSOR_SD * np.sqrt(2 * np.pi)), []
        for y in ys:
            x = RHO * x + PROCESS_SD * generator.standard_normal(PARTICLES)
            logs -= (x - y) ** 2 * (0.5 / SENSOR_SD**2)
            peak = logs.max()
            weights = np.exp(logs - peak)
            mass = weights.sum()
            weights /= mass
            logs -= peak + np.log(mass)
            total += peak + np.log(mass)
            mean = weights @ x
            moments.append((mean, np.sqrt(weights @ (x - mean) ** 2)))
            if 1 / (weights @ weights) < PARTICLES / 2:
                # Counting children is several times faster than searchsorted.
                ends = (weights.cumsum() * PARTICLES + generator.uniform()).astype(int)
                x = x[np.bincount(ends[:-1], minlength=PARTICLES)[:PARTICLES].cumsum()]
                logs[:] = -np.log(PARTICLES)
        return [*moments[-1], total]

    return run


def exact():
    mean, variance, total = 0.0, 1.0, 0.0
    for y in readings():
        mean, variance = RHO * mean, RHO**2 * variance + PROCESS_SD**2
        spread = variance + SENSOR_SD**2
        total -= ((y - mean) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
        mean, variance = mean + variance / spread * (y - mean), variance * SENSOR_SD**2 / spread
    # A step's weights have a relative variance of about 2.
    units = np.sqrt(2 * np.array([variance, variance, STEPS]))
    return Exact([mean, np.sqrt(variance), total], units, 5 / PARTICLES**0.5)


CASES = {
    "filter": Case(own, exact, {"numpy": Peer(numpy, 1, 3)}, PARTICLES * STEPS, in_float32=True)
}
