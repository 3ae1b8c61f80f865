"""A digital twin that tracks a fatigue crack from inspections, and predicts its life.

The plate, its material and its inspections are synthetic. Run it as
`python examples/crack_twin.py [folder]`. It writes crack_twin.png there.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxuq as uq

CYCLES, CRITICAL = 1000, 20.0  # Per step, and mm.


def grown(previous_crack, log_C, m, stress):
    """Paris' law, da/dN = C dK^m, over one step. C is the rate in mm at dK = 10 MPa sqrt(m)."""
    intensity = stress * jnp.sqrt(jnp.pi * previous_crack / 1000)
    growth = CYCLES * jnp.exp(log_C) * (intensity / 10) ** m
    return jnp.minimum(previous_crack + growth, 2 * CRITICAL)


transition = {
    "stress": uq.LogNormal(mean=100, cov=0.08),
    "crack": grown,
    "measured": lambda crack: uq.Normal(crack, 0.15),
}
twin = uq.DynamicNetwork(
    uq.Network(
        crack=uq.LogNormal(mean=1.5, cov=0.25),
        log_C=uq.epistemic(uq.Normal(-9.5, 0.4)),
        m=uq.epistemic(uq.Uniform(2.5, 3.5)),
    ),
    transition,
)

# One plate, which the twin knows only by an inspection at every fifth step.
plate = uq.DynamicNetwork({"crack": 1.8, "log_C": -9.3, "m": 3.2}, transition)
truth = plate.simulate(key=jax.random.key(1), num_steps=120)
true_life = 1 + np.argmax(truth["crack"] >= CRITICAL)
steps = np.arange(1, 41)
inspections = np.where(steps % 5 == 0, truth["measured"][:40], np.nan)

key, future = jax.random.split(jax.random.key(0))
state, lives = twin.start(key=key, num_particles=20_000), {}
for step, reading in enumerate(inspections):
    if step % 20 == 0:
        lives[step] = twin.remaining_life(state, lambda crack: CRITICAL - crack, key=future)
    state = twin.update(state, {"measured": reading})
life = lives[40] = twin.remaining_life(state, lambda crack: CRITICAL - crack, key=future)
print(state, life, sep="\n\n")
print(f"\nThe plate fails during step {true_life}. The 95% interval was")
for step, own in lives.items():
    low, high = own.credible_interval()
    print(f"  {step + low:.0f} to {step + high:.0f}, as seen from step {step}")

tracked = twin.filter({"measured": inspections}, key=key, num_particles=20_000)
ahead = twin.forecast(state, key=future, num_steps=int(life.quantile(0.5)))
figure, axes = pyplot.subplots(2, 2, figsize=(11, 8), layout="constrained")
uq.plot.network(twin, ax=axes[0, 0])
axes[0, 1].plot(np.arange(1, true_life + 1), truth["crack"][:true_life], "k:", label="the plate")
uq.plot.track(tracked, "crack", readings="measured", ax=axes[0, 1])
uq.plot.track(ahead, "crack", ax=axes[0, 1]).set_ylim(0, CRITICAL)
uq.plot.track(tracked, "log_C", ax=axes[1, 0])
uq.plot.remaining_life(life, ax=axes[1, 1])
figure.savefig(Path(sys.argv[1] if sys.argv[1:] else ".") / "crack_twin.png", dpi=100)
