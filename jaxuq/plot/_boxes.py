"""Comparing p-boxes: with each other, and with what they would be if more were known."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import UQError
from ..propagation import KindSwaps, PBox, Pinching
from ._axes import (
    COLOURS,
    INK,
    SKY,
    element,
    label_probability,
    prepare,
)
from ._curves import box_edges, box_levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = ("-", "--", "-.", ":")
_MAX_BARS = 20


def boxes(
    results: Mapping[str, PBox] | KindSwaps,
    *,
    ax: "Axes | None" = None,
    level: float | None = 0.95,
    log: bool = False,
    label: str = "output",
    index: Any = None,
) -> "Axes":
    """Several boxes overlaid, such as before and after new data. The first is shaded.

    Args:
        results: boxes by their labels; or the result of `swap_kinds`, drawn at its own level.
        level, log, label, index: as for `pbox`.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    if isinstance(results, KindSwaps):
        results, level = results.boxes, results.level
    if not hasattr(results, "items") or not len(results):
        raise UQError('Give the boxes by their labels, as in {"before": first, "after": second}.')
    floors = []
    for k, (name, box) in enumerate(results.items()):
        ax = prepare(ax, box, PBox)
        levels = box_levels(box, log=log)
        low, high = box_edges(box, levels, level, index)
        colour, dashes = COLOURS[k % len(COLOURS)], _DASHES[k % len(_DASHES)]
        if k == 0 or len(results) < 4:
            ax.fill_betweenx(levels, low, high, color=colour, alpha=0.1 if k else 0.25, lw=0)
        shown = str(name)
        ax.plot(low, levels, color=colour, linestyle=dashes, linewidth=1.2, label=shown)
        ax.plot(high, levels, color=colour, linestyle=dashes, linewidth=1.2)
        if log and levels[0] > 0:
            floors.append(levels[0])
    assert ax is not None
    label_probability(ax, label, min(floors, default=None))
    return ax


def pinch(result: Pinching, *, ax: "Axes | None" = None, index: Any = None) -> "Axes":
    """Bars of the share of the box's area that knowing each unknown would remove.

    Whiskers span the values that were tried. At most the 20 largest are drawn.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, Pinching)
    chosen = element(np.shape(result.area), index)
    shares = {name: np.asarray(share)[chosen] for name, share in result.reduction.items()}
    if not np.isfinite(list(shares.values())).all():
        raise UQError("The model failed in these runs, so there are no shares to draw.")
    names = sorted(shares, key=lambda name: shares[name])[-_MAX_BARS:]
    rows, ranges = np.arange(len(names)), result.reduction_range
    low, high = ([np.asarray(ranges[name][k])[chosen] for name in names] for k in (0, 1))
    ax.barh(rows, [shares[name] for name in names], height=0.6, color=SKY)
    ax.hlines(rows, low, high, color=INK, linewidth=1.2)
    ax.set_yticks(rows, names, parse_math=False)
    ax.set_xlim(min(0, *low), 1)
    ax.set_xlabel("share of the box's area that knowing it would remove")
    ax.grid(axis="y", visible=False)
    return ax
