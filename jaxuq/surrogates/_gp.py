"""Gaussian-process surrogates."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
from jax import Array

from ..errors import UQError, check_choice, check_count
from ..inference import numpy_generator
from ..numerics import default_float
from ..results import format_number
from ..runtime import Progress, check_key
from ._columns import InputColumns, side_by_side
from ._draws import GaussianLatent
from ._fitter import Component, Fitter
from ._kernels import Kernel
from ._noise import component_noise, read_noise
from ._output import Output, validation_of
from ._process import TRENDS, Trend, default_jitter
from ._runs import Response, TrainingRuns, read_runs
from ._scatter import ComponentScatter
from ._surrogate import RunRecord, Surrogate, ticker
from ._units import in_units, kernels_to_try
from ._validation import SurrogateValidation

_MAX_INDUCING = 8192


class GaussianOutput(Output):
    log_likelihood: Any


class GaussianProcess(Surrogate):
    """What `fit_gp` and `fit_adaptive` return."""

    _title: ClassVar[str] = "Gaussian process"

    def _fitted_kernel(self, latent: Any) -> Kernel:
        return latent.process.kernel

    def _kernels(self, output: Any) -> Any:
        unit = 1.0 if output.response.shape else output.response.unit
        kernels = [
            in_units(self._fitted_kernel(latent), self._columns, unit) for latent in output.latents
        ]
        return kernels if output.response.shape else kernels[0]

    @property
    def kernel(self) -> Any:
        """The fitted kernel in the units of the runs; for an array, one for each component."""
        return self._by_output([self._kernels(output) for output in self._outputs])

    @property
    def noise(self) -> Any:
        """The sd of the noise on a typical run."""
        return self._by_output([_noise(output) for output in self._outputs])

    @property
    def log_likelihood(self) -> Any:
        """The log marginal likelihood, with the trend integrated out under a flat prior."""
        outputs: Any = self._outputs
        return self._by_output([float(output.log_likelihood) for output in outputs])

    def _details(self, index: int) -> dict[str, Any]:
        output: Any = self._outputs[index]
        is_array, noise = bool(output.response.shape), _noise(output)
        text = f"{len(output.latents)} components" if is_array else repr(self._kernels(output))
        return {
            "description": text
            + (f"; noise sd {format_number(noise, 3)}" if np.any(noise) else ""),
            "noise": noise,
            "log_likelihood": output.log_likelihood,
        }


def _noise(output: Output) -> np.ndarray:
    response = output.response
    return np.sqrt(output.noise @ response.loadings**2).reshape(response.shape)


def assemble(
    response: Response, components: Sequence[Component], x: np.ndarray, y: np.ndarray
) -> tuple[GaussianOutput, SurrogateValidation]:
    """One output from its components, fitted at the standardized points `x`."""
    fits = [component.conditioned for component in components]
    latents = tuple(GaussianLatent.create(fit.process, x, default_jitter()) for fit in fits)
    noise = np.array([component.noise for component in components])
    total = sum(fit.log_likelihood for fit in fits)
    if not response.shape:
        lost = np.sum(fits[0].process.coefficients != 0)
        total -= (len(y) - lost) * np.log(response.unit)
    residuals = [fit.residuals[: len(y)] for fit in fits]
    variances = [fit.variances[: len(y)] for fit in fits]
    validation = validation_of("leave-one-out", response, y, residuals, variances)
    return GaussianOutput(response, latents, noise, np.asarray(total)), validation


def trend_for(name: str, columns: InputColumns, num_runs: int, extra: int = 0) -> Trend:
    check_choice("trend", name, TRENDS)
    trend = Trend(TRENDS[name])
    size = trend.size(int(np.sum(columns.half_range > 0))) + extra
    if num_runs <= size:
        raise UQError(
            f"The {name} trend has {size} terms here, so it needs more than {size} distinct runs, "
            f"but got {num_runs}. Add runs, or choose a simpler trend."
        )
    return trend


def fit_gp(
    x: Any,
    y: Any,
    *,
    key: Array,
    kernel: Any = None,
    trend: Literal["none", "constant", "linear", "quadratic"] = "constant",
    noise: Any = "auto",
    num_starts: int = 3,
    widen: bool = True,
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
        x: maps each input's name to a column with a row per run; a dict or a DataFrame. A
            column of random keys is no regressor: the noise is fitted, and the surrogate draws it
            from that key. For a column of seeds, put `RandomKey()` in its place.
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
        widen: raise the kernel's sd until the bands hold runs that were left out of the fit.
            Maximum likelihood alone is overconfident.
        num_components: of an array. By default those that hold all but a millionth of its
            variance, and at most 16. What they miss is part of the sd.
        num_inducing: summarize the runs at this many points. By default 512, past 2,048 runs.
        name: of the surrogate's error in an analysis.
        on_failure: "skip" leaves out runs whose output is NaN or infinite, and warns.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `GaussianProcess`, which any analysis accepts as a model.

    References:
        Rasmussen and Williams (2006), Gaussian Processes for Machine Learning.

    Examples:
        Twelve runs of a sine predict sin(1) = 0.84.

        >>> import jax
        >>> import numpy as np
        >>> import jaxuq as uq
        >>> t = np.linspace(0.0, 3.0, 12)
        >>> gp = uq.fit_gp({"t": t}, np.sin(t), key=jax.random.key(0))
        >>> mean, sd = gp.predict({"t": 1.0})
        >>> print(f"{mean:.2f}")
        0.84
    """
    check_key(key)
    kernels, num_starts = kernels_to_try(kernel), check_count("num_starts", num_starts, 1000)
    if num_inducing is not None:
        num_inducing = check_count("num_inducing", num_inducing, _MAX_INDUCING)
    runs = read_runs(x, y, on_failure)
    fitter = Fitter(
        kernels, InputColumns.of(runs.x), numpy_generator(key), num_starts, widen, num_inducing
    )
    return fit_runs(runs, fitter, trend, noise, num_components, name, progress)._announce()


