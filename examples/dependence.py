"""How dependence changes the stretch of a tie rod. The data are synthetic.

Its two loads are correlated, as 14 paired records show, and its stiffness varies along it. Run it
with a folder as its argument to save the figure there.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxuq as uq

x = np.linspace(0, 4, 41)  # m
AREA = 500  # mm^2


def stretch(wind, snow, modulus):
    """In mm, from loads in kN and a modulus in GPa."""
    return 1000 * (wind + snow) / AREA * jnp.trapezoid(1 / modulus, x)


records = {
    "wind": [17.1, 24.8, 19.5, 15.2, 28.9, 21.0, 18.3, 16.4, 22.7, 19.9, 14.1, 25.6, 20.4, 17.8],
    "snow": [27.5, 33.0, 24.9, 26.1, 41.7, 35.2, 30.8, 22.4, 29.3, 31.6, 25.0, 36.9, 27.0, 29.9],
}
key = jax.random.key(0)
correlation = uq.fit_correlation(records, key=key)
modulus = uq.RandomField(
    x, uq.LogNormal(mean=70, cov=0.12), length=uq.epistemic(uq.Uniform(0.3, 1.5)), kernel="matern52"
)
independent = uq.Inputs(
    wind=uq.Gumbel(mean=20, cov=0.2), snow=uq.LogNormal(mean=30, cov=0.18), modulus=modulus
)
inputs = independent.correlate(correlation)

box = uq.pbox(stretch, inputs, key=key, thresholds=[8])
ignored = uq.propagate(stretch, independent, key=key, thresholds=[8])
shares = uq.sobol(stretch, inputs, key=key, by="source")
low, high = box.probability(8, level=0.95)
print(correlation, modulus, shares, sep="\n\n")
print(f"\nP(stretch > 8 mm) is {1 - high:.3f} to {1 - low:.3f} (95% credible).")
print(f"With independent loads it would seem to be {1 - ignored.cdf(8):.3f}.")

figure, axes = pyplot.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
uq.plot.scatter(inputs, ("wind", "snow"), key=key, ax=axes[0])
uq.plot.field(modulus, key=key, ax=axes[1], label="modulus, GPa")
uq.plot.pbox(box, ax=axes[2], label="stretch, mm")
if len(sys.argv) > 1:
    figure.savefig(Path(sys.argv[1]) / "dependence.png", dpi=90)
else:
    pyplot.show()
