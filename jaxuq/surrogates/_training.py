"""Fitting the hyperparameters and the noise: L-BFGS on the likelihood, from several starts."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import UQError
from ._host import in_double
from ._kernels import Kernel, Matern
from ._process import ProcessFit, TrainingData, condition, log_likelihood

_PRIOR_SD = 2.5
_NOISE_CENTRE = math.log(0.03)
_WALL = 15.0
_SCREENING_STEPS = 8
_MAX_STEPS = 200
_TOLERANCE = 0.01
"""A gain in log likelihood that no prediction would notice."""
_EVIDENCE_FOR_SCATTER = 4.0
_NUM_FOLDS = 8
_RUNS_PER_NUMBER = 25
"""With more runs than this for each fitted number, no one run sways the fit."""


class KernelSearch(eqx.Module):
    """A standardized kernel, and which of its numbers are to be fitted.

    The numbers are each term's log lengths and log sd, and last the log sd of the noise.
    """

    kernel: Kernel
    logs: Any
    """The fixed numbers, and for the free ones the centre of a weak normal prior."""
    free: Any
    has_noise: Any

    @classmethod
    def of(cls, kernel: Kernel, free: Sequence[bool], has_noise: bool) -> "KernelSearch":
        """`free` marks the lengths and the sd of each term of `kernel` in turn."""
        values = []
        kernel.map_terms(lambda term, _: values.extend([*term.length, term.sd]) or term)
        logs = np.append(np.log(np.asarray(values, float)), _NOISE_CENTRE)
        return cls(kernel, logs, np.append(free, has_noise), np.asarray(has_noise))

    def with_noise(self) -> "KernelSearch":
        return KernelSearch(
            self.kernel, self.logs, np.append(self.free[:-1], True), np.asarray(True)
        )

    @property
    def amplitudes(self) -> np.ndarray:
        """Which numbers are the sds that carry the output's units."""
        marks = []
        self.kernel.map_terms(lambda k, scaled: marks.extend([*(k.length < 0), scaled]) or k)
        return np.append(marks, False)

    def at(self, logs: Any) -> tuple[Kernel, Any]:
        """The kernel and the variance of the noise."""
        xp: Any = np if isinstance(logs, np.ndarray) else jnp
        values, used = xp.exp(xp.where(self.free, logs, self.logs)), 0

        def fill(term: Matern, _: bool) -> Kernel:
            nonlocal used
            start, used = used, used + len(term.length) + 1
            numbers = values[start : used - 1], values[used - 1, ...]
            return eqx.tree_at(lambda k: (k.length, k.sd), term, numbers)

        return self.kernel.map_terms(fill), xp.where(self.has_noise, values[-1] ** 2, 0.0)


class KernelTrial(NamedTuple):
    loss: float
    logs: np.ndarray
    search: KernelSearch

    @property
    def noise(self) -> float:
        """Its variance."""
        return float(self.search.at(self.logs)[1])


@functools.partial(in_double, hot=True)
def _lbfgs(
    search: KernelSearch,
    trend: Any,
    data: TrainingData,
    jitter: Array,
    start: Array,
    num_steps: Array,
) -> tuple[Array, Array]:
    import optax

    def loss(logs: Array) -> Array:
        kernel, noise = search.at(logs)
        offset = jnp.where(search.free, logs - search.logs, 0)
        # The wall stops the sd from underflowing when the trend alone fits every run.
        penalty = (offset / _PRIOR_SD) ** 2 / 2 + 100 * jnp.maximum(jnp.abs(offset) - _WALL, 0) ** 2
        nugget = noise + jitter * kernel.variance
        value = penalty.sum() - log_likelihood(kernel, trend, data, nugget)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    line_search = optax.scale_by_zoom_linesearch(8, initial_guess_strategy="one")
    optimizer = optax.lbfgs(memory_size=15, linesearch=line_search)

    def step(carry: Any) -> Any:
        logs, value, slope, state, count, stalls = carry
        change, state = optimizer.update(slope, state, logs, value=value, grad=slope, value_fn=loss)
        new_value, new_slope = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        is_better = new_value < value
        stalls = jnp.where(value - new_value > _TOLERANCE, 0, jnp.where(is_better, stalls + 1, 2))
        moved = optax.tree.where(
            is_better, (logs + change, new_value, new_slope), (logs, value, slope)
        )
        return *moved, state, count + 1, stalls

    first = (start, *jax.value_and_grad(loss)(start), optimizer.init(start), 0, 0)
    logs, value, *_ = lax.while_loop(lambda c: (c[4] < num_steps) & (c[5] < 2), step, first)
    return value, logs


