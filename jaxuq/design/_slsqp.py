"""Sequential quadratic programming on the unit cube, for values that carry sampling noise."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Rows = Callable[[np.ndarray], np.ndarray]
_MIN_STEP = 1e-5
"""A step that is too short to matter, as a share of each variable's range."""
ACTIVE_DISTANCE = 1e-3
"""Within this distance of a constraint's edge, a design is on it."""
_FAILED = 1e3
_ROUNDS = 3


class CubeProgram(NamedTuple):
    """The first row is minimized, and the others must not be positive."""

    values: Rows
    slopes: Rows

    def distances(self, point: np.ndarray) -> np.ndarray:
        """To first order, how far the point lies beyond the edge of each constraint."""
        values = self.values(point)[1:]
        if not values.size:
            return values
        norms = np.linalg.norm(self.slopes(point)[1:], axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.where(values == 0, 0, values / norms)
        return np.where(np.isnan(distances), np.inf, distances)

    def violation(self, point: np.ndarray) -> float:
        if not np.isfinite(self.values(point)).all():
            return np.inf
        return float(self.distances(point).max(initial=0))


class LocalOptimum(NamedTuple):
    """`history` has the objective and the violation at each step."""

    point: np.ndarray
    objective: float
    violation: float
    has_converged: bool
    history: np.ndarray

    @property
    def rank(self) -> tuple[float, float]:
        return (self.violation if self.violation > ACTIVE_DISTANCE else 0.0), self.objective


class _Stalled(Exception):
    """The line search shrank to nothing, as it does once only noise is left to gain."""


def _run_slsqp(
    program: CubeProgram, path: list[np.ndarray], scales: np.ndarray, max_steps: int
) -> None:
    """Adds to `path` each step that SciPy's SLSQP takes from its end."""
    from scipy.optimize import minimize

    origin = np.append(program.values(path[-1])[0], np.zeros(len(scales) - 1))

    def values(point: np.ndarray) -> np.ndarray:
        point = np.clip(point, 0, 1)
        if 0 < np.abs(point - path[-1]).max() < _MIN_STEP:
            raise _Stalled
        scaled = (program.values(point) - origin) / scales
        return scaled if np.isfinite(scaled).all() else np.full(len(scales), _FAILED)

    def slopes(point: np.ndarray) -> np.ndarray:
        point = np.clip(point, 0, 1)
        if not np.isfinite(program.values(point)).all():
            raise _Stalled
        if not np.array_equal(point, path[-1]):
            path.append(point)
        return program.slopes(point) / scales[:, None]

    limits = {"type": "ineq", "fun": lambda x: -values(x)[1:], "jac": lambda x: -slopes(x)[1:]}
    with contextlib.suppress(_Stalled):
        solution: Any = minimize(
            lambda x: values(x)[0],
            path[-1],
            jac=lambda x: slopes(x)[0],
            method="SLSQP",
            bounds=[(0, 1)] * len(path[-1]),
            constraints=[limits] if len(scales) > 1 else [],
            options={"maxiter": max_steps, "ftol": 1e-9},
        )
        slopes(solution.x)


def _restore_feasibility(program: CubeProgram, point: np.ndarray) -> np.ndarray:
    """Newton steps back to the constraints, for what noise or a failed search has left."""
    for _ in range(8):
        if not _MIN_STEP / 10 < (violation := program.violation(point)) < np.inf:
            break
        distances, rows = program.distances(point), program.slopes(point)[1:]
        rows = rows[distances > 0] / np.linalg.norm(rows[distances > 0], axis=1, keepdims=True)
        push = -distances[distances > 0] @ rows
        is_free = ~(((point <= 0) & (push < 0)) | ((point >= 1) & (push > 0)))
        step = np.linalg.lstsq(rows * is_free, -distances[distances > 0], rcond=1e-6)[0]
        moved = np.clip(point + step, 0, 1)
        if not program.violation(moved) < violation:
            break
        point = moved
    return point


def minimize_by_slsqp(program: CubeProgram, start: np.ndarray, max_steps: int) -> LocalOptimum:
    """SLSQP in a few rounds, each scaled by the gradients at its start.

    So neither the units nor a far start decide when it stops.
    """
    path, scales, has_converged = [start], np.zeros(len(program.values(start))), False
    for _ in range(_ROUNDS):
        first, left = path[-1], max_steps + 1 - len(path)
        if left <= 0:
            break
        scales = np.maximum(np.linalg.norm(program.slopes(first), axis=1), 1e-2 * scales)
        _run_slsqp(program, path, np.where(scales > 0, scales, 1), left)
        if (restored := _restore_feasibility(program, path[-1])) is not path[-1]:
            path.append(restored)
        if has_converged := bool(
            np.abs(path[-1] - first).max() < 10 * ACTIVE_DISTANCE and len(path) <= max_steps
        ):
            break
    history = np.array([(program.values(x)[0], program.violation(x)) for x in path])
    # Noise can make a last step worse. Steps that are feasible only loosely do not compete.
    is_sound = (
        history[:, 1] <= max(history[-1, 1], _MIN_STEP)
        if history[-1, 1] <= ACTIVE_DISTANCE
        else None
    )
    if is_sound is None:
        is_sound = history[:, 1] <= max(history[:, 1].min(), ACTIVE_DISTANCE)
    best = int(np.where(is_sound, history[:, 0], np.inf).argmin())
    is_near_end = np.abs(path[best] - path[-1]).max() < 10 * ACTIVE_DISTANCE and is_sound[-1]
    best = len(path) - 1 if is_near_end else best
    objective, violation = history[best].tolist()
    return LocalOptimum(path[best], objective, violation, has_converged, history)
