"""Tempered sequential Monte Carlo: draws and the integral of a density of many coordinates."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from ..errors import UQError
from ..runtime import Progress
from ._batched_density import Batched, generator_of, log_total
from ._frame import AffineFrame
from ._nuts import Chains
from ._weights import pick_by_weight

_MAX_PARTICLES = 1024
_KEPT_SHARE = 0.6
"""The effective share of the particles that a rise in temperature leaves."""
_FORGOTTEN = 0.3
_MAX_MOVES = 60
_MAX_STAGES = 500
_STRAY, _NUM_GATHERINGS = 12.0, 16


class Tempered(NamedTuple):
    """Each chain is an independent run. `error` is the standard error of `log_integral`."""

    chains: Chains
    log_integral: float
    error: float


class _Reference(NamedTuple):
    """A Student's t distribution in a frame; normal if `df` is infinite."""

    frame: AffineFrame
    df: float

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        z = generator.normal(size=(count, len(self.frame.centre)))
        if self.df < math.inf:
            z /= np.sqrt(generator.chisquare(self.df, (count, 1)) / self.df)
        return self.frame.place(z)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        squares = (self.frame.standardize(positions) ** 2).sum(1)
        df, half = self.df, positions.shape[1] / 2
        if df == math.inf:
            return -squares / 2 - half * math.log(2 * math.pi) - self.frame.log_volume
        constant = math.lgamma(df / 2 + half) - math.lgamma(df / 2) - half * math.log(df * math.pi)
        return constant - (df / 2 + half) * np.log1p(squares / df) - self.frame.log_volume


class _Swarm:
    """Particles from reference**(1 - power) density**power. `gains` is the log of their ratio."""

    def __init__(
        self, density: Batched, reference: _Reference, generator: np.random.Generator, count: int
    ) -> None:
        self.density, self.reference, self.generator = density, reference, generator
        self.positions = reference.sample(generator, count)
        self.gains = density(self.positions) - reference(self.positions)
        self.power, self.log_integral = 0.0, 0.0
        if np.isfinite(self.gains).sum() < max(count / 200, 2):
            raise UQError(
                "Hardly any draw from the priors could give the data. Move or widen the priors."
            )

    def heat(self) -> None:
        """Raise the power as far as the weights allow, and resample."""
        alive = self.gains[np.isfinite(self.gains)]
        alive = alive - alive.max()

        def is_even(rise: float) -> bool:
            weights = np.exp(rise * alive)
            return weights.sum() ** 2 >= _KEPT_SHARE * alive.size * (weights**2).sum()

        rise = 1 - self.power
        while not is_even(rise):
            rise *= 0.8
        self.power = 1.0 if rise == 1 - self.power else self.power + rise
        count, total = len(self.gains), log_total(rise * self.gains)
        self.log_integral += total - math.log(count)
        marks = (np.arange(count) + self.generator.uniform()) / count
        picks = pick_by_weight(np, np.exp(rise * self.gains - total), marks)
        self.positions, self.gains = self.positions[picks], self.gains[picks]

    def _differences(self, others: np.ndarray) -> np.ndarray:
        """Steps along the gaps between particles, in some coordinates and at many scales."""
        (count, dimension), generator = others.shape, self.generator
        moved = generator.uniform(size=others.shape) < generator.uniform(0, 1.3, (count, 1))
        moved[np.arange(count), generator.integers(dimension, size=count)] = True
        scales = 1.7 / np.sqrt(moved.sum(1)) * np.exp(generator.uniform(-1.5, 0.3, count))
        gaps = np.subtract(*others[generator.integers(count, size=(2, count))])
        return moved * scales[:, None] * gaps

    def _step(self, proposed: np.ndarray, correction: np.ndarray | float) -> None:
        references = self.reference(proposed)
        gains = self.density(proposed) - references
        change = references - self.reference(self.positions) + self.power * (gains - self.gains)
        taken = change + correction > -self.generator.exponential(size=len(gains))
        self.positions = np.where(taken[:, None], proposed, self.positions)
        self.gains = np.where(taken, gains, self.gains)

    def _gather_strays(self, halves: tuple[slice, slice]) -> None:
        """Independent proposals that let a particle leave a mode of no weight.

        A fit to all particles is too wide to hit a narrow main mode, and one to the main mode alone
        could not have proposed the stray, which then stays. So this is an even mixture of the
        latter and the reference. It runs only if some particles lie far below the rest.
        """
        logs = self.gains + self.reference(self.positions)
        is_main = logs > np.median(logs) - _STRAY - self.positions.shape[1]
        if is_main.all():
            return
        pairs = zip(halves, halves[::-1], strict=True)
        fits = [
            (half, _Reference(AffineFrame.of(self.positions[other][is_main[other]]), 7))
            for half, other in pairs
        ]
        for _ in range(_NUM_GATHERINGS):
            proposed, corrections = np.empty_like(self.positions), np.empty_like(logs)
            for half, fit in fits:
                count = len(logs[half])
                fresh = [source.sample(self.generator, count) for source in (fit, self.reference)]
                proposed[half] = np.where(self.generator.uniform(size=(count, 1)) < 0.5, *fresh)
                old, new = (
                    np.logaddexp(fit(x[half]), self.reference(x[half]))
                    for x in (self.positions, proposed)
                )
                corrections[half] = old - new
            self._step(proposed, corrections)

    def mix(self) -> None:
        """Metropolis steps, until the particles have forgotten where they were."""
        start, start_gains = self.positions, self.gains
        before = np.column_stack([start, start_gains.argsort().argsort()])
        # Each half is moved with what the other has learnt: a proposal that a particle itself had
        # shaped would bias the integral.
        middle = len(start) // 2
        halves, others = (slice(middle), slice(middle, None)), (start[middle:], start[:middle])
        guesses = [_Reference(AffineFrame.of(other), 7) for other in others]
        if self.power == 1:
            self._gather_strays(halves)
        for _ in range(_MAX_MOVES):
            fresh = [g.sample(self.generator, middle) for g in guesses]
            corrections = [
                guess(self.positions[half]) - guess(own)
                for guess, half, own in zip(guesses, halves, fresh, strict=True)
            ]
            self._step(np.vstack(fresh), np.concatenate(corrections))
            for _ in range(2):
                self._step(self.positions + np.vstack(list(map(self._differences, others))), 0)
            after = np.column_stack([self.positions, self.gains.argsort().argsort()])
            memory = ((before - before.mean(0)) * (after - after.mean(0))).mean(0)
            if np.all(memory <= _FORGOTTEN * before.std(0) * after.std(0)):
                return


