"""Runs a simulator through each analysis, with a store for each, and prints the counts of runs.

Usage: stored_studies.py FOLDER BITS [STUDY ...]. It uses only what the first release has.
"""

import json
import shutil
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxuq as uq
from jaxuq.study import run_study

folder, bits, *chosen = sys.argv[1:]
jax.config.update("jax_enable_x64", bits == "64")
warnings.simplefilter("ignore", uq.UQWarning)
KEY = jax.random.key(0)
FEW = {"key": KEY, "num_samples": 64}
STRENGTHS = [7.27, 9.63, 5.9, 8.33, 10.9, 6.77, 8.9, 8.5]  # synthetic
TESTS = {"x": {"b": [1.0, 2.0, 3.0]}, "y": [3.9, 2.6, 1.5]}  # synthetic
STUDIES = {}


def margin(a, b, c):
    return a - b * c - 0.1 * np.sin(b)


def study(function):
    STUDIES[function.__name__] = function


def plain():
    return uq.Inputs(
        a=uq.LogNormal(mean=5, sd=0.7), b=uq.Normal(2, 0.3), c=uq.Gumbel(mean=1.1, sd=0.1)
    )


def nested():
    mean = uq.epistemic(uq.Normal(2, 0.1))
    return plain().replace(b=uq.Normal(mean, 0.3), c=uq.epistemic(uq.Gamma(mean=1.2, sd=0.1)))


def bounded():
    return plain().replace(b=uq.Normal(uq.Interval(1.7, 2.3), 0.3), c=uq.Interval(1, 1.3))


@study
def propagate(model):
    for sampler in ("sobol", "lhs", "random"):
        uq.propagate(model, plain(), sampler=sampler, **FEW)


@study
def one_family(model):
    uq.propagate(model, {name: uq.Normal(k + 1.1, 0.3) for k, name in enumerate("abc")}, **FEW)


@study
def correlated(model):
    uq.propagate(model, plain().correlate({("a", "b"): 0.4}), **FEW)


@study
def fitted(model):
    inputs = plain().replace(a=uq.fit(uq.Weibull, STRENGTHS, key=KEY))
    uq.pbox(model, inputs, key=KEY, num_outer=8, num_inner=16)


@study
def fitted_families(model):
    inputs = plain().replace(a=uq.fit([uq.Normal, uq.LogNormal], STRENGTHS, key=KEY))
    uq.propagate(model, inputs, **FEW)


@study
def fitted_lots(model):
    lots = {"first": STRENGTHS[:3], "second": STRENGTHS[3:5], "third": STRENGTHS[5:]}
    uq.propagate(model, plain().replace(a=uq.fit_lots(uq.Normal, lots, key=KEY)), **FEW)


@study
def fitted_density(model):
    uq.propagate(model, plain().replace(a=uq.fit_density(STRENGTHS)), **FEW)


@study
def inside_a_function(model):
    uq.propagate(lambda a, b, c: 3.1 - model(a / 1.7, 0.3 * b + 0.1, jnp.exp(c)), plain(), **FEW)


@study
def composed(model):
    inputs = uq.Inputs(a=uq.Normal(5, 1), b=uq.Normal(2, 0.3))
    uq.propagate(uq.compose(model, c=lambda b: b / 1.7 + 0.3), inputs, **FEW)


@study
def network(model):
    nodes = uq.Network(a=uq.Normal(5, 1), b=lambda a: uq.Normal(a / 2.3, 0.1), c=lambda b: b / 1.7)
    uq.propagate(model, uq.Inputs(nodes), **FEW)


@study
def pbox(model):
    uq.pbox(model, nested(), key=KEY, num_outer=8, num_inner=16)


@study
def search(model):
    uq.pbox(model, bounded(), key=KEY, num_inner=8, thresholds=[2.0])


@study
def sensitivity(model):
    for analysis in (uq.sobol, uq.shapley, uq.morris, uq.derivative_measures):
        analysis(model, nested(), **FEW)


