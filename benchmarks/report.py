"""The table and the figure of a benchmark run."""

import re

import numpy as np
from matplotlib.figure import Figure

from .cases.broad import SUITE

_COLUMNS = {
    "warm_seconds": ("Warm, s", ".3g"),
    "nanoseconds": ("ns per evaluation", ",.3g"),
    "first_seconds": ("First call, s", ".3g"),
    "peak_megabytes": ("Peak MB", ".0f"),
    "rms_error": ("RMS error", ".1e"),
    "ratio": ("Ratio", ",.2f"),
}
_BLUE, _RED, _INK = "#0072b2", "#d55e00", "#222222"


def _notes(row):
    if "work_per_second" in row:
        yield f"{row['work_per_second']:,.0f} a second"
    if "goal" in row and row["ratio"] < row["goal"]:
        yield f"**goal of {row['goal']:g} missed**"
    elif "aim" in row:
        yield f"aim of {row['aim']:g} {'missed' if row['ratio'] < row['aim'] else 'met'}"
    if "distance" in row:
        yield f"jaxuq takes {row['distance']:.1f} times as long"


def _overtaken(row):
    if "even_evaluations" in row:
        return (
            f"{row['even_evaluations']:.0e} evaluations" if row["even_evaluations"] else "at once"
        )
    if "even_calls" in row:
        return f"{np.ceil(row['even_calls']):,.0f} calls" if row["even_calls"] > 1 else "at once"
    return ""


def _markdown(heading, *lines):
    return "\n".join(
        f"| {' | '.join(line)} |" for line in (heading, ["---"] * len(heading), *lines)
    )


def _cases_table(results):
    lines = [["Case", "Tool", *(title for title, _ in _COLUMNS.values()), "Overtaken at", "Notes"]]
    for name, rows in results.items():
        for tool, row in rows.items():
            cells = [format(row[k], form) if k in row else "" for k, (_, form) in _COLUMNS.items()]
            lines.append([name, tool, *cells, _overtaken(row), "; ".join(_notes(row))])
    return _markdown(*lines)


def _verdict(row):
    if "limit" not in row:
        return ""
    if row["yardsticks"] > row["limit"]:
        return f"**limit of {row['limit']:g} missed**"
    return f"within {row['limit']:g}; aim of {row['aim']:g} " + (
        "met" if row["yardsticks"] <= row["aim"] else "missed"
    )


def _waits_table(rows):
    columns = {
        "seconds": "Seconds",
        "baseline_seconds": "At the baseline",
        "yardsticks": "Yardsticks",
    }
    shown = [key for key in columns if all(key in row for row in rows.values())]
    lines = (
        [wait, *(f"{row[key]:.2f}" for key in shown), _verdict(row)] for wait, row in rows.items()
    )
    return _markdown(["Wait", *map(columns.get, shown), "Notes"], *lines)


def _broad_ratios(results):
    """The geometric mean and the least of NumPy's time over jaxuq's, with their goals and aims."""
    ratios = [results[name]["numpy"]["ratio"] for name in SUITE if name in results]
    if len(ratios) < len(SUITE):
        return {}
    return {
        "geometric mean": {"ratio": float(np.exp(np.mean(np.log(ratios)))), "goal": 6, "aim": 15},
        "worst case": {"ratio": min(ratios), "goal": 2, "aim": 4},
    }


def _broad_table(results):
    peers = {"numpy": "NumPy", "numba": "Numba", "jax.vmap": "`jax.vmap`"}
    lines = [["Broad suite", "Samples", "ns per evaluation", "First call, s", *peers.values()]]
    for name, rows in ((name, results[name]) for name in SUITE if name in results):
        own, ratios = rows["jaxuq"], (rows.get(tool, {}).get("ratio") for tool in peers)
        cells = f"2^{SUITE[name].count.bit_length() - 1}", f"{own['nanoseconds']:.3g}"
        shown = (f"{ratio:.1f}" if ratio else "" for ratio in ratios)
        lines.append([name, *cells, f"{own['first_seconds']:.1f}", *shown])
    for title, row in _broad_ratios(results).items():
        cell = f"**{row['ratio']:.1f}**; {'; '.join(_notes(row))}"
        lines.append([f"**{title}**", "", "", "", cell, "", ""])
    return _markdown(*lines)


def _accuracy_tables(rows):
    errors = [["Error over SciPy's", "Of", "Ratio", "Worst count", "Coverage", "Width"]]
    errors += [
        [name, what, *(f"{x:.2f}" for x in row[what].values())]
        for name, row in rows.items()
        for what in ("mean", "indices")
    ]
    times = [["Time to accuracy", "Samples", "jaxuq, s", "SciPy's Sobol', s", "NumPy, s"]]
    for name, row in rows.items():
        seconds = (f"{row[key]:.3g}" for key in ("seconds", "scipy_seconds", "numpy_seconds"))
        times.append([name, f"2^{row['count'].bit_length() - 1}", *seconds])
    return [_markdown(*errors), _markdown(*times)]


def _other_cases(results):
    apart = {"waiting", "accuracy", *SUITE}
    return {name: rows for name, rows in results.items() if name not in apart}


def tables(results):
    """Those of all that was measured."""
    found = [_broad_table(results)] if results.keys() & SUITE else []
    found += [_cases_table(cases)] if (cases := _other_cases(results)) else []
    found += _accuracy_tables(results["accuracy"]) if "accuracy" in results else []
    return found + ([_waits_table(results["waiting"])] if "waiting" in results else [])


def draw(results, path):
    peers = {
        f"{name}: {tool}": row
        for name, rows in ({"broad": _broad_ratios(results)} | _other_cases(results)).items()
        for tool, row in rows.items()
        if "ratio" in row
    }
    if not peers:
        return
    figure = Figure(figsize=(8, 1.3 + 0.26 * len(peers)), layout="constrained")
    ax, places = figure.subplots(), -np.arange(len(peers))
    ratios, goals, aims = (
        np.array([row.get(key, np.nan) for row in peers.values()])
        for key in ("ratio", "goal", "aim")
    )
    ax.barh(places, ratios - 1, left=1, height=0.6, color=np.where(ratios < goals, _RED, _BLUE))
    ax.plot(goals, places, "|", color=_INK, markersize=13, label="goal")
    ax.plot(aims, places, "D", color=_INK, markersize=4, markerfacecolor="white", label="aim")
    ax.set_yticks(places, list(peers))
    ax.secondary_yaxis("right").set_yticks(places, [f"{ratio:,.1f}" for ratio in ratios])
    ax.set(xscale="log", xlabel="Times faster than the peer, warm, in float64")
    ax.set_ylim(places[-1] - 0.7, 0.7)
    ax.grid(axis="x", alpha=0.25)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(path, dpi=100)


def publish(results, page):
    """Replace the page's tables, which their first headings identify, and the figure beside it."""
    text = page.read_text("utf-8")
    for table in tables(results):
        old = re.compile(rf"^{re.escape(table[:14])}.*?(?=\n\n)", re.M | re.S)
        text = old.sub(lambda _, table=table: table, text, 1)
    page.write_text(text, "utf-8")
    draw(results, page.with_suffix(".png"))
