"""From nine strength tests to a p-box of a timber beam's safety factor. The data are synthetic.

Run it with a folder as its argument to save the figure there.
"""

import sys
from pathlib import Path

import jax
from matplotlib import pyplot

import jaxuq as uq

jax.config.update("jax_enable_x64", True)


def safety_factor(b, h, L, S, P):
    return 2 * S * b * h**2 / (3 * P * L)


key = jax.random.key(0)
tests = uq.Data([7270, 9630, 5900, 8330, 10900, 6770, 8900, 8500], intervals=[(7000, 8000)])
strength = uq.fit(uq.LogNormal, tests, key=key)
inputs = uq.Inputs(
    b=uq.Normal(3.5, 0.02),
    h=uq.Normal(uq.epistemic(uq.Normal(1.5, 0.01)), 0.01),
    S=strength,
    L=uq.epistemic(uq.Normal(15, 0.3)),
    P=uq.Interval(147.9, 152.1),
)
box = uq.pbox(safety_factor, inputs, key=key, thresholds=[10])
shares = uq.sobol(
    safety_factor, inputs, key=key, num_samples=2**17, by="source", intervals="uniform"
)
print(strength, box, shares, sep="\n\n")

figure, axes = pyplot.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
uq.plot.fit(strength, ax=axes[0], label="strength, psi")
uq.plot.pbox(box, ax=axes[1], label="safety factor")
uq.plot.sobol(shares, ax=axes[2])
if len(sys.argv) > 1:
    figure.savefig(Path(sys.argv[1]) / "beam.png", dpi=90)
else:
    pyplot.show()
