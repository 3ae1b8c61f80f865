"""Figures of a probability of failure."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..engine import make_problem, outputs_at
from ..errors import UQError, check_choice, suggest
from ..failure import Events, Located, Reliability
from ..inputs import Inputs
from ._axes import BLUE, INK, RED, SKY, legend, legend_above, prepare
from ._shares import largest, name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 96


def _positive(values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    return np.where(values > 0, values, np.nan)


def _probability_scale(ax: "Axes", axis: Any, *values: Any) -> None:
    """Logarithmic, unless the values lie within one decade."""
    known = np.concatenate([_positive(x).ravel() for x in values])
    known = known[np.isfinite(known)]
    if known.size and known.max() > 10 * known.min():
        ax.set(**{f"{axis}scale": "log"})
    else:
        ax.ticklabel_format(axis=axis, scilimits=(-2, 3), useOffset=False, useMathText=True)
        ax.locator_params(axis=axis, nbins=6)


def failure_convergence(result: Reliability, *, ax: "Axes | None" = None) -> "Axes":
    """The estimate as the evaluations grew.

    For subset simulation those are the levels on the way down, and for FORM and SORM the steps of
    the search. For active learning the band moves every margin by 2 sd.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, Reliability)
    if result.convergence is None:
        raise UQError("The learning followed the system, not this component. Draw the system.")
    counts, estimates, lows, highs = (np.asarray(x, float) for x in result.convergence)
    is_learned = result.draws is not None
    if np.isfinite(highs).sum() > 1:
        label = "margins moved by 2 sd" if is_learned else "95% interval"
        ax.fill_between(counts, lows, highs, color=SKY, alpha=0.4, linewidth=0, label=label)
    words = {"subset simulation": "level", "FORM": "search", "SORM": "search"}
    ax.plot(
        counts, _positive(estimates), ".-", color=BLUE, label=words.get(result.method, "estimate")
    )
    value, (low, high) = float(result.probability), map(float, result.interval)
    last = np.max(counts[np.isfinite(estimates)], initial=0)
    reach = np.nan_to_num([[value - low], [high - value]]).clip(0)
    ax.errorbar(last, value, reach, fmt="o", color=RED, capsize=3, label="answer")
    _probability_scale(ax, "y", estimates, highs, value)
    ax.locator_params(axis="x", nbins=5, integer=True)
    ax.set_xlabel("model runs" if is_learned else "evaluations")
    ax.set_ylabel("probability of failure")
    legend(ax)
    return ax


