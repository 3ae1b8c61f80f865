"""Prints a sweep's table as JSON. The arguments say where and how it runs."""

import argparse
import contextlib
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxuq as uq

parser = argparse.ArgumentParser()
parser.add_argument("--checkpoints")
parser.add_argument("--coordinator")
parser.add_argument("--process-id", type=int)
parser.add_argument("--devices", type=int)
parser.add_argument("--on-host", action="store_true")
parser.add_argument("--num-cases", type=int, default=37)
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()
if options.devices:
    jax.config.update("jax_num_cpu_devices", options.devices)
if options.coordinator:
    jax.distributed.initialize(options.coordinator, 2, options.process_id)
KEY, ON_HOST = jax.random.key(options.seed), options.on_host


def root(mean):
    inputs = {"x": uq.Normal(float(mean) if ON_HOST else mean, 1.0)}
    return uq.propagate(lambda x: jnp.sqrt(x), inputs, key=KEY, on_failure="skip").mean


with contextlib.ExitStack() as stack:
    warnings.filterwarnings("ignore", ".* cases (failed|gave)")
    if options.checkpoints:
        stack.enter_context(uq.use_checkpoints(options.checkpoints, every=0))
    if options.devices or options.coordinator:
        stack.enter_context(uq.use_devices(jax.devices()))
    table = uq.sweep(root, {"mean": np.linspace(-8, 30, options.num_cases)})
print(json.dumps(table.to_dict()))
