"""Gaussian-process surrogates."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from jax import Array

from .._errors import UQError, check_choice, check_count
from .._progress import Progress
from .._results import show
from .._tracing import check_key
from ..numerics import default_float
from ._columns import Columns, numbers, side_by_side
from ._draws import GaussianLatent
from ._inducing import condition_sparsely
from ._kernels import Kernel
from ._process import TRENDS, Conditioned, Observed, Trend, default_jitter
from ._runs import Response, Runs, read_runs
from ._surrogate import Output, Record, Surrogate, validation_of
from ._training import Search, Trainer, Trial, generator
from ._units import in_units, kernels_to_try, search_for
from ._validation import Validation

MAX_EXACT = 2048
_MAX_INDUCING = 8192
_DEFAULT_INDUCING = 512
_MAX_SEARCHED = 1024
"""Past this many runs, the kernel's numbers are fitted to a random subset."""


class GaussianOutput(Output):
    log_likelihood: Any


class GaussianProcess(Surrogate):
    """What `fit_gp` and `fit_adaptive` return."""

    title: ClassVar[str] = "Gaussian process"

    def _kernels(self, output: Any) -> Any:
        unit = 1.0 if output.response.shape else output.response.unit
        kernels = [in_units(own.process.kernel, self.columns, unit) for own in output.latents]
        return kernels if output.response.shape else kernels[0]

    @property
    def kernel(self) -> Any:
        """The fitted kernel in the units of the runs; for an array, one for each component."""
        return self._by_output([self._kernels(output) for output in self.outputs])

    @property
    def noise(self) -> Any:
        """The sd of the noise on a typical run."""
        return self._by_output([_noise(output) for output in self.outputs])

    @property
    def log_likelihood(self) -> Any:
        """The log marginal likelihood, with the trend integrated out under a flat prior."""
        outputs: Any = self.outputs
        return self._by_output([float(output.log_likelihood) for output in outputs])

    def _details(self, index: int) -> dict[str, Any]:
        output: Any = self.outputs[index]
        is_array, noise = bool(output.response.shape), _noise(output)
        text = f"{len(output.latents)} components" if is_array else repr(self._kernels(output))
        return {
            "description": text + (f"; noise sd {show(noise, 3)}" if np.any(noise) else ""),
            "noise": noise,
            "log_likelihood": output.log_likelihood,
        }


def _noise(output: Output) -> np.ndarray:
    response = output.response
    return np.sqrt(output.noise @ response.loadings**2).reshape(response.shape)


class Component(NamedTuple):
    """One standardized output, fitted."""

    conditioned: Conditioned
    noise: float
    trial: Trial


class Fitter(NamedTuple):
    """The choices that hold for every component of one fit."""

    kernels: Sequence[Kernel]
    columns: Columns
    rng: np.random.Generator
    num_starts: int
    num_inducing: int | None
    tick: Callable[[], None]

    def searches(self, response: Response, has_noise: bool) -> list[Search]:
        unit = None if response.shape else response.unit
        return [search_for(kernel, self.columns, unit, has_noise) for kernel in self.kernels]

    def fit(
        self, searches: Sequence[Search], trend: Any, x: np.ndarray, y: np.ndarray, noise: Any
    ) -> Component:
        """`noise` is "auto", "fit" or each run's variance."""
        mode, jitter = noise if isinstance(noise, str) else "given", default_jitter()
        given = np.broadcast_to(noise if mode == "given" else 0.0, y.shape)
        some = np.sort(self.rng.permutation(len(y))[:_MAX_SEARCHED])
        trainer = Trainer(trend, Observed.padded(x[some], y[some], given[some]), jitter)
        best = trainer.best_of(searches, self.rng, self.num_starts, mode == "auto", self.tick)
        kernel, fitted = best.search.at(best.logs)
        measured = given + fitted * (mode == "fit")
        count = self.num_inducing or (_DEFAULT_INDUCING if len(y) > MAX_EXACT else len(y))
        if count >= len(y):
            trainer = trainer._replace(data=Observed.padded(x, y, given))
            conditioned = trainer.condition(best, mode == "auto")
        else:
            floor = np.asarray(jitter * kernel.variance + fitted * (mode == "auto"))
            options: Any = {"num_inducing": count, "jitter": jitter, "rng": self.rng}
            conditioned = condition_sparsely(
                kernel, trend, (x, y, measured), floor, tick=self.tick, **options
            )
        self.tick()
        return Component(conditioned, float(measured.mean()), best)


def assemble(
    response: Response, components: Sequence[Component], x: np.ndarray, y: np.ndarray
) -> tuple[GaussianOutput, Validation]:
    """One output from its components, fitted at the standardized points `x`."""
    fits = [component.conditioned for component in components]
    latents = tuple(GaussianLatent.create(fit.process, x, default_jitter()) for fit in fits)
    noise = np.array([component.noise for component in components])
    total = sum(fit.log_likelihood for fit in fits)
    if not response.shape:
        lost = np.sum(fits[0].process.coefficients != 0)
        total -= (len(y) - lost) * np.log(response.unit)
    residuals, variances = ([fit[k][: len(y)] for fit in fits] for k in (2, 3))
    validation = validation_of("leave-one-out", response, y, residuals, variances)
    return GaussianOutput(response, latents, noise, np.asarray(total)), validation


