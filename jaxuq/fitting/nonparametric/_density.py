"""A density of no family, fitted to point, interval and counted data."""

import enum
import math
from collections.abc import Iterator
from typing import Any, Literal

import equinox as eqx
import numpy as np

from ...errors import UQError, check_choice, check_count
from ...inference import announced, weighted_quantile
from ...results import Summary, Table, jsonable, warning_lines
from .._data import Data, as_data
from ._heights import BASES, FINE_CELLS, SeenRanges, choose_knots, solve
from ._polygon import Polygon, PolygonDensity
from ._reported import (
    Reported,
    distinct_ranges,
    read_limits,
    spread_of,
    spread_rows,
)

MAX_KNOTS = 257
_MAX_CHOSEN_KNOTS = 129
_MAX_TABLE = 2**26


class _Doubt(enum.IntFlag):
    OVERLAP = enum.auto()
    CUT_SHORT = enum.auto()
    UNSEEN_TAIL = enum.auto()
    SPIKES = enum.auto()
    COARSE = enum.auto()
    NOT_CONVERGED = enum.auto()


_MESSAGES = {
    _Doubt.OVERLAP: (
        "The data cannot identify a density: all observations overlap, from {0:g} to {1:g}, so "
        "any density inside that range explains them fully, and the knots decide this one's "
        "spread. Use empirical_box, or fit a family with your own priors."
    ),
    _Doubt.CUT_SHORT: (
        "The data cannot identify the tail that censored observations lie in, and this density "
        "ends at the last value seen. State how far it can reach with low= or high=, or fit a "
        "family."
    ),
    _Doubt.UNSEEN_TAIL: (
        "The data cannot identify the density beyond the last censoring limit: they give its "
        "mass there, and the knots decide its shape. Use empirical_box, or fit a family."
    ),
    _Doubt.SPIKES: (
        "There are more knots than distinct values, so the density turns into spikes at the "
        "points. Lower num_knots, or leave it out to have it chosen."
    ),
    _Doubt.COARSE: (
        "The middle half of the data lies within a fraction of one knot spacing, so the density "
        "cannot follow it. For a long tail or outliers, use fit_kernel_density (with log=True if "
        "the quantity is positive) or fit a family."
    ),
    _Doubt.NOT_CONVERGED: "The heights did not converge. Lower num_knots, or change the basis.",
}


class FittedDensity(PolygonDensity, Reported):
    """What `fit_density` returns: one distribution, with no doubt about its own shape."""

    basis: str = eqx.field(static=True)
    """What joins the knots: "linear", "spline" or "gp"."""
    _facts: dict[str, Any]

    @property
    def num_knots(self) -> int:
        """The number of knots, given or chosen."""
        return int(self._facts["num_knots"])

    @property
    def num_observations(self) -> int:
        """The number of observations, with their counts."""
        return int(self._facts["num_observations"])

    @property
    def max_log_likelihood(self) -> float:
        """The log likelihood of the data under this density."""
        return float(self._facts["max_log_likelihood"])

    @property
    def knots(self) -> np.ndarray:
        """The equally spaced places at which `heights` gives the density."""
        return np.linspace(float(self._polygon.origin), float(self._facts["last"]), self.num_knots)

    @property
    def heights(self) -> np.ndarray:
        """The density at the knots."""
        nodes = np.linspace(0, int(self._polygon.num_cells), self.num_knots).round().astype(int)
        return np.asarray(self._polygon.heights)[nodes] / float(self._polygon.spacing)

    def _doubts(self) -> Iterator[str]:
        for doubt in _Doubt(int(self._facts["doubts"])):
            yield _MESSAGES[doubt].format(*np.asarray(self._facts["overlap"]))

    def _summary(self) -> Summary:
        first, last = self.knots[[0, -1]]
        title = (
            f"Density from {self.num_observations:,} observations: {self.basis} basis, "
            f"{self.num_knots} knots from {first:.5g} to {last:.5g}"
        )
        rows = [*spread_rows(self), ["max log likelihood", f"{self.max_log_likelihood:.6g}"]]
        return [title, Table(["", "value"], rows), *warning_lines(self.warnings)]

    def to_dict(self) -> dict[str, Any]:
        names = "basis", "num_observations", "num_knots", "knots", "heights", "max_log_likelihood"
        own = {name: getattr(self, name) for name in names}
        return jsonable({**own, **spread_of(self), "warnings": self.warnings})

    def __repr__(self) -> str:
        return f"FittedDensity(basis={self.basis!r})"


