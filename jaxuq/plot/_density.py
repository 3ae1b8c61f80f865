"""Distributions and empirical boxes over their data."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..distributions import Distribution, Uncertain, as_distribution, as_predictive, unwrapped
from ..errors import UQError, check_choice
from ..fitting import Data
from ..fitting.experts import ElicitedDistribution, ExpertPool
from ..fitting.nonparametric import EmpiricalBox
from ._axes import COLOURS, INK, legend, prepare
from ._fit import draw_data

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawn = Distribution | EmpiricalBox

_DASHES = ("--", ":", "-.", (0, (6, 2, 1, 2, 1, 2)), (0, (9, 3)))
_GREY = "#777777"
_TAIL = 0.002
_NUM_POINTS = 801
_MAX_MARKS = 40


def _read(given: Any) -> Drawn:
    given = as_predictive(unwrapped(given))
    if isinstance(given, EmpiricalBox):
        return given
    if isinstance(given, Uncertain) and not isinstance(given, Distribution):
        raise UQError(f"A {type(given).__name__} has no one curve. Draw its pbox instead.")
    distribution = as_distribution(given)
    if distribution.value_shape:
        raise UQError(f"{distribution!r} is an array of distributions. Draw one element of it.")
    return distribution


def _plot_range(item: Drawn) -> tuple[float, float]:
    """Nearly all of the probability, unless a long tail would squeeze the rest out of sight."""
    if isinstance(item, EmpiricalBox):
        return float(item.lows.min()), float(item.highs.max())
    low, first, last, high = np.asarray(item.ppf([_TAIL, 0.1, 0.9, 1 - _TAIL]), float)
    if item.has_atoms:
        return low, high
    low, high = max(low, first - 2 * (last - first)), min(high, last + 2 * (last - first))
    stated = item.values if isinstance(item, ElicitedDistribution) else ()
    return min([low, *stated]), max([high, *stated])


def _draw_box(ax: "Axes", box: EmpiricalBox, x: np.ndarray, color: str, label: str) -> None:
    steps = np.unique(np.r_[x[0], box.lows, box.highs, x[-1]])
    low, high = box.probability(steps)
    ax.fill_between(steps, low, high, step="post", color=color, alpha=0.2, lw=0, label=label)
    for bound in (low, high):
        ax.step(steps, bound, where="post", color=color, linewidth=1.2)


def _draw_curve(ax: "Axes", item: Distribution, x: np.ndarray, kind: str, **style: Any) -> float:
    """Returns the height that the axis must show."""
    atoms = np.empty(0)
    if item.has_atoms:
        atoms = np.unique(item.ppf((np.arange(_NUM_POINTS) + 0.5) / _NUM_POINTS))
    if kind == "cdf":
        x = np.union1d(x, atoms)
        ax.plot(x, item.cdf(x), drawstyle="steps-post" if atoms.size else "default", **style)
        if isinstance(item, ElicitedDistribution):
            ax.plot(item.values, item.probabilities, "o", color=style["color"], markersize=4)
        return 1.0
    if atoms.size:
        heights = np.asarray(item.pdf(atoms))
        ax.vlines(atoms, 0, heights, **style)
        return float(heights.max())
    heights = np.asarray(item.pdf(x), float)
    ax.plot(x, np.where(np.isfinite(heights), heights, np.nan), **style)
    # A density may be infinite at an end, so the axis goes by its height further in.
    inner = float(np.max(item.pdf(item.ppf([0.1, 0.3, 0.7, 0.9]))))
    return min(float(heights.max()), 3 * inner)


def _draw_marks(ax: "Axes", data: Data, x: np.ndarray, top: float) -> float:
    """Points as ticks and intervals as bars, under the axis. Returns the depth that they take."""
    lows, highs, _ = data.ranges
    points = lows[lows == highs]
    bars = np.unique(np.c_[lows, highs][lows < highs], axis=0)
    depth = top * (0.06 * bool(points.size) + min(0.035 * len(bars), 0.25))
    if points.size:
        ax.plot(points, np.full(points.size, -0.035 * top), "|", color=INK, label="points")
    if len(bars):
        rows = np.linspace(-0.06 * top * bool(points.size), -depth, len(bars) + 1)[1:]
        ax.hlines(rows, *np.clip(bars, x[0], x[-1]).T, color=INK, linewidth=1.5, label="intervals")
    return depth + 0.03 * top


def _draw_histogram(ax: "Axes", data: Data, x: np.ndarray) -> float:
    """Intervals are spread evenly, and censored observations count only toward the total."""
    lows, highs, counts = data.ranges
    closed = np.isfinite(highs - lows)
    total, lows, highs, counts = counts.sum(), lows[closed], highs[closed], counts[closed]
    if not counts.size:
        return 0.0
    first, last = max(x[0], lows.min()), min(x[-1], highs.max())
    size = min(round(2 * total ** (1 / 3)), 60, max(np.unique([lows, highs]).size - 1, 1))
    edges = np.linspace(first, last, size + 1) if first < last else x[[0, -1]]
    is_point = lows == highs
    masses = np.histogram(lows[is_point], edges, weights=counts[is_point])[0]
    lows, highs, counts = lows[~is_point], highs[~is_point], counts[~is_point]
    masses = masses + np.diff([counts @ np.clip((e - lows) / (highs - lows), 0, 1) for e in edges])
    heights = masses / total / np.diff(edges)
    label = "data, intervals spread evenly" if counts.size else "data"
    label += "" if closed.all() else ", censored left out"
    ax.stairs(heights, edges, fill=True, color=_GREY, alpha=0.25, label=label)
    return float(heights.max())


def _entries(dist: Any) -> list[tuple[str, Drawn, dict[str, Any]]]:
    """Each curve's name and style. The experts of pools come last, and each only once."""
    if isinstance(dist, Mapping):
        named = {str(name): _read(item) for name, item in dist.items()}
    else:
        items = list(map(_read, dist if isinstance(dist, list | tuple) else [dist]))
        names = list(map(_name, items))
        names = [f"{n} {k + 1}" if names.count(n) > 1 else n for k, n in enumerate(names)]
        named = dict(zip(names, items, strict=True))
    if not named:
        raise UQError("There is nothing to draw. Give a distribution, or a dict of them.")
    entries: list[tuple[str, Drawn, dict[str, Any]]] = [
        (name, item, {"color": colour})
        for (name, item), colour in zip(named.items(), cycle(COLOURS))
    ]
    dashes = cycle(_DASHES)
    for pool in named.values():
        for name, expert in pool.experts.items() if isinstance(pool, ExpertPool) else ():
            if not any(expert is item for _, item, _ in entries):
                style = {"color": _GREY, "linestyle": next(dashes), "linewidth": 1.1}
                entries.append((name, expert, style))
    return entries


