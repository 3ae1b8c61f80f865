"""The result of `plan_tests`."""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ..errors import UQError, suggest
from ..results import Result, Status, Summary, Table, format_number, jsonable

_MAX_TIES = 5
_MAX_ROWS = 16


def as_row(names: tuple[str, ...], counts: Any) -> list[int]:
    if not isinstance(counts, Mapping):
        raise UQError(f"Counts must be by name, as in {{{names[0]!r}: 2}}, but got {counts!r}.")
    for name, count in counts.items():
        if name not in names:
            raise UQError(f"There is no test {name!r}. {suggest(name, names)}")
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 0:
            raise UQError(f"The count of {name!r} must be a whole number from 0, not {count!r}.")
    return [int(counts.get(name, 0)) for name in names]


class TestAllocation(Result):
    """The tests to buy, and the variance that the prediction is expected to have after them."""

    __test__ = False  # Or pytest would collect it from a user's test module.

    names: tuple[str, ...] = eqx.field(static=True)
    """The names of the tests, which are the columns of `tried`."""
    tried: Any
    """The counts of every allocation that was estimated, a row for each. The first has no tests."""
    tried_costs: Any
    """What each of them costs."""
    tried_variances: Any
    """The expected variance after each."""
    tried_errors: Any
    """The standard errors of `tried_variances`."""
    floor: Any
    """The variance from variability, which no test removes."""
    target: float | None = eqx.field(static=True)
    """The variance that was asked for, if any."""
    is_staged: bool = eqx.field(static=True)
    """Whether the budget was spent in stages."""
    _best: int = eqx.field(static=True)
    _curve: tuple[int, ...] = eqx.field(static=True)
    _ties: tuple[int, ...] = eqx.field(static=True)
    _notes: tuple[str, ...] = eqx.field(static=True)

    def _counts(self, k: int) -> dict[str, int]:
        return dict(zip(self.names, self.tried[k].tolist(), strict=True))

    @property
    def counts(self) -> dict[str, int]:
        """How many of each test to buy."""
        return self._counts(self._best)

    @property
    def spent(self) -> float:
        """What those cost."""
        return float(self.tried_costs[self._best])

    @property
    def variance(self) -> float:
        """The variance of the prediction after these tests, averaged over what they might show."""
        return float(self.tried_variances[self._best])

    @property
    def variance_error(self) -> float:
        """The standard error of `variance`."""
        return float(self.tried_errors[self._best])

    @property
    def prior_variance(self) -> float:
        """The variance of the prediction without any test."""
        return float(self.tried_variances[0])

    @property
    def ties(self) -> list[dict[str, int]]:
        """Other allocations that the simulation cannot tell from the chosen one."""
        return [self._counts(k) for k in self._ties]

    @property
    def curve(self) -> list[dict[str, Any]]:
        """Variance against cost: the best for each sum, or each stage.

        Each entry has "counts", "cost", "variance" and "variance_error".
        """
        columns = {
            "cost": self.tried_costs,
            "variance": self.tried_variances,
            "variance_error": self.tried_errors,
        }
        return [
            {"counts": self._counts(k), **{name: float(x[k]) for name, x in columns.items()}}
            for k in self._curve
        ]

    def variance_of(self, counts: Mapping[str, int]) -> tuple[float, float]:
        """The expected variance and its standard error, for an allocation that was tried."""
        for k in np.flatnonzero((self.tried == as_row(self.names, counts)).all(1)):
            return float(self.tried_variances[k]), float(self.tried_errors[k])
        raise UQError(f"{dict(counts)} was not tried. Pass it to plan_tests in counts=.")

    def _run_warnings(self) -> Iterator[str]:
        return iter(self._notes)

    def _own_warnings(self) -> Iterator[str]:
        if self._has(Status.TARGET_NOT_REACHED) and self.target is not None:
            if self.target <= self.floor:
                yield (
                    f"No tests can reach a variance of {self.target:.4g}: variability alone gives "
                    f"{self.floor:.4g}. Raise the target, or change the design."
                )
            else:
                yield (
                    f"The target of {self.target:.4g} is out of reach; the best that was tried "
                    f"gives {self.variance:.4g}. Raise the budget or max_count, or add other tests."
                )
        if self._has(Status.NOT_CONVERGED):
            yield (
                "These tests pin the unknowns so tightly that neither weights nor chains resolve "
                "the posterior, so the variance is too low. Raise num_draws, or plan fewer tests."
            )

    def _rows(self) -> list[tuple[str, ...]]:
        """The curve as text, thinned if it is long."""
        curve = self.curve
        shown = np.unique(np.linspace(0, len(curve) - 1, _MAX_ROWS).round().astype(int))
        return [
            (
                f"{entry['cost']:g}",
                *map(str, entry["counts"].values()),
                format_number(entry["variance"]),
                format_number(entry["variance_error"], 2),
                f"{100 * entry['variance'] / (self.prior_variance or 1):.1f}%",
            )
            for entry in (curve[k] for k in shown)
        ]

    @property
    def _remarks(self) -> list[str]:
        notes = [
            f"Variability alone gives {self.floor:.5g}. Allocations tried: {len(self.tried):,}."
        ]
        if ties := self.ties:
            listed = "; ".join(map(in_words, ties[:_MAX_TIES]))
            listed += "; ..." if len(ties) > _MAX_TIES else ""
            notes.append(f"Within two standard errors of it: {listed}.")
        return notes

    def _summary(self) -> Summary:
        first = (
            f"Buy {in_words(self.counts)} for {self.spent:g}. The expected variance is "
            f"{self.variance:.5g} ± {self.variance_error:.2g}, from {self.prior_variance:.5g}."
        )
        header = ("cost", *self.names, "variance", "standard error", "left")
        return [first, Table(header, self._rows()), *self._remarks, *self._footer()]

    def _main_table(self) -> Table:
        rows = {
            k: {"cost": entry["cost"], **{f"num_{name}": n for name, n in entry["counts"].items()}}
            | {"variance": entry["variance"], "variance_error": entry["variance_error"]}
            for k, entry in enumerate(self.curve)
        }
        return Table.by_row("plan", rows)

    def to_dict(self) -> dict[str, Any]:
        names = "counts", "spent", "variance", "variance_error", "prior_variance", "floor", "target"
        fields = {name: getattr(self, name) for name in (*names, "ties", "curve")}
        return jsonable(fields | {"num_tried": len(self.tried)}) | self._common()


def in_words(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count} × {name}" for name, count in counts.items() if count) or "nothing"
