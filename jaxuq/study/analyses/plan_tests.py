"""The [plan_tests] table."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ...calibration import Noise
from ...design import PlannedTest, TestAllocation, in_words, plan_tests
from ...plot import allocation
from .._analysis import Analysis, Finding, Job
from .._entries import check_keys
from .._inputs import InputBuilder
from .._schema import Count, Positive, StudyError, Table, as_tables, at_key, read_keys
from .._section import Section, draw_figure
from .._submodels import OwnModel, own_model
from .._words import percent


class _KindTable(OwnModel):
    measures: str | None = None
    cost: Positive
    noise: float | list[float] | dict[str, float | list[float]] = 0.0
    inputs: dict[str, Any] = {}
    output: str | None = None
    max_count: Annotated[int, Field(ge=0)] | None = None


class PlanTable(Table):
    tests: dict[str, dict[str, Any]]
    budget: Positive | None = None
    target: Positive | None = None
    stages: Count | list[Positive] | None = None
    carry_over: bool = True
    counts: Annotated[list[dict[str, int]], BeforeValidator(as_tables)] = []
    output: str | None = None
    intervals: Literal["uniform"] | None = None
    num_draws: Count = 2**13
    num_campaigns: Count = 2**10
    num_specimens: Count = 2**8


def _tests(table: PlanTable, job: Job, is_rehearsal: bool) -> dict[str, PlannedTest]:
    builder, tests = InputBuilder.of(job, is_rehearsal=is_rehearsal), {}
    for name, entry in table.tests.items():
        key = f"plan_tests.tests.{name}"
        own = read_keys(_KindTable, entry, f"{key}.")
        model = own_model(key, own, [*job.inputs, *own.inputs], job)
        if (model is None) == (own.measures is None):
            raise StudyError(
                f'{key}: give one of measures = "name", expression = "..." and function = '
                '"file.py:name".'
            )
        inputs = {n: builder.quantity(f"{key}.inputs.{n}", x) for n, x in own.inputs.items()}
        if isinstance(own.noise, dict):
            check_keys(f"{key}.noise", own.noise, Noise.__init__, name="Noise")
        with at_key(key):
            noise: Any = own.noise
            tests[name] = PlannedTest(
                own.measures or model,
                cost=own.cost,
                noise=Noise(**noise) if isinstance(noise, dict) else noise,
                inputs=inputs,
                output=own.output,
                max_count=own.max_count,
            )
    return tests


class PlanAnalysis(Analysis):
    name, table, order = "plan_tests", PlanTable, 6
    takes_any_model = False

    def check(self, table: PlanTable, job: Job) -> None:
        _tests(table, job, True)

    def run(self, table: PlanTable, job: Job) -> Any:
        return job.call(plan_tests, tests=_tests(table, job, False), **table.arguments("tests"))

    def sentences(self, finding: Finding) -> Iterator[str]:
        plan: TestAllocation = finding.result
        output, prior = finding.table.output or finding.output, plan.prior_variance or 1
        if plan.target is not None and plan.variance > plan.target:
            yield f"These tests cannot bring the variance of {output} down to {plan.target:g}"
        if any(plan.counts.values()):
            yield (
                f"Buy {in_words(plan.counts)}, for {plan.spent:g}. That is expected to lower the "
                f"variance of {output} from {plan.prior_variance:.3g} to {plan.variance:.3g}"
                + f"; {len(plan.ties)} other plans do about as well"
                * bool(plan.ties)
            )
        elif plan.target is not None and plan.variance <= plan.target:
            yield f"The variance of {output} is {plan.variance:.3g} already, so no test is needed"
        yield (
            f"Variability, which no test removes, makes up {percent(plan.floor / prior)} of the "
            "present variance"
        )

    def sections(self, finding: Finding) -> Iterator[Section]:
        plan: TestAllocation = finding.result
        yield Section(
            "Tests to buy",
            "The variance of the prediction after the tests, averaged over what they might show. "
            + (
                "Each row adds one stage."
                if plan.is_staged
                else "Each row is the best for its cost."
            ),
            [draw_figure(allocation, plan, (7, 3.6))],
            ("Cost", *plan.names, "Expected variance", "Standard error", "Left"),
            plan._rows(),
            [*plan._remarks, f"{plan.num_evaluations:,} evaluations."],
        )
