"""A surrogate along one input, against runs that it has not seen, and as its design grew."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from ..errors import UQError, check_choice, suggest
from ..surrogates import Surrogate, SurrogateValidation
from ._axes import BLUE, INK, RED, SKY, element, legend, legend_above, prepare

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUM_POINTS = 200
_MAX_MARKS = 2000


def _one_output(model: Any) -> None:
    if isinstance(model, Surrogate) and model.output_names:
        raise UQError(f"Pick one output to draw, as in surrogate[{model.output_names[0]!r}].")


def surrogate(
    model: Surrogate,
    along: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    key: Array | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
    label: str = "output",
    index: Any = None,
) -> "Axes":
    """The mean and its band across the runs' range of one input.

    Args:
        along: the input to vary, if there are several.
        at: values of the others. By default, their medians over the runs.
        key: with one, five functions that the surrogate cannot rule out are drawn too.
        index: the element to draw, if the output is an array.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    _one_output(model)
    ax = prepare(ax, model, Surrogate)
    x, y = model.runs
    varied = [name for name, values in x.items() if np.ptp(values, axis=0).any()]
    numbers = [name for name in varied if x[name].ndim == 1]
    if along is None and len(numbers) != 1:
        raise UQError(f"Name the input to vary, from: {', '.join(numbers) or 'none is a number'}.")
    along = along or numbers[0]
    check_choice("along", along, numbers)
    for name in at or ():
        if name not in x:
            raise UQError(f"The surrogate has no input {name!r}. {suggest(name, x)}")
    chosen = (..., *element(y.shape[1:], index))
    grid = np.linspace(x[along].min(), x[along].max(), _NUM_POINTS)
    points = {name: np.median(values, axis=0) for name, values in x.items()}
    points |= {**(at or {}), along: grid}
    low, high = (np.asarray(end)[chosen] for end in model.band(points, level=level))
    ax.fill_between(grid, low, high, color=SKY, alpha=0.4, lw=0, label=f"{100 * level:g}% band")
    if key is not None:
        draws = np.asarray(model.sample(key, 5, x=points))[chosen]
        ax.plot(grid, draws.T, color=BLUE, linewidth=0.6, alpha=0.6)[0].set_label("draws")
    ax.plot(grid, (low + high) / 2, color=BLUE, label="mean")
    # With other inputs, the runs do not lie on this slice.
    if len(varied) == 1:
        ax.plot(x[along], y[chosen], "o", color=INK, markersize=4, label="runs")
    ax.set_xlabel(along, parse_math=False)
    ax.set_ylabel(label, parse_math=False)
    legend(ax)
    return ax


def parity(
    checked: Surrogate | SurrogateValidation,
    *,
    ax: "Axes | None" = None,
    label: str = "output",
    errors: bool = False,
) -> "Axes":
    """Each run against its prediction and 95% band; all elements of an array together.

    Args:
        checked: a surrogate, whose runs are each predicted without themselves, or what its
            `validate` gave.
        errors: draw the prediction less the run, which shows more of a good fit.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    _one_output(checked)
    check: Any = checked.validation if isinstance(checked, Surrogate) else checked
    ax = prepare(ax, check, SurrogateValidation)
    some = np.random.default_rng(0).permutation(np.size(check.observed))[:_MAX_MARKS]
    parts = check.observed, check.predicted, check.sd, check.inside()
    observed, predicted, sd, inside = (np.ravel(part)[some] for part in parts)
    ends = np.array([observed.min(), observed.max()])
    ax.plot(ends, ends * (not errors), color=INK, linewidth=0.8)
    heights, halves = predicted - observed * errors, 1.96 * sd
    share = check.coverage()
    groups = (
        (inside, BLUE, "o", f"inside the 95% band ({share:.0%})"),
        (~inside, RED, "s", f"outside ({1 - share:.0%})"),
    )
    for chosen, colour, mark, name in groups:
        if chosen.any():
            style: Any = {"color": colour, "markersize": 3, "elinewidth": 0.7, "label": name}
            ax.errorbar(observed[chosen], heights[chosen], halves[chosen], fmt=mark, **style)
    ax.set_xlabel(f"{label}, from the runs", parse_math=False)
    ax.set_ylabel(f"{check.method} {'error' if errors else 'prediction'}")
    legend_above(ax, 2)
    return ax


def learning_curve(model: Surrogate, *, ax: "Axes | None" = None) -> "Axes":
    """The estimated error after each batch of `fit_adaptive`, and its target.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    if isinstance(model, Surrogate) and model.history is None:
        raise UQError("This figure needs an adaptive design, from fit_adaptive.")
    ax = prepare(ax, model, Surrogate)
    history = model.history
    ax.plot(
        history.num_runs, history.relative_rmse, "o-", color=BLUE, markersize=4, label="estimated"
    )
    ax.axhline(float(history.target), color=RED, linestyle="--", linewidth=1, label="target")
    ax.set_yscale("log")
    ax.xaxis.get_major_locator().set_params(integer=True)  # pyright: ignore[reportCallIssue]
    ax.set_xlabel("runs")
    ax.set_ylabel("rms error / sd of the output")
    legend(ax)
    return ax
