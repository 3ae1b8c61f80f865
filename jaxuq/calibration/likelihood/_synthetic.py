"""The Gaussian synthetic likelihood of a stochastic model (Wood 2010).

Each test is run at many keys, the same at every parameter value. Its observations are then taken as
normal, with the mean and the covariance of those runs, plus the noise of the measurement.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular

from ...errors import UQError
from ...numerics import as_float, epsilon, normal_logpdf
from ...runtime import full_precision, is_concrete
from ..specification._discrepancy import Values
from ..specification._noise import log_observed
from ._prepared_experiment import IMPOSSIBLE, OutputRecord, PreparedExperiment

_MAX_OUTPUTS = 256
NO_POINT_ESTIMATE = (
    "A model with a RandomKey has only a simulated likelihood, whose peak and curvature a search "
    "cannot be trusted to find. Use calibrate, with wide priors."
)


def _least_keys(num_outputs: int) -> int:
    return 2 * num_outputs + 4


def num_keys(num_outputs: int, requested: int | None, is_costly: bool) -> int:
    """The keys of each test. A covariance needs many more runs than it has rows."""
    if requested is None:
        return max(64, 4 * num_outputs) if is_costly else max(256, 16 * num_outputs)
    if requested < _least_keys(num_outputs):
        raise UQError(
            f"The covariance of a test's {num_outputs} output(s) needs num_nodes of at least "
            f"{_least_keys(num_outputs)}, but got {requested}."
        )
    return requested


def _bounds(records: Sequence[OutputRecord]) -> tuple[list[Array], list[Array]]:
    """The ends of each record's observations, shaped (test, element)."""
    lows = [record.low.reshape(len(record.low), -1) for record in records]
    pairs = zip(records, lows, strict=True)
    return lows, [low if r.high is None else r.high.reshape(low.shape) for r, low in pairs]


def check_records(records: Sequence[OutputRecord]) -> None:
    lows, highs = _bounds(records)
    if (size := sum(low.shape[1] for low in lows)) > _MAX_OUTPUTS:
        raise UQError(
            f"With a RandomKey a test may observe {_MAX_OUTPUTS} numbers, but these observe "
            f"{size:,}. Have the model return a few summaries of them, such as averages."
        )
    if is_concrete((lows, highs)):
        low, high = np.hstack(lows), np.hstack(highs)
        counts = ((low < high) & (np.isfinite(low) | np.isfinite(high))).sum(1)
        if counts.max() > 1:
            raise UQError(
                f"With a RandomKey a test may have one censored value or interval, but that in row "
                f"{counts.argmax()} has {counts.max()}. Give narrow intervals by their midpoints, "
                "with some noise, or return one summary of the censored outputs."
            )


def key_error(trials: Sequence[PreparedExperiment]) -> float:
    """About the sd of the log likelihood over sets of keys; less with noise on the measurements."""
    variance = 0.0
    for trial in (trial for trial in trials if trial.is_synthetic):
        size = sum(record.low[0].size for record in trial.records)
        variance += len(trial.specimen) * size * (size + 3) / (2 * trial.inner.size)
    return math.sqrt(variance)


class Simulated(NamedTuple):
    """One output at every node, flat: its values, the noise's sd and a discrepancy's variance."""

    record: OutputRecord
    values: Array
    noise_sd: Array
    added_variance: Array


class SyntheticLikelihood(NamedTuple):
    """`logs` is shaped (specimen's node, test), and `residuals` (that, test, element).

    `cumulants` are the skewness and the excess kurtosis of each element, averaged over the tests.
    """

    logs: Array
    residuals: Array
    cumulants: Array


def _noise_correlation(record: OutputRecord, values: Values) -> Array:
    """Among the elements of one test."""
    size = record.low[0].size
    if record.series is None:
        return jnp.eye(size)
    label, clock = (x[:size] for x in record.series[:2])
    rates = jnp.abs(clock[:, None] - clock[None]) / values[str(record.noise.length)]
    return jnp.where(label[:, None] == label[None], jnp.exp(-rates), 0)


