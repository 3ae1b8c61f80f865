"""An ODE solved with Diffrax, from calibration to the gradient of a failure probability.

A motor's winding heats up under load. Its heat capacity and cooling are calibrated on one bench
test, whose data are synthetic. It fails if an overload heats it by 120 K before the relay trips.

python examples/overheating.py [FOLDER]      # needs: pip install diffrax
"""

import sys
from pathlib import Path

import diffrax
import jax
import numpy as np

import jaxuq as uq

RESISTANCE, LIMIT = 0.5, 120.0  # ohm when cold; K above ambient


def rise(current, duration, capacity, cooling, fins=1.0):
    """The rise in temperature after `duration`. `fins` is the cooled area, 1 on the bench."""

    def slope(t, rise, _):
        heating = current**2 * RESISTANCE * (1 + 0.0039 * rise)
        loss = fins * cooling * rise * (1 + rise / 200)
        return duration * (heating - loss) / capacity  # Time is in units of the duration.

    return diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        diffrax.Heun(),
        t0=0,
        t1=1,
        dt0=1 / 32,
        y0=0.0,
        max_steps=32,
        adjoint=diffrax.ForwardMode(),  # For jax.jacfwd. It compiles fastest.
        throw=False,  # A failed solve then gives infinity.
    ).ys[0]


# Synthetic data: 400 J/K and 0.8 W/K, read with an error of 1.5 K.
TIMES, BENCH_CURRENT, NOISE = np.linspace(100, 1200, 12), 10.0, 1.5
on_bench = jax.jit(jax.vmap(rise, in_axes=(None, 0, None, None)))
truth = on_bench(BENCH_CURRENT, TIMES, 400.0, 0.8)
readings = np.asarray(truth) + np.random.default_rng(0).normal(0, NOISE, len(TIMES))

key = jax.random.key(0)
posterior = uq.calibrate(
    rise,
    {"capacity": uq.Uniform(250, 600), "cooling": uq.Uniform(0.4, 1.2), "current": BENCH_CURRENT},
    x={"duration": TIMES},
    y=readings,
    noise=NOISE,
    key=key,
    method="quadrature",
)
print(posterior)

OVERLOAD = uq.LogNormal(mean=15.5, cov=0.1)  # A
DESIGN = {"duration": 300.0, "fins": 1.0}  # The relay trips after 300 s.


def margin(current, duration, capacity, cooling, fins):
    return LIMIT - rise(current, duration, capacity, cooling, fins)


def failure(design, key):
    inputs = uq.Inputs(posterior, current=OVERLOAD, **design)
    result = uq.reliability(margin, inputs, key=key, method=uq.MonteCarlo(2**14))
    return result.probability, jax.lax.stop_gradient(result)


gradient_and_result = jax.jit(jax.jacfwd(failure, has_aux=True))
gradient, result = gradient_and_result(DESIGN, key)
probability = result.probability
print(f"failure probability {probability:.3g} ± {result.error:.1g}")
for name, value in DESIGN.items():
    elasticity = gradient[name] * value / probability
    print(f"dP/d({name}) = {gradient[name]:.3g}: 1% more changes P by {elasticity:+.1f}%")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    left.errorbar(TIMES, readings, NOISE, fmt="o", color="k", markersize=3, label="readings")
    means = (float(posterior.mean[name]) for name in ("capacity", "cooling"))
    left.plot(TIMES, on_bench(BENCH_CURRENT, TIMES, *means), label="at the posterior mean")
    left.set(xlabel="time on the bench, s", ylabel="rise in temperature, K")
    left.legend()
    durations = np.linspace(240, 390, 6).tolist()
    curve = [gradient_and_result(DESIGN | {"duration": x}, key)[1].probability for x in durations]
    right.semilogy(durations, curve, "o-", label="Monte Carlo")
    steps = np.array([-50, 50])
    tangent = probability * np.exp(steps * gradient["duration"] / probability)
    right.semilogy(DESIGN["duration"] + steps, tangent, "--", label="tangent from the gradient")
    right.set(xlabel="time until the relay trips, s", ylabel="failure probability")
    right.legend()
    figure.savefig(Path(sys.argv[1]) / "overheating.png", dpi=150)
