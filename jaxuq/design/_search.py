"""A design problem: its statistics as rows of numbers, and the search over them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jax import Array

from ..errors import EvaluationError, ModelError, UQError
from ..inference import quietly
from ..numerics import default_float
from ..results import Status
from ..runtime import Progress, host_errors
from ._evaluator import ENOUGH_HITS, StatisticsEvaluator, TermReading, compiled_statistics
from ._slsqp import ACTIVE_DISTANCE, CubeProgram, LocalOptimum, minimize_by_slsqp
from ._statistics import Constraint, Statistic

_STEP = 0.01
_NUM_PROBES = 8
_SCREENED = 4
"""The points that are tried for each start that is taken."""


class ReadingSum(NamedTuple):
    parts: tuple[tuple[float, TermReading], ...]
    constant: float


def sum_of(evaluator: StatisticsEvaluator, statistic: Statistic, sign: int) -> ReadingSum:
    """With each term at the bound that makes `sign` times the statistic greatest."""
    parts = (
        (w, evaluator.reading(term, 1 if sign * w >= 0 else -1)) for w, term in statistic._terms
    )
    reading_sum = ReadingSum(tuple(parts), statistic._constant)
    if len({evaluator.size(reading) for _, reading in reading_sum.parts} - {1}) > 1:
        raise UQError(f"{statistic!r} adds arrays of different shapes.")
    return reading_sum


def _constraint_function(evaluator: StatisticsEvaluator, constraint: Constraint) -> ReadingSum:
    """What must not be positive.

    A probability is flat far from its limit, so a quantile or a normal score stands in for it.
    """
    term, limit, sign = constraint._chance, constraint.limit, constraint.sign
    if term is None:
        return sum_of(evaluator, (constraint.statistic - limit) * sign, 1)
    reading = evaluator.reading(term, 1)
    if term.method is not None:
        return ReadingSum(
            ((1.0, reading._replace(as_score=True)),), -float(scipy.special.ndtri(limit))
        )
    side, share = (1, 1 - limit) if term.upper else (-1, limit)
    quantile = evaluator.reading(term._replace(kind="quantile", argument=share, upper=True), side)
    return ReadingSum(((side, quantile._replace(fold=reading.fold)),), -side * term.argument)


class DesignSearch:
    """Evaluates designs with one key, so that it sees a smooth function, and keeps the values.

    The rows are the objectives, and then the elements of each constraint.
    """

    def __init__(
        self,
        evaluator: StatisticsEvaluator,
        objectives: Sequence[Statistic],
        constraints: Sequence[Constraint],
        key: Array,
        step: float | None,
    ) -> None:
        self.objectives, self.key, self.step = objectives, key, step
        self.constraints = [self.resolved(evaluator, constraint) for constraint in constraints]
        sums = [sum_of(evaluator, objective, 1) for objective in objectives]
        for reading_sum, statistic in zip(sums, objectives, strict=True):
            if any(evaluator.size(reading) > 1 for _, reading in reading_sum.parts):
                raise UQError(f"The objective {statistic!r} is an array. Return one number for it.")
        self.reports = sums + [sum_of(evaluator, c.statistic, c.sign) for c in self.constraints]
        sums += [_constraint_function(evaluator, constraint) for constraint in self.constraints]
        readings, reported = (
            tuple(
                dict.fromkeys(reading for reading_sum in each for _, reading in reading_sum.parts)
            )
            for each in (sums, self.reports)
        )
        self.evaluator = dataclasses.replace(evaluator, readings=readings, reported=reported)
        self._lay_out(sums)
        is_narrow = evaluator.space.size <= max(self.matrix.shape[1], 2)
        self.modes = ["forward", "none"] if is_narrow else ["reverse", "forward", "none"]
        if step is not None or not evaluator.model.is_differentiable:
            self.modes = ["none"]
        self.known: dict[bytes, list[Any]] = {}
        self.num_evaluations = self.num_failed = self.num_designs = 0
        self.notes: list[str] = []

    @staticmethod
    def resolved(evaluator: StatisticsEvaluator, constraint: Constraint) -> Constraint:
        if (term := constraint._chance) is None:
            return constraint
        term = evaluator.resolved(term, constraint.limit)
        return dataclasses.replace(constraint, statistic=Statistic(((1.0, term),)))

    def _lay_out(self, sums: list[ReadingSum]) -> None:
        sizes = {reading: self.evaluator.size(reading) for reading in self.evaluator.readings}
        starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        self.sizes = [
            max(sizes[reading] for _, reading in reading_sum.parts) for reading_sum in sums
        ]
        self.constants = np.repeat([reading_sum.constant for reading_sum in sums], self.sizes)
        self.matrix = np.zeros((sum(self.sizes), sum(sizes.values())))
        for reading_sum, first, size in zip(
            sums, np.cumsum([0, *self.sizes]), self.sizes, strict=False
        ):
            for weight, reading in reading_sum.parts:
                rows = np.arange(size)
                self.matrix[first + rows, starts[reading] + rows % sizes[reading]] += weight

    def run(self, point: np.ndarray, key: Array) -> tuple[Any, Any, Any]:
        """The rows, their slopes if JAX has them, and the analyses behind them."""
        while True:
            try:
                with host_errors():
                    evaluated = compiled_statistics(
                        self.evaluator, point.astype(default_float()), key, self.modes[0]
                    )
                break
            except (ValueError, NotImplementedError, TypeError) as error:
                # A while loop has no reverse mode, and a callback or a draw that jumps has neither.
                if self.modes[0] == "none" or isinstance(error, ModelError | EvaluationError):
                    raise
                self.modes.pop(0)
        values, slopes, results = jax.device_get(evaluated)
        self.num_designs += 1
        rows = self.matrix @ values + self.constants
        if self.spend(results) & Status.FAILED_EVALUATIONS:
            rows *= np.nan
        return rows, None if slopes is None else self.matrix @ slopes, results

    def spend(self, results: tuple[Any, Any]) -> int:
        """Counts their evaluations, and gives their status."""
        status = 0
        for result in (results[0], *results[1]):
            if result is not None:
                points, failures = (
                    np.asarray(x, np.int64).sum() for x in jax.tree.leaves(result.cost)
                )
                self.num_evaluations += int(points) * result.cost.runs_per_point
                self.num_failed, status = (
                    self.num_failed + int(failures),
                    status | int(result.status),
                )
        return status

    def _entry(self, point: np.ndarray) -> list[Any]:
        if (name := point.tobytes()) not in self.known:
            self.known[name] = [*self.run(point, self.key)[:2], None]
        return self.known[name]

    def values(self, point: np.ndarray) -> np.ndarray:
        return self._entry(point)[0]

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """By differences where JAX has none, where bins gave NaN, or once its own proved wrong."""
        entry = self._entry(point)
        if self.step is None and entry[1] is not None and np.isfinite(entry[1]).all():
            return entry[1]
        if entry[2] is None:
            entry[2] = np.stack([self._difference(point, k) for k in range(len(point))], 1)
        return entry[2]

    def _difference(self, point: np.ndarray, k: int) -> np.ndarray:
        move = (self.step or _STEP) * (np.arange(len(point)) == k)
        ends = (np.clip(point + sign * move, 0, 1) for sign in (-1, 1))
        low, high = (x if np.isfinite(self.values(x)).all() else point for x in ends)
        return (self.values(high) - self.values(low)) / (high[k] - low[k] or 1)

    def program(self, weights: np.ndarray, limits: np.ndarray | None = None) -> CubeProgram:
        """For a weighted sum of the objectives. Finite `limits` on them are further constraints."""
        count, total = len(weights), len(self.constants)
        limits = np.full(count, np.inf) if limits is None else limits
        kept = np.append(np.isfinite(limits), np.ones(total - count, bool))
        mix = np.vstack([np.append(weights, np.zeros(total - count)), np.eye(total)[kept]])
        shift = np.append(0, np.append(limits, np.zeros(total - count))[kept])
        return CubeProgram(lambda x: mix @ self.values(x) - shift, lambda x: mix @ self.slopes(x))

    def candidates(self, num_starts: int, given: list[np.ndarray]) -> list[np.ndarray]:
        """The middle and a Latin hypercube, from which the starts that are not `given` come."""
        size, count = self.evaluator.space.size, _SCREENED * num_starts - 1
        if len(given) >= num_starts:
            return []
        seed = np.asarray(jax.random.bits(self.key, (2,), np.uint32))
        order, jitter = np.random.default_rng(seed).random((2, count, size))
        spread = (order.argsort(0) + jitter) / count
        return [np.full(size, 0.5), *spread]

    def starts(self, program: CubeProgram, pool: list[np.ndarray], count: int) -> list[np.ndarray]:
        """The best of the `pool`, and then those that lie farthest from the ones before."""
        pool = [x for x in pool if np.isfinite(program.values(x)).all()]
        if not pool or count <= 0:
            return []
        values = np.array([program.values(x) for x in pool])
        excess = np.maximum(values[:, 1:], 0) / (np.abs(values[:, 1:]).max(0) + 1e-300)
        chosen = [pool[np.lexsort((values[:, 0], excess.sum(1)))[0]]]
        while len(chosen) < min(count, len(pool)):
            chosen.append(max(pool, key=lambda x: min(np.linalg.norm(x - y) for y in chosen)))
        return chosen

    def descents(
        self,
        program: CubeProgram,
        starts: list[np.ndarray],
        max_steps: int,
        bar: Progress | None = None,
    ) -> list[LocalOptimum]:
        """From each start at which the model works, the best first."""
        optima = []
        for k, start in enumerate(starts):
            if np.isfinite(program.values(start)).all():
                optima.append(minimize_by_slsqp(program, start, max_steps))
            if bar is not None:
                bar.update(k + 1)
        if not optima:
            with quietly():
                self.evaluator.results(
                    next(iter(starts), np.full(self.evaluator.space.size, 0.5)), self.key
                )
            raise EvaluationError("The statistics are NaN at every start. Give another start.")
        return sorted(optima, key=lambda optimum: optimum.rank)

    def confirmed(self, program: CubeProgram, best: LocalOptimum, max_steps: int) -> LocalOptimum:
        """`best`, unless values nearby show that its gradient missed something, as at a jump."""
        if self.step is not None or self.modes[0] == "none":
            return best
        size, here = len(best.point), program.values(best.point)
        axes = np.eye(size)[np.unique(np.linspace(0, size - 1, _NUM_PROBES).astype(int))]
        for axis in axes:
            near = [np.clip(best.point + sign * _STEP * axis, 0, 1) for sign in (-1, 1)]
            ends = np.array([program.values(x) for x in near])
            claims = np.array([program.slopes(x) @ axis for x in (*near, best.point)])
            actual = (ends[1] - ends[0]) / ((near[1] - near[0]) @ axis)
            miss = np.maximum(actual - claims.max(0), claims.min(0) - actual)
            matters = np.append(True, program.distances(best.point) > -ACTIVE_DISTANCE)
            scale = np.linalg.norm(program.slopes(best.point), axis=1) + np.ptp(claims, axis=0)
            noise = self._noise(program, here)
            if np.any(matters & (miss > 0.5 * scale + noise / _STEP)):
                self.step = _STEP
                self.notes.append(
                    "The model's gradient disagrees with its values, as it does where the model "
                    "jumps, so the search went on by differences. Smooth the jump, or pass step."
                )
                return minimize_by_slsqp(program, best.point, max_steps)
        return best

    def _noise(self, program: CubeProgram, here: np.ndarray) -> np.ndarray:
        """By row, the roughness of counts and of rounding: a small part of its range so far."""
        seen = np.array([program.values(np.frombuffer(name)) for name in list(self.known)[:64]])
        typical = np.nanmedian(np.abs(seen - here), axis=0)
        hits = max((self.evaluator.settings.num_samples or 0) / 100, ENOUGH_HITS)
        return typical * 0.05 / hits**0.5 + 16 * np.finfo(default_float()).eps * np.abs(here)
