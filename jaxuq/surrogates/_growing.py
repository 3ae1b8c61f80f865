"""A Gaussian process of fixed capacity, for active learning."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import UQError
from ..inference import numpy_generator
from ._columns import InputColumns
from ._fitter import Fitter
from ._gp import trend_for
from ._host import over_rows
from ._noise import component_noise, read_noise
from ._process import Process
from ._runs import Response, read_runs
from ._training import KernelTrial
from ._units import kernels_to_try


class Predictor(eqx.Module):
    """The arrays of a `GrowingProcess`, to pass into jitted code. Their shapes never change.

    Methods take points (m, d) and give values, both in the units of the runs.
    """

    columns: InputColumns
    process: Process
    centre: Any
    unit: Any

    def mean(self, x: Array) -> Array:
        return self.centre + self.unit * self.process.mean(self.columns.standardize(x))

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean and the sd."""
        mean, variance = self.process.moments(self.columns.standardize(x))
        return self.centre + self.unit * mean, self.unit * jnp.sqrt(variance)

    def covariance(self, a: Array, b: Array) -> Array:
        """Between two sets of points, as a batch needs it to keep its points apart."""
        process, a, b = self.process, self.columns.standardize(a), self.columns.standardize(b)
        return self.unit**2 * process.between(a, process.features(a), b, process.features(b))


class GrowingProcess(NamedTuple):
    """Runs x (n, d) with values y (n,), fitted. Up to `capacity`, adding compiles nothing."""

    x: np.ndarray
    y: np.ndarray
    predictor: Predictor
    trial: KernelTrial
    key: Array
    capacity: int
    options: dict[str, Any]

    @classmethod
    def start(
        cls,
        x: Any,
        y: Any,
        *,
        key: Array,
        capacity: int,
        kernel: Any = None,
        trend: str = "constant",
        noise: Any = "auto",
        widen: bool = True,
        previous: KernelTrial | None = None,
    ) -> "GrowingProcess":
        """The options are those of `fit_gp`. Failed runs are the caller's to leave out."""
        x, y = np.asarray(x, float), np.asarray(y, float)
        if x.ndim != 2 or y.ndim != 1 or len(y) > capacity:
            raise UQError(
                f"Up to {capacity} runs fit, as x (n, d) and y (n,), not {x.shape}, {y.shape}."
            )
        runs, (run_noise,) = read_noise(noise, read_runs({"x": x}, y, "raise"))
        columns, response = InputColumns.of(runs.x), Response.of(runs.y[0], centred=trend != "none")
        rng, kernels = numpy_generator(key), kernels_to_try(kernel)
        fitter = Fitter(
            kernels, columns, rng, widen=widen, num_inducing=capacity, capacity=capacity
        )
        component = fitter.fit(
            fitter.searches(response, run_noise),
            trend_for(trend, columns, len(runs.kept)),
            columns.standardize(runs.x["x"]),
            response.components(runs.y[0])[0],
            component_noise(response, run_noise)[0],
            previous,
        )
        scale = np.asarray(response.centre[0]), np.asarray(response.loadings[0, 0])
        predictor = Predictor(columns, component.conditioned.process, *scale)
        options = {"kernel": kernel, "trend": trend, "noise": noise, "widen": widen}
        return cls(x, y, predictor, component.trial, key, capacity, options)

    def add(self, x: Any, y: Any) -> "GrowingProcess":
        """With more runs. The fit goes on from the last one."""
        # Given numbers, and a column that starts to vary, depend on the new scaling of the runs.
        x, y = np.vstack([self.x, x]), np.append(self.y, y)
        free = self.trial.search.free
        previous = None if not free[:-1].all() or not self.predictor.unit else self.trial
        return self.start(
            x, y, key=self.key, capacity=self.capacity, previous=previous, **self.options
        )

    def predict(self, x: Any) -> tuple[Any, Any]:
        """The mean and the sd at any number of points (m, d), in bounded memory."""
        return over_rows(Predictor.predict, self.predictor, x)
