"""From the summed scores of a validation to its estimates and their errors, in float64."""

from typing import Any

import numpy as np

from ..engine import NUM_REPLICATES, replicate_sizes
from ._score_sweep import ScoreSums
from ._scoring import Measured


def _with_error(replicates: np.ndarray, counts: np.ndarray) -> tuple[Any, Any]:
    """The mean and its standard error, from sums with the replicates last."""
    error = (replicates / counts).std(-1, ddof=1) / NUM_REPLICATES**0.5
    return replicates.sum(-1) / counts.sum(), error


class ScoreTally:
    """The sums of `count` shared draws. Those whose names start with "log_" are logarithms."""

    def __init__(self, state: ScoreSums, count: int) -> None:
        self.count, self.counts = count, np.asarray(replicate_sizes(count), float)
        self.origin = np.asarray(state.origin, float)
        self.samples = np.asarray(state.samples, float).reshape(-1, *self.origin.shape)[:count]
        self.sums: dict[str, np.ndarray] = {
            name: np.asarray(total.leading, float) + np.asarray(total.trailing, float)
            for name, total in state.sums.items()
        }
        with np.errstate(divide="ignore"):
            for name, (peak, scaled) in state.log_sums.items():
                self.sums[name] = np.asarray(peak, float) + np.log(np.asarray(scaled, float))

    @property
    def num_failed(self) -> int:
        return round(self.sums["num_failed"].sum())

    @property
    def _usable(self) -> np.ndarray:
        """For each test, the draws that count: each by the share of its runs that worked."""
        return self.sums["usable"].sum(-1)

    @property
    def worst_test(self) -> int:
        return int(self._usable.argmin())

    @property
    def hopeless_tests(self) -> np.ndarray:
        """The tests for which no run worked."""
        return np.flatnonzero(self._usable == 0)

    @property
    def num_effective(self) -> float:
        """The effective sample size of the evidence, (sum w)^2 / sum w^2."""
        total, squares = (
            np.logaddexp.reduce(self.sums[n]) for n in ("log_evidence", "log_squares")
        )
        return float(np.exp(2 * total - squares)) if np.isfinite(total) else 0.0

    def _log_mean(self, name: str) -> tuple[Any, Any]:
        """The logarithm of a mean, and the error of that logarithm."""
        peak = self.sums[name].max(-1, keepdims=True)
        peak = np.where(np.isfinite(peak), peak, 0)
        mean, error = _with_error(np.exp(self.sums[name] - peak), self.counts)
        with np.errstate(divide="ignore"):
            return np.log(mean) + peak[..., 0], error / np.where(mean > 0, mean, 1)

    def estimates(self, observed: Measured) -> tuple[dict[str, Any], Any]:
        """The members of a `Validation`, and the log probability of each test."""
        shares = {
            n: self.sums[n].sum(-1) / self._usable
            for n in ("deviation", "variance", "below", "above")
        }
        members = {
            "low": observed.low,
            "high": observed.high,
            "below": np.minimum(shares["below"], 1),
            "above": np.minimum(shares["above"], 1),
            "mean": self.origin + shares["deviation"],
            "sd": np.sqrt(np.maximum(shares["variance"] - shares["deviation"] ** 2, 0)),
            "samples": self.samples,
        }
        if observed.tolerance is not None:
            is_seen = np.isfinite(observed.low) | np.isfinite(observed.high)
            each = (
                np.where(is_seen, x, np.nan) for x in _with_error(self.sums["within"], self.counts)
            )
            log_joint, relative = self._log_mean("log_joint")
            pairs = {
                "reliability": each,
                "mean_reliability": _with_error(self.sums["within"][is_seen].mean(0), self.counts),
                "joint_reliability": (np.exp(log_joint), np.exp(log_joint) * relative),
            }
            for name, (value, error) in pairs.items():
                members |= {name: value, f"{name}_error": error}
            members["first_passage"] = self.sums["first_passage"].sum(-1) / self.count
            members["tolerance"] = observed.tolerance
        if not observed.likelihood:
            return members, None
        members["log_evidence"], members["log_evidence_error"] = self._log_mean("log_evidence")
        return members, self._log_mean("log_each")[0]
