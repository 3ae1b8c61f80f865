"""Bars of Sobol indices."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..sensitivity import SobolIndices
from ._axes import BLUE, INK, SKY, element, prepare

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sobol(
    indices: SobolIndices, *, ax: "Axes | None" = None, most: int = 20, index: Any = None
) -> "Axes":
    """First-order and total indices with their 95% intervals, the largest on top.

    Args:
        most: the number of groups to show.
        index: the element to draw, if the output is an array.
    """
    ax = prepare(ax, indices, SobolIndices)
    chosen = element(indices.mean.shape, index)
    totals = {name: np.asarray(value)[chosen] for name, value in indices.total.items()}
    names = sorted(totals, key=lambda name: -np.nan_to_num(totals[name]))[:most]
    rows = np.arange(len(names))
    bars = (
        (indices.first_interval, -0.2, BLUE, "first-order: alone"),
        (indices.total_interval, 0.2, SKY, "total: with interactions"),
    )
    for intervals, shift, colour, label in bars:
        low, high = np.array([[np.asarray(x)[chosen] for x in intervals[n]] for n in names]).T
        style = {"color": colour, "label": label, "error_kw": {"ecolor": INK, "linewidth": 1}}
        ax.barh(rows + shift, (low + high) / 2, 0.38, xerr=(high - low) / 2, **style)
    ax.set_yticks(rows, names, parse_math=False)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.grid(False, axis="y")
    shown = f" (largest {most} of {len(totals)})" if len(totals) > most else ""
    ax.set_xlabel(f"share of the variance{shown}")
    ax.legend(frameon=False, loc="lower right", fontsize="small")
    return ax
