"""What every method for coupled systems gives: moments by variable, and calls by discipline."""

import abc
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..errors import UQError, suggest
from ..results import (
    Cost,
    Result,
    Status,
    Summary,
    Table,
    attributes,
    check_probability,
    exact_total,
    format_number,
    jsonable,
)
from ..runtime import host_or_traced


class Calls(eqx.Module):
    """How often each discipline ran. A call whose derivatives JAX takes counts once."""

    names: tuple[str, ...] = eqx.field(static=True)
    counts: Any

    def by_name(self) -> dict[str, Any]:
        return {name: exact_total(self.counts[..., k, None]) for k, name in enumerate(self.names)}

    def cost(self, num_failed: Any = 0) -> Cost:
        xp, (counts, failed) = host_or_traced((self.counts, num_failed))
        return Cost(counts.max(initial=0)[None], xp.asarray(failed)[None])

    def line(self) -> str:
        return "Calls: " + ", ".join(f"{n} {count:,}" for n, count in self.by_name().items())


class CoupledResult(Result):
    """The distribution of a coupled system's variables, by one method."""

    method: str = eqx.field(static=True)
    """The method, in words."""
    names: tuple[str, ...] = eqx.field(static=True)
    """The names of the variables."""
    mean: dict[str, Any]
    """The mean of each variable."""
    sd: dict[str, Any]
    """The standard deviation of each variable."""
    mean_error: dict[str, Any]
    """The error of `mean` from sampling or quadrature, without the method's bias; else empty."""
    sd_error: dict[str, Any]
    """The same for `sd`."""
    _calls: Calls
    _notes: tuple[str, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def _covariance(self, first: str, second: str) -> Any:
        """Shaped (element of the first, element of the second)."""

    @abc.abstractmethod
    def _tail(self, name: str, value: Any, sign: int) -> Any:
        """The probability at or below `value` for a sign of 1, and above it for -1."""

    @abc.abstractmethod
    def quantile(self, name: str, probability: Any) -> Any:
        """The value of a variable with this probability at or below it."""

    @property
    def num_calls(self) -> dict[str, Any]:
        """The calls of each discipline. `num_evaluations` is the largest of them."""
        return self._calls.by_name()

    def _known(self, name: str) -> str:
        if name not in self.names:
            raise UQError(f"There is no variable {name!r}. {suggest(name, self.names)}")
        return name

    def covariance(self, first: str, second: str) -> Any:
        """The covariance between every element of one variable and every element of another."""
        shape = self.sd[self._known(first)].shape + self.sd[self._known(second)].shape
        return self._covariance(first, second).reshape(shape)[()]

    def correlation(self, first: str, second: str) -> Any:
        """Likewise, their correlation; NaN where one does not vary."""
        covariance = self.covariance(first, second)
        xp, (one, other) = host_or_traced((self.sd[first], self.sd[second]))
        product = xp.tensordot(one, other, 0)
        return covariance / xp.where(product > 0, product, np.nan)

    def cdf(self, name: str, value: Any) -> Any:
        """The probability that a variable is at or below `value`."""
        return self._tail(self._known(name), value, 1)

    def sf(self, name: str, value: Any) -> Any:
        """The probability that a variable is above `value`."""
        return self._tail(self._known(name), value, -1)

    def _run_warnings(self) -> Iterator[str]:
        return iter(self._notes)

    def _details(self) -> list[str]:
        """Lines for the summary, about the method."""
        return []

    def _summary(self) -> Summary:
        columns = {"Mean": (self.mean, 6), "sd": (self.sd, 4)}
        if self.mean_error:
            columns |= {"Error of mean": (self.mean_error, 2), "Error of sd": (self.sd_error, 2)}
        rows = [
            (name, *(format_number(column[name], digits) for column, digits in columns.values()))
            for name in self.names
        ]
        lines = [self.method, Table(("", *columns), rows), *self._details()]
        calls = [self._calls.line()] if self.num_calls else []
        return [*lines, *calls, *self._footer()[1:]]

    def _main_table(self) -> Table:
        return Table.by_column("variable", attributes(self, "mean mean_error sd sd_error"))

    def to_dict(self) -> dict[str, Any]:
        fields = {n: getattr(self, n) for n in ("mean", "sd", "mean_error", "sd_error")}
        variables = {
            n: {k: by_name[n] for k, by_name in fields.items() if by_name} for n in self.names
        }
        return jsonable(
            {"method": self.method, "variables": variables, "num_calls": self.num_calls}
            | self._common()
        )


class CoupledSamples(CoupledResult):
    """A result from draws. `samples` has a column for each variable, with NaN where one failed."""

    samples: dict[str, Any]
    """A column for each variable, with NaN where a sample failed."""

    def _rows(self, name: str) -> np.ndarray:
        column = np.asarray(self.samples[name], float)
        return column[np.isfinite(column).reshape(len(column), -1).all(1)]

    def _covariance(self, first: str, second: str) -> Any:
        one, other = (self._rows(name) for name in (first, second))
        one, other = ((x - x.mean(0)).reshape(len(x), -1) for x in (one, other))
        return one.T @ other / max(len(one) - 1, 1)

    def _tail(self, name: str, value: Any, sign: int) -> Any:
        rows = np.moveaxis(self._rows(name), 0, -1)
        is_below = rows <= np.asarray(value, float)[..., None]
        return (is_below if sign > 0 else ~is_below).mean(-1)

    def quantile(self, name: str, probability: Any) -> Any:
        """The value of a variable with this share of the samples at or below it."""
        check_probability(probability)
        return np.quantile(self._rows(self._known(name)), probability, axis=0)


def sample_fields(
    method: str,
    columns: Mapping[str, np.ndarray],
    works: np.ndarray,
    calls: Calls,
    notes: Sequence[tuple[Status, str]] = (),
) -> dict[str, Any]:
    """The fields of `CoupledSamples`. Errors are those of independent draws, which errs wide."""
    count, num_failed = int(works.sum()), int((~works).sum())
    fields: dict[str, Any] = {n: {} for n in ("mean", "sd", "mean_error", "sd_error", "samples")}
    for name, column in columns.items():
        rows = np.asarray(column[works], float)
        mean = rows[0] + (rows - rows[0]).mean(0)
        squares = (rows - mean) ** 2
        sd = np.sqrt(squares.sum(0) / max(count - 1, 1))
        sd_error = squares.std(0) / np.where(sd > 0, 2 * sd, 1) / count**0.5
        samples = np.where(works.reshape(-1, *[1] * mean.ndim), column, np.nan)
        for by_name, value in zip(
            fields.values(), (mean, sd, sd / count**0.5, sd_error, samples), strict=True
        ):
            by_name[name] = value
    return fields | {
        **noted([*failure_notes(num_failed, len(works)), *notes]),
        "cost": calls.cost(num_failed),
        "method": method,
        "names": tuple(columns),
        "_calls": calls,
    }


def failure_notes(num_failed: int, count: int) -> list[tuple[Status, str]]:
    text = (
        f"{num_failed:,} of {count:,} samples failed and were left out. The results describe only "
        "the points where the system works."
    )
    return [(Status.FAILED_EVALUATIONS, text)] if num_failed else []


def noted(notes: Sequence[tuple[Status, str]]) -> dict[str, Any]:
    status = sum({int(flag) for flag, _ in notes})
    return {"status": np.asarray(status, np.int32), "_notes": tuple(text for _, text in notes)}
