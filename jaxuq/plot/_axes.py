"""What all figures share. Matplotlib is imported only once one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import UQError
from ..results import Outputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, SKY, RED, INK = "#0072b2", "#56b4e9", "#d55e00", "#222222"
GREEN, PINK, ORANGE = "#009e73", "#cc79a7", "#e69f00"
COLOURS = (BLUE, RED, GREEN, PINK, ORANGE, SKY, "#8c6d31", "#777777")


def blank_figure(width: float, height: float) -> "Figure":
    """In inches. It is for a file, so pyplot and its windows know nothing of it."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def prepare(ax: "Axes | None", result: Any, kind: type) -> "Axes":
    if isinstance(result, Outputs):
        raise UQError(f"Pick one output to draw, as in result[{result.names[0]!r}].")
    if not isinstance(result, kind):
        raise UQError(f"This figure draws a {kind.__name__}, but got a {type(result).__name__}.")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def element(shape: tuple[int, ...], index: Any) -> tuple[int, ...]:
    """The index of the one element of an output that is to be drawn."""
    index = () if index is None else tuple(np.atleast_1d(index).tolist())
    if len(index) != len(shape) or not all(-n <= k < n for k, n in zip(index, shape, strict=True)):
        raise UQError(f"The output has shape {shape}. Pick one element of it with index=.")
    return index


def label_probability(ax: "Axes", label: str, floor: float | None) -> None:
    """Name the axes of a CDF. With a `floor`, probability is on a log scale down to it."""
    ax.set_xlabel(label, parse_math=False)
    ax.set_ylabel("probability of this value or less")
    if floor is None:
        ax.set_ylim(-0.02, 1.02)
    else:
        ax.set_yscale("log")
        ax.set_ylim(floor, 1.3)
    legend(ax, loc="lower right")


def legend_above(ax: "Axes", num_columns: int) -> None:
    """For a figure whose marks may lie anywhere."""
    tight: Any = {"columnspacing": 1, "handlelength": 1, "handletextpad": 0.5, "borderaxespad": 0.2}
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=num_columns, **tight)


def legend(ax: "Axes", **style: Any) -> None:
    """Labels may be users' names, so a $ in one is no mathematics."""
    style = {"fontsize": "small", "edgecolor": "none", "framealpha": 0.8, **style}
    for text in ax.legend(**style).get_texts():
        text.set_parse_math(False)
