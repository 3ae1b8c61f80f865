"""A machine on a spring mount, with little known of it. All figures here are made up.

The stiffness is known only to an interval, and resonance lies inside it, so no corner is the worst.
"""

import sys

import jax
import jax.numpy as jnp
from matplotlib import pyplot

import jaxuq as uq


def amplitude(force, stiffness, mass, damping):
    """In mm, when driven at 100 rad/s."""
    ratio = 100 * jnp.sqrt(mass / stiffness)
    return 1000 * force / stiffness / jnp.hypot(1 - ratio**2, 2 * damping * ratio)


key = jax.random.key(0)
inputs = uq.Inputs(
    force=uq.LogNormal(mean=uq.epistemic(uq.Normal(100, 8)), cov=0.15),  # N
    stiffness=uq.Interval(80e3, 125e3),  # N/m
    mass=uq.Normal(10, 0.2),  # kg
    damping=uq.Interval(0.12, 0.15),
)
sizes = {"num_outer": 256, "num_inner": 1024}

box = uq.pbox(amplitude, inputs, key=key, thresholds=[4], **sizes)
print(box)
print("An amplitude over 4 mm is likeliest at", box.where_probability(4, level=0.95)[0])

measured = [3.9, 4.6, 5.2, 5.5, 6.1]  # synthetic
mismatch = uq.area_metric(box, measured, level=0.95)
wider = box.widen(numerical=0.05, model_form=mismatch)
print(mismatch, wider.probability(4, level=0.95), sep="\n")

worth = uq.pinch(amplitude, inputs, key=key, search=False, **sizes)
print(worth)

figure, axes = pyplot.subplots(2, 2, figsize=(13, 8), layout="constrained")
uq.plot.boxes({"model": box, "with its errors": wider}, ax=axes[0, 0], label="amplitude, mm")
uq.plot.ensemble(box, ax=axes[1, 0], kind="hexbin", label="amplitude, mm")
uq.plot.probability_slice(box, 4, ax=axes[0, 1], label="amplitude, mm")
uq.plot.pinch(worth, ax=axes[1, 1])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "bounds.png", dpi=100)
