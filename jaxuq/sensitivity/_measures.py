"""What the results of all sensitivity analyses share: measures by name, with their errors."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..errors import UQError, check_choice
from ..numerics import student_factor
from ..results import (
    OutputResult,
    Status,
    Summary,
    SummaryPart,
    Table,
    exact_total,
    format_number,
    jsonable,
)
from ..runtime import host_or_traced

_MAX_HALF_WIDTH = 0.05
_NEGATIVE = -0.005
_TARGET_HALF_WIDTH = 0.01
_MIN_RELIABLE_SAMPLES = 100
"""With fewer, the blocks of one sequence are so short that all may share an error."""
Labels = tuple[tuple[str, tuple[Any, ...]], ...]
"""Each measure, with the names of its entries."""


class _ByPair(dict[tuple[str, ...], Any]):
    """Takes a pair in either order."""

    def __missing__(self, pair: tuple[str, ...]) -> Any:
        if pair[::-1] not in self:
            raise KeyError(pair)
        return self[pair[::-1]]


def measure(name: str, meaning: str | None = None) -> tuple[Any, Any, Any]:
    """The properties that give a measure, its standard error and its 95% interval."""
    return (
        property(
            lambda self: self._by_name(name, self._values), doc=meaning or f"`{name}`, by group."
        ),
        property(
            lambda self: self._by_name(name, self._errors), doc=f"The standard error of `{name}`."
        ),
        property(lambda self: self._intervals(name), doc=f"A 95% interval for `{name}`."),
    )


class Measures(OutputResult):
    """Measures of one output's sensitivity. Each is a dict whose entries have the output's shape.

    A measure `m` has a standard error `m_error` and a 95% interval `m_interval`.
    """

    _labels: Labels = eqx.field(static=True)
    _values: dict[str, Array]
    _errors: dict[str, Array]
    mean: Array
    """The mean of the output."""
    sd: Array
    """The standard deviation of the output."""
    is_constant: Array
    """Where the output does not vary. Shares of its variance are NaN there."""
    _uses_draws: bool = eqx.field(static=True, default=False)
    _aggregated: Any = None
    _history: Any = None
    _titles: ClassVar[dict[str, str]]
    _shares: ClassVar[tuple[str, ...]] = ()
    """The measures that are parts of the variance, and so add up over the elements of an array."""

    @property
    def measures(self) -> tuple[str, ...]:
        """The names of the measures that this result holds."""
        return tuple(name for name, _ in self._labels)

    @property
    def names(self) -> tuple[str, ...]:
        """The groups that were measured."""
        return self._labels[0][1]

    @property
    def num_samples(self) -> int:
        """The base points used."""
        return exact_total(self.cost.points)

    @property
    def aggregated(self) -> Self:
        """Shares of the variance summed over the elements of an array, which need one unit."""
        if self._aggregated is None and np.ndim(self.mean) > np.ndim(self.status):
            raise UQError(f"A {type(self).__name__} holds no shares that add up over elements.")
        return self if self._aggregated is None else self._aggregated

    @property
    def convergence(self) -> dict[int, Self]:
        """The result after each doubling of the base points, by their count."""
        if self._history is None:
            raise UQError("This result kept no history. Run it with convergence=True.")
        history = jax.device_get(self._history)
        stages = (jax.tree.map(lambda x, k=k: x[k], history) for k in range(len(history.status)))
        return {stage.num_samples: stage for stage in stages}

    def ranking(self, measure: str | None = None, *, index: Any = ()) -> list[Any]:
        """The names, from the largest value of a measure down, at one `index` of an array."""
        measure = measure or self.measures[0]
        check_choice("measure", measure, self.measures)
        values = {name: x[index] for name, x in self._by_name(measure, self._values).items()}
        if any(np.ndim(x) for x in values.values()):
            raise UQError(f"The output has shape {self.mean.shape}. Pick an element with index=.")
        return sorted(values, key=lambda name: -np.nan_to_num(values[name], nan=-np.inf))

    def _by_name(self, measure: str, arrays: dict[str, Any]) -> dict[Any, Any]:
        if measure not in self.measures:
            remedy = " Run it with second_order=True." if measure == "second" else ""
            raise UQError(f"This result does not hold {measure!r}.{remedy}")
        _, values = host_or_traced(arrays[measure])
        names = dict(self._labels)[measure]
        entries = {name: values[..., k][()] for k, name in enumerate(names)}
        return _ByPair(entries) if names and isinstance(names[0], tuple) else entries

    def _half_widths(self) -> dict[str, Any]:
        xp, (errors, counts) = host_or_traced((self._errors, self.cost.points))
        factor = student_factor(xp, counts)
        return {
            name: x * factor.reshape(factor.shape + (1,) * (x.ndim - factor.ndim))
            for name, x in errors.items()
        }

    def _intervals(self, measure: str) -> dict[Any, tuple[Any, Any]]:
        centres, half_widths = (
            self._by_name(measure, x) for x in (self._values, self._half_widths())
        )
        return type(centres)(
            {n: (x - half_widths[n], x + half_widths[n]) for n, x in centres.items()}
        )

    def _own_warnings(self) -> Iterator[str]:
        yield from super()._own_warnings()
        if self._has(Status.CONSTANT_OUTPUT):
            effect = ", so the indices are NaN" if self._shares else " over the base points"
            yield f"The output does not vary{effect}."

    def _sample_size_warnings(self) -> Iterator[str]:
        """For shares that cannot be negative: how many samples would make them precise."""
        half_widths = np.concatenate([x.ravel() for x in self._half_widths().values()])
        widest = np.fmax.reduce(half_widths)
        negative = np.fmin.reduce(np.asarray(self._values[self._shares[0]]), axis=None) < _NEGATIVE
        if widest > _MAX_HALF_WIDTH or (negative and widest > _TARGET_HALF_WIDTH):
            # The pseudo-random rate, which Sobol' points usually beat.
            needed = 2 ** math.ceil(
                math.log2(self.num_samples * (min(widest, 10) / _TARGET_HALF_WIDTH) ** 2)
            )
            cause = (
                "An index is negative, which is sampling noise: "
                if negative
                else "Too few samples: "
            )
            text = (
                f"{cause}the widest 95% interval is +/-{widest:.2g}. Up to "
                f"{needed - self.num_samples:,} more samples (num_samples={needed}) are needed for "
                f"+/-{_TARGET_HALF_WIDTH}."
            )
            if self._uses_draws:
                text += " A fit may need a larger num_draws too."
            if self.num_samples < _MIN_RELIABLE_SAMPLES:
                text += f" Under {_MIN_RELIABLE_SAMPLES} samples, even a narrow interval may miss."
            yield text

    def _cells(self, measure: str, arrays: dict[str, Any], digits: int) -> list[str]:
        values = self._by_name(measure, arrays).values()
        if measure in self._shares:
            values = map(rounded_share if arrays is self._values else rounded_half_width, values)
        return [format_number(x, digits) for x in values]

    def _tables(self) -> Iterator[SummaryPart]:
        """One table for each set of names."""
        half_widths = self._half_widths()
        for names in dict.fromkeys(names for _, names in self._labels if names):
            header, columns = [""], [list(map(name_text, names))]
            for measure in (measure for measure, others in self._labels if others == names):
                header += [self._titles[measure], "+/- (95%)"]
                columns += [
                    self._cells(measure, self._values, 4),
                    self._cells(measure, half_widths, 2),
                ]
            yield Table(header, list(zip(*columns, strict=True)))

    def _summary(self) -> Summary:
        lines = list(self._tables())
        if self._aggregated is not None:
            lines += [f"Over all {self.mean.size:,} elements:", *self._aggregated._tables()]
        return [*lines, *self._footer()]

    def _numbers(self) -> dict[str, Any]:
        fields = (name + part for name in self.measures for part in ("", "_error", "_interval"))
        return {
            field: {name_text(name): x for name, x in getattr(self, field).items()}
            for field in fields
        }

    def _main_table(self) -> Table:
        return Table.by_column("input", self._numbers())

    def to_dict(self) -> dict[str, Any]:
        fields = self._numbers() | {
            "mean": self.mean,
            "sd": self.sd,
            "num_samples": self.num_samples,
        }
        if self._aggregated is not None:
            fields["aggregated"] = self._aggregated._numbers()
        if self._history is not None:
            fields["convergence"] = {n: stage._numbers() for n, stage in self.convergence.items()}
        return jsonable({**fields, **self._common()})


def rounded_share(share: Any) -> Any:
    return np.round(share, 4) + 0.0


def rounded_half_width(half_width: Any) -> Any:
    """Half an interval, made wide enough to cover the rounding of its share."""
    return np.where(half_width > 0, np.maximum(half_width, 5e-5), half_width)


def name_text(name: str | tuple[str, ...]) -> str:
    return name if isinstance(name, str) else " & ".join(name)
