"""Tempered sequential Monte Carlo: draws and the integral of a density of many coordinates."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from ..errors import UQError
from ..runtime import Progress
from ._batched_density import BatchedDensity, log_sum_exp, numpy_generator
from ._frame import AffineFrame
from ._nuts import Chains
from ._weights import inverse_cdf_indices

_MAX_PARTICLES = 1024
_MIN_ESS_FRACTION = 0.6
"""Each tempering step keeps the effective sample size above this fraction of the particles."""
_MAX_AUTOCORRELATION = 0.3
_MAX_MOVES = 60
_MAX_STAGES = 500
_PROPOSAL_DF = 7
"""Of the fitted Student t proposals, whose tails should be heavier than the target's."""
_STRAY_LOG_GAP, _NUM_STRAY_MOVES = 12.0, 16


class SMCResult(NamedTuple):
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
        return self.frame.from_standard(z)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        squares = (self.frame.standardize(positions) ** 2).sum(1)
        df, half = self.df, positions.shape[1] / 2
        if df == math.inf:
            return -squares / 2 - half * math.log(2 * math.pi) - self.frame.log_volume
        constant = math.lgamma(df / 2 + half) - math.lgamma(df / 2) - half * math.log(df * math.pi)
        return constant - (df / 2 + half) * np.log1p(squares / df) - self.frame.log_volume


class _Particles:
    """Equally weighted particles from reference**(1 - beta) * density**beta.

    `log_ratio` is log(density / reference) at each, and `log_integral` the evidence so far.
    """

    def __init__(
        self,
        density: BatchedDensity,
        reference: _Reference,
        generator: np.random.Generator,
        count: int,
    ) -> None:
        self.density, self.reference, self.generator = density, reference, generator
        self.positions = reference.sample(generator, count)
        self.log_ratio = density(self.positions) - reference(self.positions)
        self.beta, self.log_integral = 0.0, 0.0
        if np.isfinite(self.log_ratio).sum() < max(count / 200, 2):
            raise UQError(
                "Hardly any draw from the priors could give the data. Move or widen the priors."
            )

    def temper(self) -> None:
        """Raise beta as far as the effective sample size allows, and resample systematically."""
        finite_ratios = self.log_ratio[np.isfinite(self.log_ratio)]
        finite_ratios = finite_ratios - finite_ratios.max()

        def keeps_enough(increment: float) -> bool:
            weights = np.exp(increment * finite_ratios)
            return weights.sum() ** 2 >= _MIN_ESS_FRACTION * finite_ratios.size * (weights**2).sum()

        increment = 1 - self.beta
        while not keeps_enough(increment):
            increment *= 0.8
        self.beta = 1.0 if increment == 1 - self.beta else self.beta + increment
        count, total = len(self.log_ratio), log_sum_exp(increment * self.log_ratio)
        self.log_integral += total - math.log(count)
        grid = (np.arange(count) + self.generator.uniform()) / count
        ancestors = inverse_cdf_indices(np, np.exp(increment * self.log_ratio - total), grid)
        self.positions, self.log_ratio = self.positions[ancestors], self.log_ratio[ancestors]

    def _differential_evolution_steps(self, others: np.ndarray) -> np.ndarray:
        """Differences of two other particles, in a random subspace and at a random scale.

        For d moved coordinates the scale is about 2.38 / sqrt(2 d) (ter Braak 2006). The chance to
        move each is drawn from 0 to 1.3, so that about a quarter of the steps move all.
        """
        (count, dimension), generator = others.shape, self.generator
        moved = generator.uniform(size=others.shape) < generator.uniform(0, 1.3, (count, 1))
        moved[np.arange(count), generator.integers(dimension, size=count)] = True
        scales = 1.7 / np.sqrt(moved.sum(1)) * np.exp(generator.uniform(-1.5, 0.3, count))
        differences = np.subtract(*others[generator.integers(count, size=(2, count))])
        return moved * scales[:, None] * differences

    def _metropolis_step(self, proposed: np.ndarray, correction: np.ndarray | float) -> None:
        references = self.reference(proposed)
        log_ratio = self.density(proposed) - references
        change = (
            references - self.reference(self.positions) + self.beta * (log_ratio - self.log_ratio)
        )
        accepted = change + correction > -self.generator.exponential(size=len(log_ratio))
        self.positions = np.where(accepted[:, None], proposed, self.positions)
        self.log_ratio = np.where(accepted, log_ratio, self.log_ratio)

    def _move_strays(self, halves: tuple[slice, slice]) -> None:
        """Independent proposals that let a particle leave a mode of no weight.

        A fit to all particles is too wide to hit a narrow main mode, and one to the main mode alone
        could not have proposed the stray, which then stays. So this is an even mixture of the
        latter and the reference. It runs only if some particles lie far below the rest.
        """
        logs = self.log_ratio + self.reference(self.positions)
        is_main = logs > np.median(logs) - _STRAY_LOG_GAP - self.positions.shape[1]
        if is_main.all():
            return
        pairs = zip(halves, halves[::-1], strict=True)
        fits = [
            (half, _Reference(AffineFrame.of(self.positions[other][is_main[other]]), _PROPOSAL_DF))
            for half, other in pairs
        ]
        for _ in range(_NUM_STRAY_MOVES):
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
            self._metropolis_step(proposed, corrections)

    def rejuvenate(self) -> None:
        """Metropolis moves, until the particles' correlation with where they started is small.

        Each round is one independence proposal from a fitted Student t, and two steps of
        differential evolution.
        """
        start, start_log_ratio = self.positions, self.log_ratio
        before = np.column_stack([start, start_log_ratio.argsort().argsort()])
        # Each half is moved with what the other has learnt: a proposal that a particle itself had
        # shaped would bias the integral.
        middle = len(start) // 2
        halves, others = (slice(middle), slice(middle, None)), (start[middle:], start[:middle])
        proposals = [_Reference(AffineFrame.of(other), _PROPOSAL_DF) for other in others]
        if self.beta == 1:
            self._move_strays(halves)
        for _ in range(_MAX_MOVES):
            fresh = [g.sample(self.generator, middle) for g in proposals]
            corrections = [
                proposal(self.positions[half]) - proposal(proposed)
                for proposal, half, proposed in zip(proposals, halves, fresh, strict=True)
            ]
            self._metropolis_step(np.vstack(fresh), np.concatenate(corrections))
            for _ in range(2):
                self._metropolis_step(
                    self.positions
                    + np.vstack(list(map(self._differential_evolution_steps, others))),
                    0,
                )
            after = np.column_stack([self.positions, self.log_ratio.argsort().argsort()])
            autocovariance = ((before - before.mean(0)) * (after - after.mean(0))).mean(0)
            if np.all(autocovariance <= _MAX_AUTOCORRELATION * before.std(0) * after.std(0)):
                return


