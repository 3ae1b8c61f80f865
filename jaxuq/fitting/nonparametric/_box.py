"""The empirical p-box of interval data."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import UQError, check_level
from ...inference import announced
from ...inputs import FocalElements
from ...results import Summary, Table, jsonable, warning_lines
from ...runtime import is_concrete
from .._data import Data, as_data
from ._reported import Reported, read_limits


class EmpiricalBox(FocalElements, Reported):
    """What `empirical_box` returns.

    With a `level`, `probability` and `quantile` give a confidence band for the whole CDF of the
    population that the observations were drawn from.
    """

    # Named again, or a dataclass would make one from the fields.
    __init__ = FocalElements.__init__

    @property
    def num_observations(self) -> int:
        """The number of observations, with their counts."""
        return int(self.counts.sum())

    def _margin(self, level: float | None) -> float:
        """The half-width of Kolmogorov and Smirnov's band."""
        if level is None:
            return 0.0
        from scipy.stats import kstwo

        check_level(level)
        if not is_concrete(self.counts):
            raise UQError("A band at a level is found on the host. Ask for it outside jit.")
        return float(kstwo.ppf(level, self.num_observations))

    def _doubts(self) -> Iterator[str]:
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
        own = {"num_observations": self.num_observations, "range": self.certain_range}
        return jsonable({**own, **self._bounds(), "warnings": self.warnings})

    def __repr__(self) -> str:
        return f"EmpiricalBox({self.counts.size} entries)"


def empirical_box(
    data: Data | Any,
    *,
    low: float | None = None,
    high: float | None = None,
    separate: bool = False,
) -> EmpiricalBox:
    """The observations themselves, with nothing assumed about where each lies in its interval.

    Which observation is drawn is variability. Its place in its interval is a bare interval, the
    source "imprecision", so `pbox` takes it at its worst and other analyses refuse it.

    Args:
        data: a `Data`, or a list of points.
        low, high: limits of the quantity, which close censored observations.
        separate: give each interval one place, which cannot depend on the other inputs. By
            default `pbox` takes each sample at its own worst, which encloses that.
    """
    data = as_data(data)._complete()
    first, last = read_limits(data, low, high)
    lows, highs, counts = data.ranges
    lows, highs = np.maximum(lows, first), np.minimum(highs, last)
    for name, ends in (("low", lows), ("high", highs)):
        if np.isinf(ends).any():
            raise UQError(
                "The data cannot identify a bound: a censored observation could lie any distance "
                f"out. Give a limit of the quantity with {name}=, or fit a family."
            )
    return announced(EmpiricalBox(lows, highs, counts, (first, last), separate=separate))
