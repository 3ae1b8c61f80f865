"""A satellite whose power and attitude control feed each other: what matters, and at what cost.

Run it as `python examples/firesat.py [folder]`. It writes firesat.png there.
"""

import sys
from pathlib import Path

import jax
from matplotlib import pyplot

import jaxuq as uq

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)
problem = uq.problems.firesat()
system, inputs = problem.model, problem.inputs
print(system)

shares = uq.sobol(system, inputs, key=key, num_samples=2**12)
print("\nTotal power", shares["P_tot"], sep="\n")

reference = uq.solve_coupled(system, inputs, key=jax.random.key(1), num_samples=2**16)
table = uq.one_pass(system, inputs, key=key, num_samples=1024, ranges={"P_ACS": (10, 250)})
results = {
    "Solved, 1,024 samples": uq.solve_coupled(system, inputs, key=key, num_samples=1024),
    "First order": uq.first_order(system, inputs),
    "Decoupled": uq.decoupled(system, inputs, key=key, num_samples=1024),
    "Likelihood, source": uq.coupling_likelihood(system, inputs, key=key, form="source"),
    "Likelihood, exact": uq.coupling_likelihood(system, inputs, key=key),
    "One pass, Gaussian": table.fit("gaussian").condition(),
    "One pass, copula": table.fit("copula").condition(),
    "One pass, mixture": table.fit(key=key).condition(),
}
comparison = uq.compare_coupled(results, reference, names=["P_ACS", "I_max", "P_tot", "tau_tot"])
print(f"\n{comparison}\n\nCorrelation of P_tot and tau_tot")
for label, result in {"Reference": reference, **results}.items():
    print(f"{label:22}{result.correlation('P_tot', 'tau_tot'):6.2f}")

figure, axes = pyplot.subplots(2, 2, figsize=(11, 8.5), layout="constrained")
uq.plot.wiring(system, ax=axes[0, 0])
uq.plot.sobol(shares["P_tot"], ax=axes[0, 1])
uq.plot.coupling(results, "P_ACS", ax=axes[1, 0])
uq.plot.accuracy(comparison, ax=axes[1, 1])
figure.savefig(Path(sys.argv[1] if sys.argv[1:] else ".") / "firesat.png", dpi=100)
