"""The [propagate] table."""

from collections.abc import Iterator
from typing import Any, Literal

from ... import plot
from ...inputs import Inputs
from ...numerics import binomial_upper_bound
from ...propagation import FEW_HITS, Propagation, propagate
from .._analysis import Analysis, Finding, Job
from .._schema import Count, Positive, Sampling, Thresholds
from .._section import Section, cost_notes, curve_figures, element_rows
from .._words import MAX_SPOKEN_THRESHOLDS, chance, numbers, odds


class PropagateTable(Sampling):
    num_samples: Count | None = None
    thresholds: Thresholds = []
    intervals: Literal["uniform"] | None = None
    target_error: Positive | None = None
    target_relative_error: Positive | None = None


class PropagateAnalysis(Analysis):
    name, table, order = "propagate", PropagateTable, 30

    def run(self, table: PropagateTable, job: Job) -> Any:
        return job.call(propagate, **table.arguments())

    def sentences(self, finding: Finding) -> Iterator[str]:
        if finding.result.mean.ndim == 0:
            yield from _sentences(finding.output, finding.result, finding.inputs)

    def sections(self, finding: Finding) -> Iterator[Section]:
        yield _section(finding.output, finding.result)


def _sentences(output: str, result: Propagation, inputs: Inputs) -> Iterator[str]:
    is_pooled = any(block.kind == "epistemic" for block in inputs.blocks)
    opening = "Averaged over all that is unknown, the" if is_pooled else "The"
    for value in result.thresholds.tolist()[:MAX_SPOKEN_THRESHOLDS]:
        probability = float(result.cdf(value))
        count = result.num_evaluations - result.num_failed
        hits = min(probability, 1 - probability) * count
        most = binomial_upper_bound(hits, count)
        bound = f"under {odds(most)}" if probability < 0.5 else f"over {chance(1 - most)}"
        estimate = odds(probability) if hits >= FEW_HITS else f"{bound}, with too few samples"
        if probability > 0.5:
            above = odds(1 - probability) if hits >= FEW_HITS else f"under {odds(most)}"
            estimate += f"; that it is above, {above}"
        yield f"{opening} probability that {output} is at or below {value:g} is {estimate}"
    if not result.thresholds.size:
        (mean,) = numbers(float(result.mean), spread=float(result.sd) / 10)
        yield f"{opening} mean of {output} is {mean}, with a standard deviation of {result.sd:.3g}"


def _section(output: str, result: Propagation) -> Section:
    content, shape = result.to_dict(), result.mean.shape
    entries = [
        *(
            (f"Probability of {r['value']:g} or less", r["probability"], r["error"])
            for r in content["thresholds"]
        ),
        ("Mean", result.mean, result.mean_error),
        ("Standard deviation", result.sd, result.sd_error),
        *(
            (f"{100 * r['probability']:g}% quantile", r["value"], r["error"])
            for r in content["quantiles"]
        ),
    ]
    tail = 1 if shape else min((row["probability"] for row in content["thresholds"]), default=1)
    return Section(
        "Pooled distribution",
        "One distribution, with variability and lack of knowledge mixed.",
        [] if shape else curve_figures(plot.cdf, result, tail, label=output),
        ("", "Estimate", "Standard error"),
        element_rows(shape, [(label, (value, 6), (error, 2)) for label, value, error in entries]),
        cost_notes(result, shape, len(entries)),
    )
