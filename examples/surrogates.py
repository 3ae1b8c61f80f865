"""Two surrogates of the borehole function, and a check on runs that they have not seen.

Run it as `python examples/surrogates.py [folder]`. It writes surrogates.png there.
"""

import sys
from pathlib import Path

import jax
from matplotlib import pyplot

import jaxuq as uq

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)
problem = uq.problems.borehole()

x = uq.space_filling(problem.inputs, key=key, num_samples=80, spread=1.3)
y = uq.evaluate(problem.model, x)
gp = uq.fit_gp(x, y, key=key)
pce = uq.fit_pce(x, y, problem.inputs)
print(gp, pce, sep="\n\n")

unseen = uq.space_filling(problem.inputs, key=key, num_samples=300, sampler="random")
check = gp.validate(unseen, uq.evaluate(problem.model, unseen))
print(f"\nThe Gaussian process on new runs: {check}")

figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
uq.plot.surrogate(gp, "Tl", key=key, ax=axes[0], label="flow")
uq.plot.parity(check, ax=axes[1], label="flow", errors=True)
figure.savefig(Path(sys.argv[1] if sys.argv[1:] else ".") / "surrogates.png", dpi=110)
