"""What the report says of a surrogate."""

import itertools
from collections.abc import Iterator
from typing import Any

from ..plot import learning_curve, parity
from ..results import format_number
from ..surrogates import Surrogate
from ._section import Section, draw_figure

_MAX_DRAWN = 4
_MAX_SPOKEN = 3


def _each(surrogate: Surrogate, output: str) -> dict[str, Surrogate]:
    names = surrogate.output_names
    return {output: surrogate} if names is None else {name: surrogate[name] for name in names}


def _what(surrogate: Surrogate, file: str | None) -> str:
    kind = {"Co-kriging": "co-kriging model", "Polynomial chaos": "polynomial chaos"}
    source = f"in {file}" if file else "of the model"
    failed = f", of which {surrogate.num_failed:,} failed" if surrogate.num_failed else ""
    title = kind.get(surrogate._title, surrogate._title)
    return f"a {title} fitted to {surrogate.num_runs:,} runs {source}{failed}"


def _share(share: float) -> str:
    return "under 0.01%" if share < 1e-4 else f"{float(f'{100 * share:.2g}'):g}%"


def surrogate_sentences(surrogate: Surrogate, output: str, file: str | None) -> Iterator[str]:
    yield f"This rests on {_what(surrogate, file)}, and includes its error"
    checks = {name: own.validation for name, own in _each(surrogate, output).items()}
    for name in sorted(checks, key=lambda name: -checks[name].relative_rmse)[:_MAX_SPOKEN]:
        own = checks[name]
        yield (
            f"On runs left out of the fit, it misses {name} by {format_number(own.rmse, 2)} rms "
            f"({_share(own.relative_rmse)} of its sd over the runs), and its 95% bands hold "
            f"{own.coverage():.0%} of them"
        )


def surrogate_sections(surrogate: Surrogate, output: str, file: str | None) -> Iterator[Section]:
    each, facts = _each(surrogate, output), surrogate.to_dict()
    details: dict[str, Any] = facts.get("outputs", {output: facts})
    shown = list(itertools.islice(each.items(), _MAX_DRAWN))
    size = (4.6, 3.7) if shown[1:] or surrogate.history is not None else (6, 4)
    figures = [
        draw_figure(parity, own, size, label=name, errors=own.validation.relative_rmse < 0.05)
        for name, own in shown
    ]
    notes = [f"For {name}: {own['description']}." for name, own in details.items()]
    if (history := surrogate.history) is not None:
        figures.append(draw_figure(learning_curve, surrogate, size))
        notes.insert(0, f"An {history.summary()}.")
    checks = {name: own.validation for name, own in each.items()}
    yield Section(
        "Surrogate",
        f"The analyses ran on {_what(surrogate, file)}. Its error counts as lack of knowledge, "
        "which more runs can narrow. Here each run is predicted without itself.",
        figures,
        ("", "Check", "RMS error", "Share of the sd", "Q²", "Inside the 95% band"),
        [
            (
                name,
                own.method,
                format_number(own.rmse, 3),
                _share(own.relative_rmse),
                f"{own.q2:.5f}",
                f"{own.coverage():.0%}",
            )
            for name, own in checks.items()
        ],
        notes,
    )
