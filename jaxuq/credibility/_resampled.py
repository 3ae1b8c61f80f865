"""A sample as an input, with its sampling error; and the model form error from two samples."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Block, Uncertain, as_number
from ..errors import UQError, check_choice
from ..numerics import Tails, as_float, wilson_bound
from ..results import Printable, Summary, Table, format_number, jsonable
from ._wrappers import read_sample

_NUM_KNOTS = 513
_MAX_KERNELS = 4096
Smoothing = Literal["linear", "kernel"]


class Resampled(Uncertain):
    """What `resampled` returns. `mean` and `sd` are over both of its sources."""

    _levels: Any
    _values: Any
    _count: Any
    _has_error: bool = eqx.field(static=True)

    @property
    def blocks(self) -> tuple[Block, ...]:
        variability = Block("variability", "aleatory")
        if not self._has_error:
            return (variability,)
        return variability, Block("sampling", "epistemic", wants_score=True)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    def realize(self, point: Sequence[Tails]) -> Array:
        share = point[0].lower
        if self._has_error:
            share = wilson_bound(jnp, share, as_float(self._count), -point[1].score)
        return jnp.interp(share, as_float(self._levels), as_float(self._values))

    def _moments(self) -> tuple[float, float]:
        scores, weights = np.polynomial.hermite_e.hermegauss(40 if self._has_error else 1)
        shares = wilson_bound(np, (np.arange(2**14)[:, None] + 0.5) / 2**14, self._count, scores)
        values, weights = np.interp(shares, self._levels, self._values), weights / weights.sum()
        mean = values.mean(0) @ weights
        return mean, np.sqrt(((values - mean) ** 2).mean(0) @ weights)

    @property
    def mean(self) -> float:
        """The mean over both sources."""
        return self._moments()[0]

    @property
    def sd(self) -> float:
        """The standard deviation over both sources."""
        return self._moments()[1]

    def __repr__(self) -> str:
        return f"resampled({int(self._count):,} values)"


def kernel_smoothed(values: np.ndarray) -> tuple[np.ndarray, float]:
    """The centres and the width of normal kernels whose mixture keeps the sample's variance."""
    mean, sd = values.mean(), values.std(ddof=1)
    if not sd > 0:
        raise UQError("The values are all equal, so they have no density. Give more digits.")
    quartiles = np.diff(np.quantile(values, [0.25, 0.75]))[0] / 1.349
    width = 0.9 * (min(sd, quartiles) or sd) * len(values) ** -0.2
    if len(values) > _MAX_KERNELS:
        values = np.quantile(values, (np.arange(_MAX_KERNELS) + 0.5) / _MAX_KERNELS)
    return mean + (values - mean) * np.sqrt((sd**2 - width**2) / values.var()), width


def resampled(
    sample: Any, *, sampling_error: bool = True, smoothing: Smoothing = "linear"
) -> Resampled:
    """An input that draws from the CDF of a sample, and from the error of that CDF.

    The error is the epistemic source "sampling": one normal score that moves the whole CDF by its
    standard error at each place (Liang 2010). It is not noise that is added to a draw.

    Args:
        smoothing: "linear" joins the sorted values, so it cannot leave their range and has less
            variance than they do. "kernel" keeps the variance, and reaches a little beyond them.

    Returns:
        An input, for `Inputs` or `with_error`.
    """
    from scipy.special import ndtr

    check_choice("smoothing", smoothing, ("linear", "kernel"))
    values = np.sort(read_sample(sample, "sample", 2))
    count, levels = np.asarray(float(len(values))), np.linspace(0, 1, len(values))
    if smoothing == "kernel":
        centres, width = kernel_smoothed(values)
        grid = np.linspace(centres[0] - 4 * width, centres[-1] + 4 * width, _NUM_KNOTS)
        values = np.union1d(grid, np.quantile(centres, np.linspace(0, 1, _NUM_KNOTS)))
        levels = ndtr((values[:, None] - centres) / width).mean(1)
        levels = (levels - levels[0]) / (levels[-1] - levels[0])
    return Resampled(levels, values, count, bool(sampling_error))


class ModelFormError(Uncertain, Printable):
    """What `model_form_error` returns: what must be added to the model to reach the truth."""

    observed: Resampled
    """The resampled observations; if they are paired, their differences from the predictions."""
    predicted: Resampled | None
    """The resampled predictions; None if they are paired."""
    noise: Any
    """The sd of a measurement."""

    @property
    def _sides(self) -> list[Resampled]:
        return [side for side in (self.observed, self.predicted) if side is not None]

    @property
    def blocks(self) -> tuple[Block, ...]:
        blocks = [
            Block("model_form", "epistemic") if block.kind == "aleatory" else block
            for side in self._sides
            for block in side.blocks
        ]
        return (*blocks, Block("model_form", "epistemic", wants_score=True))

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    def realize(self, point: Sequence[Tails]) -> Array:
        error = self.observed.realize(point) + as_float(self.noise) * point[-1].score
        if self.predicted is None:
            return error
        return error - self.predicted.realize(point[len(self.observed.blocks) :])

    @property
    def mean(self) -> float:
        """The mean of the error, which is the model's bias with its sign reversed."""
        return self.observed.mean - (0 if self.predicted is None else self.predicted.mean)

    @property
    def sd(self) -> float:
        """The standard deviation of the error."""
        return np.sqrt(sum(side.sd**2 for side in self._sides) + self.noise**2)

    def _summary(self) -> Summary:
        title = f"model form error, {'paired' if self.predicted is None else 'unpaired'}"
        return [
            Table((title, ""), [("mean", format_number(self.mean)), ("sd", format_number(self.sd))])
        ]

    def to_dict(self) -> dict[str, Any]:
        return jsonable({"mean": self.mean, "sd": self.sd, "paired": self.predicted is None})


def model_form_error(
    prediction: Any,
    observations: Any,
    *,
    paired: bool,
    noise: float = 0.0,
    sampling_error: bool = True,
    smoothing: Smoothing = "linear",
) -> ModelFormError:
    """The distribution of observed minus predicted, to pass to `with_error` (Liang 2010).

    Args:
        prediction: values of the model, with its numerical errors corrected.
        paired: each prediction was made at the inputs of its observation. If not, the two sets
            are drawn independently, and even a perfect model gets twice the output's variance.
        noise: the sd of a measurement, which widens the error.
        sampling_error, smoothing: as in `resampled`.

    Returns:
        A `ModelFormError`, an epistemic quantity with a `mean` and an `sd`.
    """
    prediction = read_sample(prediction, "prediction", 2)
    observations, sd = read_sample(observations, "observations", 2), as_number(noise, "noise")
    if sd.shape or not 0 <= sd < np.inf:
        raise UQError(f"noise must be one sd that is not negative, but got {noise!r}.")
    options: Any = {"sampling_error": sampling_error, "smoothing": smoothing}
    if not paired:
        return ModelFormError(
            resampled(observations, **options), resampled(prediction, **options), sd
        )
    if len(prediction) != len(observations):
        raise UQError(
            f"Paired values come one for each test, but there are {len(prediction):,} predicted "
            f"and {len(observations):,} observed. Pass paired=False if they are not paired."
        )
    return ModelFormError(resampled(observations - prediction, **options), None, sd)
