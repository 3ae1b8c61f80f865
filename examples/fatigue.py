"""A cracked shaft under random block loads, from mesh convergence to its remaining life.

Run it as `python examples/fatigue.py [folder]`. It writes fatigue.png there. It follows chapter V
of Sankararaman (2012), but every number is synthetic. Lengths are in m, and stresses in MPa.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxuq as uq

jax.config.update("jax_enable_x64", True)
fatigue, keys = uq.problems.fatigue, iter(jax.random.split(jax.random.key(0), 16))
HORIZON, TODAY, CRITICAL = 120_000, 24_000, 5e-3

# 1. Verify the stress analysis at each training point, and fit a surrogate to the corrected runs.
ENDS = np.log([1e-4, 6e-3])
meshed = uq.mesh_corrected(
    lambda log_size, torsion, cells: fatigue.shaft_shape_factor(
        jnp.exp(log_size), torsion, num_cells=cells
    ),
    [1 / 2, 1 / 4, 1 / 8],
    argument="cells",
    meshes=[2, 4, 8],
)
ranges = {"log_size": uq.Uniform(*ENDS), "torsion": uq.Uniform(0.1, 0.5)}
design = uq.space_filling(ranges, key=next(keys), num_samples=32)
runs = meshed.verify(design)
gp = uq.fit_gp(design, runs.value, noise=runs.sd, kernel="squared_exponential", key=next(keys))
print("Stress analysis", runs, gp, sep="\n")

# 2. The growth model. It asks the surrogate for six crack sizes at once, so that each history
# follows one function, and interpolates between them.
NODES = np.cos(np.pi * (np.arange(6) + 0.5) / 6)
KNOTS, TO_POWERS = ENDS.mean() + NODES * np.ptp(ENDS) / 2, np.linalg.inv(np.vander(NODES))
ultrasound = fatigue.Inspection(offset=2e-5, slope=0.95, noise=8e-5, threshold=5e-4)


def history(cycles, num_cycles, factors, fatigue_limit, scatter, coefficient, law_error, loads):
    powers, blocks = TO_POWERS @ factors, num_cycles // 4000
    return fatigue.grow(
        fatigue.equivalent_flaw_size(3, fatigue_limit) * scatter,
        fatigue.Material(coefficient * law_error, 3, threshold=3, wheeler_exponent=0.5),
        fatigue.block_loading(
            loads, length=(4000, 8000), maximum=(115, 145), minimum=(0, 10), num_blocks=blocks
        ),
        num_cycles=num_cycles,
        at=cycles,
        shape_factor=lambda a: jnp.polyval(powers, (jnp.log(a) - ENDS.mean()) / np.ptp(ENDS) * 2),
        critical_size=CRITICAL,
        stride=2000,  # Cycles in one step, for speed. With 1 it goes cycle by cycle.
    )


def size(cycles, factors, fatigue_limit, scatter, coefficient, law_error, loads):
    return history(cycles, TODAY, factors, fatigue_limit, scatter, coefficient, law_error, loads)[
        "size"
    ]


def signal(cycles, factors, fatigue_limit, scatter, coefficient, law_error, loads):
    return ultrasound.signal(
        size(cycles, factors, fatigue_limit, scatter, coefficient, law_error, loads)
    )


def remaining(factors, fatigue_limit, scatter, coefficient, law_error, loads):
    grown = history(None, HORIZON, factors, fatigue_limit, scatter, coefficient, law_error, loads)
    return grown["life"] - TODAY  # Parts that outlast the horizon count as failing there.


varying = {
    "scatter": uq.LogNormal(log_mean=0, log_sd=0.1),
    "coefficient": uq.LogNormal(mean=1e-10, cov=0.1),
    "law_error": uq.LogNormal(mean=1, cov=0.05),
    "torsion": uq.Uniform(0.2, 0.4),
    "loads": uq.Uniform(0, 1),
}
prior = uq.LogNormal(mean=70, cov=0.08)

# 3. Screen: which sources matter, as the cycles go by?
times = np.arange(4000, TODAY + 1, 4000)
inputs = uq.Inputs(varying, fatigue_limit=uq.epistemic(prior), log_size=KNOTS, cycles=times)
shares = uq.sobol(uq.compose(size, factors=gp), inputs, key=next(keys), num_samples=2**12)
print("\nTotal indices of the crack size, at 4,000 and at 24,000 cycles")
for name in shares.ranking("total", index=-1):
    print(f"{name:16}{shares.total[name][0]:7.3f}{shares.total[name][-1]:7.3f}")

# 4. Calibrate the fatigue limit, which sets the initial flaw, on eight specimens. The screening
# shows that the surrogate's error hardly matters, so its mean will do for the likelihoods.
cycles = np.repeat([4_000, 10_000, 16_000, 24_000], 2)
outcomes = ["missed", "missed", "missed", 5.4e-4, "detected", 6.3e-4, "detected", 7.6e-4]
posterior = uq.calibrate(
    uq.compose(signal, factors=gp.mean_model),
    {"fatigue_limit": prior, "log_size": KNOTS} | {n: uq.per_test(d) for n, d in varying.items()},
    x={"cycles": cycles},
    y=ultrasound.observations(outcomes),
    noise=ultrasound.noise,
    num_nodes=512,
    num_draws=256,
    key=next(keys),
)
print("\nCalibration", posterior, sep="\n")

# 5. Validate on six others, against a crack of any size up to 2 mm.
known = uq.Inputs(posterior, **varying, log_size=KNOTS)
check = uq.validate(
    uq.compose(signal, factors=gp.mean_model),
    known,
    x={"cycles": [6_000, 12_000, 14_000, 18_000, 20_000, 24_000]},
    y=ultrasound.observations(["missed", "detected", 5.2e-4, 7.4e-4, 6.1e-4, 9.3e-4]),
    noise=ultrasound.noise,
    per_test=list(varying),
    alternative=uq.Uniform(ultrasound.signal(0), ultrasound.signal(2e-3)),
    num_samples=128,
    num_nodes=32,
    key=next(keys),
)
print("\nValidation", check, sep="\n")

# 6. The life that remains after 24,000 cycles. If the model is wrong, it may be anything.
anything = uq.Uniform(0, HORIZON - TODAY)
life = uq.with_validity(uq.compose(remaining, factors=gp), check, alternative=anything)
left = uq.propagate(life, known, key=next(keys), num_samples=2**13, thresholds=[20_000])
print("\nRemaining life, in cycles", left, sep="\n")

figure, axes = pyplot.subplots(2, 3, figsize=(15, 8.5), layout="constrained")
uq.plot.mesh_convergence(runs, index=0, label="shape factor", ax=axes[0, 0])
uq.plot.surrogate(gp, "log_size", ax=axes[0, 1])
uq.plot.sensitivity_over_time(shares, times, measure="total", ax=axes[0, 2]).set_xlabel("cycles")
uq.plot.prior_posterior(posterior, ax=axes[1, 0])
uq.plot.validation(check, "cycles", label="signal (m)", ax=axes[1, 1])
uq.plot.cdf(left, label="remaining life (cycles)", log=True, ax=axes[1, 2])
for ax in (axes[0, 2], axes[1, 1]):
    ax.set_xticks([8_000, 16_000, 24_000])
figure.savefig(Path(sys.argv[1] if sys.argv[1:] else ".") / "fatigue.png", dpi=90)
