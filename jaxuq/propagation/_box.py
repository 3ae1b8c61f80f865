"""The result of `pbox`."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from .._errors import UQError, check_level, warn
from .._results import Result, check_probability, plain, show, table
from .._tracing import host_or_traced
from ..engine import NUM_REPLICATES
from ..numerics import Curves, binomial_upper_bound
from ._box_errors import inner_error, outer_error
from ._reading import FEW_HITS, fraction, prepare, unwrap, warn_if_coarse

Bounds = tuple[Any, Any]
_SHOWN_QUANTILES = (0.05, 0.5, 0.95)


class PBox(Result):
    """A family of CDFs of one output, one for each outer point.

    Without a `level`, bounds are the envelope of all of them. With one, they hold that share of
    the beliefs, pointwise, while intervals are taken at their worst. Arguments broadcast with the
    output's shape.

    Attributes:
        is_inner_estimate: whether intervals were sampled, so that the true bounds may be wider.
        outer_shape: the number of belief draws, and of interval points for each.
    """

    thresholds: Array
    curves: Curves
    audit: Array
    void: Array
    witness: Array
    outer_shape: tuple[int, int] = eqx.field(static=True)
    has_beliefs: bool = eqx.field(static=True)
    has_variability: bool = eqx.field(static=True)
    is_inner_estimate: bool = eqx.field(static=True)

    @property
    def num_inner(self) -> int:
        return self.cost.runs_per_point

    def _prepare(self, argument: Any, what: str) -> tuple[Any, Curves, Any]:
        if what == "probability":
            check_probability(argument)
        xp, (curves, void), argument = prepare(
            (self.curves, self.void), self.witness, argument, what
        )
        void = void.reshape(void.shape + (1,) * (curves.low.ndim - 1 - void.ndim))
        return (
            xp,
            curves,
            xp.where(void, xp.nan, argument) if xp is not np or void.any() else argument,
        )

    def _vertical(self, xp: Any, curves: Curves, value: Any) -> tuple[Any, Any]:
        reading = curves.read(xp, value)
        return fraction(xp, reading.below, curves.totals), fraction(
            xp, reading.doubt, curves.totals
        )

    def _by_outer_point(self, values: Any) -> Any:
        both = self.has_beliefs and self.is_inner_estimate
        return values.reshape(values.shape[:-1] + self.outer_shape) if both else values

    def probability_slice(self, value: Any) -> Any:
        """The vertical slice: P(Y <= value) at each outer point, along the last axis.

        With both beliefs and intervals, the last two axes are `outer_shape`.
        """
        return self._by_outer_point(self._vertical(*self._prepare(value, "value"))[0])

    def quantile_slice(self, probability: Any) -> Any:
        """The horizontal slice: this quantile at each outer point, shaped like the vertical one."""
        xp, curves, p = self._prepare(probability, "probability")
        return self._by_outer_point(curves.quantile(xp, p[..., None]))

    def _worst(self, xp: Any, values: Any) -> Bounds:
        """The least and the greatest over the intervals, for each draw of the beliefs."""
        values = values.reshape(values.shape[:-1] + self.outer_shape)
        # fmin passes over an outer point at which every evaluation failed and was skipped.
        if xp is np:
            return np.fmin.reduce(values, -1), np.fmax.reduce(values, -1)
        return xp.nanmin(values, -1), xp.nanmax(values, -1)

    def _tail(self, level: float | None) -> float:
        """The share of the beliefs that lies beyond each bound."""
        if level is None:
            return 0.0
        check_level(level)
        return (1 - level) / 2 if self.has_beliefs else 0.0

    def _bounds(self, xp: Any, values: Any, level: float | None) -> Bounds:
        tail, (lows, highs) = self._tail(level), self._worst(xp, values)
        if xp is np and np.isnan(lows).all():
            return lows[..., 0], highs[..., 0]
        quantile = np.quantile if xp is np and not np.isnan(lows).any() else xp.nanquantile
        return quantile(lows, tail, axis=-1), quantile(highs, 1 - tail, axis=-1)

    def _warn_if_few_draws(self, level: float | None) -> None:
        if 0 < self._tail(level) * self.outer_shape[0] < 2:
            warn(
                f"{self.outer_shape[0]} draws of the beliefs cannot resolve level={level}. Use "
                f"num_outer of at least {FEW_HITS / self._tail(level):,.0f}."
            )

    def _probability(self, value: Any, level: float | None, *, quietly: bool) -> Bounds:
        xp, curves, value = self._prepare(value, "value")
        values, doubts = self._vertical(xp, curves, value)
        low, high = self._bounds(xp, values, level)
        if not self.has_variability:
            return unwrap(low), unwrap(high)
        if xp is np and low.ndim == 0 and not quietly:
            self._warn_if_few_draws(level)
            warn_if_coarse(xp, value, [_at_nearest(xp, doubts, values, b) for b in (low, high)])
            for text in self._few_hits(float(value), float(low), float(high)):
                warn(text)
        unseen = binomial_upper_bound(0, self.num_inner)
        return unwrap(xp.where(low == 1, 1 - unseen, low)), unwrap(
            xp.where(high == 0, unseen, high)
        )

    def probability(self, value: Any, *, level: float | None = None) -> Bounds:
        """The low and the high bound on P(Y <= value).

        If no inner sample falls that low, `high` is the 95% confidence bound of about
        3 / num_inner, not 0; and likewise `low` is never a bare 1.
        """
        return self._probability(value, level, quietly=False)

    def quantile(self, probability: Any, *, level: float | None = None) -> Bounds:
        """The low and the high bound on the value with this probability at or below it."""
        xp, curves, p = self._prepare(probability, "probability")
        if xp is np and p.ndim == 0:
            self._warn_if_few_draws(level)
            if self.has_variability and 0 < min(p, 1 - p) * self.num_inner < FEW_HITS:
                warn(
                    f"Fewer than {FEW_HITS} inner samples lie beyond the {p:g} quantile, so it is "
                    f"poorly known. Use num_inner of at least {FEW_HITS / min(p, 1 - p):,.0f}."
                )
        low, high = self._bounds(xp, curves.quantile(xp, p[..., None]), level)
        return unwrap(low), unwrap(high)

    def mean_probability(self, value: Any) -> Any:
        """P(Y <= value) averaged over the beliefs, which is what `propagate` estimates."""
        if self.is_inner_estimate:
            raise UQError(
                "An Interval carries no probability to average over. Use probability(), or "
                'propagate(..., intervals="uniform").'
            )
        xp, curves, value = self._prepare(value, "value")
        below = curves.read(xp, value).below.sum(-1)
        return unwrap(fraction(xp, below, (curves.totals * 1.0).sum(-1)))

    def _audited(self, xp: Any, curves: Curves) -> Curves:
        """The first outer points, with a column for each inner replicate."""
        audit = xp.asarray(self.audit)
        count = audit.shape[-1] // NUM_REPLICATES
        extremes = (
            xp.repeat(x[..., :count], NUM_REPLICATES, -1) for x in (curves.least, curves.greatest)
        )
        return Curves(curves.low, curves.high, audit, *extremes)

    def _errors(self, xp: Any, values: Any, level: float | None, inner: Any) -> Bounds:
        tail = self._tail(level)
        pairs = zip(
            self._worst(xp, values), self._bounds(xp, values, level), (tail, 1 - tail), strict=True
        )
        low, high = (
            xp.hypot(inner(bound, tail > 0), outer_error(xp, draws, bound, share) if tail else 0)
            for draws, bound, share in pairs
        )
        return unwrap(low), unwrap(high)

    def probability_error(self, value: Any, *, level: float | None = None) -> Bounds:
        """The standard errors of the two bounds, from both loops and from interpolation.

        They do not cover what sampling may miss of the intervals, or of a belief's envelope.
        """
        xp, curves, value = self._prepare(value, "value")
        values, doubts = self._vertical(xp, curves, value)

        def inner(bound: Any, averaged: bool) -> Any:
            if not self.has_variability:
                return xp.zeros_like(bound)
            audited = self._audited(xp, curves)
            sampling = inner_error(xp, audited, value, bound, self.num_inner, averaged=averaged)
            return xp.hypot(sampling, _at_nearest(xp, doubts, values, bound))

        return self._errors(xp, values, level, inner)

    def quantile_error(self, probability: Any, *, level: float | None = None) -> Bounds:
        """The standard errors of the two bounds; see `probability_error`."""
        xp, curves, p = self._prepare(probability, "probability")
        values = curves.quantile(xp, p[..., None])

        def inner(bound: Any, averaged: bool) -> Any:
            if not self.has_variability:
                return xp.zeros_like(bound)
            audited, share = self._audited(xp, curves), p + xp.zeros_like(bound)
            sampling = inner_error(xp, audited, bound, share, self.num_inner, averaged=averaged)
            doubt = _at_nearest(xp, self._vertical(xp, curves, bound)[1], values, bound)
            reach = 2 * xp.hypot(sampling, doubt)
            ends = [
                curves.quantile(xp, xp.clip(p + step, 0, 1)[..., None]) for step in (-reach, reach)
            ]
            return _at_nearest(xp, (ends[1] - ends[0]) / 4, values, bound)

        return self._errors(xp, values, level, inner)

    def _few_hits(self, value: float, low: float, high: float) -> Iterator[str]:
        side, share = ("at or below", high) if high < 1 - low else ("above", 1 - low)
        hits = share * self.num_inner
        if hits < FEW_HITS - 1e-6:
            yield (
                f"At most {hits:.2g} of {self.num_inner:,} inner samples lie {side} {value:.6g}. "
                f"That probability is under {binomial_upper_bound(hits, self.num_inner):.2g} with "
                "95% confidence; raise num_inner to resolve it."
            )

    def _own_warnings(self) -> Iterator[str]:
        yield from super()._own_warnings()
        if self.has_variability and self.curves.low.ndim == 1:
            _, thresholds = host_or_traced(self.thresholds)
            for value in thresholds:
                values = self._vertical(*self._prepare(value, "value"))[0]
                yield from self._few_hits(value, np.fmin.reduce(values), np.fmax.reduce(values))

    def _rows(self, level: float | None) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
        quietly = (1,) * self.curves.low.ndim
        probabilities = [
            {
                "value": t,
                "bounds": self._probability(t, level, quietly=True),
                "errors": self.probability_error(t, level=level),
            }
            for t in self.thresholds.tolist()
        ]
        quantiles = [
            {
                "probability": p,
                "bounds": tuple(x[0] for x in self.quantile(np.full(quietly, p), level=level)),
                "errors": self.quantile_error(p, level=level),
            }
            for p in _SHOWN_QUANTILES
        ]
        return probabilities, quantiles

    def summary(self, *, level: float | None = 0.95) -> str:
        probabilities, quantiles = self._rows(level)
        rows = [(f"P(Y <= {row['value']:g})", row) for row in probabilities]
        rows += [(f"{100 * row['probability']:g}% quantile", row) for row in quantiles]
        cells = [
            (name, *map(show, row["bounds"]), ", ".join(show(e, 2) for e in row["errors"]))
            for name, row in rows
        ]
        title = f"{100 * level:g}% box" if level and self.has_beliefs else "envelope"
        lines = table((title, "low", "high", "standard errors"), cells)
        if self.is_inner_estimate:
            lines.append(
                f"Intervals were tried at {self.outer_shape[1]:,} points, corners first, so these "
                "are inner estimates of the bounds."
            )
        return "\n".join([*lines, *self._footer()])

    def to_dict(self, *, level: float | None = 0.95) -> dict[str, Any]:
        """`credible` holds the bounds at `level`; it is None if there are no beliefs."""

        def section(level: float | None) -> dict[str, Any]:
            probabilities, quantiles = self._rows(level)
            return {"level": level, "thresholds": probabilities, "quantiles": quantiles}

        return plain(
            {
                "envelope": section(None),
                "credible": section(level) if self.has_beliefs and level else None,
                "is_inner_estimate": self.is_inner_estimate,
                "num_belief_draws": self.outer_shape[0],
                "num_interval_points": self.outer_shape[1],
                "num_inner": self.num_inner,
                **self._common(),
            }
        )


def _at_nearest(xp: Any, wanted: Any, values: Any, bound: Any) -> Any:
    """`wanted` at the outer point whose value is nearest to `bound`."""
    distance = xp.nan_to_num(xp.abs(values - bound[..., None]), nan=xp.inf)
    return xp.take_along_axis(wanted, distance.argmin(-1)[..., None], -1)[..., 0]
