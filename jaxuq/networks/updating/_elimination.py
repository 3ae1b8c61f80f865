"""Sums over discrete variables, by bucket elimination (Dechter 1999), in logarithms."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

MAX_CELLS = 2**24


class TooLargeError(Exception):
    """A table would have more than `MAX_CELLS` cells."""


class Factor(NamedTuple):
    """Logarithms, with an axis for each name."""

    names: tuple[str, ...]
    logs: np.ndarray

    def over(self, names: Sequence[str]) -> np.ndarray:
        """With its axes placed among those of `names`."""
        ordered = self.logs.transpose([self.names.index(n) for n in names if n in self.names])
        return np.expand_dims(ordered, [k for k, n in enumerate(names) if n not in self.names])

    def summed_to(self, names: Sequence[str]) -> "Factor":
        axes = tuple(k for k, name in enumerate(self.names) if name not in names)
        peak = self.logs.max(axes, keepdims=True)
        peak = np.where(np.isfinite(peak), peak, 0)
        with np.errstate(divide="ignore"):
            logs = np.log(np.exp(self.logs - peak).sum(axes)) + peak.squeeze(axes)
        return Factor(tuple(name for name in self.names if name in names), np.asarray(logs))


def eliminate(
    factors: Sequence[Factor], keep: Collection[str] = ()
) -> tuple[list[Factor], list[Factor]]:
    """The factors left over `keep`; and each summed variable given later ones, on its last axis."""
    sizes = {
        n: size
        for factor in factors
        for n, size in zip(factor.names, factor.logs.shape, strict=True)
    }
    near = {
        name: {n for factor in factors if name in factor.names for n in factor.names}
        for name in sizes
    }
    factors, conditionals, waiting = list(factors), [], [n for n in sizes if n not in keep]

    def cells(name: str) -> int:
        return math.prod(sizes[other] for other in near[name])

    while waiting:
        name = min(waiting, key=cells)
        if cells(name) > MAX_CELLS or len(near[name]) > 32:
            raise TooLargeError
        waiting.remove(name)
        others = tuple(sorted(near[name] - {name}))
        names = (*others, name)
        parts = (factor.over(names) for factor in factors if name in factor.names)
        joint = Factor(names, sum(parts, np.zeros([sizes[n] for n in names])))
        message = joint.summed_to(others)
        divisor = np.where(np.isfinite(message.logs), message.logs, 0)[..., None]
        conditionals.append(Factor(names, joint.logs - divisor))
        factors = [*(factor for factor in factors if name not in factor.names), message]
        for other in others:
            near[other] = (near[other] | set(others)) - {name}
    return factors, conditionals


def marginals(conditionals: Sequence[Factor]) -> dict[str, np.ndarray]:
    """Back down the buckets: each one's context lies within the bucket that was summed next."""
    joints: dict[str, Factor] = {}
    turn = {conditional.names[-1]: k for k, conditional in enumerate(conditionals)}
    for conditional in reversed(conditionals):
        context, logs = conditional.names[:-1], conditional.logs
        if context:
            logs = logs + joints[min(context, key=turn.__getitem__)].summed_to(context).over(
                conditional.names
            )
        joints[conditional.names[-1]] = Factor(conditional.names, logs)
    return {name: np.exp(joint.summed_to([name]).logs) for name, joint in joints.items()}


def sample_states(
    conditionals: Sequence[Factor], generator: np.random.Generator, count: int
) -> dict[str, np.ndarray]:
    """Independent draws of the position of each variable's state."""
    picks: dict[str, np.ndarray] = {}
    for conditional in reversed(conditionals):
        totals = np.exp(conditional.logs).cumsum(-1)[
            tuple(picks[name] for name in conditional.names[:-1])
        ]
        targets = (1 - generator.uniform(size=(count, 1))) * totals[..., -1:]
        picks[conditional.names[-1]] = (totals < targets).sum(-1)
    return picks
