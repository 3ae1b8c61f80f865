"""One contender in a process of its own: `python -m benchmarks.worker TOPIC CASE TOOL`.

It answers each seed on standard input with a line of JSON, and is idle in between.
"""

import importlib
import json
import re
import resource
import sys
import time
from pathlib import Path

import numpy as np

from .baseline import use_baseline
from .case import Worked


def set_up(topic, name, tool):
    case = importlib.import_module(f"benchmarks.cases.{topic}").CASES[name]
    if tool in case.peers:
        return case.peers[tool].setup()
    import jax

    use_baseline()
    jax.config.update("jax_enable_x64", tool != "jaxuq_float32")
    return case.bare() if tool == "bare_model" else case.own()


def peak_megabytes():
    """On Linux, getrusage would also count the parent's memory from before the exec."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**10


def main():
    replies, sys.stdout = sys.stdout, sys.stderr
    try:
        run = set_up(*sys.argv[1:])
    except ModuleNotFoundError as error:
        print(json.dumps({"missing": error.name}), file=replies, flush=True)
        return
    for line in sys.stdin:
        began = time.perf_counter()
        outcome = run(int(line))
        work = {"work": float(outcome.work)} if isinstance(outcome, Worked) else {}
        answer = np.asarray(outcome.answer if work else outcome, float).tolist()
        seconds = time.perf_counter() - began
        reply = {"seconds": seconds, "megabytes": peak_megabytes(), "answer": answer, **work}
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    main()
