"""A wing that twists under its lift, and lifts more as it twists. The numbers are synthetic.

The two disciplines exchange fields of 256 values. Run it as
`python examples/flexible_wing.py [folder]`. It writes flexible_wing.png there.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxuq as uq

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)
SIZE = 256
span = (np.arange(SIZE) + 0.5) / SIZE
loading = np.sqrt(1 - span**2)
# The twist at one station of a clamped shaft, from a unit torque at another.
flexibility = np.minimum(span[:, None], span) / SIZE


def aerodynamics(twist, angle, washout, pressure):
    lift = pressure * loading * (angle - washout * span + twist)
    return {"lift": lift, "total_lift": jnp.mean(lift)}


def structure(lift, stiffness):
    return {"twist": flexibility @ lift / stiffness, "root_moment": jnp.mean(span * lift)}


wing = uq.Coupled(aerodynamics, structure, start={"lift": np.zeros(SIZE)})
inputs = uq.Inputs(
    angle=uq.Normal(5, 0.3),
    washout=uq.Normal(2, 0.6),
    pressure=uq.Normal(1, 0.04),
    stiffness=uq.LogNormal(mean=1, cov=0.08),
)

solved = uq.solve_coupled(wing, inputs, key=key, num_samples=1024)
table = uq.one_pass(wing, inputs, key=key, num_samples=1024, variance_share=0.99)
results = {"Solved": solved, "One pass": table.fit(key=key).condition()}
print(wing, solved, table, uq.compare_coupled(results, solved), sep="\n\n")

figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
uq.plot.passes(table, ax=axes[0])
uq.plot.coupling(results, "lift", ax=axes[1])
figure.savefig(Path(sys.argv[1] if sys.argv[1:] else ".") / "flexible_wing.png", dpi=100)
