"""A fit and its data on probability paper."""

from typing import TYPE_CHECKING

import numpy as np

from .._errors import UQError, check_level
from ..fitting import Data, Fitted
from ._axes import INK, legend, prepare
from ._fit import NUM_MEMBERS, band_style, mean_curves, span

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TICKS = (1e-6, 1e-5, 1e-4, 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999, 0.99999, 0.999999)
_MAX_MARKS = 2000
_MAX_ROUNDS = 500


def plotting_positions(data: Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stretches that hold Turnbull's (1976) estimate of the CDF, and its middle in each.

    Points alone give (i - 1/2) / n, and right censoring the Kaplan-Meier estimate.
    """
    lows, highs, counts = data.ranges
    # An interval is open at its low end: a survivor outlasts a failure at the same time.
    ends = np.concatenate([lows, highs])
    kinds = np.concatenate([np.where(lows == highs, 0, 2), np.ones(len(highs))])
    order = np.lexsort((kinds, ends))
    starts = np.flatnonzero((kinds[order][:-1] != 1) & (kinds[order][1:] == 1))
    first, last = np.searchsorted(starts, order.argsort()).reshape(2, -1)
    masses = np.full(len(starts), 1 / len(starts))
    for _ in range(_MAX_ROUNDS):
        below = np.append(0, masses.cumsum())
        shares, size = counts / (below[last] - below[first]) / counts.sum(), len(below)
        factors = (np.bincount(first, shares, size) - np.bincount(last, shares, size)).cumsum()[:-1]
        masses = masses * factors
        if factors.max() < 1 + 1e-7:
            break
    low, high = ends[order][starts], ends[order][starts + 1]
    kept = (masses > 0.01 / counts.sum()) & np.isfinite(high - low)
    return low[kept], high[kept], (masses.cumsum() - masses / 2)[kept]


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
    low, high, p = plotting_positions(result.data)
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