def importance(
    result: Any, *, ax: "Axes | None" = None, by: str = "input", max_shown: int = 20
) -> "Axes":
    """Importance factors, the largest on top. `by` is "input" or "source".

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, Located)
    check_choice("by", by, ("input", "source"))
    shares = result.importance if by == "input" else result.importance_by_source
    if np.isnan(list(shares.values())).any():
        raise UQError("No failure was found, so there are no importance factors to draw.")
    names, remark = largest(shares, max_shown)
    bars = ax.barh(range(len(names)), [shares[name] for name in names], 0.65, color=BLUE)
    ax.bar_label(bars, fmt="%.2f", padding=3, fontsize="small")
    ax.margins(x=0.12)
    name_rows(ax, names, f"importance factor{remark}")
    return ax


def _two_inputs(result: Reliability, x: str | None, y: str | None) -> tuple[str, str]:
    known, shares = result._samples.values, result.importance
    for name in (x, y):
        if name is not None and name not in known:
            raise UQError(f"{name!r} is not an uncertain number here. {suggest(name, known)}")

    def share(name: str) -> float:
        return np.nansum(
            [factor for label, factor in shares.items() if name in (label, *label.split("+"))]
        )

    others = sorted((name for name in known if name not in (x, y)), key=share, reverse=True)
    if len(others) < (x is None) + (y is None):
        raise UQError("This figure needs two uncertain inputs that are single numbers.")
    return x or others.pop(0), y or others.pop(0)


def _contour(
    ax: "Axes", result: Reliability, pair: tuple[str, str], g: Any, inputs: Any, system: Any
) -> None:
    given = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
    samples, failed = result._samples.values, np.asarray(result._samples.failed)
    held = {name: value for name, value in given.items() if isinstance(value, np.ndarray)}
    held |= {
        n: np.nanmedian(np.asarray(x)[failed] if failed.any() else x) for n, x in samples.items()
    }
    held |= result.design_point or {}
    if missing := [name for name in given if name not in held]:
        raise UQError(f"The line cannot be drawn with {missing[0]} uncertain. Leave out g.")
    across, up = np.meshgrid(np.linspace(*ax.get_xlim(), _GRID), np.linspace(*ax.get_ylim(), _GRID))
    columns = {
        name: np.broadcast_to(held[name], (_GRID**2, *np.shape(held[name]))) for name in given
    }
    outputs = outputs_at(g, columns | dict(zip(pair, (across.ravel(), up.ravel()), strict=True)))
    events = Events.of(make_problem(g, given, intervals="bounds").layout, system)
    if events.num_main > 1:
        raise UQError("g has several outputs. Give the system too, or a model of one output.")
    arrays = outputs.values() if isinstance(outputs, dict) else [outputs]
    margins = np.asarray(
        events.components(np.concatenate([x.reshape(_GRID**2, -1).T for x in arrays]))
    )
    scaled = margins / (np.nanmean(np.abs(margins), axis=1, keepdims=True) + 1e-300)
    surface = events.combine(scaled, 0, np).reshape(across.shape)
    if np.nanmin(surface) < 0 < np.nanmax(surface):
        ax.contour(across, up, surface, [0], colors=INK, linewidths=1.2)
        ax.plot([], [], color=INK, linewidth=1.2, label="limit state")


def limit_state(
    result: Reliability,
    g: Any = None,
    inputs: Any = None,
    *,
    system: Any = None,
    x: str | None = None,
    y: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Some of the samples in the plane of two inputs, by default the most important.

    Only Monte Carlo draws them from the inputs. The other methods crowd them toward failure.

    With the `g`, `inputs` and `system` of the analysis, the limit state is drawn too, from 9,216
    evaluations. The other inputs are then held at the design point, or at the failures' median.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, Reliability)
    if (g is None) != (inputs is None):
        raise UQError("To draw the limit state, give both g and its inputs.")
    pair, failed = _two_inputs(result, x, y), np.asarray(result._samples.failed)
    across, up = (np.asarray(result._samples.values[name]) for name in pair)
    size = 8 if failed.size > 300 else 22
    for chosen, colour, marker, label in (
        (~failed, SKY, "o", "safe"),
        (failed, RED, "x", "failed"),
    ):
        if chosen.any():
            style: Any = {"color": colour, "marker": marker, "linewidths": 0.8 * (marker == "x")}
            ax.scatter(across[chosen], up[chosen], size, label=label, rasterized=True, **style)
    if points := [point for _, point in result.design_points]:
        coordinates = ([point[name] for point in points] for name in pair)
        ax.plot(*coordinates, "*", color=INK, markersize=12, label="design point")
    if g is not None:
        _contour(ax, result, pair, g, inputs, system)
    ax.set_xlabel(pair[0], parse_math=False)
    ax.set_ylabel(pair[1], parse_math=False)
    legend_above(ax, 4)
    return ax


def failure_distribution(
    result: Reliability, *, ax: "Axes | None" = None, of: str | None = None
) -> "Axes":
    """The CDF of the probability itself.

    Args:
        of: "knowledge" is its spread over what is not known. "estimate" is its spread from the
            surrogates and the sampling of active learning. By default, the first that there is.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax, spread = prepare(ax, result, Reliability), result.spread
    choices = {}
    if spread is not None:
        both = {"intervals at their best": spread.low, "intervals at their worst": spread.high}
        choices["knowledge"] = both if spread.has_intervals else {"over the beliefs": spread.high}
    if result.draws is not None:
        choices["estimate"] = {
            "surrogate alone": result.surrogate_draws,
            "with sampling": result.draws,
        }
    if (of := of or next(iter(choices), None)) not in choices:
        raise UQError(
            'The probability has a distribution from an outer loop (of="knowledge") or from active '
            f'learning (of="estimate"). This result has {" and ".join(choices) or "neither"}.'
        )
    curves = {label: np.sort(np.asarray(x, float)) for label, x in choices[of].items()}
    top = max(values[-1] for values in curves.values())
    floor = top * 1e-12
    for (label, values), colour in zip(reversed(curves.items()), (BLUE, SKY), strict=False):
        steps = np.maximum(np.append(values[0], values), floor)
        ax.step(steps, np.linspace(0, 1, len(steps)), where="post", color=colour, label=label)
    name = "estimate" if of == "estimate" else "averaged"
    if spread is None or spread.has_beliefs or of == "estimate":
        ax.axvline(max(float(result.probability), floor), color=RED, linestyle="--", label=name)
    _probability_scale(ax, "x", *curves.values())
    ax.set_xlabel("probability of failure")
    ax.set_ylabel("confidence that it is this or less")
    ax.set_ylim(-0.02, 1.02)
    legend(ax, loc="upper left")
    return ax


def first_passage(
    result: Reliability, times: Any = None, *, ax: "Axes | None" = None, label: str | None = None
) -> "Axes":
    """The probability of having failed by each time, with two standard errors around it.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    ax = prepare(ax, result, Reliability)
    if result.first_passage is None:
        raise UQError(
            "First passage needs an output that is an array, with time as its first axis."
        )
    values, errors = np.asarray(result.first_passage), np.asarray(result.first_passage_error)
    if times is not None and np.shape(times) != values.shape:
        raise UQError(f"times must have the shape {values.shape}, but has {np.shape(times)}.")
    x = np.arange(len(values)) if times is None else np.asarray(times)
    ratio = np.exp(2 * errors / _positive(values))
    ax.fill_between(
        x, values / ratio, np.minimum(values * ratio, 1), color=SKY, alpha=0.4, linewidth=0
    )
    ax.plot(x, _positive(values), color=BLUE)
    _probability_scale(ax, "y", values)
    ax.set_xlabel(label or ("element" if times is None else "time"), parse_math=False)
    ax.set_ylabel("probability of failure so far")
    return ax
