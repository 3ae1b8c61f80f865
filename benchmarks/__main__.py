"""Times every contender, checks their answers, and writes JSON and a table."""

import argparse
import contextlib
import json
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import exact
from .sizes import BEAM_INNER, BEAM_OUTER, BOREHOLE_POINTS, G_POINTS, G_WEIGHTS, TARGET_ERROR

BOREHOLE_MEAN, BOREHOLE_SD = exact.borehole_moments()
_TURN_SECONDS = 0.4


class Case(NamedTuple):
    """`goals` holds the least ratio that jaxuq must reach over each peer.

    Errors are in units of `unit`. A `tolerance` is five standard errors of pseudo-random points.
    """

    evaluations: int
    answer: np.ndarray
    unit: np.ndarray
    tolerance: float
    goals: dict[str, float]


CASES = {
    "propagate": Case(
        BOREHOLE_POINTS,
        BOREHOLE_MEAN,
        BOREHOLE_MEAN,
        5 * BOREHOLE_SD / BOREHOLE_MEAN / BOREHOLE_POINTS**0.5,
        {"numpy": 2.5, "openturns": 20},
    ),
    "pbox": Case(
        BEAM_OUTER * BEAM_INNER,
        exact.beam_median_box(),
        exact.beam_median_box(),
        5 * 1.2533 * 0.19 / BEAM_INNER**0.5,
        {"numpy": 10, "numpy_shared": 1.5, "openturns": 100},
    ),
    "sobol": Case(
        G_POINTS * (len(G_WEIGHTS) + 2),
        exact.g_first_order(),
        np.ones(1),
        5 * 2 / G_POINTS**0.5,
        {"scipy": 6, "jaxgsa": 15, "salib": 75},
    ),
}

# Cases of jaxuq alone, which show how time and memory grow: the sizes, the answer and its unit.
GROWTHS = {"scale": (("1e8", "1e9"), BOREHOLE_MEAN, BOREHOLE_MEAN), "fit": (("1e4", "1e5"), 0, 1)}


def ask(process, seed):
    with contextlib.suppress(BrokenPipeError):
        os.write(process.stdin.fileno(), f"{seed}\n".encode())
    line = process.stdout.readline()
    if not line:
        sys.exit(f"error: {process.args[-1]} crashed.")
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
    return {
        "first_seconds": replies[0]["seconds"],
        "warm_seconds": float(np.median(warm)),
        "best_seconds": min(warm),
        "calls": len(replies),
        "peak_megabytes": replies[-1]["megabytes"],
        "rms_error": float(np.sqrt(np.mean(errors**2))),
        "worst_error": float(errors.max()),
    }


def run_case(name, peer_python, rounds):
    case = CASES[name]
    commands = {"jaxuq": (sys.executable, "own", f"{name}_jaxuq")}
    commands |= {peer: (peer_python, "peers", f"{name}_{peer}") for peer in case.goals}
    rows = {n: summarize(x, case.answer, case.unit) for n, x in contest(commands, rounds).items()}
    for contender, row in rows.items():
        if not row["worst_error"] < case.tolerance:
            sys.exit(f"error: {name} by {contender} is off by {row['worst_error']:.2g}.")
        row["nanoseconds"] = 1e9 * row["warm_seconds"] / case.evaluations
        if contender != "jaxuq":
            ratio = row["warm_seconds"] / rows["jaxuq"]["warm_seconds"]
            row |= {"ratio": ratio, "goal": case.goals[contender]}
    return rows


def run_accuracy(numpy_row, rounds):
    """NumPy's time is extrapolated to the count at which its standard error meets the target."""
    replies = contest({"jaxuq": (sys.executable, "own", "accuracy_jaxuq")}, rounds)["jaxuq"]
    own = summarize(replies, BOREHOLE_MEAN, BOREHOLE_MEAN)
    if not own["rms_error"] < 2 * TARGET_ERROR:
        sys.exit(f"error: asked for {TARGET_ERROR}, jaxuq is off by {own['rms_error']:.2g}.")
    seconds = numpy_row["nanoseconds"] * 1e-9 * (BOREHOLE_SD / BOREHOLE_MEAN / TARGET_ERROR) ** 2
    peer = {"warm_seconds": seconds, "ratio": seconds / own["warm_seconds"], "goal": 100}
    return {"jaxuq": own, "numpy (extrapolated)": peer}


def run_growth(name):
    sizes, answer, unit = GROWTHS[name]
    rows = {}
    for size in sizes:
        replies = contest({size: (sys.executable, "own", f"{name}_jaxuq_{size}")}, 1)[size]
        row = rows[f"jaxuq, {size}"] = summarize(replies, answer, unit)
        if not row["worst_error"] < 1e-6:
            sys.exit(f"error: {name} at {size} is off by {row['worst_error']:.2g}.")
    return rows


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
            lines.append([name, tool, *cells, "; ".join(notes)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def versions(python):
    listed = subprocess.check_output([python, "-m", "pip", "freeze"], text=True).split()
    names = ("jax", "jaxgsa", "numpy", "openturns", "salib", "scipy")
    return [entry for entry in listed if entry.partition("==")[0].lower() in names]


def main():
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--case", action="append", choices=[*CASES, *GROWTHS], help="default: all")
    parser.add_argument("--rounds", type=int, default=7, help="turns for each contender")
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--out", type=Path, default=Path("out/bench"))
    options = parser.parse_args()
    results = {}
    for name in options.case or [*CASES, *GROWTHS]:
        print(f"Timing {name}", file=sys.stderr)
        if name in GROWTHS:
            results[name] = run_growth(name)
        else:
            results[name] = run_case(name, options.peer_python, options.rounds)
        if name == "propagate":
            results["time to 1e-5"] = run_accuracy(results[name]["numpy"], options.rounds)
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
