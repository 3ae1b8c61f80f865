"""Prints each analysis's answer on one device and on four, with the devices that did the work."""

import json

import jax
import jax.numpy as jnp
import numpy as np

import jaxuq as uq
from jaxuq.engine import _eager
from jaxuq.inference import _batched_density, _nuts
from jaxuq.networks.dynamic import _stepping

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
KEY, used = jax.random.key(0), set()


def watched(function):
    def call(*arguments):
        found = function(*arguments)
        used.update(own.id for leaf in jax.tree.leaves(found) for own in leaf.devices())
        return found

    return call


def take_watched(run, *arguments, take_all=_eager.EagerRun.run_all_steps):
    run.stages.advance = [watched(own) for own in run.stages.advance]
    return take_all(run, *arguments)


_eager.EagerRun.run_all_steps, _stepping._segment = take_watched, watched(_stepping._segment)
_nuts._advance, _batched_density._at_each = (
    watched(_nuts._advance),
    watched(_batched_density._at_each),
)


def margin(a, x, y):
    return a - x**2 + y


def inputs(a=9.0, belief=uq.epistemic):
    return uq.Inputs(a=a, x=uq.Normal(0, 1), y=belief(uq.Uniform(0, 1)))


def propagate(a=9.0):
    found = uq.propagate(margin, inputs(a), key=KEY, num_samples=5000, chunk_size=1024)
    return jnp.stack([found.mean, found.sd, found.mean_error])


def subset():
    plain = inputs(belief=lambda own: own)
    run = jax.jit(lambda key: uq.reliability(margin, plain, key=key, method=uq.SubsetSimulation()))
    return watched(run)(KEY).probability


def calibrate(method):
    options = {"x": {"x": [0, 1, 2]}, "y": [9.1, 7.8, 5.2], "noise": 0.3, "num_chains": 4}
    priors = {"a": uq.Normal(9, 1), "y": 0.0}
    return uq.calibrate(margin, priors, key=KEY, method=method, **options).draws["a"][:, -3:]


def particles():
    nodes = {"x": lambda previous_x: uq.Normal(previous_x, 1), "y": lambda x: uq.Normal(x, 1)}
    network = uq.DynamicNetwork({"x": uq.Normal(0, 1)}, nodes)
    return network.filter({"y": [0.5, 2, 1]}, key=KEY, method="sir", num_particles=1024).mean["x"]


def validate():
    tests = {"x": {"x": [0, 1, 2]}, "y": [9.1, 7.8, 5.2], "noise": 0.3, "tolerance": 0.5}
    unknowns = {"a": uq.epistemic(uq.Normal(9, 0.3)), "y": 0.0}
    return uq.validate(margin, unknowns, key=KEY, num_samples=2**15, **tests).reliability


CASES = {
    "validate": validate,
    "particles": particles,
    "propagate": propagate,
    "pbox": lambda: uq.pbox(margin, inputs(), key=KEY, chunk_size=2**14).quantile(0.1, level=0.9),
    "sobol": lambda: uq.sobol(margin, inputs(), key=KEY, num_samples=2**15, chunk_size=1024).total[
        "x"
    ],
    "gradient": lambda: watched(jax.jit(jax.grad(lambda a: propagate(a)[0] ** 2)))(9.0),
    "subset": subset,
    "nuts": lambda: calibrate("nuts"),
    "smc": lambda: calibrate("smc"),
}
answers = {}
for name, case in CASES.items():
    alone = np.asarray(case()).tolist()
    used.clear()
    with uq.use_devices(jax.make_mesh((2, 2), ("rows", "columns"))):
        answers[name] = alone, np.asarray(case()).tolist(), sorted(used)
print(json.dumps(answers))
