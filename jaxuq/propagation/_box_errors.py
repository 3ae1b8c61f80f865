"""The sampling errors of a p-box's bounds."""

from typing import Any

from ..engine import NUM_REPLICATES
from ..numerics import BinnedCDFs, proportion_error
from ._moments import bin_spans
from ._reading import fraction

_NUM_NEIGHBOURS = 8
_MIN_FILLED_BINS = 24


def outer_error(xp: Any, draws: Any, bound: Any, share: float) -> Any:
    """The standard error of `bound`, the `share` quantile of `draws` along their last axis.

    This is Woodruff's (1952) method. The replicates give the standard error e of the fraction below
    the bound, and the result is (Q(share + 2 e) - Q(share - 2 e)) / 4.
    """
    count = draws.shape[-1]
    padding = [(0, 0)] * (draws.ndim - 1) + [(0, -count % NUM_REPLICATES)]
    padded = xp.pad(draws, padding, constant_values=xp.nan)
    padded = padded.reshape(*draws.shape[:-1], -1, NUM_REPLICATES)
    below = (padded <= bound[..., None, None]).sum(-2) * 1.0
    totals = (~xp.isnan(padded)).sum(-2) * 1.0
    rounding = (min(count, NUM_REPLICATES) / 12) ** 0.5 / count
    error = xp.maximum(proportion_error(xp, below, totals), rounding)
    ordered, last = xp.sort(draws, -1), xp.maximum(totals.sum(-1) - 1, 0)

    def quantile(share: Any) -> Any:
        rank = (xp.clip(share, 0, 1) * last)[..., None]
        low, high = (
            xp.take_along_axis(ordered, to_integer(rank).astype(int), -1)
            for to_integer in (xp.floor, xp.ceil)
        )
        return (low + (rank - xp.floor(rank)) * (high - low))[..., 0]

    half_width = 2 * xp.minimum(error, 1)
    return xp.where(
        count > 1, (quantile(share + half_width) - quantile(share - half_width)) / 4, xp.inf
    )


def inner_error(
    xp: Any, audited: BinnedCDFs, value: Any, probability: Any, num_inner: int, *, averaged: bool
) -> Any:
    """The standard error of an estimate `probability` of P(Y <= value) from the inner points.

    Only the first outer points, the `audited` ones, are counted by replicate. Those nearest in
    probability give the ratio of the sampler's variance to the binomial one, and that ratio scales
    p (1 - p) / n. A credible bound is set by many outer points, so several are `averaged`.
    """
    below = audited.read(xp, value).below
    below = below.reshape(*below.shape[:-1], -1, NUM_REPLICATES)
    totals = (audited.totals * 1.0).reshape(*audited.totals.shape[:-1], -1, NUM_REPLICATES)
    totals = xp.broadcast_to(totals, below.shape)
    distance = xp.abs(fraction(xp, below.sum(-1), totals.sum(-1)) - probability[..., None])
    nearest = xp.argsort(distance, -1)[..., : _NUM_NEIGHBOURS if averaged else 1, None]
    below, totals = (xp.take_along_axis(x, nearest, -2).mean(-2) for x in (below, totals))
    share = fraction(xp, below.sum(-1), totals.sum(-1))
    binomial = share * (1 - share) / num_inner
    variance = proportion_error(xp, below, totals) ** 2
    variance_ratio = xp.where(binomial > 0, variance / xp.where(binomial > 0, binomial, 1), 1)
    rounding = min(num_inner, NUM_REPLICATES) / 12 / num_inner**2
    scaled_variance = xp.minimum(variance_ratio, 4) * probability * (1 - probability) / num_inner
    return xp.sqrt(xp.maximum(scaled_variance, rounding))


def moment_errors(xp: Any, audited: BinnedCDFs, num_inner: int) -> tuple[Any, Any]:
    """The standard errors of each audited outer point's mean and sd, relative to its sd.

    They are computed from the bins. Too few filled bins would hide the noise, so the error is then
    taken to be that of pseudo-random points, 1 / sqrt(n).
    """
    counts = xp.diff(audited.cumulative * 1.0, axis=-2)
    counts = counts.reshape(*counts.shape[:-1], -1, NUM_REPLICATES)
    first = (x[..., ::NUM_REPLICATES] for x in (audited.least, audited.greatest))
    values = bin_spans(xp, BinnedCDFs(audited.low, audited.high, None, *first))[2]
    totals = counts.sum(-3)

    def average(terms: Any) -> tuple[Any, Any]:
        sums = xp.einsum("...bo,...bor->...or", terms, counts)
        return sums.sum(-1) / xp.maximum(totals.sum(-1), 1), proportion_error(xp, sums, totals)

    mean, mean_error = average(values)
    variance, variance_error = average((values - mean[..., None, :]) ** 2)
    is_resolved = (counts.sum(-1) > 0).sum(-2) >= _MIN_FILLED_BINS
    variance = xp.where(is_resolved, variance, 1)
    relative_errors = mean_error / xp.sqrt(variance), variance_error / (2 * variance)
    low, high = (
        xp.where(is_resolved, xp.maximum(x, 1 / num_inner), num_inner**-0.5)
        for x in relative_errors
    )
    return low, high
