"""Compiles each hot kernel for an NVIDIA A100, and reads the result. It needs and runs no GPU."""

import argparse
import re
import sys

import jax
from jax.experimental import topologies

from jaxuq.runtime._compiler_options import as_for_gpu

from .counting import Program
from .kernels import EVALUATIONS, KERNELS

MAX_BYTES = 8e9
# NVIDIA's published figures for the 80 GB card, in the form that XLA reads.
_CARD = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 79 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
}


def a100():
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    config = f'gpu_device_info {{ {card} }} platform_name: "CUDA" device_description_str: "A100"'
    config += " dnn_version_info { major: 9 minor: 8 }"
    found = topologies.get_topology_desc("a100", "cuda", target_config=config, topology="1x1x1")
    return found.devices[0]


def faults_of(lowered, is_double):
    """What the text of a lowered kernel shows that a GPU must not be given."""
    dots = re.findall(r"stablehlo\.dot_general.*xf32>", lowered)
    return {
        "host transfers": len(
            re.findall(r"callback|stablehlo\.(?:infeed|outfeed|send|recv)", lowered)
        ),
        "stray float64": 0 if is_double else len(re.findall(r"[<x]f64>", lowered)),
        "reduced products": sum("HIGHEST, HIGHEST" not in dot for dot in dots),
    }


def counts_of(compiled, num_evaluations):
    program = Program(compiled)
    once, whole = program.cost(program.main_loop()), program.cost()
    row = {"launches a pass": once["launches"], "waits a pass": once["waits"]}
    shares = {
        "launches per 10^6 evaluations": 1e6 * whole["launches"],
        "bytes per evaluation": whole["bytes"],
    }
    return row | {
        title: f"{total / num_evaluations:,.1f}" if num_evaluations else ""
        for title, total in shares.items()
    }


def inspect(name, is_double, device):
    with jax.enable_x64(is_double):
        run, key = KERNELS[name](), jax.random.key(0)
        placed = jax.ShapeDtypeStruct(
            (), key.dtype, sharding=jax.sharding.SingleDeviceSharding(device)
        )
        with as_for_gpu():
            lowered = jax.jit(run).lower(placed)
        compiled = lowered.compile()
    memory = compiled.memory_analysis()
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    faults = faults_of(lowered.as_text(), is_double)
    counts = counts_of(compiled.as_text(), EVALUATIONS.get(name))
    row = {"device MB": round(size / 1e6), **counts, **faults}
    return row, size <= MAX_BYTES and not any(faults.values())


def main():
    parser = argparse.ArgumentParser(prog="scripts/check-cuda", description=__doc__)
    parser.add_argument("--kernel", action="append", choices=list(KERNELS), help="default: all")
    parser.add_argument("--float64", action="store_true", help="default: float32")
    options, device, failed = parser.parse_args(), a100(), []
    for number, name in enumerate(options.kernel or KERNELS):
        row, is_sound = inspect(name, options.float64, device)
        if number == 0:
            print(f"| kernel | {' | '.join(row)} |\n{'|---' * (len(row) + 1)}|")
        print(f"| {name} | {' | '.join(map(str, row.values()))} |", flush=True)
        failed += [name] * (not is_sound)
    if failed:
        sys.exit(f"error: past 8 GB, or with a fault in the last columns: {', '.join(failed)}")


if __name__ == "__main__":
    main()
