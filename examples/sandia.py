"""Two of the Sandia challenge problems on epistemic uncertainty.

In both, y = (a + b)**a, and all that is known comes as a few intervals from different sources.
They are treated as in Sankararaman (2012). Run it with a folder as its argument to save the figure
there.
"""

import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
from matplotlib import pyplot

import jaxuq as uq

jax.config.update("jax_enable_x64", True)
# Each set of intervals has a common overlap. The printed fits say what that means.
warnings.filterwarnings("ignore", ".*cannot identify", uq.UQWarning)

key = jax.random.key(0)
a_data = uq.Data(intervals=[(0.5, 0.7), (0.3, 0.8), (0.1, 1.0)])


def challenge(a, b):
    return (a + b) ** a


def belief(data, num_knots):
    return uq.epistemic(uq.fit_density(data, basis="linear", num_knots=num_knots))


# Problem 1: b is lognormal, and a and the parameters of b are known by intervals.
first = uq.Inputs(
    a=belief(a_data, 10),
    b=uq.LogNormal(
        log_mean=belief(uq.Data(intervals=[(0.6, 0.8), (0.2, 0.9), (0, 1)]), 11),
        log_sd=belief(uq.Data(intervals=[(0.3, 0.4), (0.2, 0.45), (0.1, 0.5)]), 9),
    ),
)
first_box = uq.pbox(challenge, first, key=key)
first_shares = uq.sobol(challenge, first, key=key, num_samples=2**17, by="source")
print("Problem 1", first_box, first_shares, sep="\n\n")


def clipped(a, b):
    # A normal a + b can be negative, where y has no value.
    return challenge(jnp.clip(a, 0, 1), jnp.clip(b, 0, 1))


# Problem 2: a and b vary, and each may be normal or uniform.
b_data = uq.Data([0.6], intervals=[(0.4, 0.85), (0.2, 0.9), (0, 1)])
unit = uq.Uniform(0, 1)
priors = {"normal": {"mean": unit, "sd": unit}, "uniform": {"low": unit, "high": unit}}
a = uq.fit([uq.Normal, uq.Uniform], a_data, key=jax.random.key(1), priors=priors)
b = uq.fit([uq.Normal, uq.Uniform], b_data, key=jax.random.key(2), priors=priors)
groups = {"variability": "aleatory", "lack of knowledge": "epistemic", "family": "family"}
second_shares = uq.sobol(clipped, {"a": a, "b": b}, key=key, num_samples=2**17, by=groups)
print("\nProblem 2", a, b, second_shares, sep="\n\n")

figure, axes = pyplot.subplots(2, 2, figsize=(11, 7), layout="constrained")
uq.plot.pbox(first_box, ax=axes[0, 0], label="y, problem 1")
uq.plot.sobol(first_shares, ax=axes[0, 1])
uq.plot.cdfs(a, ax=axes[1, 0], label="a, problem 2")
uq.plot.sobol(second_shares, ax=axes[1, 1])
if len(sys.argv) > 1:
    figure.savefig(Path(sys.argv[1]) / "sandia.png", dpi=90)
else:
    pyplot.show()
