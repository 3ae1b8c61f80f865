"""The time of whole processes: importing, and the demo study from its file to its report."""

import os
import statistics
import subprocess
import sys
import tempfile
import time


def _seconds(*arguments, **environment):
    began = time.perf_counter()
    command = [sys.executable, *arguments]
    # An installed package has its bytecode.
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", **environment}
    subprocess.run(command, check=True, capture_output=True, env=environment)
    return time.perf_counter() - began


def time_startup():
    """The demo's first run has an empty compilation cache, which its warm ones then read."""
    programs = {"import jax": "import jax", "import jaxuq": "import jaxuq"}
    rows = {
        name: {"warm_seconds": statistics.median(_seconds("-c", program) for _ in range(5))}
        for name, program in programs.items()
    }
    with tempfile.TemporaryDirectory() as folder:
        demo = "-m", "jaxuq", "run", "examples/window/study.toml", "--out", f"{folder}/out"
        cache = {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        first, *warm = (_seconds(*demo, **cache) for _ in range(3))
    return {**rows, "demo": {"first_seconds": first, "warm_seconds": statistics.median(warm)}}
