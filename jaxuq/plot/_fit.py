"""A fit over its data."""

from typing import TYPE_CHECKING

import numpy as np

from .._errors import check_level
from ..fitting import Data, Fit
from ._axes import BLUE, INK, SKY, label_probability, prepare

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUM_MEMBERS = 1024


def _draw_data(ax: "Axes", data: Data, left: float, right: float) -> None:
    """The empirical CDF; with intervals, the least and the greatest that it could be."""
    lows, highs, counts = data.ranges
    is_exact = np.array_equal(lows, highs)
    for k, ends in enumerate([lows] if is_exact else [lows, highs]):
        order = np.argsort(ends)
        steps = np.clip([left, *ends[order], right], left, right)
        shares = np.cumsum([0, *counts[order], 0]) / counts.sum()
        label = None if k else "data" if is_exact else "bounds on the data"
        ax.step(steps, shares, where="post", color=INK, linewidth=1, label=label)


def fit(
    result: Fit, *, ax: "Axes | None" = None, level: float = 0.95, label: str = "value"
) -> "Axes":
    """The data's CDF over the credible band of the fitted one.

    Args:
        level: of the band, which holds pointwise.
        label: the name of the quantity.
    """
    check_level(level)
    ax = prepare(ax, result, Fit)
    ends = np.concatenate(result.data.ranges[:2])
    ends = ends[np.isfinite(ends)]
    margin = 0.35 * (np.ptp(ends) or abs(ends[0]) or 1)
    x = np.linspace(ends.min() - margin, ends.max() + margin, 200)
    draws = {name: values.ravel() for name, values in result.posterior.draws.items()}
    picks = np.linspace(0, draws[result.names[0]].size - 1, _NUM_MEMBERS).astype(int)
    curves = np.asarray(result.member({n: v[picks, None] for n, v in draws.items()}).cdf(x))
    band = np.quantile(curves, [(1 - level) / 2, (1 + level) / 2], axis=0)
    ax.fill_between(x, *band, color=SKY, alpha=0.4, lw=0, label=f"{100 * level:g}% credible band")
    ax.plot(x, curves.mean(0), color=BLUE, label=f"{result.family.__name__}, predictive")
    _draw_data(ax, result.data, x[0], x[-1])
    ax.set_xlim(x[0], x[-1])
    label_probability(ax, label, None)
    return ax
