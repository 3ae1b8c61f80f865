"""What the report says of a calibration."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ..calibration import Bounds, Calibration, DiscrepancyComparison
from ..errors import UQError
from ..models import Model
from ..plot import bands, discrepancy, pairs, prior_posterior, traces
from ..results import format_number
from ._section import Section, draw_figure
from ._words import numbers

_MAX_SPOKEN, _MAX_DRAWN = 3, 6
_LEVELS = {"test": "each test", "specimen": "each specimen", "shared": "all tests together"}


class Calibrated(NamedTuple):
    posterior: Calibration
    comparison: DiscrepancyComparison | None
    model: Model

    @property
    def warnings(self) -> list[str]:
        others = self.comparison.warnings if self.comparison else []
        return [*self.posterior.warnings, *(t for t in others if not t.startswith("as stated"))]

    def to_dict(self) -> dict[str, Any]:
        more = {"comparison": self.comparison.to_dict()} if self.comparison else {}
        return self.posterior.to_dict() | more


def _num_tests(posterior: Calibration) -> int:
    firsts = (next(iter(own.y.values())) for own in posterior._tests)
    return sum(len(y.low if isinstance(y, Bounds) else y) for y in firsts)


def calibration_sentences(result: Calibrated, keeps_discrepancy: bool) -> Iterator[str]:
    posterior, forecast = result.posterior, result.posterior._forecast
    of_model = (*forecast.arguments, *(n for own in forecast.variables for n in own.parameters))
    names = [
        n for n, s in zip(posterior.names, posterior.shapes, strict=True) if n in of_model and not s
    ]
    each = [
        "{} is {} (95% between {} and {})".format(
            name,
            *numbers(
                posterior.mean[name],
                *posterior.credible_interval()[name],
                spread=posterior.sd[name],
            ),
        )
        for name in names[:_MAX_SPOKEN]
    ]
    found = f": {', '.join(each)}" if each else ""
    yield f"This rests on a calibration on {_num_tests(posterior):,} tests{found}"
    if forecast.own_terms and keeps_discrepancy:
        yield "It includes the discrepancy between the model and those tests"
    else:
        yield "It takes the form of the model to be right, and adds no discrepancy"
    if result.comparison is not None:
        chances, best = result.comparison.probabilities, result.comparison.most_probable
        if chances[best] > 3 * chances["as stated"]:
            yield (
                f'The tests favour discrepancy = "{best}" over the stated form, with probability '
                f"{chances[best]:.2f} against {chances['as stated']:.2g}"
            )


def _fit_figures(result: Calibrated, output: str, notes: list[str]) -> Iterator[str]:
    posterior, size = result.posterior, (4.6, 3.5)
    outputs = list(dict.fromkeys(name for own in posterior._tests for name in own.y))
    for name in outputs[:_MAX_DRAWN]:
        try:
            options = {"model": result.model, "output": name, "label": name or output}
            yield draw_figure(bands, posterior, size, **options)
        except UQError as error:
            notes.append(f"No bands are drawn. {error}")
    for target in list(dict.fromkeys(t.target for t in posterior._forecast.own_terms))[:_MAX_DRAWN]:
        try:
            yield draw_figure(discrepancy, posterior, size, of=target)
        except UQError as error:
            notes.append(f"The discrepancy is not drawn. {error}")


def calibration_sections(result: Calibrated, output: str) -> Iterator[Section]:
    posterior = result.posterior
    shown = posterior.labels[:_MAX_DRAWN]
    notes = [
        f"{own.name} was not measured, and was taken as one unknown draw for {_LEVELS[own.level]}."
        for own in posterior._forecast.variables
    ]
    notes += [
        f"{name} was held at {format_number(value, 4)}." for name, value in posterior.held.items()
    ]
    figures = list(_fit_figures(result, output, notes))
    figures.append(draw_figure(prior_posterior, posterior, (4.6, 3.5), names=shown))
    if shown[1:]:
        figures.append(draw_figure(pairs, posterior, (4.6, 4), names=shown[:4]))
    if posterior.method not in ("quadrature", "smc"):
        figures.append(draw_figure(traces, posterior, (4.6, 4), names=shown[:4]))
    yield Section(
        "Calibration",
        f"The analyses ran on the model as calibrated on {_num_tests(posterior):,} tests. What the "
        "tests leave open counts as lack of knowledge, which more tests can narrow.",
        figures,
        ("", *posterior._HEADER),
        [(name, *cells) for name, cells in posterior._cells().items()],
        [*notes, f"Method: {posterior.method}, with {posterior.num_evaluations:,} evaluations."],
    )
    if result.comparison is not None:
        yield Section(
            "Forms of the discrepancy",
            "The parameters and the discrepancy can stand in for each other, so the calibration "
            "was repeated with other forms. Trust a parameter only as far as the probable forms "
            "agree on it.",
            [],
            *result.comparison._cells(),
            ["The probabilities start from even odds, and depend on the priors."],
        )
