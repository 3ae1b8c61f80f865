"""The table and the figure of a benchmark run."""

import re

import numpy as np
from matplotlib.figure import Figure

_COLUMNS = {
    "warm_seconds": ("Warm, s", ".3g"),
    "nanoseconds": ("ns per evaluation", ",.3g"),
    "first_seconds": ("First call, s", ".3g"),
    "peak_megabytes": ("Peak MB", ".0f"),
    "rms_error": ("RMS error", ".1e"),
    "ratio": ("Ratio", ",.1f"),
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


def table(results):
    lines = [["Case", "Tool", *(title for title, _ in _COLUMNS.values()), "Overtaken at", "Notes"]]
    lines.append(["---"] * len(lines[0]))
    for name, rows in results.items():
        for tool, row in rows.items():
            cells = [format(row[k], form) if k in row else "" for k, (_, form) in _COLUMNS.items()]
            lines.append([name, tool, *cells, _overtaken(row), "; ".join(_notes(row))])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def draw(results, path):
    peers = {
        f"{name}: {tool}": row
        for name, rows in results.items()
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
    """Replace the page's table of results, and the figure beside it."""
    old = re.compile(r"^\| Case \| Tool \|.*?(?=\n\n)", re.M | re.S)
    page.write_text(old.sub(lambda _: table(results), page.read_text("utf-8"), 1), "utf-8")
    draw(results, page.with_suffix(".png"))
