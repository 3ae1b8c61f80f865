"""Calibrate an ODE, solved with Diffrax, on one synthetic record with correlated noise.

python examples/pendulum.py [FOLDER]      # needs: pip install diffrax
"""

import sys
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxuq as uq

TIMES = np.linspace(0.2, 6, 30)


def slope(t, state, parameters):
    (angle, speed), (length, damping) = state, parameters
    return jnp.stack([speed, -9.81 / length * jnp.sin(angle) - damping * speed])


def swing(release, length, damping):
    """The angle at TIMES, of a pendulum that is let go at the angle `release`."""
    return diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        diffrax.Bosh3(),
        t0=0,
        t1=6,
        dt0=None,
        y0=jnp.stack([release, 0 * release]),
        args=(length, damping),
        saveat=diffrax.SaveAt(steps=True),
        stepsize_controller=diffrax.StepTo(np.append(0, TIMES)),
        max_steps=len(TIMES),
        adjoint=diffrax.ForwardMode(),  # The fastest for few parameters. The default works too.
        throw=False,  # A failed solve then gives infinity, which counts as impossible.
    ).ys[:, 0]


# Synthetic data: length 1.2 m, damping 0.3 per second, and noise of 0.02 that drifts over 0.3 s.
covariance = 0.02**2 * np.exp(-np.abs(TIMES[:, None] - TIMES) / 0.3)
noise = np.random.default_rng(0).multivariate_normal(0 * TIMES, covariance)
record = np.asarray(jax.jit(swing)(1.0, 1.2, 0.3)) + noise

posterior = uq.calibrate(
    swing,
    {"length": uq.Uniform(0.9, 1.6), "damping": uq.LogUniform(0.02, 2)},
    x={"release": 1.0},
    y=record,
    times=TIMES,
    noise=uq.Noise(uq.LogNormal(mean=0.03, cov=0.5), length=0.3),
    key=jax.random.key(0),
    num_warmup=128,
    num_draws=384,
)
print(posterior)

folder = Path(sys.argv[1] if sys.argv[1:] else ".")
uq.plot.bands(posterior, swing, label="angle").figure.savefig(folder / "pendulum.png", dpi=150)
