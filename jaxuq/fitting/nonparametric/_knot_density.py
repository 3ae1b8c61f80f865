"""A nonparametric density through knots, fitted to point, interval and counted data."""

import enum
import math
from collections.abc import Iterator
from typing import Any, Literal

import equinox as eqx
import numpy as np

from ...errors import UQError, check_choice, check_count
from ...inference import issue_warnings, weighted_quantile
from ...results import Summary, Table, jsonable, warning_lines
from .._data import Data, as_data
from ._arguments import distinct_ranges, read_limits
from ._knot_heights import BASES, FINE_CELLS, Observations, choose_knots, fit_heights
from ._polygon import Polygon, PolygonDensity
from ._summary import SummarizedInput, summary_rows, summary_statistics

MAX_KNOTS = 257
_MAX_CHOSEN_KNOTS = 129
_MAX_DESIGN_SIZE = 2**26


class _Diagnostic(enum.IntFlag):
    OVERLAP = enum.auto()
    TRUNCATED_TAIL = enum.auto()
    CENSORED_TAIL = enum.auto()
    SPIKES = enum.auto()
    COARSE = enum.auto()
    NOT_CONVERGED = enum.auto()


_MESSAGES = {
    _Diagnostic.OVERLAP: (
        "The data cannot identify a density: all observations overlap, from {0:g} to {1:g}, so "
        "any density inside that range explains them fully, and the knots decide this one's "
        "spread. Use empirical_box, or fit a family with your own priors."
    ),
    _Diagnostic.TRUNCATED_TAIL: (
        "The data cannot identify the tail that censored observations lie in, and this density "
        "ends at the last value seen. State how far it can reach with low= or high=, or fit a "
        "family."
    ),
    _Diagnostic.CENSORED_TAIL: (
        "The data cannot identify the density beyond the last censoring limit: they give its "
        "mass there, and the knots decide its shape. Use empirical_box, or fit a family."
    ),
    _Diagnostic.SPIKES: (
        "There are more knots than distinct values, so the density turns into spikes at the "
        "points. Lower num_knots, or leave it out to have it chosen."
    ),
    _Diagnostic.COARSE: (
        "The middle half of the data lies within a fraction of one knot spacing, so the density "
        "cannot follow it. For a long tail or outliers, use fit_kernel_density (with log=True if "
        "the quantity is positive) or fit a family."
    ),
    _Diagnostic.NOT_CONVERGED: (
        "The heights did not converge. Lower num_knots, or change the basis."
    ),
}


class FittedDensity(PolygonDensity, SummarizedInput):
    """The result of `fit_density`: one distribution, with no epistemic uncertainty."""

    basis: str = eqx.field(static=True)
    """The interpolation between the knots: "linear", "spline" or "gp"."""
    _details: dict[str, Any]

    @property
    def num_knots(self) -> int:
        """The number of knots, given or chosen."""
        return int(self._details["num_knots"])

    @property
    def num_observations(self) -> int:
        """The number of observations, including repeats."""
        return int(self._details["num_observations"])

    @property
    def max_log_likelihood(self) -> float:
        """The log likelihood of the data under this density."""
        return float(self._details["max_log_likelihood"])

    @property
    def knots(self) -> np.ndarray:
        """The equally spaced values at which `heights` gives the density."""
        return np.linspace(
            float(self._polygon.origin), float(self._details["last"]), self.num_knots
        )

    @property
    def heights(self) -> np.ndarray:
        """The density at the knots."""
        nodes = np.linspace(0, int(self._polygon.num_cells), self.num_knots).round().astype(int)
        return np.asarray(self._polygon.heights)[nodes] / float(self._polygon.spacing)

    def _own_warnings(self) -> Iterator[str]:
        for flag in _Diagnostic(int(self._details["doubts"])):
            yield _MESSAGES[flag].format(*np.asarray(self._details["overlap"]))

    def _summary(self) -> Summary:
        first, last = self.knots[[0, -1]]
        title = (
            f"Density from {self.num_observations:,} observations: {self.basis} basis, "
            f"{self.num_knots} knots from {first:.5g} to {last:.5g}"
        )
        rows = [*summary_rows(self), ["max log likelihood", f"{self.max_log_likelihood:.6g}"]]
        return [title, Table(["", "value"], rows), *warning_lines(self.warnings)]

    def to_dict(self) -> dict[str, Any]:
        names = "basis", "num_observations", "num_knots", "knots", "heights", "max_log_likelihood"
        entries = {name: getattr(self, name) for name in names}
        return jsonable({**entries, **summary_statistics(self), "warnings": self.warnings})

    def __repr__(self) -> str:
        return f"FittedDensity(basis={self.basis!r})"


