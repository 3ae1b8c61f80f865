"""The area between a predicted CDF and that of observations (Ferson, Oberkampf and Ginzburg 2008).

The area is the integral of |Q_predicted(p) - Q_observed(p)| over the probability p, by two-point
Gauss-Legendre quadrature between the steps of either quantile function. That is exact for samples
and for discrete predictions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..distributions import (
    Distribution,
    Observed,
    Uncertain,
    as_distribution,
    as_number,
    is_foreign_distribution,
    unknowns_in,
)
from ..errors import UQError
from ..inputs import DistributionFree, FocalElements
from ..results import Cost, Outputs, Result, Summary, Table, analysis, format_number, jsonable
from ..runtime import host_or_traced, is_concrete
from ._box import PBox
from ._propagation import Propagation
from ._reading import unwrap

_GAUSS_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class AreaMetric(Result):
    """The mismatch between a prediction and observations, in the output's units."""

    value: Any
    """The area between the two CDFs. For a box, only what lies outside it."""
    under: Any
    """The part of `value` where the prediction is too low."""
    over: Any
    """The part of `value` where the prediction is too high."""
    error: Any
    """A cautious standard error from the prediction's own samples; 0 if it is exact.

    The scatter of the observations is part of the metric, and not in here.
    """
    num_observations: int = eqx.field(static=True)
    """How many observations were compared."""

    def _summary(self) -> Summary:
        names = ("area metric", "prediction too low", "prediction too high", "standard error")
        values = map(format_number, (self.value, self.under, self.over, self.error))
        header = (f"{self.num_observations:,} observations", "")
        return [Table(header, list(zip(names, values, strict=True)))]

    def to_dict(self) -> dict[str, Any]:
        names = ("value", "under", "over", "error", "num_observations")
        return jsonable({**{name: getattr(self, name) for name in names}, **self._common()})


class _QuantileFunction(NamedTuple):
    """The (low, high) quantiles at some probabilities, and the probabilities where they jump."""

    quantiles: Callable[[Any], tuple[Any, Any]]
    steps: Any
    num_samples: float = np.inf


