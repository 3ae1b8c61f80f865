"""The sections of the report on what was fitted, elicited and correlated."""

import functools
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import plot
from ..distributions import RandomField, Uncertain, unknowns_in
from ..fitting import FamilyFit, Fit, Fitted
from ..fitting.correlation import CorrelationFit
from ..inference import Posterior
from ..results import format_number, summary_html, without_warnings
from ._entries import key_for
from ._families import AnswerRange, FamilyAnswer, readings
from ._inputs import Made
from ._results import StudyResults
from ._section import Section, draw_figure

_HALF, _WIDE = (4.6, 3.6), (7, 3.4)
_MAX_SCATTERS = 4


def _rounded(text: str) -> str:
    """Default priors come from the data, and results.json has all their digits."""
    return re.sub(r"\d+\.\d{4,}(e[+-]\d+)?", lambda number: f"{float(number[0]):.5g}", text)


def _fit_figures(name: str, result: Fitted) -> list[str]:
    return [draw_figure(draw, result, _HALF, label=name) for draw in (plot.fit, plot.probability)]


def _one_family(name: str, result: Fit) -> Section:
    priors = [f"{parameter} ~ {prior}" for parameter, prior in result.priors.items()]
    priors += [f"{parameter} = {value:g}" for parameter, value in result.fixed.items()]
    return Section(
        f"Fit of {name}",
        f"{result._title}, from {result.num_observations:,} observations. The answer "
        "assumes this family, also beyond the range of the data.",
        _fit_figures(name, result),
        ("", "Maximum likelihood", "Posterior mean", *Posterior._HEADER[1:]),
        [
            (n, format_number(result.mle[n]), *cells)
            for n, cells in result.posterior._cells().items()
        ],
        [_rounded(f"Priors: {'; '.join(priors)}."), f"Log evidence {result.log_evidence:.2f}."],
    )


def _described(name: str, made: Made, seed: int) -> Section:
    result, heading = made.result, f"Fit of {name}"
    if isinstance(result, Fit):
        return _one_family(name, result)
    if isinstance(result, RandomField):
        draw = functools.partial(plot.field, key=key_for(seed, name))
        figures = (
            [draw_figure(draw, result, _WIDE, label=name)] if result.points.shape[-1] < 3 else []
        )
        kept = f"Its terms hold at least {result.variance_share:.1%} of the variance at each point."
        return Section(f"Field {name}", repr(result), figures, (), [], [kept])
    summary = without_warnings(result._summary())
    priors = [part for part in summary if isinstance(part, str) and part.startswith("Priors: ")]
    notes = [f"{line}." for line in priors]
    text = summary_html([part for part in summary if part not in priors])
    explanation, figures = "", []
    if isinstance(result, CorrelationFit):
        heading = f"Correlations fitted to {', '.join(result.names)}"
    elif isinstance(result, Fitted):
        figures = _fit_figures(name, result)
    elif isinstance(result, Uncertain) and not result.value_shape and not unknowns_in(result):
        figures = [draw_figure(plot.distribution, result, _WIDE, data=made.data, label=name)]
        explanation = "The study takes this as it stands, and adds no doubt about its shape."
    if isinstance(result, FamilyFit):
        explanation = "The weights say which of these families is likeliest, not that any is right."
        notes = [
            f"Priors of {family}: {'; '.join(f'{n} ~ {x}' for n, x in own.priors.items())}."
            for family, own in result.fits.items()
        ]
    return Section(heading, explanation, figures, (), [], list(map(_rounded, notes)), text)


def input_sections(results: StudyResults) -> Iterator[Section]:
    seed = results._study.seed
    for name, made in results._made.items():
        # An expert is drawn with the pool.
        if "_pool" not in name.rpartition(".")[0] + name.rpartition("[")[0]:
            yield _described(name, made, seed)
    for group in results.inputs.correlations:
        pairs = list(itertools.islice(group.entries(), _MAX_SCATTERS))
        draw = functools.partial(plot.scatter, key=key_for(seed, "scatter"))
        size = _HALF if pairs[1:] else _WIDE
        figures = [draw_figure(draw, results.inputs, size, names=pair) for pair in pairs]
        yield Section(f"Dependence of {', '.join(group.names)}", repr(group), figures, (), [], [])


def _draw_ranges(rows: dict[str, dict[str, AnswerRange]], *, ax: Any, label: str) -> None:
    for place, own in enumerate(rows.values()):
        for table, style in (
            ("pbox", {"linewidth": 9, "alpha": 0.5}),
            ("propagate", {"marker": "o"}),
        ):
            if table in own:
                name = {"pbox": "box", "propagate": "pooled"}[table] if place == 0 else None
                ends = own[table].low, own[table].high
                ax.plot(
                    ends, [place] * 2, color="#0072b2", solid_capstyle="butt", label=name, **style
                )
    first = next(iter(next(iter(rows.values())).values()))
    highs = [x.high for own in rows.values() for x in own.values() if x.high > 0]
    if first.is_probability and highs and max(highs) < 0.2:
        ax.set_xscale("log")
        ax.set_xlim(min(highs) / 10, max(highs) * 2)
    ax.set_yticks(np.arange(len(rows)), list(rows), parse_math=False)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(f"{label}: {first.label.lower()}", parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="x", alpha=0.25)
    ax.figure.legend(frameon=False, loc="outside right center", fontsize="small")


def _choice(output: str, name: str, answers: list[FamilyAnswer], results: StudyResults) -> Section:
    found = {own.family: readings(own.analyses, results._level) for own in answers}
    found["all, weighted"] = readings(results._by_output[output], results._level)
    weights = [*(format_number(own.probability, 3) for own in answers), "1"]
    columns = [
        (table, k, x) for table, own in found["all, weighted"].items() for k, x in enumerate(own)
    ]
    header = [f"{x.label}, {'box' if table == 'pbox' else 'pooled'}" for table, _, x in columns]

    def cell(x: AnswerRange, table: str) -> str:
        return f"{x.low:.4g} to {x.high:.4g}" if table == "pbox" else f"{x.low:.4g}"

    drawn = {
        family: {
            table: own[table][0] for table in own if own[table][0].label == columns[0][2].label
        }
        for family, own in found.items()
    }
    return Section(
        f"How much the family of {name} matters",
        f"Each row repeats the study as if {name} were known to follow that family. Families that "
        "fit the data equally well can differ widely beyond them.",
        [draw_figure(_draw_ranges, drawn, (7, 1 + 0.45 * len(drawn)), label=output)],
        ("", "Weight", *header),
        [
            (family, weight, *(cell(own[table][k], table) for table, k, _ in columns))
            for (family, own), weight in zip(found.items(), weights, strict=True)
        ],
        ["A probability of 0 means that no sample fell there."] * columns[0][2].is_probability,
    )


def family_sections(results: StudyResults) -> Iterator[Section]:
    for output in results._by_output:
        for name, answers in results._families_of(output).items():
            if readings(answers[0].analyses, results._level):
                yield _choice(output, name, answers, results)
