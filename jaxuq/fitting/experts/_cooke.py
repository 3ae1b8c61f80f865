"""Cooke's classical model: weighting experts by their answers to seed questions."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

import equinox as eqx
import numpy as np

from ...distributions import as_number
from ...errors import UQError, check_choice
from ...inference import issue_warnings, without_runs
from ...results import Result, Status, Summary, Table, attributes, jsonable, warning_lines
from ...runtime import is_concrete
from ..nonparametric import one_number

_MIN_SEEDS = 5


class CookeWeights(Result):
    """The result of `cooke_weights`. `linear_pool` and `log_pool` take it as their weights."""

    names: tuple[str, ...] = eqx.field(static=True)
    """The names of the experts."""
    _scores: Any
    hits: Any
    """Shaped (expert, bin): how many true values fell in each bin between the quantiles."""
    alpha: float
    """The calibration below which an expert got no weight."""
    pool_calibration: float
    """The calibration score of the weighted linear pool on the same questions."""
    pool_information: float
    """The information score of that pool."""

    def _by_expert(self, row: int) -> dict[str, float]:
        return dict(zip(self.names, np.asarray(self._scores[row]).tolist(), strict=True))

    @property
    def calibration(self) -> dict[str, float]:
        """The p-value of a chi-squared test that truths fall in each bin as often as stated."""
        return self._by_expert(0)

    @property
    def information(self) -> dict[str, float]:
        """The mean Kullback-Leibler divergence from a uniform distribution, in nats.

        It is greater for narrower quantiles.
        """
        return self._by_expert(1)

    @property
    def weights(self) -> dict[str, float]:
        """The weight of each expert. They add up to 1."""
        return self._by_expert(2)

    @property
    def num_seeds(self) -> int:
        """The number of seed questions, whose answers are known."""
        return int(self.hits[0].sum())

    def _own_warnings(self) -> Iterator[str]:
        if self._has(Status.PRIOR_MATTERS):
            yield (
                f"With {self.num_seeds} known answers, calibration cannot tell a good expert from "
                "a lucky one. Ask ten or so, or use equal weights."
            )
        if self._has(Status.POOR_APPROXIMATION):
            yield (
                f"No expert is well calibrated: the best scores {self._scores[0].max():.2g}. The "
                "pool may be overconfident too; widen it, or train the experts and ask again."
            )

    def _summary(self) -> Summary:
        rows = [
            [name, *(f"{x:.4g}" for x in scores), " ".join(f"{n:.0f}" for n in hits)]
            for name, scores, hits in zip(self.names, self._scores.T, self.hits, strict=True)
        ]
        rows.append(
            ["(pool)", f"{self.pool_calibration:.4g}", f"{self.pool_information:.4g}", "", ""]
        )
        header = ["expert", "calibration", "information", "weight", "truths by bin"]
        title = f"Cooke's weights from {self.num_seeds} known answers, alpha = {self.alpha:.4g}"
        return [title, Table(header, rows), *warning_lines(self.warnings)]

    def _main_table(self) -> Table:
        return Table.by_column("expert", attributes(self, "calibration information weights"))

    def to_dict(self) -> dict[str, Any]:
        names = "calibration", "information", "weights", "alpha", "num_seeds"
        pool = {"calibration": self.pool_calibration, "information": self.pool_information}
        hits = dict(zip(self.names, self.hits, strict=True))
        entries = {name: getattr(self, name) for name in names}
        return jsonable(entries | {"hits": hits, "pool": pool} | self._common())


def expert_names(count: int) -> tuple[str, ...]:
    return tuple(f"expert {k + 1}" for k in range(count))


def _read_answers(
    quantiles: Any, truths: Any, probabilities: Any
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray, np.ndarray]:
    if not is_concrete((quantiles, truths, probabilities)):
        raise UQError("cooke_weights runs on the host. Call it outside jit, vmap and grad.")
    truths, p = as_number(truths, "truths"), as_number(probabilities, "probabilities")
    if truths.ndim != 1 or not truths.size or not np.isfinite(truths).all():
        raise UQError("truths must be a flat list of finite numbers, one for each question.")
    if p.ndim != 1 or not p.size or not np.all(np.diff(np.r_[0, p, 1]) > 0):
        raise UQError(
            f"probabilities must rise from above 0 to below 1, but got {probabilities!r}."
        )
    if not hasattr(quantiles, "__len__") or not len(quantiles):
        raise UQError("quantiles must be a dict or a list with an entry for each expert.")
    is_named = isinstance(quantiles, Mapping)
    names = tuple(map(str, quantiles)) if is_named else expert_names(len(quantiles))
    answers = []
    for name, given in zip(names, quantiles.values() if is_named else quantiles, strict=True):
        answer = as_number(given, f"The quantiles of {name!r}")
        if answer.shape != (truths.size, p.size):
            raise UQError(
                f"{name!r} needs {p.size} quantiles for each of {truths.size} questions, but has "
                f"shape {answer.shape}. For other quantiles, give probabilities=."
            )
        is_invalid = ~(np.isfinite(answer).all(1) & (answer[:, 1:] > answer[:, :-1]).all(1))
        if is_invalid.any():
            k = is_invalid.argmax()
            raise UQError(
                f"The quantiles of {name!r} for the question at index {k} are "
                f"{answer[k].tolist()}. They must be finite, and rise with the probability."
            )
        answers.append(answer)
    return names, np.array(answers), truths, p


def _score(edges: np.ndarray, truths: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each expert's calibration score, information score and counts of true values by bin.

    `edges` is shaped (expert, question, edge), and holds the quantiles between the two ends of the
    question's range. `masses` are the stated probabilities of the bins. Calibration is the
    chi-squared p-value of 2 n KL(observed frequencies || masses), for n questions.
    """
    from scipy.special import chdtrc, rel_entr

    bins = (edges[..., 1:-1] < truths[:, None]).sum(-1)
    hits = (bins[..., None] == np.arange(masses.size)).sum(1)
    divergence = rel_entr(hits / truths.size, masses).sum(-1)
    calibration = chdtrc(masses.size - 1, 2 * truths.size * np.maximum(divergence, 0))
    widths = np.diff(edges) / np.ptp(edges, axis=-1, keepdims=True)
    return calibration, rel_entr(masses, widths).sum(-1).mean(-1), hits