def _probability_grid(count: int, thinnest: float) -> np.ndarray:
    tail = np.geomspace(thinnest, 0.05, count // 2)
    return np.concatenate([np.linspace(0, 1, count + 1), tail, 1 - tail])


def _of_intervals(lows: Any, highs: Any, counts: Any) -> _QuantileFunction:
    xp, (lows, highs, counts) = host_or_traced((lows, highs, counts))
    step_cdfs = [
        (xp.sort(x), xp.cumsum(counts[xp.argsort(x)]) / counts.sum()) for x in (lows, highs)
    ]

    def quantiles(p: Any) -> tuple[Any, Any]:
        xp_at: Any = xp if is_concrete(p) else jnp
        low, high = (
            xp_at.asarray(ends)[xp_at.minimum(xp_at.searchsorted(cumulative, p), ends.size - 1)]
            for ends, cumulative in step_cdfs
        )
        return low, high

    return _QuantileFunction(quantiles, xp.concatenate([cumulative for _, cumulative in step_cdfs]))


def _of_sample(sample: Any, what: str) -> _QuantileFunction:
    """Numbers, or a `Data`."""
    if isinstance(sample, Observed):
        lows, highs, counts = sample.ranges
        return _of_intervals(lows, highs, counts)._replace(num_samples=int(np.sum(counts)))
    values = as_number(sample, what)
    if values.ndim > 1 or not values.size:
        raise UQError(f"{what} must be a list of one number or more, but has shape {values.shape}.")
    if is_concrete(values) and not np.isfinite(values).all():
        raise UQError(f"{what} must be finite. Leave out NaN, and give censored values as a Data.")
    values = values.ravel()
    return _of_intervals(values, values, np.ones(values.size))._replace(num_samples=values.size)


def _of_distribution(distribution: Distribution, observed: Any) -> _QuantileFunction:
    if unknowns_in(distribution):
        raise UQError(
            f"{distribution!r} has uncertain parameters. Pass its box, from pbox(lambda x: x, ...)."
        )
    if is_concrete(distribution) and not np.isfinite(distribution.mean):
        raise UQError(
            f"{distribution!r} has no finite mean, so its area from any data is infinite."
        )

    def quantiles(p: Any) -> tuple[Any, Any]:
        xp, (p, lower, upper) = host_or_traced((p, distribution.ppf(p), distribution.isf(1 - p)))
        return (xp.where(p < 0.5, lower, upper),) * 2

    grid = _probability_grid(2048, 1e-13 if is_concrete(distribution) else 1e-6)
    crossed = [observed, *([distribution.ppf(grid[1:])] if distribution.has_atoms else [])]
    xp, steps = host_or_traced([grid, *map(distribution.cdf, crossed)])
    return _QuantileFunction(quantiles, xp.concatenate(steps))


def _of_prediction(prediction: Any, level: float | None, observed: Any) -> _QuantileFunction:
    if isinstance(prediction, Outputs):
        raise UQError(f"Pick one output, as in result[{prediction.names[0]!r}].")
    if is_foreign_distribution(prediction):
        prediction = as_distribution(prediction)
    if isinstance(prediction, PBox | Propagation):
        shape = prediction._curves.low.shape[:-1]
    else:
        shape = prediction.value_shape if isinstance(prediction, Uncertain) else ()
    if shape:
        raise UQError(f"The prediction has shape {shape}, but must be of one number.")
    if isinstance(prediction, PBox):
        count = int(np.clip(2**19 // prediction._curves.least.size, 32, 2048))
        size = prediction.num_inner if prediction.has_variability else np.inf
        grid = _probability_grid(count, min(1 / prediction.num_inner, 0.01))
        return _QuantileFunction(lambda p: prediction.quantile(p, level=level), grid, size)
    if level is not None:
        raise UQError("level applies to a PBox alone. Leave it out.")
    if isinstance(prediction, Propagation):
        size = prediction.num_evaluations - prediction.num_failed
        return _QuantileFunction(
            lambda p: (prediction.quantile(p),) * 2, _probability_grid(4096, 1e-6), size
        )
    if isinstance(prediction, FocalElements):
        return _of_intervals(prediction.lows, prediction.highs, prediction.counts)
    if isinstance(prediction, DistributionFree):
        return _QuantileFunction(prediction.quantile, _probability_grid(4096, 1e-6))
    if isinstance(prediction, Distribution):
        return _of_distribution(prediction, observed)
    if isinstance(prediction, Uncertain):
        raise UQError(
            f"A {type(prediction).__name__} is no single distribution. Pass a fit's .predictive, "
            "or the box from pbox(lambda x: x, {'x': ...})."
        )
    return _of_sample(prediction, "prediction")


def _u_values(prediction: Any, values: Any, level: float | None) -> tuple[Any, Any]:
    """The (low, high) probability of each of `values` under its own prediction."""
    is_listed = isinstance(prediction, list | tuple) and not np.isscalar(next(iter(prediction), 0))
    if is_listed and len(prediction) == len(values):
        each = [_u_values(single, values[k : k + 1], level) for k, single in enumerate(prediction)]
        return tuple(np.concatenate(side) for side in zip(*each, strict=True))  # pyright: ignore
    prediction = as_distribution(prediction) if is_foreign_distribution(prediction) else prediction
    if isinstance(prediction, PBox | Propagation):
        shape = prediction._curves.low.shape[:-1]
    elif isinstance(prediction, Distribution):
        shape = prediction.value_shape
    elif is_listed:
        shape = None
    else:
        prediction = as_number(
            prediction, "A pooled prediction, unless a distribution or a result,"
        )
        shape = prediction.shape[1:] if prediction.size > 1 else None
    if shape not in ((), values.shape):
        raise UQError(
            f"To pool {len(values):,} observations, give as many predictions: a list, or one with "
            "an element for each, such as samples shaped (draw, observation)."
        )
    if isinstance(prediction, PBox):
        return prediction.probability(values, level=level)
    if isinstance(prediction, np.ndarray):
        draws = prediction.reshape(len(prediction), -1)
        return (draws < values).mean(0), (draws <= values).mean(0)
    high = np.asarray(prediction.cdf(values), float)
    is_discrete = isinstance(prediction, Distribution) and prediction.has_atoms
    return np.maximum(high - prediction.pdf(values), 0) if is_discrete else high, high  # pyright: ignore


def pooled_area(lows: Any, highs: Any) -> AreaMetric:
    """The area between the empirical CDF of u-values and the uniform CDF (u-pooling).

    A u-value is the probability of an observation under its own prediction. Each is known to lie
    between its entry in `lows` and its entry in `highs`, which are equal for an exact value.

    Returns:
        An `AreaMetric`, which has no units and is at most 0.5.

    References:
        Ferson, Oberkampf and Ginzburg (2008).
    """
    lows, highs = np.asarray(lows, float), np.asarray(highs, float)
    observed = _of_intervals(lows, highs, np.ones(len(lows)))._replace(num_samples=len(lows))
    return _area_between(
        _QuantileFunction(lambda p: (p, p), np.concatenate([lows, highs])), observed, None
    )


def _pooled(prediction: Any, observations: Any, level: float | None, reference: Any) -> AreaMetric:
    if not is_concrete((prediction, observations)) or isinstance(observations, Observed):
        raise UQError("Pooling takes plain numbers, outside jit. For intervals, use validate.")
    _of_sample(observations, "observations")
    lows, highs = _u_values(prediction, as_number(observations, "observations").ravel(), level)
    if reference is None:
        return pooled_area(lows, highs)
    if not (np.all(highs > 0) and np.all(lows < 1)):
        raise UQError(
            "An observation lies beyond all of its prediction, so it has no place under the "
            "reference. Leave out reference, or add the noise of a measurement."
        )
    quantiles = _of_prediction(reference, None, np.zeros(0)).quantiles
    ends = (quantiles(np.clip(lows, 1e-30, 1))[0], quantiles(np.clip(highs, 0, 1 - 1e-16))[1])
    observed = _of_intervals(*ends, np.ones(len(lows)))._replace(num_samples=len(lows))
    return _area_between(_of_prediction(reference, None, np.concatenate(ends)), observed, reference)


@analysis
def area_metric(
    prediction: Any,
    observations: Any,
    *,
    level: float | None = None,
    pooled: bool = False,
    reference: Any = None,
) -> AreaMetric:
    """The area between the predicted CDF and the observed one: an estimate of model form error.

    Against a box, only the part of the observations' CDF that lies outside it counts.

    Args:
        prediction: samples, a distribution, a `Propagation`, a `PBox`, a `DistributionFree` or a
            `DempsterShafer`.
        observations: numbers, or a `Data`. Its intervals count by their least distance.
        level: for a `PBox` with beliefs, the credible box to use in place of the envelope.
        pooled: each observation has its own prediction, in a list or as an element of one. It is
            replaced by its probability under that, and those are compared with the uniform
            distribution (u-pooling). The area then has no units, and is at most 0.5.
        reference: a prediction whose quantiles take the pooled probabilities back to its units.

    Returns:
        An `AreaMetric`: the area as `value`, and its two one-sided parts as `under` and `over`.

    References:
        Ferson, Oberkampf and Ginzburg (2008), Model validation and predictive capability for the
        thermal challenge problem.

    Examples:
        Each observation lies 0.5 above a predicted value.

        >>> import jaxuq as uq
        >>> metric = uq.area_metric([1.0, 2.0, 3.0], [1.5, 2.5, 3.5])
        >>> print(f"{metric.value:.2f} {metric.under:.2f} {metric.over:.2f}")
        0.50 0.50 0.00
    """
    if pooled:
        return _pooled(prediction, observations, level, reference)
    if reference is not None:
        raise UQError("reference is for pooled=True. Leave it out, or pool.")
    observed = _of_sample(observations, "observations")
    predicted = _of_prediction(prediction, level, observed.quantiles(observed.steps)[0])
    return _area_between(predicted, observed, prediction)


def _area_between(
    predicted: _QuantileFunction, observed: _QuantileFunction, prediction: Any
) -> AreaMetric:
    xp, steps = host_or_traced([np.array([0.0, 1.0]), observed.steps, predicted.steps])
    edges = xp.clip(xp.nan_to_num(xp.concatenate(steps)), 0, 1)
    edges = np.unique(edges) if xp is np else jnp.sort(edges)
    widths = xp.repeat(xp.diff(edges), 2) / 2
    nodes = (edges[:-1, None] + xp.diff(edges)[:, None] * _GAUSS_NODES).ravel()
    nodes = xp.clip(nodes, 1e-30, 1 - xp.finfo(nodes.dtype).eps)
    pieces = [predicted.quantiles(nodes[k : k + 4096]) for k in range(0, nodes.size, 4096)]
    xp, (pieces, (observed_low, observed_high)) = host_or_traced(
        (pieces, observed.quantiles(nodes))
    )
    low, high = (xp.concatenate(side) for side in zip(*pieces, strict=True))
    under, over = (
        (xp.maximum(distance, 0) * widths).sum()
        for distance in (observed_low - high, low - observed_high)
    )
    # The integral over the output of the binomial standard error sqrt(p (1 - p) / n).
    middles = (nodes[1:] + nodes[:-1]) / 2
    noise = xp.sqrt(middles * (1 - middles) / predicted.num_samples)
    increments = xp.nan_to_num(xp.diff(low) + xp.diff(high), posinf=0) / 2
    is_result = isinstance(prediction, Result)
    zero: Any = np.zeros(1, np.uint32)
    return AreaMetric(
        prediction.status if is_result else zero[0].astype(np.int32),
        prediction.cost if is_result else Cost(zero, zero),
        *map(unwrap, (under + over, under, over, (noise * increments).sum())),
        num_observations=int(observed.num_samples),
    )
