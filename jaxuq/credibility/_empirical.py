"""How little a finite sample says: bands of its CDF, and intervals for its mean and variance."""

from typing import Any, Literal

import equinox as eqx
import numpy as np
from jax import Array

from ..distributions import as_number
from ..errors import UQError, check_choice, check_count, check_level
from ..inference import numpy_generator, without_runs
from ..numerics import wilson_bound
from ..results import Result, Summary, Table, format_number, jsonable
from ..runtime import check_key
from ._wrappers import read_sample

_BATCH = 2**21
_MAX_WORK = 2**33


class CdfBand(Result):
    """The empirical CDF of the sorted `values`, with a confidence band at `level`."""

    values: Any
    """The sample, sorted."""
    level: float = eqx.field(static=True)
    """The confidence level of the band."""
    method: str = eqx.field(static=True)
    """"wilson", "normal" or "dkw"."""

    def cdf(self, value: Any) -> Any:
        """The share of the values at or below `value`."""
        return np.searchsorted(self.values, as_number(value, "value"), "right") / len(self.values)

    def cdf_error(self, value: Any) -> Any:
        """The standard error of `cdf`."""
        share = self.cdf(value)
        return np.sqrt(share * (1 - share) / len(self.values))

    def cdf_interval(self, value: Any) -> tuple[Any, Any]:
        """The band's (low, high) at `value`."""
        from scipy.special import ndtri

        share, count, score = self.cdf(value), len(self.values), ndtri((1 + self.level) / 2)
        if self.method == "wilson":
            return wilson_bound(np, share, count, -score), wilson_bound(np, share, count, score)
        half_width = score * self.cdf_error(value)
        if self.method == "dkw":
            half_width = np.sqrt(np.log(2 / (1 - self.level)) / (2 * count))
        return np.clip(share - half_width, 0, 1), np.clip(share + half_width, 0, 1)

    def _summary(self) -> Summary:
        quartiles = np.unique(np.quantile(self.values, [0, 0.25, 0.5, 0.75, 1], method="lower"))
        columns = quartiles, self.cdf(quartiles), *self.cdf_interval(quartiles)
        rows = [
            (format_number(x), *(format_number(p, 3) for p in rest))
            for x, *rest in zip(*columns, strict=True)
        ]
        note = f"{len(self.values):,} values, {self.level:.0%} band ({self.method})"
        return [Table(("value", "CDF", "low", "high"), rows), note]

    def _main_table(self) -> Table:
        low, high = self.cdf_interval(self.values)
        columns = {"value": self.values, "cdf": self.cdf(self.values), "low": low, "high": high}
        return Table.by_column("rank", columns)

    def to_dict(self) -> dict[str, Any]:
        low, high = self.cdf_interval(self.values)
        fields = {"values": self.values, "cdf": self.cdf(self.values), "low": low, "high": high}
        return jsonable(fields | {"level": self.level, "method": self.method, **self._common()})


def cdf_band(
    sample: Any, *, level: float = 0.95, method: Literal["wilson", "normal", "dkw"] = "wilson"
) -> CdfBand:
    """A confidence band for the CDF behind independent values, such as a few tests or runs.

    Args:
        method: "wilson" holds at any one value, and "dkw" at all of them at once. "normal" is
            the usual approximation, which has no width beyond the data and needs over 20 values.

    Returns:
        A `CdfBand`.

    References:
        Wilson (1927); Dvoretzky, Kiefer and Wolfowitz (1956); Massart (1990).
    """
    check_level(level)
    check_choice("method", method, ("wilson", "normal", "dkw"))
    values = np.sort(read_sample(sample, "sample", 1))
    return CdfBand(*without_runs(), values, float(level), method)


