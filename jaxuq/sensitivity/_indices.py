"""The result of `sobol`."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from .._results import Result, Status, exact_total, plain, show, table
from .._tracing import host_or_traced
from ..numerics import student_factor

_WIDE = 0.05
_NEGATIVE = -0.005
_WANTED = 0.01


class SobolIndices(Result):
    """Shares of one output's variance, by group: `first[name]`, `total[name]`.

    Each has the output's shape, a standard error (`first_error`) and a 95% interval
    (`first_interval`). Estimates are not clipped, so noise can take one below 0 or above 1.

    Attributes:
        is_constant: where the output does not vary. The indices are NaN there.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _first: Array
    _first_error: Array
    _total: Array
    _total_error: Array
    mean: Array
    sd: Array
    is_constant: Array
    _uses_draws: bool = eqx.field(static=True)

    def _by_name(self, values: Any) -> dict[str, Any]:
        _, values = host_or_traced(values)
        return {name: values[..., k][()] for k, name in enumerate(self.names)}

    def _reach(self, errors: Array) -> Any:
        xp, (errors, counts) = host_or_traced((errors, self.cost.points))
        factor = student_factor(xp, counts)
        return errors * factor.reshape(factor.shape + (1,) * (errors.ndim - factor.ndim))

    def _intervals(self, values: Array, errors: Array) -> dict[str, tuple[Any, Any]]:
        centres, reaches = self._by_name(values), self._by_name(self._reach(errors))
        return {name: (x - reaches[name], x + reaches[name]) for name, x in centres.items()}

    @property
    def first(self) -> dict[str, Any]:
        return self._by_name(self._first)

    @property
    def total(self) -> dict[str, Any]:
        return self._by_name(self._total)

    @property
    def first_error(self) -> dict[str, Any]:
        return self._by_name(self._first_error)

    @property
    def total_error(self) -> dict[str, Any]:
        return self._by_name(self._total_error)

    @property
    def first_interval(self) -> dict[str, tuple[Any, Any]]:
        return self._intervals(self._first, self._first_error)

    @property
    def total_interval(self) -> dict[str, tuple[Any, Any]]:
        return self._intervals(self._total, self._total_error)

    @property
    def num_samples(self) -> int:
        """The base points used."""
        return exact_total(self.cost.points)

    def _own_warnings(self) -> Iterator[str]:
        yield from super()._own_warnings()
        if self._has(Status.CONSTANT_OUTPUT):
            constant = np.asarray(self.is_constant)
            part = (
                f"{constant.sum()} of the output's {constant.size} elements do"
                if constant.ndim
                else "The output does"
            )
            yield f"{part} not vary, so the indices are NaN there."
        reaches = np.stack([self._reach(self._first_error), self._reach(self._total_error)])
        widest = np.fmax.reduce(reaches, axis=None)
        negative = np.fmin.reduce(np.asarray(self._first), axis=None) < _NEGATIVE
        if widest > _WIDE or (negative and widest > _WANTED):
            # The pseudo-random rate, which Sobol' points usually beat.
            needed = 2 ** math.ceil(math.log2(self.num_samples * (min(widest, 10) / _WANTED) ** 2))
            cause = (
                "An index is negative, which is sampling noise: "
                if negative
                else "Too few samples: "
            )
            yield (
                f"{cause}the widest 95% interval is +/-{widest:.2g}. Up to "
                f"{needed - self.num_samples:,} more samples (num_samples={needed}) are needed for "
                f"+/-{_WANTED}.{' A fit may need a larger num_draws too.' * self._uses_draws}"
            )

    def summary(self) -> str:
        columns = (
            self._first,
            self._reach(self._first_error),
            self._total,
            self._reach(self._total_error),
        )
        cells = [self._by_name(np.round(column, 4) + 0.0) for column in map(np.asarray, columns)]
        rows = [(name, *(show(column[name], 4) for column in cells)) for name in self.names]
        lines = table(("", "first-order", "+/- (95%)", "total", "+/- (95%)"), rows)
        return "\n".join([*lines, *self._footer()])

    def to_dict(self) -> dict[str, Any]:
        names = [
            f"{index}{part}" for index in ("first", "total") for part in ("", "_error", "_interval")
        ]
        own = {name: getattr(self, name) for name in (*names, "mean", "sd", "num_samples")}
        return plain({**own, **self._common()})
