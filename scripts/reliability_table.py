"""Prints the manual's table of each method's error and cost on the reliability suite."""

import warnings

import jax
import numpy as np

import jaxuq as uq

METHODS = {
    "Monte Carlo": uq.MonteCarlo(),
    "FORM": uq.FORM(),
    "SORM": uq.SORM(),
    "Importance": uq.ImportanceSampling(),
    "Subset": uq.SubsetSimulation(),
    "Active": uq.ActiveLearning(),
}
MOST_LEARNED = 10
SUITE = uq.problems.failure_suite()
PLANAR = [problem.model for problem in SUITE.values() if problem.inputs.keys() == ("x1", "x2")]


def any_planar(x1, x2, which):
    """As one model, the problems in x1 and x2 compile once."""
    return jax.lax.switch(which.astype(int), PLANAR, x1, x2)


def cell(problem, method):
    if isinstance(method, uq.ActiveLearning) and problem.inputs.num_coordinates > MOST_LEARNED:
        return "not run"
    model, inputs = problem.model, problem.inputs
    if model in PLANAR:
        model, inputs = any_planar, uq.Inputs(inputs, which=PLANAR.index(model))
    result = uq.reliability(model, inputs, key=jax.random.key(0), method=method)
    ratio, calls = float(result.probability) / problem.exact["probability"], result.num_evaluations
    error = "0.0%" if abs(ratio - 1) < 5e-4 else f"{ratio - 1:+.1%}"
    error = "none" if np.isnan(ratio) else f"×{float(f'{ratio:.2g}'):,g}" if ratio > 3 else error
    count = f"{calls / 1000:,.0f}k" if calls >= 10_000 else f"{calls:,}"
    return f"{error}{'' if result.ok else ' !'} ({count})"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", uq.UQWarning)
    print(f"| Problem | Inputs | Probability | {' | '.join(METHODS)} |")
    print("|---" * (3 + len(METHODS)) + "|")
    for name, problem in SUITE.items():
        facts = [name, str(problem.inputs.num_coordinates), f"{problem.exact['probability']:.2e}"]
        cells = [cell(problem, method) for method in METHODS.values()]
        print(f"| {' | '.join(facts + cells)} |", flush=True)
