"""Figures of coupled systems: their wiring, and what each method makes of a variable."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from ..coupled import Coupled, CoupledComparison, CoupledResult, PassTable, Wiring, labelled
from ..errors import UQError
from ._axes import (
    BLUE,
    COLOURS,
    INK,
    RED,
    label_probability,
    legend,
    prepare,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = (INK, *COLOURS)
_MAX_POINTS = 1500
_LEAST_ERROR = 1e-4


def wiring(system: Coupled, *, ax: "Axes | None" = None) -> "Axes":
    """The disciplines in the order of a pass. Each gives along its row and takes down its column.

    Links below the diagonal feed back, and are cut.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, system, Coupled)
    links: Wiring = system._wiring
    order = links.order(system.cut)
    for (row, giver), (column, taker) in itertools.product(enumerate(order), repeat=2):
        names = [name for name in links.gives[giver] if name in links.takes[taker]]
        style: Any = {"ha": "center", "va": "center", "parse_math": False}
        if row == column:
            text = "\n".join([links.names[giver], *(f"(own {name})" for name in names)])
            box = {"boxstyle": "round,pad=0.6", "facecolor": BLUE, "edgecolor": "none"}
            ax.text(column, row, text, color="white", bbox=box, **style)
        elif names:
            colour = RED if column < row else INK
            ax.plot([row, column, column], [row, row, column], color=colour, linewidth=1)
            text = "\n".join([*names[:4], "..."] if len(names) > 4 else names)
            box = {"facecolor": "white", "edgecolor": colour}
            ax.text(column, row, text, color=colour, fontsize="small", bbox=box, **style)
    ax.set(xlim=(-0.5, len(order) - 0.5), ylim=(len(order) - 0.5, -0.5))
    ax.set_axis_off()
    return ax


def coupling(results: Any, name: str, *, ax: "Axes | None" = None) -> "Axes":
    """One variable by one method, or by a list or a dict of them.

    A number is drawn as its CDF, and an array as its mean with a band of two sds.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    by_method = {
        label: result for label, result in labelled(results).items() if name in result.names
    }
    first = next(iter(by_method.values()), None) or next(iter(labelled(results).values()))
    ax, shape = prepare(ax, first, CoupledResult), np.shape(first.mean[first._known(name)])
    ends = [
        result.mean[name] + k * result.sd[name]
        for result in by_method.values()
        for k in (-3.5, 3.5)
    ]
    grid = np.linspace(np.min(ends), np.max(ends), 200)
    styles = zip(itertools.cycle(_STYLES), itertools.cycle(["-", "--", "-.", ":"]))
    for (label, result), (colour, dashes) in zip(by_method.items(), styles, strict=False):
        mean, sd = np.ravel(result.mean[name]), np.ravel(result.sd[name])
        if shape:
            places = np.arange(len(mean))
            ax.plot(places, mean, dashes, color=colour, label=label)
            ax.fill_between(places, mean - 2 * sd, mean + 2 * sd, color=colour, alpha=0.15)
        else:
            ax.plot(grid, result.cdf(name, grid), dashes, color=colour, label=label)
    if shape:
        ax.set_xlabel("element")
        ax.set_ylabel(f"{name}, mean ± 2 sd", parse_math=False)
        legend(ax)
    else:
        label_probability(ax, name, None)
    return ax


def accuracy(comparison: CoupledComparison, *, ax: "Axes | None" = None) -> "Axes":
    """For each method, its worst error in a mean or an sd, against its calls.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, comparison, CoupledComparison)
    styles = zip(itertools.cycle(_STYLES), itertools.cycle("osD^vP"))
    for method, (colour, marker) in zip(comparison.methods, styles, strict=False):
        errors = [*comparison.mean_gap[method].values(), *comparison.sd_gap[method].values()]
        worst = max(np.abs(errors).max(initial=0), _LEAST_ERROR)
        ax.loglog(
            sum(comparison.num_calls[method].values()), worst, marker, color=colour, label=method
        )
    ax.set(xlabel="calls of all disciplines", ylabel="worst error of a mean or an sd, in sds")
    legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2)
    return ax


def passes(table: PassTable, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """How one pass changes a variable of the cut. The cloud must cross zero well inside its range.

    For an array, that is its first principal component.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax, name = prepare(ax, table, PassTable), name or table.cut[0]
    if name not in table.cut:
        raise UQError(f"{name!r} is not in the cut, which is {', '.join(table.cut)}.")

    def shown(column: str) -> np.ndarray:
        basis, values = table._bases[table.names.index(column)], table.columns[column][:_MAX_POINTS]
        return basis.components(values)[:, 0] if basis.shape else values

    before, change = shown(name), shown(f"{name}.difference")
    ax.plot(before, change, ".", color=BLUE, markersize=3, alpha=0.5)
    ax.axhline(0, color=RED, linewidth=1, label="the disciplines agree")
    what = f"first component of {name}" if table.columns[name].ndim > 1 else name
    ax.set_xlabel(f"{what} before the pass", parse_math=False)
    ax.set_ylabel("change in the pass")
    legend(ax)
    return ax
