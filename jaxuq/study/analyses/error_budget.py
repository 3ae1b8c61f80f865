"""The [error_budget] table."""

import itertools
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from ...credibility import CORRECTION, error_budget
from ...plot import error_budget as draw_budget
from .._analysis import Analysis, Finding, Job
from .._schema import Count, Sampling
from .._section import Section
from .._share_sections import bars, leader

_MAX_ELEMENTS = 4


class BudgetTable(Sampling):
    num_samples: Count | None = None
    intervals: Literal["uniform"] | None = None


class BudgetAnalysis(Analysis):
    name, table, order = "error_budget", BudgetTable, 56

    def run(self, table: BudgetTable, job: Job) -> Any:
        return job.call(error_budget, **table.arguments())

    def sentences(self, finding: Finding) -> Iterator[str]:
        result = finding.result
        if (found := leader(result, "effect")) is None:
            return
        name, effect, remark = found
        text = f"Of all sources, {name} moves {finding.output} most, by {effect:.2g} rms{remark}"
        reducible = [
            own
            for own in result.ranking()
            if result.categories[own] != "variability" and not own.endswith(CORRECTION)
        ]
        if reducible and (first := reducible[0]) != name:
            text += (
                f". Of those that more work could reduce, {first} is the largest, at "
                f"{result.effect[first]:.2g}"
            )
        yield text

    def sections(self, finding: Finding) -> Iterator[Section]:
        result, shape = finding.result, np.shape(finding.result.mean)
        header = (word.replace("+/-", "±") for word in result._HEADER)
        header = ("", *(word[0].upper() + word[1:] for word in header))
        for index in itertools.islice(np.ndindex(shape), _MAX_ELEMENTS):
            yield Section(
                "Error budget" + f" of element {list(index)}" * bool(shape),
                "The rms effect is how far the output moves when one source is switched off, and "
                "the shift is the mean of that. A correction's row shows what leaving it out would "
                "cost. First and total are Sobol indices: shares of the variance.",
                [bars(draw_budget, result, len(result.names), index=index)],
                header,
                result._ranked_rows(index),
                [f"{result.num_evaluations:,} evaluations."]
                + ["results.json has the other elements."] * bool(np.prod(shape) > _MAX_ELEMENTS),
            )
