"""The result of `propagate`."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..distributions import as_number
from ..engine import analysis_in_slices
from ..errors import UQError
from ..kernels import brief_jit
from ..numerics import (
    Z_95,
    BinnedCDFs,
    SampleCDF,
    array_module,
    binomial_upper_bound,
    proportion_error,
    student_factor,
    wilson_bound,
)
from ..results import (
    OutputResult,
    Summary,
    Table,
    attributes,
    check_probability,
    exact_total,
    format_number,
    jsonable,
)
from ..runtime import host_or_traced, is_concrete, is_eager, once_per_object, refuse_gradient
from ._gradients import with_column_gradients, with_sample_gradients
from ._late_binning import binned
from ._reading import (
    FEW_HITS,
    NO_GRADIENT,
    fraction,
    is_upper,
    prepare,
    tail_mean_error,
    unwrap,
    warn_if_coarse,
    warn_if_few_beyond,
    warn_if_tail_is_in_one_bin,
    without_gradient,
)

_SHOWN_QUANTILES = (0.025, 0.5, 0.975)


class Propagation(OutputResult):
    """The distribution of one output. Arrays have the output's shape.

    Names that end in `_error` are standard errors, and those in `_interval` are 95% intervals.
    Both come from 16 independently randomized replicates. Arguments broadcast with the output.
    """

    mean: Array
    """The mean of the output."""
    mean_error: Array
    """The standard error of `mean`."""
    sd: Array
    """The standard deviation of the output."""
    sd_error: Array
    """The standard error of `sd`."""
    thresholds: Array
    """The values at which `cdf` is an exact count."""
    _binned: BinnedCDFs | None
    _kept: tuple[Array, dict[str, Array]] | None
    _drift: Array | None = None
    """Under a JAX transformation, the surrogate gradient of the counts; see `_gradients`."""
    _sample: SampleCDF | None = None
    """The outputs of a small run. Under a transformation they stand in for the counts."""

    @property
    def _curves(self) -> BinnedCDFs:
        if self._binned is not None:
            return self._binned
        return _binned_once(self) if is_eager() else _binned_now(self)

    @property
    def _by_replicate(self) -> Any:
        """Whichever is at hand of the two that know each replicate's extremes and count."""
        return self._binned if self._sample is None else self._sample

    def _without_gradient(self, extreme: Array) -> Array:
        return (
            extreme if is_concrete(self.mean) else refuse_gradient(NO_GRADIENT, extreme, self.mean)
        )

    @property
    def min(self) -> Array:
        """The least value seen."""
        return self._without_gradient(self._by_replicate.least.min(-1))

    @property
    def max(self) -> Array:
        """The greatest value seen."""
        return self._without_gradient(self._by_replicate.greatest.max(-1))

    @property
    def samples(self) -> Array:
        """The outputs, one row per point. Needs `keep_samples=True`."""
        return self._samples()[0]

    @property
    def input_samples(self) -> dict[str, Array]:
        """The inputs behind `samples`, by name."""
        return self._samples()[1]

    def _samples(self) -> tuple[Array, dict[str, Array]]:
        if self._kept is None:
            raise UQError("The samples were not kept. Pass keep_samples=True to propagate.")
        return self._kept

    def _student_interval(self, estimate: Any, error: Any) -> tuple[Any, Any]:
        xp, (estimate, error, totals) = host_or_traced((estimate, error, self._by_replicate.totals))
        half_width = student_factor(xp, totals) * error
        return unwrap(estimate - half_width), unwrap(estimate + half_width)

    @property
    def mean_interval(self) -> tuple[Any, Any]:
        """A 95% interval for `mean`."""
        return self._student_interval(self.mean, self.mean_error)

    @property
    def sd_interval(self) -> tuple[Any, Any]:
        """A 95% interval for `sd`."""
        low, high = self._student_interval(self.sd, self.sd_error)
        return unwrap(array_module(low).maximum(low, 0)), high

    def _with_gradient(
        self, xp: Any, rule: str, values: Any, pooled: BinnedCDFs, argument: Any
    ) -> Any:
        if xp is not np:
            values = with_column_gradients(rule, values, pooled, self._drift, argument)
        return unwrap(values[..., 0])

    def _from_sample(self, rule: str, argument: Any) -> Any:
        """What `rule` of `_gradients` reads, exactly."""
        what = "value" if rule in ("cdf", "sf") else "probability"
        xp, sample, argument = prepare(
            self._sample, self.mean, argument, what, supplies_gradient=True
        )
        if xp is np:
            return unwrap(np.asarray(_read_sample(np, rule, sample, argument)))
        values = _read_in_slices(rule, *lax.stop_gradient((sample, argument)))
        return with_sample_gradients(rule, values, sample, self.thresholds, argument)

    def _probability(self, value: Any, *, below: bool) -> Any:
        if self._sample is not None:
            return self._from_sample("cdf" if below else "sf", value)
        xp, curves, value = prepare(self._curves, self.mean, value, "value", supplies_gradient=True)
        pooled = curves.pooled(xp)
        reading = pooled.read(xp, without_gradient(xp, value))
        total = (reading.below + reading.above)[..., 0]
        warn_if_coarse(xp, value, fraction(xp, reading.interpolation_error[..., 0], total))
        share = fraction(xp, reading.below if below else reading.above, total[..., None])
        return self._with_gradient(xp, "cdf" if below else "sf", share, pooled, value)

    def cdf(self, value: Any) -> Any:
        """P(Y <= value): a count at a threshold or in a small run, and otherwise interpolated."""
        return self._probability(value, below=True)

    def sf(self, value: Any) -> Any:
        """P(Y > value)."""
        return self._probability(value, below=False)

    def count(self, threshold: Any) -> Any:
        """How many samples were at or below one of the `thresholds`."""
        xp, (curves, known), value = prepare(
            (self._curves, self.thresholds), self.mean, threshold, "value"
        )
        if xp is np and not np.isin(value, known).all():
            raise UQError(
                f"Counts are exact only at the thresholds, which are {format_number(known)}."
            )
        return exact_total(curves.read(xp, value).below)

    def cdf_error(self, value: Any) -> Any:
        """The standard error of `cdf` and `sf`, interpolation included."""
        xp, curves, value = prepare(self._curves, self.mean, value, "value")
        return unwrap(_cdf_error(xp, curves, value))

    def cdf_interval(self, value: Any) -> tuple[Any, Any]:
        """A 95% interval for `cdf`. With few samples on one side, it is Wilson's."""
        xp, curves, value = prepare(self._curves, self.mean, value, "value")
        reading = curves.pooled(xp).read(xp, value)
        below, above = reading.below[..., 0], reading.above[..., 0]
        total = below + above
        half_width = student_factor(xp, curves.totals) * _cdf_error(xp, curves, value)
        few = xp.minimum(below, above) < FEW_HITS
        share, count = fraction(xp, below, total), xp.maximum(total, 1)
        low, high = (
            xp.where(few, wilson_bound(xp, share, count, sign * Z_95), share + sign * half_width)
            for sign in (-1, 1)
        )
        return unwrap(xp.clip(low, 0, 1)), unwrap(xp.clip(high, 0, 1))

    def _check_probability(self, probability: Any) -> None:
        check_probability(probability)
        xp, totals = host_or_traced(self._by_replicate.totals)
        count = xp.min((totals * 1.0).sum(-1))
        warn_if_few_beyond(as_number(probability, "probability"), count, "samples", "num_samples")

    def _at_probability(self, probability: Any) -> tuple[Any, BinnedCDFs, Any]:
        xp, curves, p = prepare(
            self._curves, self.mean, probability, "probability", supplies_gradient=True
        )
        return xp, curves.pooled(xp), p

    def quantile(self, probability: Any) -> Any:
        """The value with this probability at or below it."""
        self._check_probability(probability)
        if self._sample is not None:
            return self._from_sample("quantile", probability)
        xp, pooled, p = self._at_probability(probability)
        values = pooled.quantile(xp, without_gradient(xp, p)[..., None])
        warn_if_tail_is_in_one_bin(xp, pooled, p, values[..., 0])
        return self._with_gradient(xp, "quantile", values, pooled, p)

    def cvar(self, probability: Any, *, tail: Literal["upper", "lower"] = "upper") -> Any:
        """The conditional value at risk: the mean above this quantile, or in the `tail` below it.

        `cvar(0.99)` is the mean of the greatest 1%, and `cvar(0.01, tail="lower")` of the least.
        """
        self._check_probability(probability)
        if self._sample is not None:
            return self._from_sample("upper" if is_upper(tail) else "lower", probability)
        xp, pooled, p = self._at_probability(probability)
        values = pooled.tail_mean(xp, without_gradient(xp, p)[..., None], upper=is_upper(tail))
        return self._with_gradient(xp, tail, values, pooled, p)

    def cvar_error(self, probability: Any, *, tail: Literal["upper", "lower"] = "upper") -> Any:
        """The standard error of `cvar`, that of the bins included."""
        check_probability(probability)
        xp, curves, p = prepare(self._curves, self.mean, probability, "probability")
        pooled, upper = curves.pooled(xp), is_upper(tail)
        replicates = BinnedCDFs(
            curves.low, curves.high, curves.cumulative, pooled.least, pooled.greatest
        )
        edge = pooled.quantile(xp, p[..., None])
        return unwrap(tail_mean_error(xp, replicates, edge, 1 - p if upper else p, upper)[..., 0])

    def quantile_interval(self, probability: Any) -> tuple[Any, Any]:
        """A 95% interval, from inverting that of the CDF (Woodruff 1952).

        An end is infinite when too few samples lie beyond the quantile to bound it.
        """
        check_probability(probability)
        xp, curves, p = prepare(self._curves, self.mean, probability, "probability")
        pooled = curves.pooled(xp)
        error = _cdf_error(xp, curves, pooled.quantile(xp, p[..., None])[..., 0])
        half_width = student_factor(xp, curves.totals) * error
        low, high = (
            pooled.quantile(xp, xp.clip(q, 0, 1)[..., None])
            for q in (p - half_width, p + half_width)
        )
        return (
            unwrap(xp.where(p - half_width <= 0, -xp.inf, low[..., 0])),
            unwrap(xp.where(p + half_width >= 1, xp.inf, high[..., 0])),
        )

    def quantile_error(self, probability: Any) -> Any:
        """The standard error of `quantile`."""
        low, high = self.quantile_interval(probability)
        xp, curves = host_or_traced(self._curves)
        return (high - low) / (2 * student_factor(xp, curves.totals))

    def _own_warnings(self) -> Iterator[str]:
        yield from super()._own_warnings()
        if self.thresholds.size == 0 or self.mean.ndim > 0:
            return
        _, (curves, thresholds) = host_or_traced((self._curves, self.thresholds))
        below, above, _ = curves.pooled(np).read(np, thresholds)
        hits, total = np.minimum(below, above)[:, 0], float(below[0, 0] + above[0, 0])
        if total > 0 and hits.min() < FEW_HITS:
            k = hits.argmin()
            side = "at or below" if below[k, 0] < above[k, 0] else "above"
            yield (
                f"Only {hits[k]:.0f} of {total:,.0f} samples lie {side} {thresholds[k]:.6g}. That "
                f"probability is at most {binomial_upper_bound(hits[k], total):.2g} with 95% "
                "confidence; raise num_samples to resolve it."
            )

    def _warning_conditions(self) -> Iterator[tuple[Any, str]]:
        if self.thresholds.size and self.mean.ndim == 0:
            shares, total = self.cdf(self.thresholds), (self._by_replicate.totals * 1.0).sum()
            hits = array_module(shares).minimum(shares, 1 - shares) * total
            yield (
                hits.min() < FEW_HITS - 0.5,
                f"Fewer than {FEW_HITS} samples lie on one side of a threshold. Raise num_samples.",
            )

    def _shown_quantiles(self) -> Iterator[tuple[float, Any, Any]]:
        for p in _SHOWN_QUANTILES:
            # A probability given as an array raises no warning about too few samples.
            as_array = np.full((1,) * (self.mean.ndim + 1), p)
            yield p, self.quantile(as_array)[0], self.quantile_error(as_array)[0]

    def _summary(self) -> Summary:
        rows = [("mean", self.mean, self.mean_error), ("sd", self.sd, self.sd_error)]
        rows += [(f"{100 * p:g}% quantile", *rest) for p, *rest in self._shown_quantiles()]
        rows += [
            (f"P(Y <= {t:g})", self.cdf(t), self.cdf_error(t)) for t in self.thresholds.tolist()
        ]
        cells = [
            (name, format_number(value, 6), format_number(error, 2)) for name, value, error in rows
        ]
        return [Table(("", "estimate", "standard error"), cells), *self._footer()]

    def _batch_columns(self) -> dict[str, Any]:
        """The cases as the elements of one output, which is many times faster than one by one."""
        shape, thresholds = np.shape(self.status), np.asarray(self.thresholds)
        first = thresholds[(0,) * len(shape)]
        if (thresholds != first).any():
            return super()._batch_columns()
        columns = dataclasses.replace(self, thresholds=first)._case_cells()
        return {n: np.reshape(x, (-1, *np.shape(x)[len(shape) :])) for n, x in columns.items()}

    def _main_table(self) -> Table:
        cells = attributes(self, "mean mean_error sd sd_error min max")
        for p, value, error in self._shown_quantiles():
            cells |= {f"quantile({p:g})": value, f"quantile_error({p:g})": error}
        for t in self.thresholds.tolist():
            cells |= {f"cdf({t})": self.cdf(t), f"cdf_error({t})": self.cdf_error(t)}
        return Table.one_row(cells)

    def to_dict(self) -> dict[str, Any]:
        names = ("mean", "mean_error", "mean_interval", "sd", "sd_error", "min", "max")
        quantiles = [
            {"probability": p, "value": value, "error": error}
            for p, value, error in self._shown_quantiles()
        ]
        thresholds = [
            {
                "value": t,
                "count": self.count(t),
                "probability": self.cdf(t),
                "error": self.cdf_error(t),
                "interval": self.cdf_interval(t),
            }
            for t in self.thresholds.tolist()
        ]
        fields = {name: getattr(self, name) for name in names}
        return jsonable(
            {**fields, "quantiles": quantiles, "thresholds": thresholds, **self._common()}
        )


