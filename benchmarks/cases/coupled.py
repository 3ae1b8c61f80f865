"""The means of FireSat, solved for each sample, beside the model that OpenTURNS ships.

That model is a Python function, and takes fewer samples here; ratios are per sample. Its inputs are
cut off at three sds, and its q has an sd of 0.1, so jaxuq is given the same.
"""

import numpy as np

from ..case import Case, Exact, Peer, Worked

OWN_SAMPLES, PEER_SAMPLES = 2**20, 2**13
INPUTS = {
    "H": (18e6, 1e6),
    "P_other": (1000, 50),
    "F_s": (1400, 20),
    "theta": (15, 1),
    "L_sp": (2, 0.4),
    "q": (0.5, 0.1),
    "R_D": (5, 1),
    "L_a": (2, 0.4),
    "C_d": (1, 0.3),
}


def own():
    import jax

    import jaxuq as uq

    whole = uq.problems.firesat().model
    disciplines = {own.name: own.model for own in whole._disciplines}
    names = ["tau_tot", "P_tot", "A_sa"]
    model = uq.Coupled(**disciplines, start=whole.start, outputs=names)
    inputs = uq.Inputs(
        {n: uq.Truncated(uq.Normal(m, sd), m - 3 * sd, m + 3 * sd) for n, (m, sd) in INPUTS.items()}
    )

    def run(seed):
        found = uq.propagate(model, inputs, key=jax.random.key(seed), num_samples=OWN_SAMPLES)
        return Worked([float(found[name].mean) for name in names], OWN_SAMPLES)

    return run


def openturns():
    import openturns as ot
    from openturns.usecases.fire_satellite import FireSatelliteModel

    case = FireSatelliteModel()

    def run(seed):
        ot.RandomGenerator.SetSeed(seed)
        outputs = case.model(case.distribution.getSample(PEER_SAMPLES))
        return Worked(list(outputs.computeMean()), PEER_SAMPLES)

    return run


def exact():
    """The feedback moves these means by under 1e-5 of their size, so the inertia is held fixed."""
    from scipy import stats

    points = stats.qmc.Sobol(9, seed=0).random(2**15) + 2.0**-32
    means, sds = np.array(list(INPUTS.values())).T
    H, other, flux, theta, arm, q, dipole, drag_arm, drag = (
        means + sds * stats.truncnorm.ppf(points, -3, 3)
    ).T
    radius = 6378140 + H
    torques = [
        1.5 * 3.986e14 * 1497 * np.sin(2 * np.radians(theta)) / radius**3,
        arm * flux * 13.85 * (1 + q) / 2.9979e8,
        2 * 7.96e15 * dipole / radius**3,
        drag_arm * 5.148e-11 * drag * 13.85 * 3.986e14 / radius / 2,
    ]
    torque = np.maximum(np.linalg.norm(torques, axis=0), 6e-4)
    power, dark = other + 60 + 6000 * torque, np.arcsin(6378140 / radius) / np.pi
    area = power * (dark / (1 - dark) / 0.6 + 1.25) / (0.22 * flux * 0.77 * 0.9625**15)
    outputs = np.array([torque, power, area])
    return Exact(outputs.mean(1), outputs.std(1), 5 / PEER_SAMPLES**0.5)


CASES = {"firesat": Case(own, exact, {"openturns": Peer(openturns, 1, 100)}, in_float32=True)}
