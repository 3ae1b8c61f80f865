"""How much the choice of a family moves the answer."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from ..fitting import FamilyFit
from ..inputs import Inputs
from ..results import Outputs, jsonable


class FamilyAnswer(NamedTuple):
    """The analyses again, had one `family` been taken for certain in one `input`."""

    input: str
    family: str
    probability: float
    analyses: dict[str, Any]

    def of_output(self, output: str) -> "FamilyAnswer":
        own = {n: x[output] if isinstance(x, Outputs) else x for n, x in self.analyses.items()}
        return self._replace(analyses=own)

    def to_dict(self, level: float | None) -> dict[str, Any]:
        options = {"pbox": {"level": level}}
        own = {name: x.to_dict(**options.get(name, {})) for name, x in self.analyses.items()}
        return jsonable(
            {"input": self.input, "family": self.family, "probability": self.probability, **own}
        )


def compare_families(
    inputs: Inputs, analyses: Mapping[str, Callable[[Inputs], Any]]
) -> Iterator[FamilyAnswer]:
    """Each run reuses the kernel and the points of the main one, so only the family differs."""
    for name, value in inputs.items() if analyses else ():
        if isinstance(name, str) and isinstance(value, FamilyFit) and len(value.fits) > 1:
            for family in value.fits:
                alone = inputs.replace(**{name: value.given(family)})
                results = {table: run(alone) for table, run in analyses.items()}
                yield FamilyAnswer(name, family, float(value.probabilities[family]), results)


class AnswerRange(NamedTuple):
    """One number of an answer, as a range from a box, or with equal ends from `propagate`."""

    label: str
    is_probability: bool
    low: float
    high: float


def readings(analyses: Mapping[str, Any], level: float | None) -> dict[str, list[AnswerRange]]:
    """By analysis, the probability at each threshold, or else the 5% and the 50% quantile."""
    found = {}
    for name in ("pbox", "propagate"):
        if name not in analyses or analyses[name]._curves.low.ndim > 1:
            continue
        result, is_box = analyses[name], name == "pbox"
        thresholds = result.thresholds.tolist()[:3]
        if thresholds:
            labels = [f"Probability of {value:g} or less" for value in thresholds]
            ends = (
                result.probability(thresholds, level=level)
                if is_box
                else [result.cdf(thresholds)] * 2
            )
        else:
            labels, shares = ["5% quantile", "50% quantile"], [0.05, 0.5]
            ends = result.quantile(shares, level=level) if is_box else [result.quantile(shares)] * 2
        found[name] = [
            AnswerRange(label, bool(thresholds), float(low), float(high))
            for label, low, high in zip(labels, *ends, strict=True)
        ]
    return found
