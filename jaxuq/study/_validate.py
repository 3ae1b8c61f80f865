"""The [validate] table, which tests the model on data that it was not calibrated on."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from ..calibration import Noise
from ..credibility import ClassicalTests, Validation, needs_role, validate
from ..errors import suggest, warn
from ..plot import agreement, u_pooling, validation
from ._analysis import Job
from ._calibrate import _returns_dict, _stated, _taken
from ._inputs import _MAKERS, InputBuilder
from ._schema import Count, StudyError, Texts
from ._section import Section, draw_figure
from ._step import Outcome, Step
from ._test_data import TestsTable, read_tests
from ._words import chance, numbers

_ROLES = ("shared", "per_specimen", "per_test")
_OPTIONS = ("tolerance", "hypothesis", "prior_confidence", "num_samples", "num_nodes")
_KEEP_INPUTS = {"verify", "surrogate", "calibrate", "errors"}
_MAX_DRAWN, _MAX_ROWS = 4, 40
_DRAWS = {"shared": "once for all tests", "specimen": "for each specimen", "test": "for each test"}
_Tolerance = float | list[float] | list[list[float]]


class ValidateTable(TestsTable):
    alternative: dict[str, Any] | None = None
    tolerance: _Tolerance | dict[str, _Tolerance] | None = None
    shared: Texts = []
    per_specimen: Texts = []
    per_test: Texts = []
    state: Texts = []
    hypothesis: Literal["equality", "interval"] = "equality"
    prior_confidence: float = 0.5
    num_samples: Count | None = None
    num_nodes: Count | None = None
    intervals: Literal["uniform"] | None = None
    on_failure: Literal["raise", "miss"] = "raise"


def read_alternative(key: str, entry: dict[str, Any] | None, builder: InputBuilder) -> Any:
    """Like an input, or a table of those by output."""
    if entry is None:
        return None
    if entry.keys() & set(_MAKERS) or not all(isinstance(own, dict) for own in entry.values()):
        return builder.quantity(key, entry)
    return {name: builder.quantity(f"{key}.{name}", own) for name, own in entry.items()}


def _arguments(table: ValidateTable, job: Job) -> dict[str, Any]:
    for word in table.model_fields_set & {"times", "discrepancy"}:
        raise StudyError(f"validate.{word}: this belongs in [calibrate], whose model is validated.")
    if table.noise is None:
        raise StudyError("validate.noise: this is missing. Give the sd of a measurement, or 0.")
    builder, read = InputBuilder.of(job), read_tests("validate", table, job.files, _taken(job))
    is_named = table.data is None or _returns_dict(job, read, table)
    y = read.y if is_named else next(iter(read.y.values()))
    outputs = list(y) if isinstance(y, dict) else []
    given = table.arguments()
    return {
        **read._replace(y=y)._asdict(),
        **{
            w: given[w]
            for w in (*_ROLES, *_OPTIONS, "state", "intervals", "on_failure")
            if w in given
        },
        "noise": _stated("validate.noise", table.noise, Noise, builder, outputs),
        "alternative": read_alternative("validate.alternative", table.alternative, builder),
    }


def _warn_of_reuse(found: Validation, job: Job) -> None:
    """Tests that a calibration has seen flatter the model."""
    earlier = getattr(job.earlier.get("calibrate"), "posterior", None)
    seen = [
        getattr(y, "low", y) for own in (earlier._tests if earlier else ()) for y in own.y.values()
    ]
    lows = found.observed[0]
    for own in lows.values() if isinstance(lows, dict) else [lows]:
        values = np.unique(own[np.isfinite(own)])
        if len(values) > 1 and any(np.isin(values, y).all() for y in seen):
            warn(
                "validate: these are observations that the model was calibrated on, so they "
                "flatter it. Hold some tests back for the validation."
            )


def strength(found: Validation) -> str:
    """In the words of Kass and Raftery (1995)."""
    size = abs(found.log_bayes_factor)
    if size < np.log(3):
        return "the data hardly tell the model from the alternative"
    word = "positive" if size < np.log(20) else "strong" if size < np.log(150) else "very strong"
    side = "for" if found.log_bayes_factor > 0 else "against"
    return f"the data give {word} evidence {side} the model"


def is_rejected(found: Validation) -> bool:
    if found._holds("log_bayes_factor"):
        return bool(found.log_bayes_factor < -np.log(3))
    return found._holds("reliability") and bool(found.mean_reliability < 0.5)


def _classical(found: Validation) -> ClassicalTests | None:
    has_points = np.sum(found._found["low"] == found._found["high"]) > 1
    return found.classical_tests() if has_points else None


def findings(found: Validation) -> Iterator[str]:
    if found._holds("log_bayes_factor"):
        yield (
            f"{strength(found)}: a Bayes factor of {found.bayes_factor:.3g}, and so a confidence "
            f"of {chance(float(found.confidence))}"
        )
    if found._holds("reliability"):
        reaches = np.unique(found._found["tolerance"])
        within = numbers(reaches[0], spread=0)[0] if len(reaches) == 1 else "the tolerance"
        yield (
            f"a predicted measurement is within {within} of the observed one with probability "
            f"{chance(float(found.mean_reliability))}"
        )
    if (tests := _classical(found)) is not None and tests.p_values["mean"] < 0.05:
        own = found._found
        exact = own["low"] == own["high"]
        with np.errstate(all="ignore"):
            size = abs(np.mean(((own["low"] - own["mean"]) / own["sd"])[exact]))
        yield (
            f"the model tends to predict too {'low' if tests.statistics['mean'] > 0 else 'high'}, "
            f"by {size:.2g} times the sd that it predicts "
            f"(p = {tests.p_values['mean']:.2g}, if the tests are independent)"
        )
    if not (found._holds("log_bayes_factor") or found._holds("reliability")):
        yield f"the pooled area metric is {found.area.value:.2g}, on a scale from 0 to 0.5"


class ValidateStep(Step):
    name, table = "validate", ValidateTable

    def rehearse(self, table: ValidateTable, job: Job) -> Outcome:
        columns = _arguments(table, job)["x"] or {}
        known = [*job.inputs, *job.model.own_inputs]
        for word in (*_ROLES, "state"):
            for name in (name for name in getattr(table, word) if name not in known):
                raise StudyError(f"validate.{word}: {name!r} is no input. {suggest(name, known)}")
        placed = {*columns, *(name for word in _ROLES for name in getattr(table, word))}
        # In a rehearsal, [calibrate] leaves the names of the inputs that it will take over.
        placed |= job.earlier.get("calibrate") or set()
        for part in job.inputs.parts if job.earlier.keys() <= _KEEP_INPUTS else ():
            varies = any((b.kind, b.source) == ("aleatory", "variability") for b in part.blocks)
            if varies and placed.isdisjoint(part.names):
                raise needs_role(part.names[0])
        return Outcome(None, job.model, job.inputs)

    def run(self, table: ValidateTable, job: Job) -> Outcome:
        found = job.call(validate, **_arguments(table, job))
        _warn_of_reuse(found, job)
        return Outcome(found, job.model, job.inputs)

    def sentences(self, table: ValidateTable, result: Validation, output: str) -> Iterator[str]:
        of = f" of {', '.join(result.names)}" * any(result.names)
        yield f"In a validation on {result.num_tests:,} tests{of}, {'; '.join(findings(result))}"

    def sections(self, table: ValidateTable, result: Validation, output: str) -> Iterator[Section]:
        size, varied = (4.6, 3.5), [n for n, x in result.x.items() if x.ndim == 1 and np.ptp(x)]
        along = varied[0] if len(varied) == 1 else None
        figures = [
            draw_figure(validation, result, size, along=along, output=name or None, label=output)
            for name in result.names[:_MAX_DRAWN]
        ]
        figures.append(draw_figure(u_pooling, result, size))
        is_series = bool(table.state) or (result.num_tests == 1 and bool(result.shapes[0]))
        if result._holds("reliability") and (is_series or along):
            options = {"along": None if is_series else along, "output": result.names[0] or None}
            figures.append(draw_figure(agreement, result, size, **options))
        yield Section(
            "Validation: does the model predict other tests?",
            _explanation(result),
            figures,
            ("", "Estimate", "Standard error"),
            [(name[0].upper() + name[1:], *rest) for name, *rest in result._overall_cells()],
            list(_notes(result)),
        )
        header, rows = result._observation_cells(_MAX_ROWS)
        yield Section(
            "Validation, test by test",
            "The prediction is of a measurement, with its noise. Each row stands alone: the tests "
            "share what is unknown, so their factors do not multiply to the overall one.",
            [],
            tuple(word[:1].upper() + word[1:] for word in header),
            rows,
            ["results.json has more rows."] * (result._found["low"].size > _MAX_ROWS),
        )


def _explanation(found: Validation) -> str:
    parts = []
    if found._holds("log_bayes_factor"):
        given = found.alternative
        each = given.items() if isinstance(given, dict) else [("", given)]
        other = ", ".join(f"{own!r}{f' for {name}' * bool(name)}" for name, own in each)
        parts.append(
            "The Bayes factor says how many times likelier the tests are under the model than if "
            f"the truth were drawn from {other}; a wider alternative would raise it. "
            f"The confidence follows from it and from a prior one of {found.prior_confidence:g}."
        )
    if found._holds("reliability"):
        parts.append(
            "The reliability is the probability of agreeing within the tolerance: on average, and "
            "jointly with every test at once."
        )
    return " ".join([*parts, "The pooled area is near 0 for a right model and many tests."])


def _notes(found: Validation) -> Iterator[str]:
    for level, words in _DRAWS.items():
        if labels := [label for label, own in found.roles if own == level]:
            yield f"Drawn {words}: {', '.join(labels)}."
    if (tests := _classical(found)) is not None:
        each = ", ".join(f"{name} {p}" for name, _, p in tests._cells())
        yield f"P-values, if the tests are taken as independent: {each}."
    yield f"{found.num_evaluations:,} evaluations."
