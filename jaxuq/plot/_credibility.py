"""Figures of verification, the error budget, validation and the roll-up."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..credibility import CdfBand, ErrorBudget, MeshConvergence, RollUp, Validation, subset_name
from ..errors import UQError, check_choice
from ._axes import (
    BLUE,
    COLOURS,
    GREEN,
    INK,
    ORANGE,
    PINK,
    RED,
    SKY,
    element,
    label_probability,
    legend,
    legend_above,
    prepare,
)
from ._shares import estimates, largest, name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CATEGORY_COLOURS = {
    "variability": "#9aa5b1",
    "data": BLUE,
    "unknown value": SKY,
    "input error": GREEN,
    "discretization": ORANGE,
    "numerical": "#8c6d31",
    "surrogate": PINK,
    "model form": RED,
    "validity": "#7b3294",
}
_MAX_SUBSETS = 6


def mesh_convergence(
    result: MeshConvergence, *, ax: "Axes | None" = None, label: str = "output", index: Any = None
) -> "Axes":
    """The result on each mesh, and its way to a size of zero. `index` picks one of an array.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, MeshConvergence)
    chosen = element(np.shape(result.value), index)
    sizes, values = np.asarray(result.sizes), np.asarray(result.values)[(slice(None), *chosen)]
    names = ("value", "sd", "order", "uncertainty", "verdict")
    value, sd, order, reach, verdict = (np.asarray(getattr(result, n))[chosen] for n in names)
    if np.isfinite(order):
        span = np.linspace(0, sizes[-1] if result.method == "richardson" else sizes[0], 100)
        curve = value + (values[0] - value) * (span / sizes[0]) ** order
        ax.plot(span, curve, color=SKY, label=f"order {order:.3g}")
        ax.errorbar(0, value, 2 * sd, fmt="D", color=RED, capsize=3, label="at size zero, ± 2 sd")
    ax.errorbar(sizes[0], values[0], reach, color=INK, capsize=3, lw=1, label="convergence index")
    ax.plot(sizes, values, "o", color=BLUE, label=f"meshes: {verdict}")
    ax.set_xlim(-0.04 * sizes[-1], 1.04 * sizes[-1])
    ax.locator_params(axis="x", nbins=5)
    ax.set_xlabel("mesh size")
    ax.set_ylabel(label, parse_math=False)
    legend(ax)
    return ax


def error_budget(
    result: ErrorBudget,
    measure: str = "effect",
    *,
    ax: "Axes | None" = None,
    max_shown: int = 20,
    index: Any = None,
) -> "Axes":
    """Every source as a bar with its 95% interval, coloured by its kind, the largest on top.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, ErrorBudget)
    by_name = estimates(result, measure, element(np.shape(result.mean), index))
    names, remark = largest({name: estimate[0] for name, estimate in by_name.items()}, max_shown)
    for category, colour in _CATEGORY_COLOURS.items():
        if rows := [k for k, name in enumerate(names) if result.categories[name] == category]:
            values, half_widths = np.array([by_name[names[k]] for k in rows]).T
            style = {"ecolor": INK, "linewidth": 1}
            ax.barh(
                rows, values, 0.7, xerr=half_widths, color=colour, label=category, error_kw=style
            )
    units = ", in the output's units" if measure in ("effect", "shift") else ""
    name_rows(ax, names, result._titles[measure] + units + remark)
    legend(ax, loc="lower right")
    return ax


def cdf_band(result: CdfBand, *, ax: "Axes | None" = None, label: str = "value") -> "Axes":
    """The empirical CDF and its band.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, CdfBand)
    margin = 0.1 * (np.ptp(result.values) or abs(result.values.max()) or 1)
    places = np.concatenate(
        [result.values[:1] - margin, result.values, result.values[-1:] + margin]
    )
    title = f"{result.level:.0%} band ({result.method})"
    ends = result.cdf_interval(places)
    ax.fill_between(places, *ends, step="post", color=SKY, alpha=0.45, lw=0, label=title)
    ax.step(places, result.cdf(places), where="post", color=BLUE, label="empirical CDF")
    label_probability(ax, label, None)
    return ax


def _picker(result: Validation, output: str | None) -> Any:
    if output is not None or len(result.names) > 1:
        check_choice("output", output, result.names)
    name = output or next(iter(result.names))
    return lambda values: np.asarray(values[name] if isinstance(values, dict) else values)


def _horizontal_positions(ax: "Axes", result: Validation, along: str | None, shape: Any) -> Any:
    """Where each observation lies on the horizontal axis, flat."""
    if along is None:
        ax.set_xlabel("observation" if shape[1:] else "test")
        ax.locator_params(axis="x", integer=True)
        return np.arange(1, np.prod(shape) + 1)
    check_choice("along", along, (name for name, column in result.x.items() if column.ndim == 1))
    ax.set_xlabel(along, parse_math=False)
    return np.repeat(result.x[along], np.prod(shape[1:], dtype=int))


