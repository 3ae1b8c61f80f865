"""How well a surrogate predicts runs that it has not seen, and whether it knows how well."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from ..errors import check_level
from ..results import Printable, Summary, format_number, jsonable

_LEAST_RUNS = 10


def critical_value(level: float, dof: Any = np.inf) -> Any:
    """The half-width of a band at `level`, in sds."""
    from scipy.special import stdtrit

    check_level(level)
    return -stdtrit(dof, (1 - level) / 2)


class SurrogateValidation(Printable):
    """Predictions of runs, each made without that run. The sd includes any noise."""

    method: str = eqx.field(static=True)
    """"leave-one-out", "cross-validated" or "held-out"."""
    observed: Any
    """The outputs of the runs."""
    predicted: Any
    """The surrogate's mean at each."""
    sd: Any
    """The surrogate's sd at each, with any noise."""

    @property
    def residuals(self) -> np.ndarray:
        """`observed` less `predicted`."""
        return np.asarray(self.observed) - np.asarray(self.predicted)

    @property
    def scores(self) -> np.ndarray:
        """Each error over its sd: standard normal if the surrogate is calibrated."""
        rounding = np.finfo(np.asarray(self.predicted).dtype).eps * np.abs(self.predicted)
        sd = np.hypot(self.sd, rounding)
        with np.errstate(divide="ignore"):
            return self.residuals / np.where(self.residuals == 0, 1, sd)

    @property
    def rmse(self) -> float:
        """The root mean square of the residuals."""
        return float(np.sqrt(np.mean(self.residuals**2)))

    @property
    def relative_rmse(self) -> float:
        """The rms error over the sd of the runs. An array's elements count alike."""
        spread = np.std(self.observed, axis=0)
        varies = spread > 4 * np.finfo(float).eps * np.abs(self.observed).max(0)
        ratios = self.residuals / np.where(varies, spread, np.inf)
        return float(np.sqrt(np.mean(ratios**2, axis=0).sum() / max(np.sum(varies), 1)))

    @property
    def q2(self) -> float:
        """The share of the variance that is predicted: 1 is perfect, and 0 the plain average."""
        return 1 - self.relative_rmse**2

    def inside(self, level: float = 0.95) -> np.ndarray:
        """Whether each run lies inside its normal band at `level`."""
        return np.abs(self.scores) <= critical_value(level)

    def coverage(self, level: float = 0.95) -> float:
        """The share of the runs inside their bands at `level`."""
        return float(np.mean(self.inside(level)))

    def _warnings(self, has_scatter: bool = False) -> Iterator[str]:
        count = len(self.observed)
        if count < _LEAST_RUNS:
            return
        # No number of runs would predict the scatter of a stochastic model.
        if self.q2 < 0.5 and not has_scatter:
            yield (
                f"The surrogate predicts only {max(self.q2, 0):.0%} of the variance of runs that "
                "it has not seen. Add runs, or fit a smoother quantity such as a logarithm."
            )
        if self.coverage() < min(0.85, 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / count)):
            yield (
                f"The 95% bands hold only {self.coverage():.0%} of the runs that the surrogate has "
                "not seen, so it understates its error. Add runs, or try another kernel or degree."
            )

    def _summary(self) -> Summary:
        return [
            f"{self.method} error {format_number(self.rmse, 3)} "
            f"({100 * self.relative_rmse:.3g}% of the sd); "
            f"95% bands hold {self.coverage():.0%} of {len(self.observed):,} runs"
        ]

    def to_dict(self) -> dict[str, Any]:
        names = ("method", "rmse", "relative_rmse", "q2")
        fields = {name: getattr(self, name) for name in names}
        return jsonable(fields | {"coverage": self.coverage(), "num_runs": len(self.observed)})
