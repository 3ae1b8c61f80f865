"""Kernel density estimation with a normal kernel."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from ...errors import UQError, check_choice
from ...inference import issue_warnings
from ...results import Summary, Table, jsonable, warning_lines
from .._data import Data, as_data
from ._arguments import distinct_ranges, one_number, read_limits
from ._bandwidth import RULES, linear_binning
from ._summary import SummarizedInput, summary_rows, summary_statistics
from ._table import TabulatedDensity
from ._tabulate import LogDensity, tabulate

_NEIGHBOURS = 256
_BINS_PER_BANDWIDTH = 16
_MAX_SEEDS = 20_000
_MAX_NEGATIVE_MASS = 1e-3


class KernelDensity(TabulatedDensity, SummarizedInput):
    """The result of `fit_kernel_density`: one distribution, with no epistemic uncertainty."""

    _details: dict[str, Any]

    @property
    def bandwidth(self) -> float:
        """The sd of the kernel; with `log`, on the scale of the logarithm."""
        return float(self._details["bandwidth"])

    @property
    def log(self) -> bool:
        """Whether the density of log X was estimated."""
        return bool(self._details["log"])

    @property
    def num_observations(self) -> int:
        """The number of points, including repeats."""
        return int(self._details["num_observations"])

    def _own_warnings(self) -> Iterator[str]:
        if self._details["leak"] > _MAX_NEGATIVE_MASS:
            yield (
                f"Every observation is positive or zero, but the kernels put "
                f"{100 * float(self._details['leak']):.2g}% of the probability below zero. If the "
                "quantity cannot be negative, give low=0 or log=True; if it can, give low=-inf."
            )

    def _summary(self) -> Summary:
        scale = " in the logarithm" if self.log else ""
        title = (
            f"Kernel density from {self.num_observations:,} observations: "
            f"bandwidth {self.bandwidth:.5g}{scale}"
        )
        rows = [Table(["", "value"], summary_rows(self))]
        return [title, *rows, *warning_lines(self.warnings)]

    def to_dict(self) -> dict[str, Any]:
        entries = {name: getattr(self, name) for name in ("num_observations", "bandwidth", "log")}
        ends = dict(zip(("low", "high"), self._table.transform.ends, strict=True))
        return jsonable({**entries, **ends, **summary_statistics(self), "warnings": self.warnings})

    def __repr__(self) -> str:
        return "KernelDensity()"


def _kernel_sum(centres: np.ndarray, counts: np.ndarray, bandwidth: float) -> LogDensity:
    """The log of a weighted sum of normal densities, of which only the nearest are evaluated.

    If there are many `centres`, they are first reduced by linear binning.
    """
    if centres.size > _NEIGHBOURS:
        origin, step = centres[centres.size // 2], bandwidth / _BINS_PER_BANDWIDTH
        bins, counts = linear_binning((centres - origin) / step, counts)
        centres, counts = origin + step * bins[counts > 0], counts[counts > 0]
        # Linear binning has already added a variance of step**2 / 6.
        bandwidth = math.sqrt(bandwidth**2 - step**2 / 6)
    size, log_counts = (
        min(centres.size, _NEIGHBOURS),
        np.log(counts / bandwidth / math.sqrt(2 * math.pi)),
    )

    def log_density(x: np.ndarray) -> np.ndarray:
        first = np.clip(np.searchsorted(centres, x) - size // 2, 0, centres.size - size)
        near = first[:, None] + np.arange(size)
        logs = log_counts[near] - 0.5 * ((x[:, None] - centres[near]) / bandwidth) ** 2
        peak = logs.max(1)
        return peak + np.log(np.exp(logs - peak[:, None]).sum(1))

    return log_density


def _reflected(
    values: np.ndarray, counts: np.ndarray, bandwidth: float, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    """The values and their mirror images in the limits, for the reflection boundary correction.

    Between two finite limits the images repeat periodically. Those too far out to matter are
    dropped.
    """
    images = [values, *(2 * end - values for end in (low, high) if np.isfinite(end))]
    if len(images) == 3:
        num_periods = math.ceil(4 * bandwidth / (high - low))
        images = [
            x + 2 * (high - low) * k
            for x in images[:2]
            for k in range(-num_periods, num_periods + 2)
        ]
    centres, counts = np.concatenate(images), np.tile(counts, len(images))
    order = np.argsort(centres)
    order = order[
        (centres[order] > low - 10 * bandwidth) & (centres[order] < high + 10 * bandwidth)
    ]
    return centres[order], counts[order]


def _bandwidth(given: Any, values: np.ndarray, counts: np.ndarray) -> float:
    if given is not None and not isinstance(given, str):
        bandwidth = one_number(given, "bandwidth")
        if not 0 < bandwidth < np.inf:
            raise UQError(f"bandwidth must be positive and finite, but got {given!r}.")
        return bandwidth
    check_choice("bandwidth", given or "plug-in", RULES)
    if values.size == 1:
        raise UQError(
            "The data cannot identify a density: all observations are the same. Use that number "
            "as a fixed input, or give a bandwidth."
        )
    # Kernels narrower than the rounding of the data would show each rounded value as a spike.
    rounding = float(np.median(np.diff(values))) if counts.sum() >= 2 * values.size else 0.0
    return max(RULES[given or "plug-in"](values, counts), 0.6 * rounding)


def _seed_nodes(values: np.ndarray, bandwidth: float) -> np.ndarray:
    """Starting nodes for `tabulate` near every kernel, so that it misses no isolated one."""
    cells = np.unique(np.round((values - values[0]) / bandwidth))
    cells = np.unique(cells[:, None] + [-2, 0, 2])
    if cells.size > _MAX_SEEDS:
        raise UQError(
            f"A bandwidth of {bandwidth:.3g} leaves thousands of separate spikes. Give a wider "
            "one, or log=True for a positive quantity with a long tail."
        )
    quantiles = np.quantile(values, np.linspace(0, 1, 65))
    return np.r_[values[0] + bandwidth * np.r_[cells, -1, 1], quantiles]


def fit_kernel_density(
    data: Data | Any,
    *,
    bandwidth: float | Literal["plug-in", "silverman"] | None = None,
    low: float | None = None,
    high: float | None = None,
    log: bool = False,
) -> KernelDensity:
    """Estimate a density with a normal kernel on each point.

    Its tails are those of the kernel, and say nothing about those of the quantity.

    Args:
        data: a `Data` of points, which may have counts, or a list of points.
        bandwidth: the sd of the kernel, or the rule that chooses it. The default is the plug-in
            rule of Sheather and Jones.
        low: a lower bound of the quantity, at which the kernels are reflected.
        high: an upper bound, likewise.
        log: estimate the density of the logarithm, for a positive quantity with a long tail.

    Returns:
        A `KernelDensity`, which is a distribution.

    References:
        Silverman (1986), Density Estimation for Statistics and Data Analysis.

        Sheather and Jones (1991).
    """
    from scipy.special import ndtr

    data = as_data(data)._refusing_entry()
    lower, upper = read_limits(data, low, high)
    values, highs, counts = distinct_ranges(data, lower, upper)
    if np.any(values < highs):
        raise UQError(
            "A kernel needs a point to stand on, and these data hold intervals. Use fit_density, "
            "which takes both, or empirical_box."
        )
    if log and values[0] <= 0:
        raise UQError(
            f"log=True needs positive data, but got {values[0]:g}. Give low= for a limit that "
            "the data can reach."
        )
    lower = max(lower, 0.0) if log else lower
    limits = [lower, upper]
    if log:
        values, limits = np.log(values), [math.log(x) if x else -math.inf for x in limits]
    width = _bandwidth(bandwidth, values, counts)
    if width > 10 * (limits[1] - limits[0]):
        raise UQError(f"bandwidth={width:g} is far wider than the limits. Use Uniform(low, high).")
    kernels = _kernel_sum(*_reflected(values, counts, width, *limits), width)
    seeds = _seed_nodes(values, width)
    if np.isfinite(limits).all():
        seeds = np.r_[seeds, np.linspace(limits[0], limits[1], 17)]
    if log:
        table = tabulate(lambda x: kernels(np.log(x)) - np.log(x), np.exp(seeds), lower, upper)
    else:
        table = tabulate(kernels, seeds, lower, upper)
    if not abs(table.log_total - math.log(counts.sum())) < min(0.3 / counts.sum() + 1e-6, 1e-3):
        raise UQError(
            f"A bandwidth of {width:.3g} is too narrow for data that spread this far: some kernels "
            "cannot be resolved. Check for outliers, or give a wider bandwidth or log=True."
        )
    may_leak = low is None and not log and values[0] >= 0
    details = {
        "bandwidth": width,
        "log": log,
        "num_observations": data.num_observations,
        "leak": np.average(ndtr(-values / width), weights=counts) if may_leak else 0,
    }
    return issue_warnings(
        KernelDensity(table, {n: np.asarray(x, float) for n, x in details.items()})
    )