def _span(seen: SeenRanges, first: float, last: float) -> tuple[float, float]:
    """The first and the last knot."""
    if seen.counts.size == 1:
        is_point = seen.lows[0] == seen.highs[0]
        raise UQError(
            f"The data cannot identify a density: every observation is {seen.lows[0]:g}. Use that "
            "number as a fixed input, or add observations."
            if is_point
            else "The data cannot identify a density: one interval says nothing of a shape. Use "
            "Interval for bounds on one value, or add observations."
        )
    ends = np.concatenate(seen[:2])
    least, greatest = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    for name, side, end, is_open in (
        ("high", "above", greatest, np.isinf(seen.highs) & (seen.lows == greatest)),
        ("low", "below", least, np.isinf(seen.lows) & (seen.highs == least)),
    ):
        if is_open.any():
            raise UQError(
                f"The data cannot identify a density: censored observations lie {side} {end:g}, "
                f"and nothing says how far. Give a limit with {name}=, or fit a family."
            )
    return first if first > -np.inf else least, last if last < np.inf else greatest


def _find_doubts(data: Data, seen: SeenRanges, spacing: float, has_spikes: bool) -> _Doubt:
    lows, highs, counts = seen
    doubts = _Doubt.SPIKES if has_spikes else _Doubt(0)
    if lows.max() < highs.min() or (lows.max() == highs.min() and np.any(lows == highs)):
        return _Doubt.OVERLAP
    if np.isinf(lows).any() or np.isinf(highs).any():
        doubts |= _Doubt.CUT_SHORT
    starts, stops, _ = data.ranges
    if (stops[starts == starts.max()].max() == np.inf and highs.max() < np.inf) or (
        starts[stops == stops.min()].min() == -np.inf and lows.min() > -np.inf
    ):
        doubts |= _Doubt.UNSEEN_TAIL
    middle = weighted_quantile(highs, counts, 0.75) - weighted_quantile(lows, counts, 0.25)
    if counts.sum() >= 20 and middle < spacing / 5:
        doubts |= _Doubt.COARSE
    return doubts


def fit_density(
    data: Data | Any,
    *,
    basis: Literal["linear", "spline", "gp"] = "linear",
    num_knots: int | None = None,
    low: float | None = None,
    high: float | None = None,
) -> FittedDensity:
    """The most likely density through equally spaced knots, with no family assumed.

    It has no mass outside the knots, so it says nothing about values beyond the data. The work is
    done on the host, in float64.

    Args:
        data: a `Data`, or a list of points.
        basis: what joins the knots: straight lines, a natural cubic spline, or the mean of a
            Gaussian process whose length scale is the knot spacing.
        num_knots: fewer are smoother. By default, chosen by penalized likelihood.
        low, high: the first and the last knot, by default the ends of the data. They also close
            censored observations.
    """
    check_choice("basis", basis, BASES)
    data = as_data(data)._complete()
    limits = read_limits(data, low, high)
    seen = SeenRanges(*distinct_ranges(data, *limits))
    first, last = _span(seen, *limits)
    lows, highs = np.maximum(seen.lows, first), np.minimum(seen.highs, last)
    span = last - first
    unit = SeenRanges((lows - first) / span, (highs - first) / span, seen.counts)
    ends = np.unique([lows, highs])
    # Knots closer than the distinct values would turn rounded or repeated points into spikes.
    supported = max(round((ends.size - 1) * span / np.ptp(ends)) + 1, 2)
    if num_knots is None:
        limit = min(_MAX_CHOSEN_KNOTS, max(_MAX_TABLE // lows.size, 2))
        # Where all intervals overlap nothing can spike, and many knots fill the overlap evenly.
        is_tied = lows.max() < highs.min()
        count = limit if is_tied else choose_knots(basis, unit, min(supported, limit))
        size = _MAX_CHOSEN_KNOTS - 1
    else:
        count = check_count("num_knots", num_knots, MAX_KNOTS, least=2)
        size = count - 1
        if count * lows.size > _MAX_TABLE:
            raise UQError(
                f"{count} knots times {lows.size:,} distinct observations is past the limit of "
                f"{_MAX_TABLE:,}. Use fewer knots, or round the data and count them."
            )
    solution = solve(basis, count, unit)
    is_point = lows == highs
    doubts = _find_doubts(data, seen, span / (count - 1), count > supported and is_point.any())
    in_units = seen.counts @ (np.log(np.where(is_point, 1, highs - lows)) - math.log(span))
    facts = {
        "num_knots": count,
        "num_observations": data.num_observations,
        "last": last,
        "max_log_likelihood": solution.log_likelihood + in_units,
        "overlap": [lows.max(), highs.min()],
        "doubts": int(doubts if solution.converged else doubts | _Doubt.NOT_CONVERGED),
    }
    polygon = Polygon.through(
        solution.heights, first, last, size if basis == "linear" else FINE_CELLS
    )
    facts = {name: np.asarray(x, float) for name, x in facts.items()}
    return announced(FittedDensity(polygon, basis, facts))