def fit_runs(
    runs: TrainingRuns,
    fitter: Fitter,
    trend: str,
    noise: Any,
    num_components: int | None,
    name: str,
    progress: bool | None,
) -> GaussianProcess:
    runs, noises = read_noise(noise, runs)
    points = fitter.columns.standardize(side_by_side(runs.x))
    basis = trend_for(trend, fitter.columns, len(points))
    responses = [Response.of(output, num_components, centred=trend != "none") for output in runs.y]
    num_steps = sum(len(response.loadings) for response in responses) * (len(fitter.kernels) + 1)
    built, scatters = [], []
    with Progress("fit_gp", num_steps, progress, "steps") as bar:
        fitter = fitter._replace(tick=ticker(bar))
        for response, values, run_noise in zip(responses, runs.y, noises, strict=True):

            def fit(y: np.ndarray, noise: Any, response: Response = response) -> Component:
                return fitter.fit(fitter.searches(response, noise), basis, points, y, noise)

            pairs = zip(
                response.components(values), component_noise(response, run_noise), strict=True
            )
            components, scatter = fit_components(fit, pairs, points, bool(runs.keys))
            built.append(assemble(response, components, points, values))
            scatters.append(scatter)
    return GaussianProcess(*fields(fitter.columns, runs, built, name))._with_scatter(
        tuple(runs.keys), scatters, points
    )


def fit_components(
    fit: Callable[..., Component], data: Iterable[tuple[Any, ...]], x: np.ndarray, has_keys: bool
) -> tuple[list[Component], list[ComponentScatter]]:
    """`fit(*row)` for each row of `data`, which ends with the noise; and with keys, the scatter."""
    components, scatters = [], []

    def residuals_of(component: Component) -> np.ndarray:
        conditioned = component.conditioned
        return conditioned.residuals[: len(x)] / np.sqrt(conditioned.variances[: len(x)])

    for *arguments, noise in data:
        component = fit(*arguments, noise)
        if has_keys and isinstance(noise, str):
            scatter = ComponentScatter.fit(x, residuals_of(component), component.noise)
            if scatter.slopes.any():
                # Weighted, so that the quiet runs count for more, and the error follows the noise.
                component = fit(*arguments, scatter.variances)
                residuals = residuals_of(component) * np.sqrt(scatter.variances)
                scatter = ComponentScatter.fit(x, residuals, float(np.mean(residuals**2)))
            scatters.append(scatter)
        elif has_keys:
            residuals = residuals_of(component) * np.sqrt(noise)
            scatters.append(ComponentScatter.fit(x, residuals, component.noise))
        components.append(component)
    return components, scatters


def fields(
    columns: InputColumns, runs: TrainingRuns, built: Sequence[Any], name: str
) -> tuple[Any, ...]:
    """Those of a Gaussian process, given each output with its validation."""
    outputs, validations = zip(*built, strict=True)
    counts = np.asarray(runs.num_given), np.asarray(runs.num_failed)
    record = RunRecord(side_by_side(runs.x), validations, *counts)
    return columns, outputs, record, runs.names, name, bool(default_float() == np.float64)
