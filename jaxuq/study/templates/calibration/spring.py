"""The model: a function of one sample, whose arguments are named like the study's inputs.

Write it with jax.numpy in place of numpy or math, and with jax.numpy.where in place of if.
"""


def spring(load: float, stiffness: float, hardening: float) -> dict[str, float]:
    travel = load / (stiffness * (1 + hardening * load / 1000))
    return {"clearance": 30 - travel, "travel": travel}