_condition = in_double(condition)


class Trainer(NamedTuple):
    """What stays the same while numbers are tried."""

    trend: Any
    data: TrainingData
    jitter: float

    def improve(
        self, search: KernelSearch, start: np.ndarray, num_steps: int = _MAX_STEPS
    ) -> KernelTrial:
        if not search.free.any():
            return KernelTrial(0.0, search.logs, search)
        value, logs = _lbfgs(
            search, self.trend, self.data, np.asarray(self.jitter), start, np.asarray(num_steps)
        )
        return KernelTrial(float(value), logs, search)

    def best_of(
        self,
        searches: Sequence[KernelSearch],
        rng: np.random.Generator,
        num_starts: int,
        may_scatter: bool,
        tick: Callable[[], None] = lambda: None,
    ) -> KernelTrial:
        """Each start takes a few steps, and the best of each search goes on to the end.

        If `may_scatter`, noise is tried too, and kept only on strong evidence.
        """
        finished = []
        for search in searches:
            trials = []
            for k in range(num_starts):
                # The starts alternate between shorter and longer lengths.
                shift = (-1.5 if k % 2 else 1.0) + 0.7 * rng.standard_normal(len(search.logs))
                trials.append(self.improve(search, search.logs + shift * (k > 0), _SCREENING_STEPS))
            finished.append(self.improve(search, min(trials, key=_loss).logs))
            tick()
        best = min(finished, key=_loss)
        if may_scatter and best.search.free.any():
            noisy = [self._with_scatter(trial) for trial in finished]
            with_scatter = min(noisy, key=_loss)
            best = with_scatter if with_scatter.loss < best.loss - _EVIDENCE_FOR_SCATTER else best
        return best

    def _with_scatter(self, trial: KernelTrial) -> KernelTrial:
        """Start at the size of the errors, with lengths that noise has not yet shortened."""
        search = trial.search.with_noise()
        residuals = self.condition(trial, True).residuals[self.data.mask]
        start = np.maximum(trial.logs, search.logs - 1)
        start[-1] = np.log(max(residuals.std() / 2, 1e-7))
        return self.improve(search, start)

    def cross_fit(self, trial: KernelTrial, is_scatter: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each run's leave-one-out residual and variance, under numbers fitted without that run.

        Numbers that were fitted to a few runs flatter them, by a factor of two or more.
        """
        mask = self.data.mask
        count, residuals, variances = int(mask.sum()), np.zeros(len(mask)), np.ones(len(mask))
        is_few = 4 <= count < _RUNS_PER_NUMBER * trial.search.free.sum()
        num_folds = min(_NUM_FOLDS, count) if is_few else 1
        for fold in range(num_folds):
            held, fold_trial = np.arange(len(mask)) % num_folds == fold, trial
            if is_few:
                others = self._replace(data=eqx.tree_at(lambda d: d.mask, self.data, mask & ~held))
                fold_trial = others.improve(trial.search, trial.logs)
            fit = self.condition(fold_trial, is_scatter)
            residuals[held], variances[held] = fit.residuals[held], fit.variances[held]
        return residuals[mask], variances[mask]

    def condition(self, trial: KernelTrial, is_scatter: bool) -> ProcessFit:
        """Noise that `is_scatter` counts as the surrogate's error; otherwise it is the runs'."""
        kernel, noise = trial.search.at(trial.logs)
        floor = np.asarray(self.jitter * kernel.variance + noise * is_scatter)
        data = eqx.tree_at(lambda d: d.noise, self.data, self.data.noise + noise * (not is_scatter))
        conditioned = _condition(kernel, self.trend, data, floor)
        if not np.isfinite(conditioned.log_likelihood):
            raise UQError(
                "The covariance of the runs cannot be factored. Leave the kernel's numbers to be "
                'fitted, or pass noise="fit".'
            )
        return conditioned


def widened(trial: KernelTrial, scores: np.ndarray, is_scatter: bool) -> tuple[KernelTrial, float]:
    """With the sd raised until `scores` look standard normal, and the factor. It never narrows."""
    search = trial.search
    if not search.free[search.amplitudes].all():
        return trial, 1.0
    tail = np.quantile(np.abs(scores), 0.95, method="weibull") / 1.96
    factor = float(max(1, np.sqrt(np.mean(scores**2)), tail))
    moves = np.append(search.amplitudes[:-1], is_scatter)
    return trial._replace(logs=trial.logs + math.log(factor) * moves), factor


def _loss(trial: KernelTrial) -> float:
    return trial.loss
