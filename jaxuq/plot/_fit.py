"""A fit over its data, and the distributions that it leaves open."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from ..errors import check_count, check_level
from ..fitting import Data, FamilyFit, Fit, Fitted, LotFit
from ._axes import (
    BLUE,
    COLOURS,
    INK,
    SKY,
    label_probability,
    prepare,
)
from ._turnbull import plotting_positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NUM_MEMBERS = 1024


def draw_data(ax: "Axes", data: Data, left: float, right: float) -> None:
    """The empirical CDF; with intervals, the least and the greatest that it could be."""
    lows, highs, counts = data.ranges
    is_exact = np.array_equal(lows, highs)
    for k, ends in enumerate([lows] if is_exact else [lows, highs]):
        order = np.argsort(ends)
        steps = np.clip([left, *ends[order], right], left, right)
        shares = np.cumsum([0, *counts[order], 0]) / counts.sum()
        label = None if k else "data" if is_exact else "bounds on the data"
        ax.step(steps, shares, where="post", color=INK, linewidth=1, label=label)


def span(data: Data) -> np.ndarray:
    """Values that reach somewhat past the data on both sides."""
    ends = np.concatenate(data.ranges[:2])
    ends = ends[np.isfinite(ends)]
    margin = 0.35 * (np.ptp(ends) or abs(ends[0]) or 1)
    return np.linspace(ends.min() - margin, ends.max() + margin, 200)


def title(result: Fitted) -> str:
    if isinstance(result, Fit | LotFit):
        return result.family.__name__
    return "all families" if isinstance(result, FamilyFit) else "mixture"


def mean_curves(result: Fitted, x: np.ndarray, curves: np.ndarray) -> list[tuple[np.ndarray, dict]]:
    """The predictive CDF and its style; for a list of families, that of each."""
    if not isinstance(result, FamilyFit):
        return [(curves.mean(0), {"color": BLUE, "label": f"{title(result)}, predictive"})]
    shares = result.probabilities
    return [
        (
            family_fit.cdfs(x, NUM_MEMBERS).mean(0),
            {"color": colour, "label": f"{name}, {shares[name]:.0%}"},
        )
        for (name, family_fit), colour in zip(result.fits.items(), itertools.cycle(COLOURS))
    ]


def band_style(level: float) -> dict:
    return {"color": SKY, "alpha": 0.4, "lw": 0, "label": f"{100 * level:g}% credible band"}


def unseen_share(result: Fitted) -> float:
    """What the fit puts below the earliest entry, of which left-truncated data say nothing."""
    earliest = np.concatenate(result.data._entries()).min()
    return float(np.median(result.cdfs(earliest, NUM_MEMBERS))) if earliest > -np.inf else 0.0


def _finish(ax: "Axes", result: Fitted, x: np.ndarray, label: str) -> "Axes":
    if result.data.entry is None:
        draw_data(ax, result.data, x[0], x[-1])
    else:
        low, high, shares = plotting_positions(result.data, unseen_share(result))
        ax.plot((low + high) / 2, shares, ".", color=INK, markersize=3, label="data, given entry")
    ax.set_xlim(x[0], x[-1])
    label_probability(ax, label, None)
    return ax


def fit(
    result: Fitted, *, ax: "Axes | None" = None, level: float = 0.95, label: str = "value"
) -> "Axes":
    """The data's CDF over the credible band of the fitted one. A list has a curve for each family.

    Args:
        result: from `fit`, `fit_akaike`, `fit_mixture` or `fit_lots`.
        level: of the band, which holds pointwise.
        label: the name of the quantity.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    check_level(level)
    ax = prepare(ax, result, Fitted)
    x = span(result.data)
    curves = result.cdfs(x, NUM_MEMBERS)
    band = np.quantile(curves, [(1 - level) / 2, (1 + level) / 2], axis=0)
    ax.fill_between(x, *band, **band_style(level))
    for curve, style in mean_curves(result, x, curves):
        ax.plot(x, curve, **style)
    return _finish(ax, result, x, label)


def cdfs(
    result: Fitted, *, ax: "Axes | None" = None, num_curves: int = 60, label: str = "value"
) -> "Axes":
    """The family of CDFs: each curve could be the true distribution.

    The slope of a curve is variability, and the scatter between curves is lack of knowledge. For
    a list of families, each has its colour and its share of the curves.

    Args:
        result: from `fit`, `fit_akaike`, `fit_mixture` or `fit_lots`.
        label: the name of the quantity.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    num_curves = check_count("num_curves", num_curves, NUM_MEMBERS)
    ax = prepare(ax, result, Fitted)
    x, parts = span(result.data), [(title(result), result, 1.0)]
    if isinstance(result, FamilyFit):
        shares = result.probabilities
        parts = [
            (f"{n}, {shares[n]:.0%}", family_fit, shares[n])
            for n, family_fit in result.fits.items()
        ]
    counts = np.diff(np.round(num_curves * np.cumsum([0, *(part[2] for part in parts)])))
    generator = np.random.default_rng(0)
    for (name, family_fit, _), count, colour in zip(parts, counts, itertools.cycle(COLOURS)):
        curves = generator.choice(family_fit.cdfs(x, NUM_MEMBERS), int(count), replace=False)
        if count:
            lines = ax.plot(x, curves.T, color=colour, linewidth=0.7, alpha=0.45)
            lines[0].set_label(name)
    return _finish(ax, result, x, label)
