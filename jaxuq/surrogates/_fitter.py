"""From one standardized output to its Gaussian process: search, check, widen and condition."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ._columns import InputColumns
from ._inducing import condition_sparsely
from ._kernels import Kernel
from ._process import ProcessFit, TrainingData, default_jitter
from ._runs import Response
from ._training import KernelSearch, KernelTrial, Trainer, widened
from ._units import search_for

MAX_EXACT = 2048
_DEFAULT_INDUCING = 512
_MAX_SEARCHED = 1024
"""Past this many runs, the kernel's numbers are fitted to a random subset."""


class Component(NamedTuple):
    """The fit of a standardized output, with cross-validated residuals and variances."""

    conditioned: ProcessFit
    noise: float
    trial: KernelTrial


class Fitter(NamedTuple):
    """The choices that hold for every component of one fit."""

    kernels: Sequence[Kernel]
    columns: InputColumns
    rng: np.random.Generator
    num_starts: int = 3
    widen: bool = True
    num_inducing: int | None = None
    capacity: int | None = None
    tick: Callable[[], None] = lambda: None

    def searches(self, response: Response, noise: Any) -> list[KernelSearch]:
        unit = None if response.shape else response.unit
        has_noise = isinstance(noise, str) and noise == "fit"
        return [search_for(kernel, self.columns, unit, has_noise) for kernel in self.kernels]

    def fit(
        self,
        searches: Sequence[KernelSearch],
        trend: Any,
        x: np.ndarray,
        y: np.ndarray,
        noise: Any,
        start: KernelTrial | None = None,
    ) -> Component:
        """`noise` is "auto", "fit" or each run's variance. A `start` replaces the search."""
        mode, jitter = noise if isinstance(noise, str) else "given", default_jitter()
        given = np.broadcast_to(noise if mode == "given" else 0.0, y.shape)
        subset, is_scatter = np.sort(self.rng.permutation(len(y))[:_MAX_SEARCHED]), mode == "auto"
        data = TrainingData.padded(x[subset], y[subset], given[subset], self.capacity)
        trainer = Trainer(trend, data, jitter)
        if start is None:
            best = trainer.best_of(searches, self.rng, self.num_starts, is_scatter, self.tick)
        else:
            best = trainer.improve(start.search, start.logs)
        final, checked = best, None
        if self.widen:
            residuals, variances = trainer.cross_fit(best, is_scatter)
            final, factor = widened(best, residuals / np.sqrt(variances), is_scatter)
            noisy = np.minimum(data.noise[data.mask] + best.noise * (not is_scatter), variances)
            checked = {"residuals": residuals, "variances": noisy + factor**2 * (variances - noisy)}
        measured = given + final.noise * (not is_scatter)
        count = self.num_inducing or (_DEFAULT_INDUCING if len(y) > MAX_EXACT else len(y))
        if count >= len(y):
            trainer = trainer._replace(data=TrainingData.padded(x, y, given, self.capacity))
            conditioned = trainer.condition(final, is_scatter)
            if checked and len(subset) == len(y):
                conditioned = conditioned._replace(**checked)
        else:
            kernel = final.search.at(final.logs)[0]
            floor = np.asarray(jitter * kernel.variance + final.noise * is_scatter)
            options: Any = {"num_inducing": count, "jitter": jitter, "rng": self.rng}
            conditioned = condition_sparsely(kernel, trend, (x, y, measured), floor, **options)
        self.tick()
        return Component(conditioned, float(measured.mean()), best)
