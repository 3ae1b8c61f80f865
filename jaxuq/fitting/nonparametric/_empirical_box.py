"""The empirical p-box of interval data."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import UQError, check_level
from ...inference import issue_warnings
from ...inputs import FocalElements
from ...results import Summary, Table, jsonable, warning_lines
from ...runtime import is_concrete
from .._data import Data, as_data
from ._arguments import read_limits
from ._summary import SummarizedInput


class EmpiricalBox(FocalElements, SummarizedInput):
    """The result of `empirical_box`: the empirical p-box of the observations.

    With a `level`, `probability` and `quantile` give the Kolmogorov-Smirnov confidence band for the
    CDF of the population that the observations were drawn from.
    """

    # Without this, the dataclass would generate an `__init__` from the fields.
    __init__ = FocalElements.__init__

    @property
    def num_observations(self) -> int:
        """The number of observations, including repeats."""
        return int(self.counts.sum())

    def _margin(self, level: float | None) -> float:
        """The half-width of the Kolmogorov-Smirnov band."""
        if level is None:
            return 0.0
        from scipy.stats import kstwo

        check_level(level)
        if not is_concrete(self.counts):
            raise UQError("A band at a level is found on the host. Ask for it outside jit.")
        return float(kstwo.ppf(level, self.num_observations))

    def _own_warnings(self) -> Iterator[str]:
        if self.lows.min() == self.lows.max() and self.highs.min() == self.highs.max():
            yield (
                "The data cannot identify any variability: all observations are the same, so this "
                "box is one value or one Interval. Add observations if the quantity varies."
            )

    def _bounds(self) -> dict[str, tuple[Any, Any]]:
        return {"mean": self.mean, **{f"{p}%": self.quantile(p / 100) for p in (5, 50, 95)}}

    def _summary(self) -> Summary:
        rows = [[name, *(f"{x:.5g}" for x in ends)] for name, ends in self._bounds().items()]
        title = f"Empirical box of {self.num_observations:,} observations"
        return [title, Table(["", "low", "high"], rows), *warning_lines(self.warnings)]

    def _main_table(self) -> Table:
        rows = {name: {"low": low, "high": high} for name, (low, high) in self._bounds().items()}
        return Table.by_row("quantity", rows)

    def to_dict(self) -> dict[str, Any]:
        entries = {"num_observations": self.num_observations, "range": self.certain_range}
        return jsonable({**entries, **self._bounds(), "warnings": self.warnings})

    def __repr__(self) -> str:
        return f"EmpiricalBox({self.counts.size} entries)"


def empirical_box(
    data: Data | Any,
    *,
    low: float | None = None,
    high: float | None = None,
    separate: bool = False,
) -> EmpiricalBox:
    """The empirical p-box of the data, which assumes nothing about values within their intervals.

    Which observation is drawn is variability. Its value within its interval is a bare interval, the
    source "imprecision". So `pbox` bounds the output over it, and other analyses refuse it.

    Args:
        data: a `Data`, or a list of points.
        low: a lower bound of the quantity, which closes left-censored observations.
        high: an upper bound, which closes right-censored observations.
        separate: let each interval hold one unknown value, which cannot depend on the other inputs.
            By default `pbox` takes the extremes for each sample, which encloses that case.

    Returns:
        An `EmpiricalBox`, which is an input to `pbox`.

    References:
        Ferson, Kreinovich, Hajagos, Oberkampf and Ginzburg (2007).
    """
    data = as_data(data)._refusing_entry()
    lower, upper = read_limits(data, low, high)
    lows, highs, counts = data.ranges
    lows, highs = np.maximum(lows, lower), np.minimum(highs, upper)
    for name, ends in (("low", lows), ("high", highs)):
        if np.isinf(ends).any():
            raise UQError(
                "The data cannot identify a bound: a censored observation could lie any distance "
                f"out. Give a limit of the quantity with {name}=, or fit a family."
            )
    return issue_warnings(EmpiricalBox(lows, highs, counts, (lower, upper), separate=separate))
