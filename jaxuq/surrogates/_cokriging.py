"""Two-level co-kriging: many low-fidelity runs give the shape, and a few costly ones correct it."""

from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import UQError, check_choice, check_count
from ..inference import numpy_generator
from ..results import format_number
from ..runtime import Progress, check_key
from ._columns import InputColumns, side_by_side
from ._fitter import Component, Fitter
from ._gp import GaussianOutput, GaussianProcess, assemble, fields, fit_components, trend_for
from ._host import in_double
from ._kernels import Kernel, KernelSum
from ._noise import component_noise, read_noise
from ._process import Process, Trend
from ._runs import Response, TrainingRuns, read_runs
from ._surrogate import ticker
from ._training import KernelSearch
from ._units import kernels_to_try


class InheritedKernel(Kernel):
    """What the cheap runs leave unknown of the cheap model, as it passes to the costly one."""

    process: Process
    factor: Any

    def __call__(self, a: Array, b: Array) -> Array:
        process = self.process
        return self.factor**2 * process.between(a, process.features(a), b, process.features(b))

    @property
    def variance(self) -> Any:
        return self.factor**2 * self.process.kernel.variance

    def diagonal(self, x: Array) -> Array:
        return self.factor**2 * self.process.variance(x, self.process.features(x))


class LowFidelityTrend(eqx.Module):
    """A trend whose first term is the mean of the cheap model."""

    process: Process
    trend: Trend

    def __call__(self, x: Array) -> Array:
        return jnp.concatenate([self.process.mean(x)[:, None], self.trend(x)], axis=1)


class TwoLevelOutput(GaussianOutput):
    factor: Any


class CoKriging(GaussianProcess):
    """What `fit_cokriging` returns. `kernel` is the correction's, and `runs` the costly ones."""

    num_low_runs: Any
    """The cheap runs, with those that failed."""
    num_low_failed: Any
    """The cheap runs that gave NaN or infinity, and were left out."""
    _title: ClassVar[str] = "Co-kriging"

    def _fitted_kernel(self, latent: Any) -> Kernel:
        return latent.process.kernel.left

    @property
    def factor(self) -> Any:
        """The costly output is this times the cheap one, plus the correction; one per component."""
        outputs: Any = self._outputs
        return self._by_output([output.factor for output in outputs])

    def _details(self, index: int) -> dict[str, Any]:
        details, count = super()._details(index), int(self.num_low_runs)
        output = self._outputs[index]
        factor = output.factor if isinstance(output, TwoLevelOutput) else None
        text = (
            f"{format_number(factor, 4)} times the cheap model ({count:,} runs) + "
            f"{details['description']}"
        )
        return details | {"description": text, "factor": factor, "num_low_runs": count}

    def _warnings(self) -> Any:
        if self.num_low_failed:
            failed, count = int(self.num_low_failed), int(self.num_low_runs)
            yield f"{failed:,} of {count:,} cheap runs failed and were left out."
        yield from super()._warnings()


_mean = in_double(Process.mean)


def _correct(
    fitter: Fitter, searches: list[KernelSearch], low: Process, trend: Trend, *data: Any
) -> Component:
    """The factor scales the inherited covariance too, so it is found in two passes."""
    x, y, _ = data
    cheap = _mean(low, x)
    cheap = cheap - cheap.mean()
    factor = np.asarray(cheap @ y / (cheap @ cheap) if np.ptp(cheap) > 1e-9 else 1.0)

    def attempt(factor: np.ndarray) -> Component:
        inherited = InheritedKernel(low, factor)
        joined = [
            eqx.tree_at(lambda s: s.kernel, s, KernelSum(s.kernel, inherited)) for s in searches
        ]
        return fitter.fit(joined, LowFidelityTrend(low, trend), *data)

    return attempt(np.asarray(attempt(factor).conditioned.process.coefficients[0]))


def _matched(low: TrainingRuns, high: TrainingRuns) -> TrainingRuns:
    """The cheap runs, with their inputs and outputs in the order of the costly ones."""
    outputs = [dict(zip(runs.names or [None], runs.y, strict=True)) for runs in (low, high)]
    for what, pair in {"inputs": (low.x, high.x), "outputs": outputs}.items():
        first, second = ({name: v.shape[1:] for name, v in level.items()} for level in pair)
        if first != second:
            raise UQError(
                f"Both levels need {what} of the same names and shapes, but the cheap one has "
                f"{first} and the costly one {second}."
            )
    y = [outputs[0][name] for name in outputs[1]]
    return low._replace(x={name: low.x[name] for name in high.x}, names=high.names, y=y)


