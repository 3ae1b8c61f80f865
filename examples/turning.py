"""A lathe that learns how its tool wears, and offsets it, over links that lose messages.

The process is that of Nannapaneni (2017), section 5.6. The readings are synthetic. Run it as
`python examples/turning.py [folder]`. It writes turning.png there.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxuq as uq

key = jax.random.key(0)
SPEED, FEED, DEPTH, MINUTES = 60, 0.065, 1.009, 0.25
MEANS = {"k": 8.2961e-5, "alpha": 2.747, "beta": 1.473, "gamma": 1.261, "sigma": 0.43}
PRIORS = {name: uq.epistemic(uq.Normal(mean, cov=0.01)) for name, mean in MEANS.items()}
PRIORS["theta"] = uq.epistemic(uq.Normal(15, 0.5))


def drift(step, k, alpha, beta, gamma, sigma, theta, depth=DEPTH):
    """How far wear has widened the part, in mm."""
    powers = alpha * np.log(SPEED) + beta * np.log(FEED) + gamma * jnp.log(depth)
    return 2 * k * jnp.exp(powers + sigma * jnp.log(MINUTES * step)) * jnp.tan(jnp.radians(theta))


def estimator(reading):
    """Only the exponents of speed and feed are learned."""
    initial = MEANS | {"theta": 15} | {name: PRIORS[name] for name in ("alpha", "beta")}
    return uq.DynamicNetwork(initial, {"drift": drift, "reading": reading})


def offset(belief, step):
    """Half the expected drift, averaged over the coming step."""
    k, gamma, sigma = MEANS["k"], MEANS["gamma"], MEANS["sigma"]
    average = (step ** (1 + sigma) - (step - 1) ** (1 + sigma)) / (1 + sigma)
    return (
        belief.expect(lambda alpha, beta: drift(1, k, alpha, beta, gamma, sigma, 15)) * average / 2
    )


readings = [0.0291, 0.0391, 0.0464, 0.0524, 0.0577, 0.0623, 0.0665, 0.0704]
sensor = estimator(lambda drift: uq.Normal(drift, 0.0025))
tracked = sensor.filter({"reading": readings}, key=key, num_particles=100_000)
print(tracked, f"next offset {offset(tracked.state, 9):.5f} mm", sep="\n")

# The gauge reads the diameter, so the drift that it reports holds the actuator's error too.
lathe = uq.DynamicNetwork(
    PRIORS,
    {
        "drift": drift,
        "delta": lambda command: uq.Normal(command, 0.0005),
        "error": lambda drift, delta: drift - 2 * delta,
        "reading": lambda error, command: uq.Normal(error + 2 * command, 0.0025),
    },
    controls=["command"],
)
gauge = estimator(lambda drift: uq.Normal(drift, np.hypot(0.0025, 0.001)))
sensing = [uq.Link(0.95, num_needed=2, num_packets=3, after_failure=0.9), 0.95]
actuation = uq.Link(0.95, num_packets=2, after_failure=0.9)


def in_tolerance(error):
    return 0.02 - jnp.abs(error)


parts = {}
for name, links in {"lossy": (sensing, actuation), "no losses": ([], [])}.items():
    loop = uq.ClosedLoop(
        lathe,
        offset,
        start={"command": 0.009},
        readings=["reading"],
        sensing=links[0],
        actuation=links[1],
        estimator=gauge,
    )
    own = parts[name] = loop.simulate(key=key, num_steps=32, num_histories=1000, limit=in_tolerance)
    print(
        f"{name}: RMS error {np.sqrt(np.mean(own.values['error'] ** 2)):.4f} mm; "
        f"{own.reliability:.3f} ± {own.reliability_error:.3f} of the parts stay in tolerance"
    )

figure, axes = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
uq.plot.track(tracked, "drift", readings="reading", ax=axes[0])
uq.plot.track(parts["lossy"], "error", ax=axes[1])
figure.savefig(Path(sys.argv[1] if sys.argv[1:] else ".") / "turning.png", dpi=100)