def sample_smc(
    density: Batched,
    start: AffineFrame,
    *,
    key: Array,
    num_chains: int,
    num_draws: int,
    df: float = math.inf,
    progress: Progress | None = None,
) -> Tempered:
    """Carry particles from a known distribution to `density` (Del Moral, Doucet and Jasra 2006).

    That distribution is normal in the frame `start`, or Student's t with `df`. If the coordinates
    are the normal scores of the priors, the standard frame tempers the likelihood alone. No
    gradient is needed, so the density may have kinks, jumps and several modes. `progress` counts
    to `num_chains * num_draws`.
    """
    count = int(np.clip(num_draws + num_draws % 2, 256, _MAX_PARTICLES))
    rounds = -(-num_draws // count)
    chains, integrals = [], []
    for number, generator in enumerate(generator_of(key).spawn(num_chains)):
        swarm, kept = _Swarm(density, _Reference(start, df), generator, count), []
        for _ in range(_MAX_STAGES + rounds):
            if swarm.power < 1:
                swarm.heat()
            swarm.mix()
            kept += [swarm.positions] * (swarm.power == 1)
            if progress is not None:
                progress.update(int(num_draws * (number + (swarm.power + len(kept) / rounds) / 2)))
            if len(kept) == rounds:
                break
        else:
            raise UQError("Tempering does not reach the posterior. Give proper, tighter priors.")
        # A particle's own draws lie together, so that the diagnostics see their correlation.
        chains.append(np.stack(kept, 1).reshape(count * rounds, -1)[:num_draws])
        integrals.append(swarm.log_integral)
    total = log_total(np.array(integrals)) - math.log(num_chains)
    ratios = np.exp(np.array(integrals) - total)
    error = ratios.std(ddof=1) / math.sqrt(num_chains) if num_chains > 1 else math.nan
    return Tempered(Chains.without_divergences(np.stack(chains), density.count), total, error)
