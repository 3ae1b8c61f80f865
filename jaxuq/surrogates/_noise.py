"""What the user said about the noise on the runs, checked against repeated runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import UQError, check_choice
from ._columns import numbers, side_by_side
from ._runs import Response, TrainingRuns


def read_noise(noise: Any, runs: TrainingRuns) -> tuple[TrainingRuns, list[Any]]:
    """The runs to use, and for each output "auto", "fit" or the sd of each of its values."""
    if isinstance(noise, Mapping) and set(noise) != set(runs.names or ()):
        raise UQError(f"A dict for noise needs the names of y, but has {list(noise)}.")
    named = [noise[name] for name in runs.names or ()] if isinstance(noise, Mapping) else None
    each: list[Any] = [
        0.0 if stated is None else stated for stated in named or [noise] * len(runs.y)
    ]
    for k, stated in enumerate(each):
        if isinstance(stated, str):
            check_choice("noise", stated, ["auto", "fit"])
        else:
            each[k] = _given_noise(stated, runs.y[k].shape[1:], runs)
    if all(stated == "auto" if isinstance(stated, str) else not stated.any() for stated in each):
        runs = runs.distinct()
    unique = np.unique(side_by_side(runs.x), axis=0, return_index=True, return_inverse=True)
    first = unique[1][unique[2].ravel()]
    for k, (stated, y) in enumerate(zip(each, runs.y, strict=True)):
        differs = np.abs(y - y[first]) > 1e-9 * np.ptp(y, axis=0)
        if isinstance(stated, str):
            each[k] = "fit" if differs.any() or runs.keys else stated
            continue
        each[k] = stated = stated[runs.kept]
        if (clash := differs & (stated == 0) & (stated[first] == 0)).any():
            row = np.argwhere(clash)[0, 0]
            raise UQError(
                f"Runs {runs.kept[first[row]]} and {runs.kept[row]} have the same inputs and "
                'different outputs, so there is noise. Pass noise="fit", or its sd.'
            )
    return runs, each


def _given_noise(noise: Any, shape: tuple[int, ...], runs: TrainingRuns) -> np.ndarray:
    sd, full = numbers("noise", noise), (runs.num_given, *shape)
    if sd.shape not in ((), full[:1], full):
        raise UQError(
            f"noise must be one sd, or one for each of the {runs.num_given} runs, but has shape "
            f"{sd.shape}."
        )
    sd = np.broadcast_to(sd.reshape(sd.shape + (1,) * (len(full) - sd.ndim)), full)
    if not np.all(np.isfinite(sd[runs.kept]) & (sd[runs.kept] >= 0)):
        raise UQError("noise is an sd, so it must be finite and not negative.")
    return sd


def component_noise(response: Response, noise: Any) -> Sequence[Any]:
    if isinstance(noise, str):
        return [noise] * len(response.loadings)
    return list(response.projection**2 @ (noise.reshape(len(noise), -1) ** 2).T)