def _read_sample(xp: Any, rule: str, sample: SampleCDF, at: Any) -> Any:
    if rule == "quantile":
        return sample.quantile(xp, at)
    if rule in ("upper", "lower"):
        return sample.tail_mean(xp, at, upper=rule == "upper")
    count = sample.count_below(xp, at)
    share = fraction(xp, count if rule == "cdf" else sample.size - count, sample.size)
    return xp.where(xp.isnan(at), xp.nan, share).astype(sample.values.dtype)


@brief_jit
def _read_in_slices(rule: str, sample: SampleCDF, at: Array) -> Array:
    """Under a `vmap`, a few designs at a time: a selection passes over its sample many times."""
    return analysis_in_slices(lambda: _read_sample(jnp, rule, sample, at))


def _binned_now(result: Propagation) -> BinnedCDFs:
    assert result._sample is not None
    return binned(result._sample, result.thresholds)[0]


_binned_once = once_per_object(_binned_now)


def _cdf_error(xp: Any, curves: BinnedCDFs, value: Any) -> Any:
    # Replicates are read with the pooled extremes, so that each interpolates in the same way.
    pooled = curves.pooled(xp)
    replicates = BinnedCDFs(
        curves.low, curves.high, curves.cumulative, pooled.least, pooled.greatest
    )
    reading, totals = replicates.read(xp, value), curves.totals * 1.0
    fewer = reading.below.sum(-1, keepdims=True) < reading.above.sum(-1, keepdims=True)
    sampling = proportion_error(xp, xp.where(fewer, reading.below, reading.above), totals)
    total = totals.sum(-1)
    # Replicates that agree to the last count still leave each count's rounding unknown.
    rounding = fraction(xp, xp.sqrt((totals > 0).sum(-1) / 12), total)
    interpolation = fraction(xp, pooled.read(xp, value).interpolation_error[..., 0], total)
    return xp.hypot(xp.maximum(sampling, rounding), interpolation)
