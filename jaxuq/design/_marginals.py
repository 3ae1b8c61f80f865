"""The results of inverse sensitivity analysis."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from ..errors import UQError, check_level, suggest
from ..inference import weighted_quantile
from ..results import (
    Outputs,
    Result,
    Status,
    Summary,
    Table,
    attributes,
    check_probability,
    format_number,
    jsonable,
    warning_lines,
)

KINDS = {"cut": "Cut posterior", "bayes": "Bayes posterior"}
LEAST_EFFECTIVE = 100
_UNRESOLVED = (
    "The grid does not resolve a conditional posterior, or the data push it over 12 sd from its "
    "prior. Raise num_nodes; or check the units, and widen the prior."
)


class _Averaged(Result):
    def _own_warnings(self) -> Iterator[str]:
        if self._has(Status.NOT_CONVERGED):
            yield _UNRESOLVED
        if self._has(Status.HEAVY_TAIL):
            yield (
                f"Fewer than {LEAST_EFFECTIVE} draws of the other inputs carry the weight, so "
                "the Bayes posterior and its errors are unreliable. Raise num_samples, or use "
                "calibrate."
            )


class MarginalPosterior(_Averaged):
    """Of each parameter by itself. It says nothing of how they depend on each other."""

    kind: str = eqx.field(static=True)
    """"cut" or "bayes"."""
    mean: dict[str, Any]
    """The posterior mean of each parameter, by quadrature."""
    mean_error: dict[str, Any]
    """The standard error of `mean`, from the draws of the other inputs."""
    variance: dict[str, Any]
    """The posterior variance of each parameter, by quadrature."""
    variance_error: dict[str, Any]
    """The standard error of `variance`."""
    prior_variance: dict[str, Any]
    """The variance of each parameter's prior."""
    samples: dict[str, Any]
    """Draws of each parameter, which count with their `weights`."""
    weights: dict[str, Any]
    """The weights of those. They add up to 1, and are equal for the cut."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return tuple(self.mean)

    @property
    def sd(self) -> dict[str, Any]:
        """The posterior standard deviation of each parameter."""
        return {name: np.sqrt(variance) for name, variance in self.variance.items()}

    @property
    def ess(self) -> dict[str, float]:
        """The effective number of `samples`."""
        return {name: float(1 / np.sum(weights**2)) for name, weights in self.weights.items()}

    def quantile(self, name: str, probability: Any) -> Any:
        """The value of one parameter with this probability at or below it."""
        if name not in self.mean:
            raise UQError(f"There is no parameter {name!r}. {suggest(name, self.names)}")
        check_probability(probability)
        return weighted_quantile(self.samples[name], self.weights[name], probability)

    def credible_interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """The central (low, high) of each parameter."""
        check_level(level)
        ends = (1 - level) / 2, (1 + level) / 2
        return {name: tuple(self.quantile(name, ends)) for name in self.names}

    def _rows(self) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
        header = "", "mean", "standard error", "sd", "2.5%", "97.5%", "variance over prior's"
        rows = [
            (
                name,
                format_number(self.mean[name], 6),
                format_number(self.mean_error[name], 2),
                *map(format_number, (self.sd[name], *self.quantile(name, [0.025, 0.975]))),
                format_number(self.variance[name] / self.prior_variance[name], 3),
            )
            for name in self.names
        ]
        return header, rows

    def _summary(self) -> Summary:
        return [KINDS[self.kind], Table(*self._rows()), *self._footer()]

    def _main_table(self) -> Table:
        return Table.by_column(
            "parameter", attributes(self, "mean mean_error sd variance prior_variance")
        )

    def to_dict(self) -> dict[str, Any]:
        names = "kind", "mean", "mean_error", "sd", "variance", "variance_error", "prior_variance"
        fields = {name: getattr(self, name) for name in (*names, "ess")}
        return jsonable(fields | {"credible_interval": self.credible_interval()}) | self._common()


class InverseSobol(Outputs):
    """A `SobolIndices` for each parameter: `result["k"].first["load"]`."""

    def _own_warnings(self) -> Iterator[str]:
        yield from super()._own_warnings()
        if self._has(Status.NOT_CONVERGED):
            yield _UNRESOLVED

    def _summary(self) -> Summary:
        warnings = [_UNRESOLVED] if self._has(Status.NOT_CONVERGED) else []
        return [*super()._summary(), *warning_lines(warnings)]


class DataSensitivity(_Averaged):
    """How one parameter's posterior variance depends on the data. Dicts are by experiment."""

    parameter: str = eqx.field(static=True)
    """The name of the parameter."""
    kind: str = eqx.field(static=True)
    """The posterior: "cut" or "bayes"."""
    new_points: str = eqx.field(static=True)
    """"resampled" or "predictive"."""
    variance: Any
    """The posterior variance with the data as they are."""
    variance_error: Any
    """The standard error of `variance`."""
    sizes: dict[str, Any]
    """The number of rows of each experiment."""
    added: dict[str, Any]
    """The variance after 1, 2, ... more points, as a share of `variance`."""
    added_error: dict[str, Any]
    """The standard error of `added`."""
    resampled: dict[str, Any]
    """The variance for each bootstrap resample of an experiment."""

    @property
    def names(self) -> tuple[str, ...]:
        """The experiments that were varied."""
        return tuple(self.added)

    @property
    def location_mean(self) -> dict[str, Any]:
        """The mean of `resampled`."""
        return {name: variances.mean() for name, variances in self.resampled.items()}

    @property
    def location_sd(self) -> dict[str, Any]:
        """The sd of `resampled`: how far the variance depends on where the data fell."""
        return {name: variances.std(ddof=1) for name, variances in self.resampled.items()}

    @property
    def _title(self) -> str:
        return (
            f"{KINDS[self.kind]} of {self.parameter}: variance {self.variance:.4g} ± "
            f"{self.variance_error:.2g}. New points are {self.new_points}."
        )

    def _rows(self) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
        count = len(self.added[self.names[0]])
        shown = np.unique(np.linspace(0, count - 1, 4).round().astype(int))
        header = (
            "",
            "points",
            *(f"with {k + 1} more" for k in shown),
            "bootstrap mean",
            "bootstrap sd",
        )
        rows = [
            (
                name,
                str(self.sizes[name]),
                *(f"{100 * shares[k]:.2f} ± {100 * self.added_error[name][k]:.2f}%" for k in shown),
                format_number(self.location_mean[name], 4),
                format_number(self.location_sd[name], 2),
            )
            for name, shares in self.added.items()
        ]
        return header, rows

    def _summary(self) -> Summary:
        return [self._title, Table(*self._rows()), *self._footer()]

    def _main_table(self) -> Table:
        each = {
            name: Table.by_row(
                "added", {k: {"share": x, "share_error": e} for k, (x, e) in enumerate(pairs, 1)}
            )
            for name in self.names
            for pairs in [zip(self.added[name], self.added_error[name], strict=True)]
        }
        return Table.stacked("experiment", each)

    def to_dict(self) -> dict[str, Any]:
        names = "parameter", "kind", "new_points", "variance", "variance_error", "sizes", "added"
        names += ("added_error", "location_mean", "location_sd")
        return jsonable({name: getattr(self, name) for name in names}) | self._common()
