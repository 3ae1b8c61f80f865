"""Point estimates of parameters, with their standard errors."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from ...errors import UQError, check_level
from ...inference import by_name, labels_of
from ...results import Result, Status, Summary, Table, attributes, format_number, jsonable
from ...runtime import host_or_traced


class ParameterEstimate(Result):
    """The best values of some parameters. Attributes are dicts by name."""

    names: tuple[str, ...] = eqx.field(static=True)
    """The names of the parameters."""
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """The shape of each, in the same order."""
    _estimate: Any
    covariance: Any
    """The covariance matrix from the curvature at the estimate, in the order of `labels`."""
    _is_undetermined: Any
    """For each label, whether the data leave it undetermined."""

    def _by_name(self, flat: Any) -> dict[str, Any]:
        return by_name(self.names, self.shapes, flat)

    @property
    def labels(self) -> tuple[str, ...]:
        """`names`, with a vector spelt out as "w[0]", "w[1]" and so on."""
        return labels_of(self.names, self.shapes)

    @property
    def estimate(self) -> dict[str, Any]:
        """The best value of each parameter."""
        return self._by_name(self._estimate)

    @property
    def _sd(self) -> Any:
        xp = host_or_traced(self.covariance)[0]
        return xp.where(self._is_undetermined, np.inf, self.covariance.diagonal(0, -2, -1) ** 0.5)

    @property
    def sd(self) -> dict[str, Any]:
        """Standard errors; infinite for what the data leave undetermined."""
        return self._by_name(self._sd)

    @property
    def correlation(self) -> Any:
        """The correlation matrix of the estimates, in the order of `labels`."""
        sd = self.covariance.diagonal(0, -2, -1) ** 0.5
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.covariance / sd[..., None] / sd[..., None, :]

    def _dof(self) -> float:
        return np.inf

    def _ends(self, level: float) -> tuple[Any, Any]:
        from scipy import stats

        check_level(level)
        half = float(stats.t.ppf((1 + level) / 2, min(self._dof(), 1e12))) * self._sd
        return self._estimate - half, self._estimate + half

    def _pairs(self, ends: Any) -> dict[str, tuple[Any, Any]]:
        low, high = map(self._by_name, ends)
        return {name: (low[name], high[name]) for name in self.names}

    def confidence_interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """The (low, high) of each parameter alone, from its standard error."""
        return self._pairs(self._ends(level))

    def _run_warnings(self) -> Iterator[str]:
        if self._has(Status.FAILED_EVALUATIONS):
            yield "The model gave NaN or infinity at every start. Start where it works."

    def _own_warnings(self) -> Iterator[str]:
        if self._has(Status.NOT_CONVERGED):
            yield "The search did not settle. Start nearer, or check that the model is smooth."
        if loose := [n for n, flag in zip(self.labels, self._is_undetermined, strict=True) if flag]:
            yield (
                f"The data do not determine {', '.join(loose)}, which lie on a ridge, on a plateau "
                "or at a bound. Fix a parameter, widen its range, or add tests that separate them."
            )
        if self._has(Status.POOR_APPROXIMATION):
            yield "The nodes of the unmeasured inputs are too few for this. Raise num_nodes."

    def _lines(self, header: tuple[str, str], ends: Any) -> Summary:
        columns = zip(self.labels, self._estimate, self._sd, *ends, strict=True)
        rows = [
            (n, format_number(x, 6), format_number(sd, 3), format_number(a), format_number(b))
            for n, x, sd, a, b in columns
        ]
        return [Table(("", "estimate", "sd", *header), rows)]

    def _main_table(self) -> Table:
        interval = {"confidence_interval": self.confidence_interval()}
        return Table.by_column("parameter", attributes(self, "estimate sd") | interval)

    def to_dict(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("estimate", "sd", "labels", "correlation")}
        return jsonable(
            {**fields, "confidence_interval": self.confidence_interval(), **self._common()}
        )


class PointEstimate(ParameterEstimate):
    """What `maximum_likelihood` and `maximum_posterior` give."""

    log_likelihood: Any
    """The log likelihood at the estimate."""

    def _summary(self) -> Summary:
        lines = self._lines(("2.5%", "97.5%"), self._ends(0.95))
        return [*lines, f"log likelihood {format_number(self.log_likelihood, 6)}", *self._footer()]

    def to_dict(self) -> dict[str, Any]:
        return jsonable({"log_likelihood": self.log_likelihood}) | super().to_dict()


class LeastSquares(ParameterEstimate):
    """What `least_squares` gives."""

    residuals: Any
    """Observed less fitted, flat, and in units of `noise` if that was given."""
    limit: Any
    """The sum of squares at the edge of the joint confidence region."""
    level: float = eqx.field(static=True)
    """The confidence level of that region."""
    _region: Any
    _has_noise: bool = eqx.field(static=True)

    def _own_warnings(self) -> Iterator[str]:
        from scipy import stats

        yield from super()._own_warnings()
        if self._has_noise and stats.chi2.cdf(self.sum_of_squares, self._dof()) < 0.01:
            yield (
                f"The residuals scatter only {self.residual_sd:.2g} times as much as noise says, "
                "and the sds rest on them. If that noise is known, use maximum_likelihood."
            )

    def _dof(self) -> float:
        return self.residuals.shape[-1] - len(self.labels)

    @property
    def sum_of_squares(self) -> Any:
        """The sum of the squared `residuals`."""
        return (self.residuals**2).sum(-1)

    @property
    def residual_sd(self) -> Any:
        """The sd of the residuals, with a degree of freedom less for each parameter."""
        return (self.sum_of_squares / self._dof()) ** 0.5

    @property
    def region(self) -> dict[str, tuple[Any, Any]]:
        """The range of each parameter in the F-based joint region. An end may be infinite."""
        if self._region is None:
            raise UQError("The region is found only with region=True, and outside jit and vmap.")
        return self._pairs(self._region)

    def _summary(self) -> Summary:
        if self._region is None:
            lines = self._lines(("2.5%", "97.5%"), self._ends(0.95))
        else:
            lines = self._lines((f"{100 * self.level:g}% region from", "to"), self._region)
        note = f"residual sd {format_number(self.residual_sd, 4)}, {self._dof()} degrees of freedom"
        return [*lines, note, *self._footer()]

    def to_dict(self) -> dict[str, Any]:
        fields = {
            name: getattr(self, name)
            for name in ("sum_of_squares", "residual_sd", "limit", "level")
        }
        return (
            jsonable(fields | {"region": None if self._region is None else self.region})
            | super().to_dict()
        )


def inverse_curvature(xp: Any, curvature: Any, least: float) -> tuple[Any, Any]:
    """The inverse without its flat directions, and which coordinates have a share in those."""
    scales = xp.sqrt(xp.abs(xp.diag(curvature)))
    scales = xp.where(scales > 0, scales, 1)
    eigenvalues, axes = xp.linalg.eigh(xp.nan_to_num(curvature / xp.outer(scales, scales)))
    is_flat = eigenvalues < least
    inverse = (axes * (~is_flat / xp.where(is_flat, 1, eigenvalues))[None]) @ axes.T
    return inverse / xp.outer(scales, scales), (axes**2 * is_flat[None]).sum(1) > 1e-4