def _name(item: Drawn) -> str:
    return f"{item._kind} pool" if isinstance(item, ExpertPool) else repr(item).partition("(")[0]


def distribution(
    dist: Any,
    *,
    data: Data | Any = None,
    kind: Literal["pdf", "cdf"] | None = None,
    ax: "Axes | None" = None,
    label: str = "value",
) -> "Axes":
    """Distributions over their data. A pool is drawn beside its experts.

    Args:
        dist: a distribution, a belief, a fit (its predictive) or an empirical box; or a list of
            them, or a dict by name.
        data: a `Data`, or a list of points.
        kind: by default "pdf", or "cdf" for an empirical box, which has no density.
        label: the name of the quantity.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    entries = _entries(dist)
    has_box = any(isinstance(item, EmpiricalBox) for _, item, _ in entries)
    kind = kind or ("cdf" if has_box else "pdf")
    check_choice("kind", kind, ("pdf", "cdf"))
    if has_box and kind == "pdf":
        raise UQError('An empirical box has no density. Draw it with kind="cdf".')
    data = data if isinstance(data, Data | None) else Data(data)
    data = data and data._refusing_entry()
    ends = [end for _, item, _ in entries for end in _plot_range(item)]
    is_few = data is not None and data.num_observations <= _MAX_MARKS
    if data is not None:
        seen = np.concatenate(data.ranges[:2])
        ends += np.quantile(seen[np.isfinite(seen)], [0, 1] if is_few else [0.01, 0.99]).tolist()
    margin = 0.06 * (np.ptp(ends) or abs(ends[0]) or 1)
    x = np.linspace(min(ends) - margin, max(ends) + margin, _NUM_POINTS)

    ax, top, depth = prepare(ax, entries[0][1], Uncertain), 0.0, 0.0
    for name, item, style in entries:
        if isinstance(item, EmpiricalBox):
            _draw_box(ax, item, x, style["color"], name)
        else:
            top = max(top, _draw_curve(ax, item, x, kind, label=name, **style))
    if data is not None and kind == "cdf":
        draw_data(ax, data, x[0], x[-1])
    elif data is not None and is_few:
        depth = _draw_marks(ax, data, x, top)
    elif data is not None:
        top = max(top, _draw_histogram(ax, data, x))

    ax.set_xlim(x[0], x[-1])
    ax.set_xlabel(label, parse_math=False)
    if kind == "cdf":
        ax.set(ylabel="probability of this value or less", ylim=(-0.02, 1.02))
    else:
        is_discrete = all(item.has_atoms for _, item, _ in entries)
        ax.set_yticks(ax.yaxis.get_major_locator().tick_values(0, top))
        ax.set(ylabel="probability" if is_discrete else "density", ylim=(-depth, 1.08 * top))
    legend(ax, loc="lower right" if kind == "cdf" else "best")
    return ax