def _knot_range(observations: Observations, lower: float, upper: float) -> tuple[float, float]:
    """The first and the last knot."""
    if observations.counts.size == 1:
        is_point = observations.lows[0] == observations.highs[0]
        raise UQError(
            f"The data cannot identify a density: every observation is {observations.lows[0]:g}. "
            "Use that number as a fixed input, or add observations."
            if is_point
            else "The data cannot identify a density: one interval says nothing of a shape. Use "
            "Interval for bounds on one value, or add observations."
        )
    ends = np.concatenate(observations[:2])
    least, greatest = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    for name, side, end, is_open in (
        ("high", "above", greatest, np.isinf(observations.highs) & (observations.lows == greatest)),
        ("low", "below", least, np.isinf(observations.lows) & (observations.highs == least)),
    ):
        if is_open.any():
            raise UQError(
                f"The data cannot identify a density: censored observations lie {side} {end:g}, "
                f"and nothing says how far. Give a limit with {name}=, or fit a family."
            )
    return lower if lower > -np.inf else least, upper if upper < np.inf else greatest


def _diagnose(
    data: Data, observations: Observations, spacing: float, has_spikes: bool
) -> _Diagnostic:
    lows, highs, counts = observations
    flags = _Diagnostic.SPIKES if has_spikes else _Diagnostic(0)
    if lows.max() < highs.min() or (lows.max() == highs.min() and np.any(lows == highs)):
        return _Diagnostic.OVERLAP
    if np.isinf(lows).any() or np.isinf(highs).any():
        flags |= _Diagnostic.TRUNCATED_TAIL
    starts, stops, _ = data.ranges
    if (stops[starts == starts.max()].max() == np.inf and highs.max() < np.inf) or (
        starts[stops == stops.min()].min() == -np.inf and lows.min() > -np.inf
    ):
        flags |= _Diagnostic.CENSORED_TAIL
    interquartile_range = weighted_quantile(highs, counts, 0.75) - weighted_quantile(
        lows, counts, 0.25
    )
    if counts.sum() >= 20 and interquartile_range < spacing / 5:
        flags |= _Diagnostic.COARSE
    return flags


def fit_density(
    data: Data | Any,
    *,
    basis: Literal["linear", "spline", "gp"] = "linear",
    num_knots: int | None = None,
    low: float | None = None,
    high: float | None = None,
) -> FittedDensity:
    """Fit a density through equally spaced knots by maximum likelihood, with no family assumed.

    It has no mass outside the knots, so it says nothing about values beyond the data. The work is
    done on the host, in float64.

    Args:
        data: a `Data`, or a list of points.
        basis: the interpolation between knots: straight lines, a natural cubic spline, or the mean
            of a Gaussian process whose length scale is the knot spacing.
        num_knots: fewer give a smoother density. By default it is chosen by penalized likelihood.
        low: the first knot, by default the lowest value in the data. It also closes left-censored
            observations.
        high: the last knot, likewise.

    Returns:
        A `FittedDensity`, which is a distribution.

    References:
        Sankararaman (2012), chapter III.
    """
    check_choice("basis", basis, BASES)
    data = as_data(data)._refusing_entry()
    limits = read_limits(data, low, high)
    observations = Observations(*distinct_ranges(data, *limits))
    first, last = _knot_range(observations, *limits)
    lows, highs = np.maximum(observations.lows, first), np.minimum(observations.highs, last)
    span = last - first
    scaled = Observations((lows - first) / span, (highs - first) / span, observations.counts)
    ends = np.unique([lows, highs])
    # Knots closer than the distinct values would turn rounded or repeated points into spikes.
    max_supported = max(round((ends.size - 1) * span / np.ptp(ends)) + 1, 2)
    if num_knots is None:
        limit = min(_MAX_CHOSEN_KNOTS, max(_MAX_DESIGN_SIZE // lows.size, 2))
        # If all intervals overlap there can be no spikes, and many knots fill the overlap evenly.
        all_overlap = lows.max() < highs.min()
        count = limit if all_overlap else choose_knots(basis, scaled, min(max_supported, limit))
        size = _MAX_CHOSEN_KNOTS - 1
    else:
        count = check_count("num_knots", num_knots, MAX_KNOTS, least=2)
        size = count - 1
        if count * lows.size > _MAX_DESIGN_SIZE:
            raise UQError(
                f"{count} knots times {lows.size:,} distinct observations is past the limit of "
                f"{_MAX_DESIGN_SIZE:,}. Use fewer knots, or round the data and count them."
            )
    solution = fit_heights(basis, count, scaled)
    is_point = lows == highs
    flags = _diagnose(
        data, observations, span / (count - 1), count > max_supported and is_point.any()
    )
    log_jacobian = observations.counts @ (
        np.log(np.where(is_point, 1, highs - lows)) - math.log(span)
    )
    details = {
        "num_knots": count,
        "num_observations": data.num_observations,
        "last": last,
        "max_log_likelihood": solution.log_likelihood + log_jacobian,
        "overlap": [lows.max(), highs.min()],
        "doubts": int(flags if solution.converged else flags | _Diagnostic.NOT_CONVERGED),
    }
    polygon = Polygon.through(
        solution.heights, first, last, size if basis == "linear" else FINE_CELLS
    )
    details = {name: np.asarray(x, float) for name, x in details.items()}
    return issue_warnings(FittedDensity(polygon, basis, details))