def read_noise(noise: Any, runs: Runs) -> tuple[Runs, list[Any]]:
    """The runs to use, and for each output "auto", "fit" or the sd of each of its values."""
    if isinstance(noise, Mapping) and set(noise) != set(runs.names or ()):
        raise UQError(f"A dict for noise needs the names of y, but has {list(noise)}.")
    each = [noise[name] for name in runs.names or ()] if isinstance(noise, Mapping) else None
    each = [0.0 if own is None else own for own in each or [noise] * len(runs.y)]
    for k, own in enumerate(each):
        if isinstance(own, str):
            check_choice("noise", own, ["auto", "fit"])
        else:
            each[k] = _given_noise(own, runs.y[k].shape[1:], runs)
    if all(own == "auto" if isinstance(own, str) else not own.any() for own in each):
        runs = runs.distinct()
    place = np.unique(side_by_side(runs.x), axis=0, return_index=True, return_inverse=True)
    first = place[1][place[2].ravel()]
    for k, (own, y) in enumerate(zip(each, runs.y, strict=True)):
        differs = np.abs(y - y[first]) > 1e-9 * np.ptp(y, axis=0)
        if isinstance(own, str):
            each[k] = "fit" if differs.any() else own
            continue
        each[k] = own = own[runs.kept]
        if (clash := differs & (own == 0) & (own[first] == 0)).any():
            row = np.argwhere(clash)[0, 0]
            raise UQError(
                f"Runs {runs.kept[first[row]]} and {runs.kept[row]} have the same inputs and "
                'different outputs, so there is noise. Pass noise="fit", or its sd.'
            )
    return runs, each


def _given_noise(noise: Any, shape: tuple[int, ...], runs: Runs) -> np.ndarray:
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


def trend_for(name: str, columns: Columns, num_runs: int, extra: int = 0) -> Trend:
    check_choice("trend", name, TRENDS)
    trend = Trend(TRENDS[name])
    size = trend.size(int(np.sum(columns.reach > 0))) + extra
    if num_runs <= size:
        raise UQError(
            f"The {name} trend has {size} terms here, so it needs more than {size} distinct runs, "
            f"but got {num_runs}. Add runs, or choose a simpler trend."
        )
    return trend


def ticker(bar: Progress) -> Callable[[], None]:
    steps = itertools.count(1)
    bar.update(0)
    return lambda: bar.update(next(steps))


def fit_gp(
    x: Any,
    y: Any,
    *,
    key: Array,
    kernel: Any = None,
    trend: Literal["none", "constant", "linear", "quadratic"] = "constant",
    noise: Any = "auto",
    num_starts: int = 3,
    num_components: int | None = None,
    num_inducing: int | None = None,
    name: str = "gp",
    on_failure: Literal["raise", "skip"] = "raise",
    progress: bool | None = None,
) -> GaussianProcess:
    """A Gaussian process through runs of a model, in any units.

    The fit maximizes the restricted likelihood under a weak prior, always in float64. It suits up
    to about 20 inputs that matter. For more, or to read off Sobol indices, see `fit_pce`.

    Args:
        x: maps each input's name to a column with a row per run; a dict or a DataFrame.
        y: a row per run: numbers, arrays (reduced to principal components), or a dict of those.
        key: a JAX key, for the starts of the search.
        kernel: a `Matern` or `SquaredExponential`, a sum or product of them, a name such as
            "matern32", or a list to choose from by likelihood. Numbers given in it stay fixed. By
            default, the better of the squared exponential and Matérn 5/2.
        trend: the polynomial that the process varies about. Its uncertainty is part of the sd.
        noise: 0 to pass through every run; "fit"; or the sd, for all runs or for each. "auto" is
            "fit" if repeated runs differ. Otherwise it is 0, unless the runs clearly scatter, and
            such scatter counts as the surrogate's error.
        num_starts: of the search, for each kernel.
        num_components: of an array. By default those that hold all but a millionth of its
            variance, and at most 16. What they miss is part of the sd.
        num_inducing: summarize the runs at this many points. By default 512, past 2,048 runs.
        name: of the surrogate's error in an analysis.
        on_failure: "skip" leaves out runs whose output is NaN or infinite, and warns.
        progress: show a bar. By default one appears in a terminal after two seconds.
    """
    check_key(key)
    kernels, num_starts = kernels_to_try(kernel), check_count("num_starts", num_starts, 1000)
    if num_inducing is not None:
        num_inducing = check_count("num_inducing", num_inducing, _MAX_INDUCING)
    runs, noises = read_noise(noise, read_runs(x, y, on_failure))
    columns, rows = Columns.of(runs.x), side_by_side(runs.x)
    basis, points = trend_for(trend, columns, len(rows)), columns.standardize(rows)
    responses = [Response.of(own, num_components, centred=trend != "none") for own in runs.y]
    num_steps = sum(len(response.loadings) for response in responses) * (len(kernels) + 1)
    built = []
    with Progress("fit_gp", num_steps, progress, "steps") as bar:
        fitter = Fitter(kernels, columns, generator(key), num_starts, num_inducing, ticker(bar))
        for response, values, own in zip(responses, runs.y, noises, strict=True):
            searches = fitter.searches(response, isinstance(own, str) and own == "fit")
            pairs = zip(response.components(values), component_noise(response, own), strict=True)
            components = [fitter.fit(searches, basis, points, *pair) for pair in pairs]
            built.append(assemble(response, components, points, values))
    return GaussianProcess(*fields(columns, runs, built, name)).announce()


def fields(columns: Columns, runs: Runs, built: Sequence[Any], name: str) -> tuple[Any, ...]:
    """Those of a Gaussian process, given each output with its validation."""
    outputs, validations = zip(*built, strict=True)
    counts = np.asarray(runs.num_given), np.asarray(runs.num_failed)
    record = Record(side_by_side(runs.x), validations, *counts)
    return columns, outputs, record, runs.names, name, bool(default_float() == np.float64)
