"""From the runs of each base point to sums, and from those to a result with jackknife errors."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..engine import OutputLayout, flag_if, precision_flag
from ..numerics import OutputFrame, as_float, epsilon, jackknife, safe_sqrt
from ..results import Cost, Status
from ..runtime import PlainModule
from ._measures import Labels, Measures


class Totals(NamedTuple):
    """What the base points so far add up to. Sums are shaped (output, term, replicate)."""

    frame: OutputFrame
    sums: tuple[Array, ...]
    peak: Array
    usable: Array
    cost: Cost


class _Estimates(NamedTuple):
    measures: dict[str, Array]
    mean: Array
    variance: Array
    aggregated: list[dict[str, Array]]


class Estimator(PlainModule):
    """The statistics of one method. It sees standardized outputs, so it is free of units."""

    result: ClassVar[type[Measures]]
    num_draws: ClassVar[int] = 1
    """The leading runs of a base point that are plain, independent draws of all inputs."""
    takes_outputs_last: ClassVar[bool] = False
    """Whether `terms` also works on a `y` shaped (1, run, replicate, position, output)."""
    sums_every_run: ClassVar[bool] = False
    """Whether any run that is not finite shows in the sums."""

    @property
    @abc.abstractmethod
    def num_runs(self) -> int: ...

    @property
    @abc.abstractmethod
    def labels(self) -> Labels: ...

    @property
    @abc.abstractmethod
    def widths(self) -> tuple[int, ...]:
        """The number of terms in each array of `terms`."""

    @abc.abstractmethod
    def terms(self, y: Array, extra: Any) -> Sequence[Array]:
        """Sums over the positions of `y` (output, run, replicate, position), 0 where unused."""

    @abc.abstractmethod
    def measures(
        self, count: Array, mean: Array, variance: Array, *means: Array
    ) -> dict[str, Array]:
        """From the means of the terms. Everything is shaped (output, entry, subsample)."""

    def units(self, unit: Array) -> dict[str, Array]:
        """The units of the measures that have one, given that of each output as a column."""
        return {}

    def reduce(self, y: Array, extra: Any) -> tuple[tuple[Array, ...], Array]:
        """The power sums and the terms of a chunk, and the largest square of each output."""
        draws = [y[:, k : k + 1] for k in range(self.num_draws)]
        total, squares = sum(draws[1:], draws[0]), sum((x * x for x in draws[1:]), draws[0] ** 2)
        sums = (total.sum(3), squares.sum(3), *self.terms(y, extra))
        return sums, lax.stop_gradient(squares).max((1, 2, 3))

    def estimates(self, totals: Totals, layout: OutputLayout) -> tuple[_Estimates, _Estimates]:
        """The estimates, and their standard errors."""
        ends = list(itertools.accumulate(map(math.prod, layout.shapes), initial=0))

        def statistic(count: Array, *sums: Array) -> _Estimates:
            first, second, *means = (x / count for x in sums)
            mean = first / self.num_draws
            variance = second / self.num_draws - mean**2
            measures = self.measures(count, mean, variance, *means)
            shares = {name: x for name, x in measures.items() if name in self.result._shares}
            aggregated = [
                _aggregate(shares, variance, totals.frame, slice(*rows)) if shape else {}
                for shape, rows in zip(layout.shapes, itertools.pairwise(ends), strict=True)
            ]
            return _Estimates(measures, mean[:, 0], variance[:, 0], aggregated)

        return jackknife(statistic, totals.usable, *totals.sums)

    def conclude(
        self, totals: Totals, layout: OutputLayout, *, status: Array, void: Array, uses_draws: bool
    ) -> Any:
        """The result for each output. All is NaN if `void`."""
        frame, count = totals.frame, as_float(totals.usable).sum()
        void = void | (count == 0)
        values, errors = self.estimates(totals, layout)
        mean, sd = frame.origin + frame.unit * values.mean, frame.unit * safe_sqrt(values.variance)
        heavy = (count >= 500) & (totals.peak > self.num_draws * count * values.variance / 5)
        # A spread of one unit in the last place is rounding, and has no meaningful shares.
        constant = sd <= epsilon() * jnp.abs(mean)

        units = self.units(frame.unit[:, None])

        def finished(name: str, x: Array) -> Array:
            if name in units:
                return jnp.where(void, jnp.nan, x * units[name])
            return jnp.where(void | constant[:, None], jnp.nan, x)

        tables = [
            {n: finished(n, x) for n, x in estimates.measures.items()}
            for estimates in (values, errors)
        ]

        def build(k: int, of_output: Any) -> Measures:
            tables, mean, sd, constant, heavy = of_output
            flags = status | flag_if(Status.CONSTANT_OUTPUT, constant.all() & ~void)
            flags |= flag_if(Status.HEAVY_TAIL, heavy & ~constant) | precision_flag(mean, sd)
            mean, sd = (jnp.where(void, jnp.nan, x) for x in (mean, sd))
            fields: Any = (flags, totals.cost, self.labels, *tables, mean, sd, constant, uses_draws)
            result = self.result(*fields)
            if not values.aggregated[k]:
                return result
            shares, share_errors = jax.tree.map(
                lambda x: jnp.where(void | constant.all(), jnp.nan, x),
                (values.aggregated[k], errors.aggregated[k]),
            )
            largest = jnp.where(sd.max() > 0, sd.max(), 1)
            aggregated = dataclasses.replace(
                result,
                status=flags,
                _labels=tuple(entry for entry in self.labels if entry[0] in shares),
                _values=shares,
                _errors=share_errors,
                mean=mean.mean(),
                sd=largest * safe_sqrt(((sd / largest) ** 2).mean()),
                is_constant=constant.all(),
            )
            return dataclasses.replace(result, _aggregated=aggregated)

        return layout.results((tables, mean, sd, constant, heavy), build, totals.cost)


def _aggregate(
    shares: dict[str, Array], variance: Array, frame: OutputFrame, rows: slice
) -> dict[str, Array]:
    """The mean of each share over some elements, weighted by their variances."""
    unit = jnp.where(variance[rows, 0, 0] > 0, frame.unit[rows], 0)
    weights = (unit / safe_divisor(unit.max()))[:, None, None] ** 2 * variance[rows]
    weights = weights / safe_divisor(weights.sum(0))
    return {name: (weights * x[rows]).sum(0) for name, x in shares.items()}


def safe_divisor(divisor: Array) -> Array:
    """`divisor` with 1 in place of 0, for quotients that are discarded where it is 0."""
    return jnp.where(divisor > 0, divisor, 1)