def fit_cokriging(
    x_low: Any,
    y_low: Any,
    x_high: Any,
    y_high: Any,
    *,
    key: Array,
    kernel: Any = None,
    trend: Literal["constant", "linear", "quadratic"] = "constant",
    noise_low: Any = "auto",
    noise_high: Any = "auto",
    num_starts: int = 3,
    num_components: int | None = None,
    name: str = "gp",
    on_failure: Literal["raise", "skip"] = "raise",
    progress: bool | None = None,
) -> CoKriging:
    """A surrogate of a costly model, helped by runs of a cheap one (Kennedy and O'Hagan 2000).

    The costly output is a factor times the cheap one, plus a Gaussian process. The two sets of
    points need not be nested: the cheap level's own error is carried into the costly one.

    Args:
        x_low: the inputs of the cheap runs, as for `fit_gp`.
        y_low: their outputs.
        x_high: the inputs of the costly runs.
        y_high: their outputs.
        key: a JAX key, for the starts of the search.
        kernel: for both levels. It and the remaining arguments are those of `fit_gp`.
        trend: of the correction.

    Returns:
        A `CoKriging`, which is a `GaussianProcess`.

    References:
        Kennedy and O'Hagan (2000), Predicting the output from a complex computer code when fast
        approximations are available.
    """
    check_key(key)
    check_choice("trend", trend, ["constant", "linear", "quadratic"])
    kernels, num_starts = kernels_to_try(kernel), check_count("num_starts", num_starts, 1000)
    high, high_noises = read_noise(noise_high, read_runs(x_high, y_high, on_failure))
    low, low_noises = read_noise(noise_low, _matched(read_runs(x_low, y_low, on_failure), high))
    both = {name: np.concatenate([low.x[name], values]) for name, values in high.x.items()}
    columns = InputColumns.of(both)
    points = columns.standardize(side_by_side(both))
    at_low, at_high = np.split(points, [len(low.kept)])
    basis = trend_for(trend, columns, len(at_high), extra=1)
    # Arrays share their components, so that the few costly runs need not find them.
    responses = [
        [Response.of(np.concatenate(pair), num_components)] * 2
        if pair[0].ndim > 1
        else [Response.of(y) for y in pair]
        for pair in zip(low.y, high.y, strict=True)
    ]
    num_steps = 3 * (len(kernels) + 1) * sum(len(pair[0].loadings) for pair in responses)
    built, scatters = [], []
    with Progress("fit_cokriging", num_steps, progress, "steps") as bar:
        fitter = Fitter(kernels, columns, numpy_generator(key), num_starts, tick=ticker(bar))
        for k, (cheap, costly) in enumerate(responses):
            below = zip(
                cheap.components(low.y[k]), component_noise(cheap, low_noises[k]), strict=True
            )
            searches = fitter.searches(cheap, low_noises[k])
            lows = [fitter.fit(searches, Trend(0), at_low, *pair).conditioned for pair in below]
            above = costly.components(high.y[k]), component_noise(costly, high_noises[k])

            def correct(fit: Any, y: Any, noise: Any, costly: Response = costly) -> Component:
                searches = fitter.searches(costly, noise)
                return _correct(fitter, searches, fit.process, basis, at_high, y, noise)

            data = zip(lows, *above, strict=True)
            components, scatter = fit_components(correct, data, at_high, bool(high.keys))
            scatters.append(scatter)
            output, validation = assemble(costly, components, points, high.y[k])
            factors = np.array(
                [component.conditioned.process.coefficients[0] for component in components]
            )
            factor = np.asarray(factors if costly.shape else factors[0] * costly.unit / cheap.unit)
            parts = costly, output.latents, output.noise, output.log_likelihood
            built.append((TwoLevelOutput(*parts, factor), validation))
    surrogate = CoKriging(
        *fields(columns, high, built, name),
        num_low_runs=np.asarray(low.num_given),
        num_low_failed=np.asarray(low.num_failed),
    )
    return surrogate._with_scatter(tuple(high.keys), scatters, at_high)._announce()