@study
def sampled_reliability(model):
    for method in (uq.MonteCarlo(512), uq.ImportanceSampling(256), uq.SubsetSimulation(256)):
        uq.reliability(model, plain(), key=KEY, method=method)


@study
def nested_reliability(model):
    uq.reliability(model, nested(), key=KEY, method=uq.MonteCarlo(256), num_outer=8)


@study
def design_point(model):
    uq.reliability(model, plain(), key=KEY, method=uq.FORM())


@study
def active_learning(model):
    uq.reliability(model, plain(), key=KEY, method=uq.ActiveLearning(max_runs=30))


@study
def adaptive(model):
    uq.fit_adaptive(model, bounded(), key=KEY, max_runs=40, target_relative_rmse=1e-5, batch_size=4)


@study
def least_squares(model):
    uq.least_squares(model, {"a": 4.0, "c": 1.0}, **TESTS)


@study
def calibrate(model):
    priors = {"a": uq.LogNormal(mean=5, sd=1), "c": uq.Normal(1, 0.3)}
    sizes = {"num_draws": 32, "num_warmup": 32, "num_chains": 2}
    posterior = uq.calibrate(model, priors, noise=0.2, key=KEY, **TESTS, **sizes)
    uq.propagate(uq.calibrated(model, posterior), {"b": uq.Normal(2, 0.3)}, **FEW)


@study
def validate(model):
    inputs = {"a": uq.epistemic(uq.Normal(5, 0.3)), "c": uq.Normal(1.1, 0.1)}
    uq.validate(model, inputs, noise=0.2, per_test=["c"], num_nodes=4, **TESTS, **FEW)


@study
def optimize(model):
    problem = {"design": {"a": (3, 8)}, "objective": uq.mean_of("a"), "num_starts": 1}
    uq.optimize(model, plain(), constraints=[uq.probability_of(below=0) <= 0.2], **problem, **FEW)


@study
def coupled(model):
    system = uq.Coupled(y=model, c=lambda y: 1.1 + y / 17, start={"c": 1.0})
    uq.propagate(system, {"a": uq.Normal(5, 1), "b": uq.Normal(2, 0.3)}, **FEW)


@study
def tracked(model):
    def wear(previous_wear, rate):
        growth = model(jnp.exp(previous_wear), rate**1.3, jnp.log(rate))
        return uq.Normal(previous_wear + 0.01 * growth, 0.01)

    first = {"wear": uq.Normal(0.1, 0.02), "rate": uq.Uniform(1, 2)}
    twin = uq.DynamicNetwork(first, {"wear": wear, "gauge": lambda wear: uq.Normal(wear, 0.02)})
    state = twin.filter({"gauge": [0.11, 0.12]}, key=KEY, method="sir", num_particles=512).state
    twin.remaining_life(state, lambda wear: 1 - wear, key=KEY, max_steps=2, num_samples=512)


def run_in_python(name):
    options = {"vectorized": True, "executor": "serial", "shapes": ()}
    slopes = name in ("sensitivity", "design_point", "least_squares", "optimize")
    store = Path(folder) / f"{name}.sqlite"
    model = uq.BlackBox(margin, store=store, jacobian="central" if slopes else None, **options)
    STUDIES[name](model)
    return model.num_runs, model.num_reused


def run_the_fin():
    if not (copy := Path(folder) / "fin").exists():
        example = Path(__file__).parents[3] / "examples" / "fin"
        shutil.copytree(example, copy, ignore=shutil.ignore_patterns("*.sqlite*"))
    counts = run_study(copy / "study.toml").to_dict()["simulator"]
    return counts["num_runs"], counts["num_reused"]


for name in chosen or [*STUDIES, "fin"]:
    counts = run_the_fin() if name == "fin" else run_in_python(name)
    print(json.dumps([name, *counts]), flush=True)
