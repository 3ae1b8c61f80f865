"""The validation of a model against tests."""

from collections.abc import Iterator

import numpy as np

from ... import plot
from ...credibility import ClassicalTests, Validation
from ...results import Table
from .._figures import draw_figure
from .._section import MORE_ROWS_NOTE, Section, cost_note
from .._words import format_probability, format_values, upper_first

_MAX_DRAWN, _MAX_ROWS = 4, 40
_HALF_WIDTH = (4.6, 3.5)
_LEVELS = {"shared": "once for all tests", "specimen": "for each specimen", "test": "for each test"}


def fails_validation(result: Validation) -> bool:
    """Whether the Bayes factor is below 1/3; or, without one, the mean reliability below 1/2."""
    if result._holds("log_bayes_factor"):
        return bool(result.log_bayes_factor < -np.log(3))
    return result._holds("reliability") and bool(result.mean_reliability < 0.5)


def _strength_of_evidence(result: Validation) -> str:
    """The Bayes factor on the scale of Kass and Raftery (1995)."""
    size = abs(result.log_bayes_factor)
    if size < np.log(3):
        return "the data hardly tell the model from the alternative"
    grade = "positive" if size < np.log(20) else "strong" if size < np.log(150) else "very strong"
    side = "for" if result.log_bayes_factor > 0 else "against"
    return f"the data give {grade} evidence {side} the model"


def _classical_tests(result: Validation) -> ClassicalTests | None:
    """None unless two or more observations are points, and not intervals."""
    has_points = np.sum(result._members["low"] == result._members["high"]) > 1
    return result.classical_tests() if has_points else None


def _mean_standardized_residual(result: Validation) -> float:
    """The mean of (observed - predicted) / predicted sd, over the point observations."""
    columns = result._members
    is_point = columns["low"] == columns["high"]
    with np.errstate(all="ignore"):
        return np.mean(((columns["low"] - columns["mean"]) / columns["sd"])[is_point])


def _metric_clauses(result: Validation) -> Iterator[str]:
    if result._holds("log_bayes_factor"):
        yield (
            f"{_strength_of_evidence(result)}: a Bayes factor of {result.bayes_factor:.3g}, and so "
            f"a confidence of {format_probability(float(result.confidence))}"
        )
    if result._holds("reliability"):
        tolerances = np.unique(result._members["tolerance"])
        is_common = len(tolerances) == 1
        tolerance = format_values(tolerances[0], spread=0)[0] if is_common else "the tolerance"
        yield (
            f"a predicted measurement is within {tolerance} of the observed one with probability "
            f"{format_probability(float(result.mean_reliability))}"
        )
    if (tests := _classical_tests(result)) is not None and tests.p_values["mean"] < 0.05:
        yield (
            f"the model tends to predict too {'low' if tests.statistics['mean'] > 0 else 'high'}, "
            f"by {abs(_mean_standardized_residual(result)):.2g} times the sd that it predicts "
            f"(p = {tests.p_values['mean']:.2g}, if the tests are independent)"
        )
    if not (result._holds("log_bayes_factor") or result._holds("reliability")):
        yield f"the pooled area metric is {result.area.value:.2g}, on a scale from 0 to 0.5"


def validation_sentences(result: Validation) -> Iterator[str]:
    tests = f"{result.num_tests:,} tests"
    if any(result.names):
        tests += f" of {', '.join(result.names)}"
    yield f"In a validation on {tests}, {'; '.join(_metric_clauses(result))}"


def validation_sections(result: Validation, output: str, *, has_state: bool) -> Iterator[Section]:
    """`has_state` says whether the validation was given a `state`, so that its tests are steps."""
    rows = [(upper_first(name), *cells) for name, *cells in result._overall_cells()]
    yield Section(
        "Validation: does the model predict other tests?",
        _explanation(result),
        _figures(result, output, has_state),
        table=Table(("", "Estimate", "Standard error"), rows),
        notes=list(_notes(result)),
    )
    header, rows = result._observation_cells(_MAX_ROWS)
    yield Section(
        "Validation, test by test",
        "The prediction is of a measurement, with its noise. Each row stands alone: the tests "
        "share what is unknown, so their factors do not multiply to the overall one.",
        table=Table(list(map(upper_first, header)), rows),
        notes=[MORE_ROWS_NOTE] if result._members["low"].size > _MAX_ROWS else [],
    )


def _figures(result: Validation, output: str, has_state: bool) -> list[str]:
    varied = [name for name, column in result.x.items() if column.ndim == 1 and np.ptp(column)]
    along = varied[0] if len(varied) == 1 else None
    figures = [
        draw_figure(
            plot.validation, result, _HALF_WIDTH, along=along, output=name or None, label=output
        )
        for name in result.names[:_MAX_DRAWN]
    ]
    figures.append(draw_figure(plot.u_pooling, result, _HALF_WIDTH))
    is_series = has_state or (result.num_tests == 1 and bool(result.shapes[0]))
    if result._holds("reliability") and (is_series or along):
        options = {"along": None if is_series else along, "output": result.names[0] or None}
        figures.append(draw_figure(plot.agreement, result, _HALF_WIDTH, **options))
    return figures


def _explanation(result: Validation) -> str:
    parts = []
    if result._holds("log_bayes_factor"):
        stated = result.alternative
        by_output = stated if isinstance(stated, dict) else {"": stated}
        alternatives = ", ".join(
            f"{alternative!r} for {name}" if name else repr(alternative)
            for name, alternative in by_output.items()
        )
        parts.append(
            "The Bayes factor says how many times likelier the tests are under the model than if "
            f"the truth were drawn from {alternatives}; a wider alternative would raise it. "
            f"The confidence follows from it and from a prior one of {result.prior_confidence:g}."
        )
    if result._holds("reliability"):
        parts.append(
            "The reliability is the probability of agreeing within the tolerance: on average, and "
            "jointly with every test at once."
        )
    return " ".join([*parts, "The pooled area is near 0 for a right model and many tests."])


def _notes(result: Validation) -> Iterator[str]:
    for level, how_often in _LEVELS.items():
        if labels := [label for label, role in result.roles if role == level]:
            yield f"Drawn {how_often}: {', '.join(labels)}."
    if (tests := _classical_tests(result)) is not None:
        p_values = ", ".join(f"{name} {p_value}" for name, _, p_value in tests._cells())
        yield f"P-values, if the tests are taken as independent: {p_values}."
    yield cost_note(result)
