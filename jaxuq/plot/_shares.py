"""Bars of sensitivity measures."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import UQError, check_choice, check_count
from ..sensitivity import Measures, MorrisEffects, SobolIndices, name_text
from ._axes import BLUE, COLOURS, INK, SKY, element, legend, prepare

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEANINGS = {"first": "first-order: alone", "total": "total: with interactions"}


def estimates(result: Measures, measure: str, chosen: Any) -> dict[str, tuple[Any, Any]]:
    """By name, a measure and half its 95% interval."""
    check_choice("measure", measure, result.measures)
    values, ends = getattr(result, measure), getattr(result, f"{measure}_interval")
    return {
        name_text(name): (np.asarray(x)[chosen], np.asarray(ends[name][1] - x)[chosen])
        for name, x in values.items()
    }


def largest(sizes: dict[str, Any], max_shown: int) -> tuple[list[str], str]:
    """The names to draw, and a remark for the axis if there are others."""
    max_shown = check_count("max_shown", max_shown, 10**4)
    names = sorted(sizes, key=lambda name: -abs(np.nan_to_num(sizes[name])))[:max_shown]
    return names, f" (largest {max_shown} of {len(sizes)})" if len(sizes) > max_shown else ""


def name_rows(ax: "Axes", names: list[str], label: str) -> None:
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.grid(False, axis="y")
    ax.set_xlabel(label, parse_math=False)


def sensitivity(
    result: Any,
    measures: str | Sequence[str] | None = None,
    *,
    ax: "Axes | None" = None,
    max_shown: int = 20,
    index: Any = None,
) -> "Axes":
    """Bars with 95% intervals for the result of any sensitivity analysis, the largest on top.

    Args:
        measures: such as "kl", "second" or ["delta", "pawn"]; by default the result's first.
        max_shown: the number of groups to show.
        index: the element to draw, if the output is an array.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, Measures)
    chosen = element(result.mean.shape, index)
    measures = [measures] if isinstance(measures, str) else list(measures or result.measures[:1])
    by_measure = [estimates(result, measure, chosen) for measure in measures]
    if any(by_name.keys() != by_measure[0].keys() for by_name in by_measure):
        raise UQError(f"{' and '.join(measures)} have different rows. Draw them one at a time.")
    sizes = {
        name: np.fmax.reduce([abs(by_name[name][0]) for by_name in by_measure])
        for name in by_measure[0]
    }
    (names, remark), height = largest(sizes, max_shown), 0.8 / len(measures)
    for k, (measure, by_name) in enumerate(zip(measures, by_measure, strict=True)):
        values, half_widths = np.array([by_name[name] for name in names]).T
        ax.barh(
            np.arange(len(names)) + (k + 0.5) * height - 0.4,
            values,
            0.95 * height,
            xerr=half_widths,
            color=(BLUE, SKY, *COLOURS[1:])[k],
            label=_MEANINGS.get(measure) if "total" in measures else result._titles[measure],
            error_kw={"ecolor": INK, "linewidth": 1},
        )
    if len(measures) > 1:
        legend(ax, loc="lower right")
    label = result._titles[measures[0]] if len(measures) == 1 else "sensitivity"
    if set(measures) <= set(result._shares):
        is_named = len(measures) == 1 and label != "share"
        label = f"share of the variance ({label})" if is_named else "share of the variance"
    name_rows(ax, names, label + remark)
    return ax


def sobol(
    indices: SobolIndices, *, ax: "Axes | None" = None, max_shown: int = 20, index: Any = None
) -> "Axes":
    """First-order and total indices with their 95% intervals, the largest on top.

    Args:
        max_shown: the number of groups to show.
        index: the element to draw, if the output is an array.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, indices, SobolIndices)
    return sensitivity(indices, ["first", "total"], ax=ax, max_shown=max_shown, index=index)


def sources(
    result: Any, *, ax: "Axes | None" = None, max_shown: int = 20, index: Any = None
) -> "Axes":
    """One bar for each input, stacked by source: of first-order indices or Shapley effects.

    The result must come from `by="source"`. Variability is blue, and all that knowledge could
    remove has other colours. Whiskers are the 95% intervals of the single pieces.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, Measures)
    if not result._shares or not all("." in name for name in result.names):
        raise UQError('This figure draws shares of the variance that were found with by="source".')
    measure = result._shares[0]
    pieces: dict[str, dict[str, Any]] = {}
    for label, estimate in estimates(result, measure, element(result.mean.shape, index)).items():
        name, _, source = label.rpartition(".")
        pieces.setdefault(name, {})[source] = (np.maximum(estimate[0], 0), estimate[1])
    names, remark = largest(
        {n: sum(x for x, _ in by_source.values()) for n, by_source in pieces.items()}, max_shown
    )
    others = dict.fromkeys(x for name in names for x in pieces[name] if x != "variability")
    left = np.zeros(len(names))
    for k, source in enumerate(["variability", *others]):
        rows = [row for row, name in enumerate(names) if source in pieces[name]]
        if rows:
            widths, half_widths = np.array([pieces[names[row]][source] for row in rows]).T
            style: Any = {"color": COLOURS[k and 1 + (k - 1) % 7], "label": source}
            ax.barh(rows, widths, 0.7, left[rows], xerr=half_widths, ecolor=INK, **style)
            left[rows] += widths
    legend(ax, loc="lower right")
    name_rows(ax, names, f"share of the variance ({result._titles[measure]}){remark}")
    return ax


def morris(
    effects: MorrisEffects, *, ax: "Axes | None" = None, max_shown: int = 10, index: Any = None
) -> "Axes":
    """sigma against mu*, with 95% intervals. High points act nonlinearly or with others.

    The `max_shown` largest are named. If some group has no sigma, this draws bars of mu* instead.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, effects, MorrisEffects)
    chosen = element(effects.mean.shape, index)
    sizes, spreads = (estimates(effects, measure, chosen) for measure in ("mu_star", "sigma"))
    (x, x_reach), (y, y_reach) = (
        np.array(list(by_name.values())).T for by_name in (sizes, spreads)
    )
    if np.isnan(y).any():
        return sensitivity(effects, ax=ax, max_shown=max_shown, index=index)
    ax.errorbar(x, y, y_reach, x_reach, "o", color=BLUE, ecolor=SKY, elinewidth=1, clip_on=False)
    for name in largest({name: estimate[0] for name, estimate in sizes.items()}, max_shown)[0]:
        place = sizes[name][0], spreads[name][0]
        if max(place) > 0.03 * x.max():  # The names of the others would cover each other.
            ax.annotate(name, place, (5, 5), textcoords="offset points", parse_math=False)
    ax.axline((0, 0), slope=1, color=INK, linewidth=0.6, linestyle=":")
    ax.set_xlim(0, 1.1 * np.nanmax([*x, *(x + x_reach)[np.isfinite(x_reach)]]) or 1)
    ax.set_ylim(0, max(ax.get_ylim()[1], 0.2 * x.max()))
    ax.set_xlabel("mu*: mean size of the effects")
    ax.set_ylabel("sigma: sd of the effects")
    return ax
