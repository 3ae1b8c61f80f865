"""A sweep, as curves or as a map."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import UQError, check_choice
from ..results import cell_text
from ..sweeps import SweepResult
from ._axes import COLOURS, INK, RED, element, legend, prepare

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_CURVES = 8
_MAX_MARKED = 25
_LOG_RATIO = 1e3


def _is_logarithmic(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    positive = finite[finite > 0]
    is_positive = positive.size > 0 and not (finite < 0).any()
    return bool(is_positive and positive.max() > _LOG_RATIO * positive.min())


def _numbers(result: SweepResult, name: str, index: Any) -> np.ndarray:
    column = result[name]
    if column.dtype == object:
        raise UQError(f"The column {name!r} does not hold numbers of one shape. Pick another.")
    values = column[(slice(None), *element(column.shape[1:], index))].astype(float)
    return np.where(result["status"] == "failed", np.nan, values)


def _mark_doubts(ax: "Axes", result: SweepResult, x: np.ndarray, y: np.ndarray) -> bool:
    """Whether there were any. On a curve, a failed case stands on the horizontal axis."""
    has_warned, has_failed = (result["status"] == status for status in ("warning", "failed"))
    if has_warned.any():
        ring: Any = {"mfc": "none", "mec": INK, "ms": 7, "mew": 0.8}
        ax.plot(x[has_warned], y[has_warned], "o", label="warning", **ring)
    if has_failed.any():
        is_curve = np.isnan(y[has_failed]).all()
        place: Any = {"transform": ax.get_xaxis_transform()} if is_curve else {}
        heights = np.nan_to_num(y[has_failed], nan=0.03)
        ax.plot(x[has_failed], heights, "x", color=RED, label="failed", **place)
    return bool(has_warned.any() or has_failed.any())


def _positions(ax: "Axes", column: np.ndarray, label: str, axis: str) -> np.ndarray:
    """Of the cases on one axis. Texts stand side by side, in their order."""
    getattr(ax, f"set_{axis}label")(label, parse_math=False)
    if column.dtype != object:
        steps = np.diff(np.unique(column.astype(float)))
        if (
            len(steps) > 2
            and column.min() > 0
            and steps[-1] > 8 * steps[0]
            and (np.diff(steps) > 0).all()
        ):
            getattr(ax, f"set_{axis}scale")("log")
        return column.astype(float)
    labels = list(dict.fromkeys(column))
    getattr(ax, f"set_{axis}ticks")(range(len(labels)), labels, parse_math=False)
    return np.array([labels.index(cell) for cell in column], float)


def _curves(
    ax: "Axes", result: SweepResult, name: str, index: Any, along: str, by: str | None
) -> None:
    x, y = _positions(ax, result[along], along, "x"), _numbers(result, name, index)
    errors = _numbers(result, f"{name}_error", index) if f"{name}_error" in result else 0 * y
    groups = np.zeros(len(x)) if by is None else result[by]
    for group, colour in zip(dict.fromkeys(groups.tolist()), COLOURS, strict=False):
        rows = np.flatnonzero(groups == group)
        rows = rows[x[rows].argsort()]
        label = None if by is None else f"{by} = {cell_text(group)}"
        is_curve = len(np.unique(x[rows])) == len(rows) and result[along].dtype != object
        marker = "o" if len(rows) <= _MAX_MARKED or not is_curve else ""
        ax.plot(
            x[rows], y[rows], marker + ("-" if is_curve else ""), ms=3, color=colour, label=label
        )
        if is_curve:
            low, high = (y[rows] + sign * 2 * errors[rows] for sign in (-1, 1))
            ax.fill_between(x[rows], low, high, color=colour, alpha=0.2, lw=0)
    ax.set_ylabel(name, parse_math=False)
    if _is_logarithmic(y):
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(bottom=y[y > 0].min() / 2)
    if _mark_doubts(ax, result, x, y) or by is not None:
        legend(ax)


def _map(ax: "Axes", result: SweepResult, name: str, index: Any, along: str, by: str) -> None:
    x, y = _positions(ax, result[along], along, "x"), _positions(ax, result[by], by, "y")
    values = _numbers(result, name, index)
    (xs, columns), (ys, rows) = (np.unique(v, return_inverse=True) for v in (x, y))
    style: Any = {"norm": "log" if _is_logarithmic(values) else "linear", "cmap": "viridis"}
    if len(xs) * len(ys) == len(x) == len(set(zip(columns, rows, strict=True))):
        cells = np.empty((len(ys), len(xs)))
        cells[rows, columns] = values
        drawn = ax.pcolormesh(xs, ys, cells, shading="nearest", rasterized=True, **style)
        ax.grid(False)
    else:
        drawn = ax.scatter(x, y, c=values, s=18, rasterized=len(x) > 2000, **style)
    ax.figure.colorbar(drawn, ax=ax).set_label(name, parse_math=False)
    if _mark_doubts(ax, result, x, y):
        legend(ax)


def sweep(
    result: SweepResult,
    name: str | None = None,
    *,
    along: str | None = None,
    by: str | None = None,
    index: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One column of a sweep: a curve for each of a few values of `by`, or else a map.

    A band spans two standard errors each way, where a column "<name>_error" gives them. Cases that
    warned are ringed, and those that failed are crossed. With more than two variables, all the
    cases are drawn as points.

    Args:
        name: the column; by default the first that the function gave.
        along, by: columns of the cases; by default those with the most values.

    Returns:
        The axes.
    """
    ax = prepare(ax, result, SweepResult)
    name = next(iter(result.output_names), "") if name is None else name
    check_choice("name", name, result.output_names)
    varied = result._varied_names()
    along = along or next((x for x in varied if x != by), None)
    if along is None:
        raise UQError("No column of single values varies among these cases, so there is no axis.")
    by = by or next((x for x in varied if x != along), None)
    for role, column in (("along", along), ("by", by or along)):
        check_choice(role, column, (x for x in result.case_names if result[x].ndim == 1))
    if by is not None and len(set(result[by].tolist())) > _MAX_CURVES:
        _map(ax, result, name, index, along, by)
    else:
        _curves(ax, result, name, index, along, by)
    return ax
