"""The CDF of an output, and the box of its CDFs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..propagation import PBox, Propagation
from ._axes import (
    BLUE,
    RED,
    SKY,
    element,
    label_probability,
    prepare,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _probabilities(count: int, *, log: bool) -> np.ndarray:
    """Levels to draw at: on a log scale, down to where about three samples are left."""
    least = min(3 / count, 0.1)
    if log:
        return np.unique([*np.geomspace(least, 0.2, 40), *np.linspace(0.2, 0.99, 25)])
    edge = np.geomspace(max(least, 1e-3), 0.1, 12)
    return np.unique([*edge, *np.linspace(0.1, 0.9, 41), *(1 - edge)])


def box_levels(box: PBox, *, log: bool) -> np.ndarray:
    return _probabilities(box.num_inner, log=log) if box.has_variability else np.array([0, 1.0])


def box_edges(box: PBox, levels: np.ndarray, level: float | None, index: Any) -> list[np.ndarray]:
    """The low and the high quantiles of one element of the output."""
    shape = box._curves.low.shape[:-1]
    chosen = (slice(None), *element(shape, index))
    return [x[chosen] for x in box.quantile(_across(levels, shape), level=level)]


def _across(levels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return levels.reshape(-1, *[1] * len(shape))


def _mark(ax: "Axes", thresholds: Any) -> None:
    for k, value in enumerate(np.asarray(thresholds)[:10]):
        left, right = ax.get_xlim()
        margin = (right - left) / 20
        ax.set_xlim(min(left, value - margin), max(right, value + margin))
        ax.axvline(value, color=RED, linestyle="--", linewidth=1, label=None if k else "threshold")


def pbox(
    box: PBox,
    *,
    ax: "Axes | None" = None,
    level: float | None = 0.95,
    log: bool = False,
    label: str = "output",
    index: Any = None,
) -> "Axes":
    """The envelope and the credible box. Slope shows variability, and width lack of knowledge.

    Args:
        level: of the credible box; None draws the envelope alone.
        log: put probability on a log scale, to show the lower tail.
        label: the name of the output.
        index: the element to draw, if the output is an array.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, box, PBox)
    levels = box_levels(box, log=log)
    layers: list[tuple[float | None, str, str, float]] = [(None, "envelope", SKY, 0.3)]
    if box.has_beliefs and level is not None:
        layers.append((level, f"{100 * level:g}% credible box", BLUE, 0.45))
    for layer_level, name, colour, alpha in layers:
        low, high = box_edges(box, levels, layer_level, index)
        ax.fill_betweenx(levels, low, high, color=colour, alpha=alpha, linewidth=0, label=name)
        ax.plot(low, levels, high, levels, color=colour, linewidth=1)
        if layer_level is not None:
            # One wild outer point must not squeeze the credible box out of sight.
            first, last = low[0], high[levels <= 0.98][-1]
            reach, (left, right) = (last - first) / 4, ax.get_xlim()
            if reach > 0:
                ax.set_xlim(max(left, first - reach), min(right, last + reach))
    _mark(ax, box.thresholds)
    label_probability(ax, label, levels[0] if log and levels[0] > 0 else None)
    return ax


def cdf(
    result: Propagation,
    *,
    ax: "Axes | None" = None,
    log: bool = False,
    label: str = "output",
    index: Any = None,
) -> "Axes":
    """The pooled CDF from `propagate`, with the 95% band of its sampling error.

    The arguments are those of `pbox`.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, Propagation)
    shape = result.mean.shape
    chosen = (slice(None), *element(shape, index))
    levels = _probabilities(result.num_evaluations - result.num_failed, log=log)
    low, high = (x[chosen] for x in result.quantile_interval(_across(levels, shape)))
    ax.fill_betweenx(levels, low, high, color=SKY, alpha=0.5, lw=0, label="95% sampling error")
    ax.plot(result.quantile(_across(levels, shape))[chosen], levels, color=BLUE, label="CDF")
    _mark(ax, result.thresholds)
    label_probability(ax, label, levels[0] if log else None)
    return ax
