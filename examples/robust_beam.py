"""Robust design of a finite-element cantilever whose modulus is a random field, by Optax.

The numbers are synthetic. The beam carries a steady weight at midspan and a gust at its tip. A
fixed amount of material is spread so as to minimize the mean of the tip's sag plus some multiple
of its sd. Run it with a folder as its argument to save the figure.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxuq as uq

jax.config.update("jax_enable_x64", True)  # A beam's stiffness matrix is ill-conditioned.

NUM_ELEMENTS, NUM_STEPS = 6, 60
LENGTH, WIDTH, MEAN_DEPTH = 1200.0, 50.0, 50.0  # mm
SPACING = LENGTH / NUM_ELEMENTS
CENTRES = SPACING * (np.arange(NUM_ELEMENTS) + 0.5)

# Euler-Bernoulli elements, for EI = 1. Each node has a deflection, and a slope times SPACING.
ELEMENT = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / SPACING**3
STIFFNESS = np.stack(
    [np.pad(ELEMENT, (2 * k, 2 * (NUM_ELEMENTS - 1 - k))) for k in range(NUM_ELEMENTS)]
)[:, 2:, 2:]  # The root is clamped.
MIDSPAN, TIP = np.eye(2 * NUM_ELEMENTS)[[NUM_ELEMENTS - 2, -2]]

MODULUS = uq.RandomField(
    CENTRES,
    uq.LogNormal(mean=70e3, cov=0.1),  # MPa
    length=400.0,
    kernel="exponential",
    num_terms=NUM_ELEMENTS,
)
LOADS = {"weight": uq.Normal(2000, 60), "gust": uq.Normal(20, 200)}  # N


class Beam(NamedTuple):
    depth: Any
    modulus: Any


def sag(beam, weight, gust):
    rigidity = beam.modulus * WIDTH * beam.depth**3 / 12
    stiffness = jnp.tensordot(rigidity, STIFFNESS, 1)
    return TIP @ jnp.linalg.solve(stiffness, weight * MIDSPAN + gust * TIP)


def loss(logits, sd_weight, key):
    depth = NUM_ELEMENTS * MEAN_DEPTH * jax.nn.softmax(logits)  # So the volume never changes.
    inputs = uq.Inputs(beam=Beam(depth, MODULUS), **LOADS)
    result = uq.propagate(sag, inputs, key=key, num_samples=512)
    constant = jax.lax.stop_gradient(result)  # Standard errors have no gradient.
    row = {"depth": depth, "mean": result.mean, "mean_error": constant.mean_error}
    row |= {"sd": result.sd, "sd_error": constant.sd_error}
    return result.mean + sd_weight * result.sd, row


def design(sd_weight):
    """Stochastic gradient descent. The last design is judged on samples that did not shape it."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, NUM_STEPS), b1=0.7, b2=0.9)

    def step(carry, key):
        logits, state = carry
        gradient, row = jax.grad(loss, has_aux=True)(logits, sd_weight, key)
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(logits, updates), state), row

    start, keys = jnp.zeros(NUM_ELEMENTS), jax.random.split(jax.random.key(0), NUM_STEPS)
    _, history = jax.lax.scan(step, (start, optimizer.init(start)), keys)
    return {name: column[-1] for name, column in history.items()}


table = uq.sweep(design, {"sd_weight": [0.0, 0.25, 1.0, 4.0]})
print("weight of sd   mean sag   sd of sag   depths from the root, all in mm")
for weight, mean, sd, depth in zip(
    *(table[x] for x in ("sd_weight", "mean", "sd", "depth")), strict=True
):
    print(f"{weight:12.2f} {mean:10.3f} {sd:11.3f}   {depth.round(1)}")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    right.plot(table["mean"], table["sd"], color="0.7")
    for row, weight in enumerate(table["sd_weight"]):
        edges = np.linspace(0, LENGTH, NUM_ELEMENTS + 1)
        left.stairs(table["depth"][row], edges, baseline=None, color=f"C{row}", linewidth=1.5)
        right.plot(table["mean"][row], table["sd"][row], "o", label=f"mean + {weight:g} sd")
    left.set(xlabel="distance from the root, mm", ylabel="depth, mm", ylim=(0, None))
    right.set(xlabel="mean sag, mm", ylabel="sd of the sag, mm")
    right.legend(title="Minimized")
    figure.savefig(Path(sys.argv[1]) / "robust_beam.png", dpi=150)
