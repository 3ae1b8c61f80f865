"""One contender in a process of its own: `python -m benchmarks.worker MODULE FUNCTION`.

It answers each seed on standard input with a line of JSON, and is idle in between.
"""

import importlib
import json
import resource
import sys
import time

import numpy as np


def main():
    module, name = sys.argv[1:]
    replies, sys.stdout = sys.stdout, sys.stderr
    try:
        run = getattr(importlib.import_module(f"benchmarks.{module}"), name)()
    except ModuleNotFoundError as error:
        print(json.dumps({"missing": error.name}), file=replies, flush=True)
        return
    for line in sys.stdin:
        began = time.perf_counter()
        answer = np.asarray(run(int(line)), float).tolist()
        seconds = time.perf_counter() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
        reply = {"seconds": seconds, "megabytes": megabytes, "answer": answer}
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    main()