class MomentIntervals(Result):
    """The mean and the variance (divisor n - 1) of a sample, with intervals at `level`."""

    mean: Any
    """The mean of the sample."""
    variance: Any
    """Its variance, with the divisor n - 1."""
    mean_interval: tuple[Any, Any]
    """The (low, high) of the population's mean."""
    variance_interval: tuple[Any, Any]
    """The (low, high) of the population's variance."""
    level: float = eqx.field(static=True)
    """The confidence level of both."""
    method: str = eqx.field(static=True)
    """How they were found."""

    def _summary(self) -> Summary:
        rows = [
            (name, *map(format_number, (getattr(self, name), *getattr(self, f"{name}_interval"))))
            for name in ("mean", "variance")
        ]
        return [Table((f"{self.level:.0%}, {self.method}", "", "low", "high"), rows)]

    def to_dict(self) -> dict[str, Any]:
        names = ("mean", "variance", "mean_interval", "variance_interval", "level", "method")
        return jsonable({name: getattr(self, name) for name in names} | self._common())


def _cdf_draws(generator: np.random.Generator, method: str, count: int, size: int) -> np.ndarray:
    """Values of the CDF in the gaps between `size` sorted points, shaped (draw, gap)."""
    shares = np.arange(1, size) / size
    if method == "bootstrap":
        sums = generator.standard_exponential((count, size)).cumsum(1)
        return sums[:, :-1] / sums[:, -1:]
    normals = generator.standard_normal((count, size))
    if method == "independent":
        return shares + normals[:, :-1] * np.sqrt(shares * (1 - shares) / size)
    walk = normals.cumsum(1)
    return shares + (walk[:, :-1] - shares * walk[:, -1:]) / size


def moment_intervals(
    sample: Any,
    *,
    key: Array,
    level: float = 0.95,
    method: Literal["correlated", "bootstrap", "independent", "normal"] = "correlated",
    num_draws: int = 2**14,
) -> MomentIntervals:
    """Intervals for the mean and the variance that assume no family, from draws of the CDF.

    They hold as the sample grows. With a few dozen values or fewer they are somewhat narrow, that
    of the variance most, since no draw reaches beyond the data.

    Args:
        method: "correlated" draws the CDF's error as a Brownian bridge, and "bootstrap" draws
            Dirichlet weights. "normal" gives Student's t and chi-squared, for normal data.
            "independent" draws each step of the CDF by itself, as Liang (2010) does. That is far
            too narrow: at 21 values its 90% interval holds the mean half of the time.

    Returns:
        A `MomentIntervals`.

    References:
        Rubin (1981) for the Bayesian bootstrap; Liang (2010).
    """
    from scipy import stats

    check_key(key)
    check_level(level)
    check_choice("method", method, ("correlated", "bootstrap", "independent", "normal"))
    values = np.sort(read_sample(sample, "sample", 2))
    size, mean, variance = len(values), values.mean(), values.var(ddof=1)
    ends = np.array([1 - level, 1 + level]) / 2
    if method == "normal":
        means = mean + stats.t.ppf(ends, size - 1) * np.sqrt(variance / size)
        variances = (size - 1) * variance / stats.chi2.isf(ends, size - 1)
    else:
        count = check_count("num_draws", num_draws, 2**24, least=100)
        if count * size > _MAX_WORK:
            raise UQError(f"{count:,} draws of {size:,} values are too many. Lower num_draws.")
        centred, generator, step = values - mean, numpy_generator(key), max(_BATCH // size, 1)
        widths, middles = np.diff(centred), (centred[1:] + centred[:-1]) / 2
        parts = []
        for start in range(0, count, step):
            cdfs = _cdf_draws(generator, method, min(step, count - start), size)
            area = cdfs @ widths
            parts.append(
                [values[-1] - area, cdfs @ (2 * (centred[-1] - middles) * widths) - area**2]
            )
        means, variances = np.quantile(np.concatenate(parts, 1), ends, axis=1).T
    intervals = tuple(means), tuple(np.maximum(variances, 0))
    return MomentIntervals(*without_runs(), mean, variance, *intervals, float(level), method)
