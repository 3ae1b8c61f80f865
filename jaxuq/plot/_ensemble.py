"""The CDFs inside a p-box: where they crowd, and their values at one threshold.

Only counts reach Matplotlib, so the time hardly grows with the number of CDFs.
"""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..distributions import as_number
from ..errors import UQError, check_choice
from ..propagation import PBox
from ._axes import (
    INK,
    RED,
    SKY,
    element,
    label_probability,
    legend,
    prepare,
)
from ._curves import box_edges, box_levels, pbox

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS, _ROWS = 200, 120
_SCALES = ("linear", "sqrt", "log2", "log10")


def _slice(box: PBox, value: float, index: Any) -> np.ndarray:
    """Shaped (draw, place)."""
    chosen = element(box._curves.low.shape[:-1], index)
    return box.probability_slice(value)[chosen].reshape(box.outer_shape)


def _crossings(box: PBox, edges: np.ndarray, index: Any) -> np.ndarray:
    """How many CDFs pass through each cell, shaped (row, column). A steep one crosses several."""
    counts, before = np.zeros((_ROWS, _COLUMNS), int), None
    for k, edge in enumerate(edges):
        heights = _slice(box, edge, index)
        rows = np.minimum(heights[np.isfinite(heights)] * _ROWS, _ROWS - 1).astype(int)
        tallied = np.bincount(rows, minlength=_ROWS)
        reached = tallied.cumsum()
        if before is not None:
            counts[:, k - 1] = before - (reached - tallied)
        before = reached
    return counts


def ensemble(
    box: PBox,
    *,
    ax: "Axes | None" = None,
    kind: Literal["heatmap", "hexbin"] = "heatmap",
    scale: Literal["linear", "sqrt", "log2", "log10"] = "sqrt",
    level: float | None = 0.95,
    outline: bool = True,
    label: str = "output",
    index: Any = None,
) -> "Axes":
    """How many of the box's CDFs pass through each place. Empty places are left blank.

    With intervals, the colours show where points were put, and are no probability.

    Args:
        kind: square cells, or hexagons that average them.
        scale: of the colours. Counts pile up near probabilities 0 and 1, and hide the rest.
        outline: also draw the box, at `level`.
        label, index: as for `pbox`.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    from matplotlib import colors, ticker

    check_choice("kind", kind, ("heatmap", "hexbin"))
    check_choice("scale", scale, _SCALES)
    ax = prepare(ax, box, PBox)
    levels = box_levels(box, log=False)
    low, high = box_edges(box, levels, level, index)
    first, last = low[0], high[-1]
    reach = (last - first) / 10 or abs(first) / 10 or 1
    edges = np.linspace(first - reach, last + reach, _COLUMNS + 1)
    counts, heights = _crossings(box, edges, index), np.linspace(0, 1, _ROWS + 1)
    most, power = max(counts.max(), 2), 0.5 if scale == "sqrt" else 1
    norm = colors.LogNorm(1, most) if "log" in scale else colors.PowerNorm(power, 0, most)
    style: Any = {"norm": norm, "cmap": "viridis_r", "rasterized": True}
    if kind == "heatmap":
        drawn = ax.pcolormesh(edges, heights, np.ma.masked_equal(counts, 0), **style)
    else:
        rows, columns = np.nonzero(counts)
        x, y = ((ends[1:] + ends[:-1]) / 2 for ends in (edges, heights))
        style |= {"gridsize": 48, "extent": (edges[0], edges[-1], 0, 1)}
        drawn = ax.hexbin(x[columns], y[rows], counts[rows, columns], **style)
    ticks = ticker.LogLocator(base=2) if scale == "log2" else None
    text = ticker.StrMethodFormatter("{x:,g}")
    ax.figure.colorbar(drawn, ax=ax, label="CDFs passing through", ticks=ticks, format=text)
    if outline:
        name = f"{100 * level:g}% credible box" if level and box.has_beliefs else "envelope"
        ax.plot(low, levels, color=RED, linewidth=1.2, label=name)
        ax.plot(high, levels, color=RED, linewidth=1.2)
    else:
        ax.plot([], [], " ", label=f"{np.prod(box.outer_shape):,} CDFs")
    ax.grid(visible=False)
    ax.set_xlim(edges[0], edges[-1])
    label_probability(ax, label, None)
    return ax


def _beside(ax: "Axes") -> "Axes":
    """New axes in the right third of the room that `ax` had."""
    room, figure = ax.get_subplotspec(), ax.figure
    if room is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom, 0.58 * width, height))
        return figure.add_axes((left + 0.7 * width, bottom, 0.3 * width, height))
    grid = room.subgridspec(1, 2, width_ratios=(2, 1))
    ax.set_subplotspec(grid[0])
    return figure.add_subplot(grid[1])


def probability_slice(
    box: PBox,
    value: float,
    *,
    ax: "Axes | None" = None,
    level: float | None = 0.95,
    label: str = "output",
    index: Any = None,
) -> "Axes":
    """The box cut at `value`, beside a histogram of P(Y <= value) over its outer points.

    The ends of the interval are marked on both. The histogram is the figure's last axes. With
    both beliefs and intervals, it shows each draw of the beliefs at its lowest and at its highest.

    Returns:
        The axes of the box.
    """
    if as_number(value, "value").shape:
        raise UQError("A slice is at one value. Draw a figure for each.")
    ax = prepare(ax, box, PBox)
    chosen = element(box._curves.low.shape[:-1], index)
    quietly = np.full((1,) * box._curves.low.ndim, value)
    ends = [float(x[0][chosen]) for x in box.probability(quietly, level=level)]
    is_small = 0 < ends[1] < 0.05
    pbox(box, ax=ax, level=level, log=is_small, label=label, index=index)
    ax.axvline(value, color=INK, linewidth=0.8)
    marks = np.maximum(ends, ax.get_ylim()[0])
    ax.plot([value] * 2, marks, color=RED, linewidth=2.5, marker="_", markersize=10)

    heights = _slice(box, value, index)
    groups = {"": heights.ravel()}
    if box.has_beliefs and box.is_inner_estimate:
        groups = {"lowest": np.fmin.reduce(heights, 1), "highest": np.fmax.reduce(heights, 1)}
    # Bins of whole counts, which would otherwise alias into a comb.
    step = 1 / box.num_inner
    least, most = np.nanmin(heights), np.nanmax(heights)
    width = step * max(1, np.ceil((most - least) / step / 40))
    bins = np.minimum(np.arange(least - step / 2, most + width, width), most + step / 2)
    bins = bins if box.has_variability else [-0.1, 0.1, 0.9, 1.1]
    side = _beside(ax)
    for (name, values), colour in zip(groups.items(), (SKY, INK), strict=False):
        counts = np.histogram(values[np.isfinite(values)], bins)[0]
        side.stairs(
            counts, bins, orientation="horizontal", fill=colour == SKY, color=colour, label=name
        )
    for end in ends:
        side.axhline(end, color=RED, linewidth=1.2)
    if len(groups) > 1:
        legend(side)
    side.spines[["top", "right"]].set_visible(False)
    side.set_xlabel("outer points")
    side.set_title(f"at {value:g}: {ends[0]:.3g} to {ends[1]:.3g}", fontsize="medium")
    return ax