def _one_test(
    simulated: Array,
    noise: Array,
    added: Array,
    worked: Array,
    low: Array,
    high: Array,
    links: Array,
) -> SyntheticLikelihood:
    """From arrays (key, element). `links` is the correlation of the noise."""
    size, count = len(low), worked.sum().astype(simulated.dtype)

    def average(x: Array) -> Array:
        return jnp.where(worked[:, None], x, 0).sum(0) / jnp.maximum(count, 1)

    mean = average(simulated)
    deviations = jnp.where(worked[:, None], simulated - mean[None], 0)
    # In units of each element's spread, whose square may leave float32.
    unit = jax.lax.stop_gradient(average(jnp.abs(deviations) + noise + jnp.sqrt(added)))
    has_spread, unit = unit > 0, jnp.where(unit > 0, unit, 1)
    deviations, noise = deviations / unit[None], jnp.where(worked[:, None], noise / unit[None], 0)
    scatter = deviations.T @ deviations / jnp.maximum(count - 1, 1)
    covariance = scatter + links * (noise.T @ noise) / jnp.maximum(count, 1)
    covariance += jnp.diag(average(added) / unit / unit + 16 * size * epsilon())
    low, high = ((end - mean) / unit for end in (low, high))

    is_point = low == high
    both = is_point[:, None] & is_point[None]
    factor = jnp.linalg.cholesky(jnp.where(both, covariance, jnp.eye(size)))
    whitener = solve_triangular(factor, jnp.diag(is_point.astype(factor.dtype)), lower=True)
    white = whitener @ jnp.where(is_point, low, 0)
    log = jnp.where(is_point, normal_logpdf(white) - jnp.log(jnp.diag(factor) * unit), 0).sum()
    # Estimated moments bias the log density by terms in 1 / count, which are taken off here.
    # Without noise this is the unbiased estimate of Ong and others (2018), to that order.
    share = whitener @ scatter @ whitener.T
    trace, along = jnp.trace(share), share @ white
    bias = along @ along + trace * (white @ along + 1) - (trace**2 + (share**2).sum()) / 2
    log += bias / (2 * jnp.maximum(count, 1))

    # At most one interval, given the points. That of a missing value has probability 1.
    gains = whitener @ covariance
    variance = jnp.where(is_point, 1, jnp.diag(covariance) - (gains**2).sum(0))
    ends = jnp.where(is_point, -jnp.inf, low), jnp.where(is_point, jnp.inf, high)
    log += log_observed(*ends, white @ gains, jnp.sqrt(jnp.maximum(variance, epsilon()))).sum()

    # A real test gave numbers, so the keys at which the model fails count against it.
    log += jnp.log(jnp.maximum(count, 1) / len(worked))
    is_possible = (count >= _least_keys(size)) & (has_spread | ~is_point).all()
    scores = deviations / jnp.sqrt(jnp.diag(covariance))[None]
    cumulants = jnp.stack([average(scores**3), average(scores**4) - 3 * average(scores**2) ** 2])
    return SyntheticLikelihood(
        jnp.where(is_possible & jnp.isfinite(log), log, IMPOSSIBLE),
        jnp.where(is_point, white, jnp.nan),
        cumulants,
    )


@full_precision()
def synthetic_likelihood(
    trial: PreparedExperiment, values: Values, outputs: Sequence[Simulated], is_finite: Array
) -> SyntheticLikelihood:
    simulated, noise, added = (
        jnp.concatenate([x.reshape(*trial.shape, -1) for x in arrays], -1)
        for arrays in list(zip(*outputs, strict=True))[1:]
    )
    low, high = (as_float(jnp.concatenate(ends, 1)) for ends in _bounds(trial.records))
    links = block_diag(*(_noise_correlation(record, values) for record in trial.records))
    by_test = jax.vmap(_one_test, (1, 1, 1, 1, 0, 0, None))
    each = jax.vmap(by_test, (0, 0, 0, 0, None, None, None))(
        simulated, noise, added, is_finite.reshape(trial.shape), low, high, links
    )
    weights = jnp.exp(as_float(trial.outer.log_weights))
    return each._replace(cumulants=jnp.tensordot(weights, each.cumulants.mean(1), 1))
