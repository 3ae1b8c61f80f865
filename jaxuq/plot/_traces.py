"""The draws of Markov chains, in their order."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import UQError, check_choice
from ..fitting import FamilyFit
from ..inference import Posterior
from ._axes import COLOURS, prepare

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_POINTS = 1024


def chosen(posterior: Posterior, names: Any) -> dict[str, int]:
    """The place of each label that `names` asks for. A vector's name stands for all its numbers."""
    labels = posterior.labels
    names = [names] if isinstance(names, str) else list(names or posterior.names)
    for name in names:
        check_choice("names", name, dict.fromkeys((*posterior.names, *labels)))
    return {
        label: place
        for name in names
        for place, label in enumerate(labels)
        if label == name or label.startswith(f"{name}[")
    }


def traces(result: Any, *, ax: "Axes | None" = None, names: Any = None) -> "Axes":
    """Each parameter's draws, with a colour for each chain. Chains that have mixed look alike.

    Several parameters are stacked inside `ax`, as its `child_axes`.

    Args:
        result: a `Posterior`, or a fit that has one.
        names: the parameter or the parameters to draw; all by default.

    Returns:
        The Matplotlib axes, to adjust or to save.
    """
    if isinstance(result, FamilyFit):
        raise UQError(f"Pick one family to draw, as in result.fits[{result.most_probable!r}].")
    posterior = getattr(result, "posterior", result)
    is_new, ax = ax is None, prepare(ax, posterior, Posterior)
    places = chosen(posterior, names)
    names = list(places)
    panels, count, cells = [ax], len(names), posterior._cells()
    if count > 1:
        ax.set_axis_off()
        boxes = [(0, 1 - (k + 1) / count, 1, 0.78 / count) for k in range(count)]
        panels = [prepare(ax.inset_axes(box), posterior, Posterior) for box in boxes]
        if is_new:
            ax.figure.set_figheight(max(4, 1.3 * count))  # pyright: ignore
    for name, panel in zip(names, panels, strict=True):
        draws = np.asarray(posterior._draws[places[name]])
        steps = np.arange(0, draws.shape[1], -(-draws.shape[1] // _MAX_POINTS))
        for chain, colour in zip(draws, itertools.cycle(COLOURS)):
            panel.plot(steps, chain[steps], color=colour, linewidth=0.5, alpha=0.6)
        note = "{}: R-hat {}, ESS {}".format(name, *cells[name][-2:])
        panel.set_title(note, loc="left", fontsize="small", pad=2, parse_math=False)
        panel.set_xlim(0, draws.shape[1])
        panel.tick_params(labelbottom=panel is panels[-1])
    panels[-1].set_xlabel("draw")
    return ax
