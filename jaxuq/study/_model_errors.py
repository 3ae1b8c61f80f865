"""The [errors] table, which attaches errors and corrections to the model's inputs and outputs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import ConfigDict

from ..credibility import Source, model_form_error, with_error
from ..distributions import describe
from ._analysis import Job
from ._entries import check_keys
from ._expression import Expression
from ._inputs import InputBuilder
from ._schema import StudyError, Table, at_key, read_keys
from ._section import Section
from ._step import Outcome, Step


class ErrorsTable(Table):
    """Its keys are the names of the errors."""

    model_config = ConfigDict(extra="allow")


class _Entry(Table):
    error: Any
    input: str | None = None
    output: str | None = None
    scale: float | str = 1.0
    relative: bool = False
    source: Source | None = None


class Attached(NamedTuple):
    """For each error: its name, its place, its source, its treatment and its size."""

    rows: list[tuple[str, ...]]

    def to_dict(self) -> dict[str, Any]:
        words = ("on", "source", "treatment", "error")
        return {name: dict(zip(words, rest, strict=True)) for name, *rest in self.rows}


def _stated(key: str, entry: Any, job: Job, builder: InputBuilder) -> Any:
    """A formula of the inputs, the difference of two sets of values, or anything like an input."""
    if isinstance(entry, str):
        with at_key(key):
            formula = Expression(((None, entry),), job.inputs.keys())
            _ = formula.arguments
        return formula
    if isinstance(entry, dict) and entry.keys() & {"prediction", "observations"}:
        check_keys(key, entry, model_form_error, name="model_form_error")
        with at_key(key):
            return model_form_error(**entry)
    return builder.quantity(key, entry)


def _attach(table: ErrorsTable, job: Job, *, is_rehearsal: bool) -> Outcome:
    builder = InputBuilder.of(job, is_rehearsal=is_rehearsal)
    model, rows = job.model, []
    if not table.model_extra:
        raise StudyError(
            'errors: the table is empty. Add one, as in gauge = { input = "P", error = 2 }.'
        )
    for name, content in table.model_extra.items():
        key = f"errors.{name}"
        if not isinstance(content, dict):
            raise StudyError(f'{key}: should be a table, as in {{ input = "P", error = 2 }}.')
        entry = read_keys(_Entry, content, f"{key}.")
        error, scale = (
            _stated(f"{key}.{w}", getattr(entry, w), job, builder) for w in ("error", "scale")
        )
        with at_key(key):
            model = with_error(
                model, error, scale=scale, name=name, **entry.arguments("error", "scale")
            )
        size = entry.error if isinstance(entry.error, str) else describe(error)
        if hasattr(error, "predicted"):
            size = f"observed less predicted: mean {error.mean:.3g}, sd {error.sd:.3g}"
        size += f" × {entry.scale}" * (entry.scale != 1) + ", of the value" * entry.relative
        place = entry.input or entry.output or "the output"
        treatment = "corrected" if model._corrects else "sampled"
        rows.append(
            (name, place, model.source.replace("_", " "), treatment, size.partition("\n")[0])
        )
    return Outcome(Attached(rows), model, job.inputs)


class ErrorsStep(Step):
    name, table = "errors", ErrorsTable

    def rehearse(self, table: ErrorsTable, job: Job) -> Outcome:
        return _attach(table, job, is_rehearsal=True)

    def run(self, table: ErrorsTable, job: Job) -> Outcome:
        return _attach(table, job, is_rehearsal=False)

    def sentences(self, table: ErrorsTable, result: Attached, output: str) -> Iterator[str]:
        yield f"It includes the stated errors: {', '.join(row[0] for row in result.rows)}"

    def sections(self, table: ErrorsTable, result: Attached, output: str) -> Iterator[Section]:
        yield Section(
            "Stated errors",
            "Each is added where it arises: a known one as a correction, and any other as a draw.",
            [],
            ("", "Added to", "Kind", "Treatment", "Size"),
            result.rows,
            [],
        )