def validation(
    result: Validation,
    along: str | None = None,
    *,
    ax: "Axes | None" = None,
    output: str | None = None,
    label: str = "output",
) -> "Axes":
    """Each observation beside its prediction, by test or `along` a column of x.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, Validation)
    pick = _picker(result, output)
    places = _horizontal_positions(ax, result, along, pick(result.mean).shape)
    ends = np.nanquantile(pick(result.samples), [0.025, 0.25, 0.75, 0.975], 0).reshape(4, -1)
    width = float(np.clip(200 / len(places), 1.5, 12))
    ax.vlines(places, ends[0], ends[3], color=SKY, alpha=0.6, lw=width, label="predicted, 95%")
    ax.vlines(places, ends[1], ends[2], color=BLUE, lw=width, label="predicted, 50%")
    low, high = (pick(end).ravel() for end in result.observed)
    marks = {
        "observed": ("o", low == high, low),
        "above this": ("^", np.isfinite(low) & np.isinf(high), low),
        "below this": ("v", np.isinf(low) & np.isfinite(high), high),
    }
    for title, (marker, chosen, values) in marks.items():
        if chosen.any():
            ax.plot(places[chosen], values[chosen], marker, color=RED, mec="white", label=title)
    if (chosen := (low < high) & np.isfinite(low) & np.isfinite(high)).any():
        ax.vlines(places[chosen], low[chosen], high[chosen], color=RED, lw=2.5, label="within this")
    ax.margins(0.1)
    ax.set_ylabel(output or label, parse_math=False)
    legend_above(ax, 3)
    return ax


def agreement(
    result: Validation,
    along: str | None = None,
    *,
    ax: "Axes | None" = None,
    output: str | None = None,
    test: int | None = None,
) -> "Axes":
    """The reliability metric `along` a column of x; or its three forms over time.

    Time runs along the array output of one `test`, or else along the tests.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, Validation)
    pick = _picker(result, output)
    each = pick(result.reliability)
    if along is not None:
        ax.plot(_horizontal_positions(ax, result, along, each.shape), each.ravel(), "o", color=BLUE)
    else:
        if each.ndim > 1 and test is None and len(each) > 1:
            raise UQError(f"There are {len(each)} series. Pick one with test=, or pass along=.")
        row = element(each.shape[:1], test or 0) if each.ndim > 1 else ()
        forms = {"at this time": each, "share of times so far": pick(result.cumulative)}
        if result._holds("first_passage"):
            forms["at all times so far"] = pick(result.first_passage)
        places = _horizontal_positions(ax, result, None, each[row].shape)
        for (title, values), colour in zip(forms.items(), COLOURS, strict=False):
            ax.plot(places, values[row].ravel(), ".-", color=colour, label=title)
        ax.set_xlabel("time, by number")
        legend(ax)
    ax.set_ylim(-0.02, 1.02)
    ax.set_ylabel("probability of agreement")
    return ax


def u_pooling(result: Validation, *, ax: "Axes | None" = None) -> "Axes":
    """The CDF of the pooled u-values against the uniform one, with the area between them.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, Validation)
    grid = np.linspace(0, 1, 1001)
    most, least = (np.searchsorted(np.sort(u), grid, "right") / len(u) for u in result._pooled())
    title = f"area {result.area.value:.2g}"
    ax.fill_between(
        grid, grid, np.clip(grid, least, most), color=RED, alpha=0.25, lw=0, label=title
    )
    ax.plot([0, 1], [0, 1], color=INK, lw=1, ls="--", label="a right model")
    ax.fill_between(grid, least, most, color=SKY, alpha=0.4, lw=0)
    ax.plot(grid, most, color=BLUE, label="observed")
    ax.plot(grid, least, color=BLUE)
    label_probability(ax, "predicted probability of an observation or less", None)
    ax.set_ylabel("share of observations")
    legend(ax)
    return ax


def roll_up(result: RollUp, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The CDF of one parameter under the heaviest subsets of levels, and under their mixture.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, RollUp)
    name = result.labels[0] if name is None else name
    check_choice("name", name, result.labels)
    place = result.labels.index(name)
    draws = {
        subset: np.sort(component._rows[place]) for subset, component in result.components.items()
    }
    grid = np.unique(
        [np.quantile(values, np.linspace(0.002, 0.998, 60)) for values in draws.values()]
    )
    curves = {
        subset: np.searchsorted(values, grid) / len(values) for subset, values in draws.items()
    }
    for subset, colour in zip(list(curves)[:_MAX_SUBSETS], COLOURS, strict=False):
        title = f"{subset_name(subset)} ({result.weights[subset]:.2g})"
        ax.plot(grid, curves[subset], color=colour, lw=1.2, label=title)
    mixture = sum(weight * curves[subset] for subset, weight in result.weights.items())
    ax.plot(grid, mixture, color=INK, lw=2.2, label="rolled up")
    label_probability(ax, name, None)
    legend(ax)
    return ax
