"""Sequential quadratic programming on the unit cube, for values that carry sampling noise."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Rows = Callable[[np.ndarray], np.ndarray]
_STILL = 1e-5
"""A step that is too short to matter, as a share of each variable's range."""
NEAR = 1e-3
"""Within this distance of a constraint's edge, a design is on it."""
_FAILED = 1e3
_ROUNDS = 3


class CubeProgram(NamedTuple):
    """The first row is minimized, and the others must not be positive."""

    values: Rows
    slopes: Rows

    def distances(self, place: np.ndarray) -> np.ndarray:
        """To first order, how far the place lies beyond the edge of each constraint."""
        values = self.values(place)[1:]
        if not values.size:
            return values
        norms = np.linalg.norm(self.slopes(place)[1:], axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.where(values == 0, 0, values / norms)
        return np.where(np.isnan(distances), np.inf, distances)

    def violation(self, place: np.ndarray) -> float:
        if not np.isfinite(self.values(place)).all():
            return np.inf
        return float(self.distances(place).max(initial=0))


class Descent(NamedTuple):
    """`history` has the objective and the violation at each step."""

    place: np.ndarray
    objective: float
    violation: float
    is_settled: bool
    history: np.ndarray

    @property
    def rank(self) -> tuple[float, float]:
        return (self.violation if self.violation > NEAR else 0.0), self.objective


class _Stalled(Exception):
    """The line search shrank to nothing, as it does once only noise is left to gain."""


def _round(
    program: CubeProgram, path: list[np.ndarray], scales: np.ndarray, max_steps: int
) -> None:
    """Adds to `path` each step that SciPy's SLSQP takes from its end."""
    from scipy.optimize import minimize

    origin = np.append(program.values(path[-1])[0], np.zeros(len(scales) - 1))

    def values(place: np.ndarray) -> np.ndarray:
        place = np.clip(place, 0, 1)
        if 0 < np.abs(place - path[-1]).max() < _STILL:
            raise _Stalled
        scaled = (program.values(place) - origin) / scales
        return scaled if np.isfinite(scaled).all() else np.full(len(scales), _FAILED)

    def slopes(place: np.ndarray) -> np.ndarray:
        place = np.clip(place, 0, 1)
        if not np.isfinite(program.values(place)).all():
            raise _Stalled
        if not np.array_equal(place, path[-1]):
            path.append(place)
        return program.slopes(place) / scales[:, None]

    limits = {"type": "ineq", "fun": lambda x: -values(x)[1:], "jac": lambda x: -slopes(x)[1:]}
    with contextlib.suppress(_Stalled):
        found: Any = minimize(
            lambda x: values(x)[0],
            path[-1],
            jac=lambda x: slopes(x)[0],
            method="SLSQP",
            bounds=[(0, 1)] * len(path[-1]),
            constraints=[limits] * (len(scales) > 1),
            options={"maxiter": max_steps, "ftol": 1e-9},
        )
        slopes(found.x)


def _restored(program: CubeProgram, place: np.ndarray) -> np.ndarray:
    """Newton steps back to the constraints, for what noise or a failed search has left."""
    for _ in range(8):
        if not _STILL / 10 < (violation := program.violation(place)) < np.inf:
            break
        distances, rows = program.distances(place), program.slopes(place)[1:]
        rows = rows[distances > 0] / np.linalg.norm(rows[distances > 0], axis=1, keepdims=True)
        push = -distances[distances > 0] @ rows
        is_free = ~(((place <= 0) & (push < 0)) | ((place >= 1) & (push > 0)))
        step = np.linalg.lstsq(rows * is_free, -distances[distances > 0], rcond=1e-6)[0]
        moved = np.clip(place + step, 0, 1)
        if not program.violation(moved) < violation:
            break
        place = moved
    return place


def descend(program: CubeProgram, start: np.ndarray, max_steps: int) -> Descent:
    """In rounds, each scaled by the slopes at its start, so that neither units nor a wild start
    decide when it stops."""
    path, scales, is_settled = [start], np.zeros(len(program.values(start))), False
    for _ in range(_ROUNDS):
        first, left = path[-1], max_steps + 1 - len(path)
        if left <= 0:
            break
        scales = np.maximum(np.linalg.norm(program.slopes(first), axis=1), 1e-2 * scales)
        _round(program, path, np.where(scales > 0, scales, 1), left)
        if (restored := _restored(program, path[-1])) is not path[-1]:
            path.append(restored)
        if is_settled := bool(
            np.abs(path[-1] - first).max() < 10 * NEAR and len(path) <= max_steps
        ):
            break
    history = np.array([(program.values(x)[0], program.violation(x)) for x in path])
    # Noise can make a last step worse. Steps that are feasible only loosely do not compete.
    is_sound = history[:, 1] <= max(history[-1, 1], _STILL) if history[-1, 1] <= NEAR else None
    if is_sound is None:
        is_sound = history[:, 1] <= max(history[:, 1].min(), NEAR)
    best = int(np.where(is_sound, history[:, 0], np.inf).argmin())
    is_near_end = np.abs(path[best] - path[-1]).max() < 10 * NEAR and is_sound[-1]
    best = len(path) - 1 if is_near_end else best
    objective, violation = history[best].tolist()
    return Descent(path[best], objective, violation, is_settled, history)
