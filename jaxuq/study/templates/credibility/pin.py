"""The model: a function of one sample, which also takes the size h of its mesh.

Write it with jax.numpy in place of numpy or math, and with jax.numpy.where in place of if.
"""

import jax.numpy as jnp

LENGTH, DIAMETER, AIR = 0.1, 0.01, 20


def tip_temperature(base: float, cooling: float, conductivity: float, h: float) -> jnp.ndarray:
    """Central differences, stepped from the insulated tip to the base."""
    loss = 4 * cooling / (conductivity * DIAMETER) * h**2
    last, excess = 1.0, 1 + loss / 2
    for _ in range(round(LENGTH / h) - 1):
        last, excess = excess, (2 + loss) * excess - last
    return jnp.asarray(AIR + (base - AIR) / excess)
