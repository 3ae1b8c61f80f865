"""The time of whole processes: importing, the demo from its file to its report, and a check."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_NUM_INPUTS = 2000


def _seconds(*arguments, **environment):
    began = time.perf_counter()
    command = [sys.executable, *arguments]
    # An installed package has its bytecode.
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", **environment}
    subprocess.run(command, check=True, capture_output=True, env=environment)
    return time.perf_counter() - began


def _wide_study(folder):
    families = '"normal"', '"lognormal"', '"gumbel"'
    lines = [
        f"x{k} = {{ dist = {families[k % 3]}, mean = {k + 1}, sd = 0.5 }}"
        for k in range(_NUM_INPUTS)
    ]
    (folder / "total.py").write_text("def total(**x):\n    return sum(x.values())\n")
    model = "[model]", 'function = "total.py:total"'
    (folder / "wide.toml").write_text("\n".join([*model, "[inputs]", *lines, "[propagate]"]))
    return str(folder / "wide.toml")


def time_startup():
    """A first run has an empty cache of kernels, which the warm ones then read."""
    programs = {"import jax": "import jax", "import jaxuq": "import jaxuq"}
    rows = {
        name: {"warm_seconds": statistics.median(_seconds("-c", program) for _ in range(5))}
        for name, program in programs.items()
    }
    with tempfile.TemporaryDirectory() as folder:
        demo = "-m", "jaxuq", "run", "examples/window/study.toml", "--out", f"{folder}/out"
        check = "-m", "jaxuq", "check", _wide_study(Path(folder))
        for name, command in {"demo": demo, f"check, {_NUM_INPUTS:,} inputs": check}.items():
            cache = {"JAXUQ_CACHE_DIR": f"{folder}/{name}"}
            first, *warm = (_seconds(*command, **cache) for _ in range(4))
            rows[name] = {"first_seconds": first, "warm_seconds": statistics.median(warm)}
    return rows
