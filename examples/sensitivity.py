"""Which sources matter for the settlement of a footing, over time and at the end.

The numbers are synthetic. Run it with a folder as its argument to save the figure there.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxuq as uq

YEARS = np.linspace(0.5, 30, 60)


def settlement(load, modulus, rate):
    """In mm, from a load in kPa, a modulus in MPa and a rate of consolidation per year."""
    return 2 * load / modulus * (1 - jnp.exp(-rate * YEARS))


key = jax.random.key(0)
inputs = uq.Inputs(
    load=uq.Normal(uq.epistemic(uq.Normal(150, 12)), 15),
    modulus=uq.Normal(uq.epistemic(uq.Uniform(7, 10)), 0.6),
    rate=uq.LogNormal(mean=0.25, cov=0.4),
)
shares = uq.sobol(settlement, inputs, key=key, by="source")
print(f"Over all years, the order is {', '.join(shares.aggregated.ranking('total'))}.\n")

# Stiffer soil drains faster. Sobol indices cannot part the two, but Shapley effects can.
tied = inputs.correlate({("modulus", "rate"): 0.7}, measure="spearman")
effects = uq.shapley(settlement, tied, key=key)
print(f"With that correlation, at 30 years the rate still gets {effects.share['rate'][-1]:.0%}.\n")

# Had someone else made the runs, they alone would give first-order indices.
generator = np.random.default_rng(0)
x = {
    "load": generator.normal(150, np.hypot(12, 15), 3000),
    "modulus": generator.normal(generator.uniform(7, 10, 3000), 0.6),
    "rate": generator.lognormal(np.log(0.25 / 1.16**0.5), np.log(1.16) ** 0.5, 3000),
}
early = uq.evaluate(settlement, x)[:, 3]
from_runs = uq.sensitivity_from_runs(x, early, key=key)
print(f"After {YEARS[3]:g} years, from 3,000 runs:\n{from_runs}")

figure, axes = pyplot.subplots(2, 2, figsize=(12, 7.5), layout="constrained")
uq.plot.sensitivity_over_time(shares, YEARS, ax=axes[0, 0], label="years")
uq.plot.sources(shares, index=-1, ax=axes[0, 1]).set_title("After 30 years")
uq.plot.sensitivity(effects.aggregated, ax=axes[1, 0]).set_title("With correlation, over all years")
uq.plot.conditional_means(x, early, "rate", ax=axes[1, 1], label="settlement after 2 years, mm")
if len(sys.argv) > 1:
    figure.savefig(Path(sys.argv[1]) / "sensitivity.png", dpi=90)
else:
    pyplot.show()
