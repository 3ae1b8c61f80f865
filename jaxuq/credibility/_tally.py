"""Adding up the scores of a validation on the host, by replicate and in float64."""

from typing import Any

import numpy as np

from ..engine import NUM_REPLICATES
from ._scoring import Measured

_MAX_KEPT = 2**22
_MAX_DRAWS = 4096


def _with_error(replicates: np.ndarray, counts: np.ndarray) -> tuple[Any, Any]:
    """The mean and its standard error, from sums with the replicates last."""
    error = (replicates / counts).std(-1, ddof=1) / NUM_REPLICATES**0.5
    return replicates.sum(-1) / counts.sum(), error


class ScoreTally:
    """Scores whose names start with "log_" are added as logarithms."""

    def __init__(self, count: int) -> None:
        self.count, self.num_failed = count, 0
        self.counts = np.zeros(NUM_REPLICATES)
        self.sums: dict[str, np.ndarray] = {}
        self.samples: list[np.ndarray] = []
        self.origin: Any = None

    def add(self, scores: dict[str, Any], needed: np.ndarray) -> None:
        from scipy.special import logsumexp

        scores = {name: np.asarray(x, float) for name, x in scores.items()}
        self.counts += needed.sum(1)
        self.num_failed += int(scores.pop("num_failed").sum())
        sample, kept = scores.pop("sample"), sum(map(len, self.samples))
        if kept < min(_MAX_DRAWS, max(_MAX_KEPT // sample[..., 0, 0].size, 1)):
            self.samples.append(sample.transpose(3, 2, 0, 1)[needed.T])
        centre, works = scores.pop("centre"), scores["works"]
        if self.origin is None:
            self.origin = (centre * works).sum((2, 3)) / np.maximum(works.sum((2, 3)), 1e-300)
        gaps = centre - self.origin[..., None, None]
        scores |= {"gap": works * gaps, "variance": scores["variance"] + works * gaps**2}
        if "log_evidence" in scores:
            scores["log_squares"] = 2 * scores["log_evidence"]
        for name, own in scores.items():
            if name.startswith("log_"):
                total: Any = logsumexp(np.where(needed, own, -np.inf), -1)
                self.sums[name] = np.logaddexp(self.sums.get(name, -np.inf), total)
            else:
                self.sums[name] = self.sums.get(name, 0) + np.where(needed, own, 0).sum(-1)

    @property
    def _works(self) -> np.ndarray:
        return self.sums["works"].sum(-1)

    @property
    def worst_test(self) -> int:
        return int(self._works.argmin())

    @property
    def hopeless_tests(self) -> np.ndarray:
        """Those for which no run worked."""
        return np.flatnonzero(self._works == 0)

    @property
    def num_effective(self) -> float:
        """The draws that the evidence rests on."""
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
            n: self.sums[n].sum(-1) / self._works for n in ("gap", "variance", "below", "above")
        }
        found = {
            "low": observed.low,
            "high": observed.high,
            "below": np.minimum(shares["below"], 1),
            "above": np.minimum(shares["above"], 1),
            "mean": self.origin + shares["gap"],
            "sd": np.sqrt(np.maximum(shares["variance"] - shares["gap"] ** 2, 0)),
            "samples": np.concatenate(self.samples)[:_MAX_DRAWS],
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
                found |= {name: value, f"{name}_error": error}
            found["first_passage"] = self.sums["so_far"].sum(-1) / self.count
            found["tolerance"] = observed.tolerance
        if not observed.likelihood:
            return found, None
        found["log_evidence"], found["log_evidence_error"] = self._log_mean("log_evidence")
        return found, self._log_mean("log_each")[0]
