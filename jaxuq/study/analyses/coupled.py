"""The tables for a coupled system: one for each method."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Annotated, Any, ClassVar, Literal

import jax
import numpy as np
from pydantic import Field, FiniteFloat

from ... import coupled
from ...coupled import ConditionedResult, Coupled, CoupledResult, JointSurrogate, PassTable
from ...errors import UQError
from ...plot import coupling, passes, wiring
from ...results import format_number
from .._analysis import Analysis, Finding, Job
from .._schema import Count, Table
from .._section import Section, draw_figure
from .._words import numbers, percent

Range = Annotated[list[Any], Field(min_length=2, max_length=2)]
_MAX_SHOWN = 2


class FirstOrderTable(Table):
    intervals: Literal["uniform"] | None = None
    feedback: bool = True


class SamplesTable(Table):
    num_samples: Count | None = None
    intervals: Literal["uniform"] | None = None
    on_failure: Literal["raise", "skip"] = "raise"


class LikelihoodTable(SamplesTable):
    form: Literal["exact", "source", "difference"] = "exact"
    num_nodes: Count | None = None
    num_lines: Annotated[int, Field(ge=0)] = 0


class OnePassTable(SamplesTable):
    design: dict[str, Range] = {}
    cut: list[str] | None = None
    ranges: dict[str, Range] = {}
    columns: list[str] | None = None
    num_pilot: Count = 16
    variance_share: float = 0.95
    kind: Literal["mixture", "gaussian", "copula"] = "mixture"
    num_components: Count | None = None
    max_components: Count = 12
    given: dict[str, FiniteFloat | list[FiniteFloat]] = {}


@dataclasses.dataclass(frozen=True)
class MethodResult:
    """One method's result, with what the report draws beside it."""

    law: CoupledResult
    system: Coupled | None = None
    table: PassTable | None = None
    surrogate: JointSurrogate | None = None

    @property
    def warnings(self) -> list[str]:
        return [*(self.table.warnings if self.table else ()), *self.law.warnings]

    def to_dict(self) -> dict[str, Any]:
        parts = {"table": self.table, "surrogate": self.surrogate}
        return self.law.to_dict() | {name: own.to_dict() for name, own in parts.items() if own}


class _Method:
    function: ClassVar[Callable[..., Any]]
    bias: ClassVar[str]
    takes_any_model: ClassVar[bool] = False

    def check(self, table: Any, job: Job) -> None:
        if not isinstance(job.model, Coupled):
            raise UQError(
                "this is for a coupled system. Give [model.disciplines], and no step that replaces "
                "the model."
            )

    def run(self, table: Any, job: Job) -> MethodResult:
        return MethodResult(job.call(type(self).function, **table.arguments()))

    def sentences(self, finding: Finding) -> Iterator[str]:
        law = finding.result.law
        name, how = law.names[0], law.method[0].lower() + law.method[1:]
        cost = f"at most {law.num_evaluations:,} calls of a discipline"
        if np.ndim(law.mean[name]):
            yield f"the largest sd of {name} is {np.max(law.sd[name]):.3g} ({how}; {cost})"
        else:
            (mean,) = numbers(float(law.mean[name]), spread=float(law.sd[name]) / 10)
            yield f"the mean of {name} is {mean}, with an sd of {law.sd[name]:.3g} ({how}; {cost})"
        if errors := _sd_errors(finding):
            worst = max(errors, key=lambda own: abs(errors[own]))
            yield (
                f"Against the solved samples, that method's worst sd is that of {worst}, off by "
                f"{percent(abs(errors[worst])) if abs(errors[worst]) < 1 else 'over 100%'}"
            )

    def sections(self, finding: Finding) -> Iterator[Section]:
        found, errors = finding.result, _sd_errors(finding)
        law, reference = found.law, _reference(finding)
        rows = [
            (name, format_number(law.mean[name], 6), format_number(law.sd[name], 4))
            + ((f"{errors[name]:+.1%}" if name in errors else "",) if errors else ())
            for name in law.names
        ]
        varying = [name for name in law.names if np.any(law.sd[name])]
        figures = [draw_figure(wiring, found.system, (4.6, 3.7))] if found.system else []
        figures += [draw_figure(passes, found.table, (4.6, 3.7))] if found.table else []
        figures += [
            draw_figure(coupling, [reference, law] if reference else law, (4.6, 3.7), name=name)
            for name in varying[: _MAX_SHOWN - len(figures)]
        ]
        header = ("", "Mean", "Standard deviation", *["Against the solved sd"] * bool(errors))
        notes = [*law._details(), f"{law._calls.line()}."]
        yield Section(law.method, self.bias, figures, header, rows, notes)


def _reference(finding: Finding) -> CoupledResult | None:
    """The solved samples, if they answer the same question."""
    solved, table = finding.others.get("solve_coupled"), finding.table
    is_other = getattr(table, "design", None) or getattr(table, "given", None)
    return None if solved is None or solved is finding.result or is_other else solved.law


def _sd_errors(finding: Finding) -> dict[str, float]:
    if (reference := _reference(finding)) is None:
        return {}
    return coupled.compare_coupled({"": finding.result.law}, reference).sd_gap[""]


class SolveAnalysis(_Method, Analysis):
    name, table, order = "solve_coupled", SamplesTable, 80
    function = coupled.solve_coupled
    bias = "Every loop is solved for every sample, which has no bias. Red links feed back."

    def run(self, table: SamplesTable, job: Job) -> MethodResult:
        law: Any = super().run(table, job).law
        system: Any = job.model
        return MethodResult(
            law, system.wired({name: x[0] for name, x in law.input_samples.items()})
        )


class FirstOrderAnalysis(_Method, Analysis):
    name, table, order = "first_order", FirstOrderTable, 81
    bias = "One solve at the mean of the inputs, and the slopes there. It is blind to curvature."

    def run(self, table: FirstOrderTable, job: Job) -> MethodResult:
        system: Any = job.model
        return MethodResult(coupled.first_order(system, job.inputs, **table.arguments()))


class DecoupledAnalysis(_Method, Analysis):
    name, table, order = "decoupled", SamplesTable, 82
    function = coupled.decoupled
    bias = "A baseline. Each coupling is drawn on its own, so spreads and correlations are biased."


class LikelihoodAnalysis(_Method, Analysis):
    name, table, order = "coupling_likelihood", LikelihoodTable, 83
    function = coupled.coupling_likelihood
    bias = (
        "The density of the first variable, with no solve for any sample. The spreads of the "
        "others are biased, except in the exact form with lines."
    )


class OnePassAnalysis(_Method, Analysis):
    name, table, order = "one_pass", OnePassTable, 84
    bias = (
        "A joint law for single passes, given that the pass changes nothing. It is biased where "
        "the feedback varies, where the range of the cut is narrow, and where the law fits poorly."
    )

    def run(self, table: OnePassTable, job: Job) -> MethodResult:
        fitting = ("kind", "num_components", "max_components")
        made: PassTable = job.call(coupled.one_pass, **table.arguments(*fitting, "given"))
        options = {name: getattr(table, name) for name in fitting}
        surrogate = made.fit(key=jax.random.fold_in(job.key, 2), progress=job.progress, **options)
        law: ConditionedResult = surrogate.condition(table.given)
        return MethodResult(law, None, made, surrogate)
