"""A fit and its data on probability paper."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import UQError, check_level
from ..fitting import Data, Fitted
from ._axes import INK, legend, prepare
from ._fit import NUM_MEMBERS, band_style, mean_curves, span, unseen_share
from ._turnbull import plotting_positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TICKS = (1e-6, 1e-5, 1e-4, 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999, 0.99999, 0.999999)
_MAX_MARKS = 2000


def probability(
    result: Fitted,
    *,
    ax: "Axes | None" = None,
    level: float = 0.95,
    log: bool = False,
    label: str = "value",
) -> "Axes":
    """The data and the fit on normal probability paper, which opens up both tails.

    Marks that stray from the band speak against the family. Intervals and censored observations
    enter by Turnbull's estimate, and a bar shows a stretch in which it cannot place its step.

    Args:
        result: from `fit`, `fit_akaike`, `fit_mixture` or `fit_lots`.
        level: of the fitted CDF's band, which holds pointwise.
        log: put values on a log scale, where a lognormal is a straight line.
        label: the name of the quantity.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    from scipy.special import ndtr, ndtri

    check_level(level)
    ax = prepare(ax, result, Fitted)
    x, ends = span(result.data), np.concatenate(result.data.ranges[:2])
    if log:
        if not np.any(positive := (ends > 0) & (ends < np.inf)) or np.any(result.data.points <= 0):
            raise UQError("A log scale needs positive data. Leave out log=True.")
        logs = np.log(ends[positive])
        x = np.exp(span(Data(logs)))
        ax.set_xscale("log")
    floor = min(0.1 / result.num_observations, 0.005)

    def clipped(p: np.ndarray) -> np.ndarray:
        return np.clip(p, floor / 100, 1 - floor / 100)

    ax.set_yscale("function", functions=(lambda p: ndtri(clipped(p)), ndtr))
    curves = result.cdfs(x, NUM_MEMBERS)
    band = np.quantile(curves, [(1 - level) / 2, (1 + level) / 2], axis=0)
    ax.fill_between(x, *clipped(band), **band_style(level))
    for curve, style in mean_curves(result, x, curves):
        ax.plot(x, clipped(curve), **style)
    low, high, p = plotting_positions(result.data, unseen_share(result))
    # Thinned evenly on the paper, so that the tails keep every mark.
    shown = np.unique(np.round(ndtri(p) * _MAX_MARKS / 8), return_index=True)[1]
    low, high, p = low[shown], high[shown], p[shown]
    ax.hlines(p, low, high, color=INK, linewidth=1)
    ax.plot((low + high) / 2, p, "o", color=INK, markersize=3, label="data")
    ticks = [tick for tick in _TICKS if floor <= tick <= 1 - floor]
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set(xlim=(x[0], x[-1]), ylim=(floor, 1 - floor), ylabel="probability of this value or less")
    ax.set_xlabel(label, parse_math=False)
    legend(ax, loc="lower right")
    return ax
