"""Size a cantilever with 100 thicknesses for a failure probability of 1e-4, by a plain Optax loop.

The beam is illustrative: 1 m long and 50 mm wide, it fails if its tip sags by more than 10 mm.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxuq as uq

ARMS = np.linspace(1, 0, 101)
SAG = 4 * -np.diff(ARMS**3) / 0.05  # Of each segment, for a unit load, modulus and thickness.
BETA = 3.719  # The normal score of 1e-4.


def margin(thickness, tolerance, load, modulus):
    return 0.01 - load / modulus * (SAG / (thickness + tolerance) ** 3).sum()


def loss(log_thickness, key):
    inputs = uq.Inputs(
        thickness=jnp.exp(log_thickness),
        tolerance=uq.Normal(0, 2e-4),
        load=uq.LogNormal(mean=1000, cov=0.15),
        modulus=uq.LogNormal(mean=2e11, cov=0.05),
    )
    found = uq.reliability(margin, inputs, key=key, method=uq.ImportanceSampling(2**12))
    return jnp.log(jnp.exp(log_thickness).mean()) + 5 * (found.beta - BETA) ** 2, found.probability


optimizer = optax.adam(optax.cosine_decay_schedule(0.03, 300), b2=0.9)


@jax.jit
def step(design, state):
    # One key for every step, so that the optimizer sees a smooth function.
    slopes, probability = jax.grad(loss, has_aux=True)(design, jax.random.key(0))
    updates, state = optimizer.update(slopes, state)
    return optax.apply_updates(design, updates), state, probability


design = jnp.log(np.full(100, 0.042))
state = optimizer.init(design)
for _ in range(300):
    design, state, probability = step(design, state)

thickness = np.exp(design)
print(f"thickness from {1e3 * thickness[0]:.1f} mm at the root to {1e3 * thickness[-1]:.1f} mm")
print(f"mean thickness {1e3 * thickness.mean():.2f} mm, failure probability {probability:.3g}")
