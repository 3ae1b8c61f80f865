"""Sensitivity along an axis: time, the sample count, or an input."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import UQError, check_count, suggest
from ..sensitivity import Measures, make_bins
from ._axes import COLOURS, INK, RED, SKY, element, legend, prepare
from ._shares import estimates, largest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_DOTS = 4000


def _curves(ax: "Axes", x: Any, curves: dict[str, Any], title: str, max_shown: int) -> None:
    sizes = {name: np.nan_to_num(np.abs(curve[0])).mean() for name, curve in curves.items()}
    (names, remark), lines = largest(sizes, max_shown), []
    for k, name in enumerate(names):
        (values, half_widths), colour = curves[name], COLOURS[k % len(COLOURS)]
        lines += ax.plot(x, values, color=colour, linestyle="-" if k < len(COLOURS) else "--")
        ax.fill_between(
            x, values - half_widths, values + half_widths, color=colour, alpha=0.2, linewidth=0
        )
    legend(ax, handles=lines, labels=names, loc="upper left", bbox_to_anchor=(1, 1))
    ax.set_ylabel(title + remark)


def sensitivity_over_time(
    result: Any,
    times: Any = None,
    *,
    measure: str | None = None,
    ax: "Axes | None" = None,
    max_shown: int = 8,
    label: str | None = None,
) -> "Axes":
    """A measure along the elements of a vector output, with 95% bands.

    Args:
        times: one for each element; by default its index.
        measure: such as "total"; by default the result's first.
        max_shown: the number of groups to show.
        label: of the horizontal axis.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, Measures)
    shape, measure = result.mean.shape, str(measure or result.measures[0])
    if len(shape) != 1:
        raise UQError(f"This figure needs an output with one axis, but its shape is {shape}.")
    if times is not None and np.shape(times) != shape:
        raise UQError(f"times must have the output's shape {shape}, but has {np.shape(times)}.")
    x = np.arange(shape[0]) if times is None else np.asarray(times)
    _curves(ax, x, estimates(result, measure, ()), result._titles[measure], max_shown)
    if times is None:
        ax.locator_params("x", integer=True)
    ax.set_xlabel(label or ("element" if times is None else "time"), parse_math=False)
    return ax


def sensitivity_convergence(
    result: Any,
    *,
    measure: str | None = None,
    ax: "Axes | None" = None,
    max_shown: int = 8,
    index: Any = None,
) -> "Axes":
    """A measure against the number of base points, for a run with `convergence=True`.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, Measures)
    chosen, measure = element(result.mean.shape, index), str(measure or result.measures[0])
    stages = {
        count: estimates(stage, measure, chosen) for count, stage in result.convergence.items()
    }
    names = next(iter(stages.values()))
    curves = {name: np.array([stage[name] for stage in stages.values()]).T for name in names}
    _curves(ax, list(stages), curves, result._titles[measure], max_shown)
    ax.set_xscale("log")
    ax.set_xlabel("base points")
    return ax


def conditional_means(
    x: Any,
    y: Any,
    name: str,
    *,
    ax: "Axes | None" = None,
    num_bins: int = 15,
    label: str = "output",
) -> "Axes":
    """Runs against one input, with the output's mean and its 95% interval in equally full bins.

    Args:
        x: a dict of columns or a DataFrame, of which `name` is drawn.
        y: one output for each run. Those that are not finite are left out.
        label: of the output's axis.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    from scipy.special import stdtrit

    if name not in x:
        raise UQError(f"x has no column {name!r}. {suggest(name, map(str, x))}")
    column, y = np.asarray(x[name]), np.asarray(y)
    levels = None
    if column.dtype.kind in "OUS":
        levels, column = np.unique(column.astype(str), return_inverse=True)
    if column.ndim != 1 or y.shape != column.shape or y.dtype.kind not in "biuf":
        raise UQError(f"x[{name!r}] and y must each hold one number for every run.")
    works = np.isfinite(y) & np.isfinite(column)
    if not works.any():
        raise UQError("No run has a finite output.")
    ax = prepare(ax, None, type(None))
    column, y = column[works].astype(float), y[works].astype(float)
    shown = np.random.default_rng(0).permutation(len(y))[:_MAX_DOTS]
    runs = "runs" if len(shown) == len(y) else f"{len(shown):,} of {len(y):,} runs"
    ax.plot(column[shown], y[shown], ".", color=SKY, markersize=3, alpha=0.5, label=runs)
    bins = make_bins(column[None], check_count("num_bins", num_bins, 1000))
    means, freedom = bins.means(y), np.maximum(bins.counts - 1, 1)
    errors = np.sqrt(bins.means((y - means[bins.labels]) ** 2) / freedom)
    style: Any = {"color": RED, "markersize": 4, "label": "mean in each bin"}
    shape = "o-" if levels is None else "o"
    ax.errorbar(bins.means(column), means, stdtrit(freedom, 0.975) * errors, fmt=shape, **style)
    ax.axhline(y.mean(), color=INK, linewidth=0.7, linestyle=":", label="mean of all")
    if levels is not None:
        ax.set_xticks(range(len(levels)), levels, parse_math=False)
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel(label, parse_math=False)
    legend(ax, loc="upper left")
    return ax