def _pooled_edges(edges: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The bin edges of the linear pool, with each expert's density uniform within each bin."""
    pooled = []
    for question in edges.swapaxes(0, 1):
        x = np.unique(question)
        pooled.append(np.interp(levels, weights @ [np.interp(x, e, levels) for e in question], x))
    return np.array(pooled)[None]


def cooke_weights(
    quantiles: Mapping[str, Any] | Any,
    truths: Any,
    *,
    alpha: float | Literal["best"] = 0.05,
    probabilities: Any = (0.05, 0.5, 0.95),
    overshoot: float = 0.1,
    log: bool = False,
) -> CookeWeights:
    """Weight experts by Cooke's classical model, in proportion to calibration times information.

    Args:
        quantiles: each expert's quantiles for each seed question, as a dict by expert or a list.
        truths: the true value for each question. One equal to a quantile counts as below it.
        alpha: experts whose calibration is under this get no weight. "best" picks the value that
            maximizes the pool's own score.
        probabilities: the probabilities of the quantiles.
        overshoot: how far a question's range extends past all quantiles and the true value, on each
            side, as a fraction of their span. Information is measured against that range.
        log: measure information in logarithms, for answers that span orders of magnitude.

    Returns:
        A `CookeWeights`, which `linear_pool` and `log_pool` take as their weights.

    References:
        Cooke (1991), Experts in Uncertainty.
    """
    names, answers, truths, p = _read_answers(quantiles, truths, probabilities)
    if not 0 < one_number(overshoot, "overshoot") < np.inf:
        raise UQError(f"overshoot must be positive, such as 0.1, but got {overshoot!r}.")
    if log:
        if min(answers.min(), truths.min()) <= 0:
            raise UQError("log=True needs positive quantiles and truths. Leave it out.")
        answers, truths = np.log(answers), np.log(truths)
    low, high = np.minimum(answers.min((0, 2)), truths), np.maximum(answers.max((0, 2)), truths)
    has_no_range = low == high
    if has_no_range.any():
        k = has_no_range.argmax()
        raise UQError(f"The question at index {k} has no range of answers. Leave it out.")
    edges = np.pad(answers, ((0, 0), (0, 0), (1, 1)))
    edges[..., 0], edges[..., -1] = low - overshoot * (high - low), high + overshoot * (high - low)
    levels = np.r_[0, p, 1]
    calibration, information, hits = _score(edges, truths, np.diff(levels))

    status = Status.PRIOR_MATTERS if truths.size < _MIN_SEEDS else 0
    status |= Status.POOR_APPROXIMATION if calibration.max() < 0.05 else 0

    def weights_at(cutoff: float) -> CookeWeights:
        combined_score = calibration * information * (calibration >= cutoff)
        if not combined_score.sum() > 0:
            raise UQError(
                f"No expert gets any weight: the best calibration is {calibration.max():.3g}, "
                f'and alpha is {cutoff:g}. Lower alpha, use alpha="best", or use equal weights.'
            )
        weights = combined_score / combined_score.sum()
        pool = _score(_pooled_edges(edges, weights, levels), truths, np.diff(levels))
        scores = np.array([calibration, information, weights])
        pooled = float(pool[0][0]), float(pool[1][0])
        return CookeWeights(*without_runs(status), names, scores, hits, cutoff, *pooled)

    if isinstance(alpha, str):
        check_choice("alpha", alpha, ["best"])
        options = map(weights_at, np.unique(calibration).tolist())
        result = max(
            options, key=lambda candidate: candidate.pool_calibration * candidate.pool_information
        )
    elif 0 <= one_number(alpha, "alpha") <= 1:
        result = weights_at(float(alpha))
    else:
        raise UQError(f"alpha must lie between 0 and 1, such as 0.05, but got {alpha!r}.")
    return issue_warnings(result)
