"""What the report says of a roll-up."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..credibility import RollUp, subset_name
from ..models import Model
from ..numerics import binomial_upper_bound
from ..plot import BLUE, RED, label_probability, legend, prepare, roll_up
from ..propagation import FEW_HITS, Propagation
from ..results import Outputs, format_number
from ._section import Section, draw_figure
from ._words import chance, counted

_MAX_DRAWN = 4


@dataclasses.dataclass(frozen=True)
class RolledUp:
    """A mixture of parameters over levels, a validity of the model itself, or both.

    Attributes:
        metric: the member of the validation that `validity` is; None if it was stated.
        trusted: the whole model, were it certainly valid.
        compared: what [propagate] gave for `trusted`, and for the rolled-up model.
    """

    mixture: RollUp | None
    metric: str | None
    validity: float | None
    alternative: Any
    trusted: Model | None
    compared: tuple[Any, Any] | None = None

    @property
    def warnings(self) -> list[str]:
        return self.mixture.warnings if self.mixture else []

    def to_dict(self) -> dict[str, Any]:
        found: dict[str, Any] = self.mixture.to_dict() if self.mixture else {}
        if self.validity is not None:
            found |= {"validity": self.validity, "metric": self.metric}
            found["alternative"] = repr(self.alternative)
        return found | ({"model_alone": self.compared[0].to_dict()} if self.compared else {})


def roll_up_sentences(result: RolledUp) -> Iterator[str]:
    if result.validity is not None:
        yield (
            f"the prediction follows the model with probability {chance(result.validity)}, and "
            f"otherwise {result.alternative!r}"
        )
    if result.mixture is not None:
        subset, weight = next(iter(result.mixture.weights.items()))
        yield (
            f"the parameters are rolled up over "
            f"{counted(len(result.mixture.levels), 'level')} of tests. "
            f"The likeliest to count, at {chance(weight)}, is {subset_name(subset)}"
        )


def _both(results: tuple[Propagation, Propagation], *, ax: Any, label: str) -> None:
    prepare(ax, results[0], Propagation)
    least = min(FEW_HITS / results[0].num_evaluations, 0.1)
    levels = np.concatenate([np.geomspace(least, 0.5, 150), 1 - np.geomspace(0.5, least, 150)])
    titles = ("model alone", "integrated")
    for own, title, colour in zip(results, titles, (BLUE, RED), strict=True):
        ax.plot(own.quantile(levels), np.minimum(levels, 1 - levels), color=colour, label=title)
    label_probability(ax, label, least)
    ax.set_ylabel("probability of the nearer tail")
    legend(ax, loc="upper right")


def _rows(name: str, both: tuple[Propagation, Propagation]) -> Iterator[tuple[str, ...]]:
    yield f"Mean of {name}", *(format_number(own.mean) for own in both)
    yield f"Standard deviation of {name}", *(format_number(own.sd, 3) for own in both)
    for value in both[1].thresholds.tolist():
        is_lower, cells = both[1].cdf(value) < 0.5, []
        for own in both:
            tail, count = own.cdf(value) if is_lower else own.sf(value), own.num_evaluations
            bound = f"< {binomial_upper_bound(tail * count, count):.2g}"
            cells.append(format_number(tail, 3) if tail * count >= FEW_HITS else bound)
        yield f"Probability that {name} is {'at most' if is_lower else 'above'} {value:g}", *cells


def _validity_section(result: RolledUp, output: str) -> Section:
    pairs: dict[str, Any] = {}
    if result.compared and isinstance(result.compared[0], Outputs):
        pairs = {name: (own, result.compared[1][name]) for name, own in result.compared[0].items()}
    elif result.compared:
        pairs = {output: result.compared}
    pairs = {name: both for name, both in pairs.items() if both[0].mean.ndim == 0}
    origin = (
        f"the {result.metric.replace('_', ' ')} from the validation" if result.metric else "stated"
    )
    return Section(
        "Roll-up: what if the model is wrong?",
        f"The analyses draw the model's output from the model with probability "
        f"{chance(result.validity or 0)}, which is {origin}. Otherwise they draw it from "
        f"{result.alternative!r}. Even a small doubt can rule the tails.",
        [
            draw_figure(_both, pairs[name], (4.6, 3.4), label=name)
            for name in list(pairs)[:_MAX_DRAWN]
        ],
        ("", "Model alone", "Integrated"),
        [row for name, both in pairs.items() for row in _rows(name, both)],
        ["A probability with too few samples is shown by its 95% upper bound."]
        if pairs
        else ["With a [propagate] table and a cheap model, this section compares the two."],
    )


def roll_up_sections(result: RolledUp, output: str) -> Iterator[Section]:
    if (mixture := result.mixture) is not None:
        header, rows = mixture._cells()
        yield Section(
            "Roll-up: which levels of tests count?",
            "The parameters were calibrated on each subset of the levels. A subset weighs as much "
            "as the probability that exactly its levels are valid and relevant.",
            [
                draw_figure(roll_up, mixture, (4.6, 3.4), name=n)
                for n in mixture.labels[:_MAX_DRAWN]
            ],
            ("Levels that count", "Weight", *header[2:]),
            rows,
            [f"{mixture.num_evaluations:,} evaluations."],
        )
    if result.validity is not None:
        yield _validity_section(result, output)