def sample_tempered_smc(
    density: BatchedDensity,
    start: AffineFrame,
    *,
    key: Array,
    num_chains: int,
    num_draws: int,
    df: float = math.inf,
    progress: Progress | None = None,
) -> SMCResult:
    """Adaptively tempered SMC from a known distribution to `density` (Del Moral et al. 2006).

    That distribution is normal in the frame `start`, or Student's t with `df`. If the coordinates
    are the normal scores of the priors, the standard frame tempers the likelihood alone. No
    gradient is needed, so the density may have kinks, jumps and several modes. `progress` counts
    to `num_chains * num_draws`.
    """
    count = int(np.clip(num_draws + num_draws % 2, 256, _MAX_PARTICLES))
    rounds = -(-num_draws // count)
    chains, integrals = [], []
    for number, generator in enumerate(numpy_generator(key).spawn(num_chains)):
        particles, kept = _Particles(density, _Reference(start, df), generator, count), []
        for _ in range(_MAX_STAGES + rounds):
            if particles.beta < 1:
                particles.temper()
            particles.rejuvenate()
            if particles.beta == 1:
                kept.append(particles.positions)
            if progress is not None:
                progress.update(
                    int(num_draws * (number + (particles.beta + len(kept) / rounds) / 2))
                )
            if len(kept) == rounds:
                break
        else:
            raise UQError("Tempering does not reach the posterior. Give proper, tighter priors.")
        # A particle's own draws lie together, so that the diagnostics see their correlation.
        chains.append(np.stack(kept, 1).reshape(count * rounds, -1)[:num_draws])
        integrals.append(particles.log_integral)
    total = log_sum_exp(np.array(integrals)) - math.log(num_chains)
    ratios = np.exp(np.array(integrals) - total)
    error = ratios.std(ddof=1) / math.sqrt(num_chains) if num_chains > 1 else math.nan
    return SMCResult(Chains.without_divergences(np.stack(chains), density.count), total, error)
