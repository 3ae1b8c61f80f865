"""Times every contender, checks their answers, and writes JSON and a table."""

import argparse
import contextlib
import importlib
import json
import os
import pkgutil
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np

from . import cases

_TURN_SECONDS = 0.4


def find_cases():
    """By name, each case with the topic that holds it."""
    topics = (module.name for module in pkgutil.iter_modules(cases.__path__))
    modules = {topic: importlib.import_module(f"{cases.__name__}.{topic}") for topic in topics}
    return {
        name: (topic, case)
        for topic, module in modules.items()
        for name, case in module.CASES.items()
    }


def ask(process, seed):
    with contextlib.suppress(BrokenPipeError):
        os.write(process.stdin.fileno(), f"{seed}\n".encode())
    line = process.stdout.readline()
    if not line:
        sys.exit(f"error: {' by '.join(process.args[-2:])} crashed.")
    return json.loads(line)


def contest(commands, rounds):
    """The replies of each contender. They take turns, so that a slow spell falls on all alike."""
    # Without a compilation cache, so that the first call is a true one.
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment}
    with contextlib.ExitStack() as stack:
        processes, replies = {}, {}
        for name, (python, *target) in commands.items():
            command = [python, "-m", "benchmarks.worker", *target]
            process = stack.enter_context(subprocess.Popen(command, **pipes))
            first = ask(process, 0)
            if "missing" in first:
                print(f"Left out {name}: {first['missing']} is not installed.", file=sys.stderr)
            else:
                processes[name], replies[name] = process, [first]
        for _ in range(rounds):
            for name, process in processes.items():
                spent = 0
                while spent < _TURN_SECONDS:
                    replies[name].append(ask(process, len(replies[name])))
                    spent += replies[name][-1]["seconds"]
    return replies


def summarize(replies, answer, unit):
    errors = np.abs((np.array([reply["answer"] for reply in replies]) - answer) / unit)
    warm = [reply["seconds"] for reply in replies[1:]]
    rates = [reply["work"] / reply["seconds"] for reply in replies[1:] if "work" in reply]
    return {
        **({"work_per_second": float(np.median(rates))} if rates else {}),
        "first_seconds": replies[0]["seconds"],
        "warm_seconds": float(np.median(warm)),
        "best_seconds": min(warm),
        "calls": len(replies),
        "peak_megabytes": replies[-1]["megabytes"],
        "rms_error": float(np.sqrt(np.mean(errors**2))),
        "worst_error": float(errors.max()),
    }


def run_case(name, topic, case, peer_python, rounds):
    pythons = {"jaxuq": sys.executable}
    for tool, peer in case.peers.items():
        pythons[tool] = sys.executable if peer.in_own_environment else peer_python
    commands = {tool: (python, topic, name, tool) for tool, python in pythons.items()}
    exact = case.exact()
    replies = contest(commands, min(rounds, case.max_rounds))
    rows = {tool: summarize(own, exact.answer, exact.unit) for tool, own in replies.items()}
    for tool, row in rows.items():
        if not row["worst_error"] < exact.tolerance:
            sys.exit(f"error: {name} by {tool} is off by {row['worst_error']:.2g}.")
        if case.evaluations:
            row["nanoseconds"] = 1e9 * row["warm_seconds"] / case.evaluations
        if tool != "jaxuq":
            row |= {"ratio": cost(row) / cost(rows["jaxuq"]), "goal": case.peers[tool].goal}
    return case.extend(rows) if case.extend else rows


def cost(row):
    return 1 / row["work_per_second"] if "work_per_second" in row else row["warm_seconds"]


def render(results):
    columns = {
        "warm_seconds": ("Warm, s", ".3g"),
        "nanoseconds": ("ns per evaluation", ".3g"),
        "first_seconds": ("First call, s", ".3g"),
        "peak_megabytes": ("Peak MB", ".0f"),
        "rms_error": ("RMS error", ".1e"),
        "ratio": ("Ratio", ",.1f"),
        "goal": ("Goal", "g"),
    }
    lines = [["Case", "Tool", *(title for title, _ in columns.values()), "Notes"]]
    lines.append(["---"] * len(lines[0]))
    for name, rows in results.items():
        own = rows.get("jaxuq", {})
        for tool, row in rows.items():
            cells = [
                format(row[key], form) if key in row else "" for key, (_, form) in columns.items()
            ]
            wins = {"first_seconds": "first call", "peak_megabytes": "memory", "rms_error": "error"}
            lost = [word for key, word in wins.items() if row.get(key, np.inf) < own.get(key, 0)]
            notes = ["goal missed"] * bool(row.get("ratio", 1) < row.get("goal", 0))
            notes += [f"beats jaxuq on {', '.join(lost)}"] * bool(lost)
            if "work_per_second" in row:
                notes.insert(0, f"{row['work_per_second']:,.0f} a second")
            lines.append([name, tool, *cells, "; ".join(notes)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def versions(python):
    listed = subprocess.check_output([python, "-m", "pip", "freeze"], text=True).split()
    names = (
        "emcee",
        "jax",
        "jaxgsa",
        "numpy",
        "numpyro",
        "openturns",
        "salib",
        "scikit-learn",
        "scipy",
    )
    return [entry for entry in listed if entry.partition("==")[0].lower() in names]


def main():
    found = find_cases()
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--case", action="append", choices=list(found), help="default: all")
    parser.add_argument("--rounds", type=int, default=7, help="turns for each contender")
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--out", type=Path, default=Path("out/bench"))
    options = parser.parse_args()
    results = {}
    for name in options.case or found:
        print(f"Timing {name}", file=sys.stderr)
        results[name] = run_case(name, *found[name], options.peer_python, options.rounds)
    setup = {
        "machine": f"{platform.machine()}, {os.cpu_count()} cores",
        "own": versions(sys.executable),
        "peers": versions(options.peer_python),
    }
    options.out.mkdir(parents=True, exist_ok=True)
    content = {"format": "jaxuq.bench", "format_version": 1, "setup": setup, "results": results}
    (options.out / "bench.json").write_text(json.dumps(content, indent=1) + "\n")
    (options.out / "bench.md").write_text(render(results) + "\n")
    print(render(results))


if __name__ == "__main__":
    main()
