"""The [closed_loop] table: the inputs are the first state of a plant with a controller."""

from collections.abc import Iterator, Mapping
from typing import Any

from jax import Array

from .. import plot
from ..models import Arguments, Model
from ..networks import ClosedLoop, Link
from ..results import format_number
from ._analysis import Job
from ._entries import check_keys
from ._expression import Expression
from ._filter import dynamic_network
from ._nodes import NodeFormula, PassingOn
from ._python_files import import_function
from ._schema import Count, Table, at_key
from ._section import Section, draw_figure
from ._step import Outcome, Step

_MAX_FIGURES = 6


class EstimatorTable(Table):
    method: str = "auto"
    num_particles: Count = 1000
    linear: list[str] = []


class ClosedLoopTable(Table):
    transition: dict[str, Any]
    controller: dict[str, str] | str
    start: dict[str, float]
    readings: list[str]
    num_steps: Count
    controls: dict[str, float] = {}
    sensing: list[Any] = []
    actuation: list[Any] = []
    estimator: EstimatorTable | None = None
    num_histories: Count = 1000
    limit: str | None = None


class _Rules(Model):
    """A formula for each action. It reads the estimator's belief as mean_x and sd_x."""

    formulas: Expression
    offered: tuple[str, ...]

    @property
    def arguments(self) -> Arguments:
        used = (*self.formulas.arguments.required, *self.formulas.arguments.optional)
        names = dict.fromkeys(name if name in self.offered else "belief" for name in used)
        return Arguments(tuple(names), (), False)

    def evaluate(self, values: Mapping[str, Any], needed: Array) -> Any:
        known = dict(values)
        if (belief := known.pop("belief", None)) is not None:
            moments = {f"{w}_{n}": x for w in ("mean", "sd") for n, x in getattr(belief, w).items()}
            known = moments | known
        return self.formulas.evaluate(known, needed)


def _controller(table: ClosedLoopTable, job: Job) -> Any:
    if isinstance(table.controller, str):
        return import_function(table.controller, job.files)
    offered = (*table.readings, *table.start, *table.controls, "step")
    believed = dict.fromkeys([*job.inputs, *table.transition] if table.estimator else [])
    moments = (f"{word}_{name}" for word in ("mean", "sd") for name in believed)
    rules = _Rules(Expression(tuple(table.controller.items()), (*offered, *moments)), offered)
    _ = rules.arguments
    return rules


def _channel(key: str, entries: list[Any]) -> list[Any]:
    with at_key(key):
        for entry in (own for own in entries if isinstance(own, dict)):
            check_keys(key, entry, Link.__init__, name="a link")
        return [Link(**own) if isinstance(own, dict) else own for own in entries]


def _read(table: ClosedLoopTable, job: Job) -> tuple[ClosedLoop, Any]:
    """The loop and its limit."""
    controls = table.controls | table.start
    plant, names = dynamic_network("closed_loop.transition", table.transition, controls, job)
    with at_key("closed_loop.controller"):
        controller = _controller(table, job)
    with at_key("closed_loop.limit"):
        limit = None if table.limit is None else NodeFormula(table.limit, names)
    loop = ClosedLoop(
        plant,
        controller,
        start=table.start,
        readings=table.readings,
        sensing=_channel("closed_loop.sensing", table.sensing),
        actuation=_channel("closed_loop.actuation", table.actuation),
        **({} if table.estimator is None else {"estimator": plant, **table.estimator.arguments()}),
    )
    return loop, limit


def _unchanged(result: Any, job: Job) -> Outcome:
    return Outcome(result, job.model or PassingOn(list(job.inputs)), job.inputs)


class ClosedLoopStep(Step):
    name, table, stands_alone = "closed_loop", ClosedLoopTable, True

    def supplies(self, table: ClosedLoopTable) -> tuple[str, ...]:
        return tuple(table.transition)

    def rehearse(self, table: ClosedLoopTable, job: Job) -> Outcome:
        _read(table, job)
        return _unchanged(None, job)

    def run(self, table: ClosedLoopTable, job: Job) -> Outcome:
        loop, limit = _read(table, job)
        sizes: Any = {"num_steps": table.num_steps, "num_histories": table.num_histories}
        found = loop.simulate(key=job.key, limit=limit, progress=job.progress, **sizes)
        return _unchanged(found, job)

    def sentences(self, table: ClosedLoopTable, result: Any, output: str) -> Iterator[str]:
        if table.limit is not None:
            yield (
                f"The limit holds throughout in {result.reliability:.1%} of the histories "
                f"(standard error {result.reliability_error:.1%}), and at "
                f"{result.availability:.1%} of all steps"
            )
        yield f"The loop ran for {table.num_histories:,} histories of {table.num_steps:,} steps"

    def sections(self, table: ClosedLoopTable, result: Any, output: str) -> Iterator[Section]:
        names = [name for name in result.names if result.mean[name].ndim == 1]
        drawn = [name for name in names if name in table.transition or name in table.start]
        columns: Any = ((result.mean[name], result.sd[name], *result.band(name)) for name in names)
        yield Section(
            "Closed loop",
            "The spread over the histories at each step. The table is for the last one.",
            [
                draw_figure(plot.track, result, (4.6, 3.3), name=name)
                for name in drawn[:_MAX_FIGURES]
            ],
            ("", "mean", "sd", "2.5%", "97.5%"),
            [
                (name, *(format_number(x[-1]) for x in own))
                for name, own in zip(names, columns, strict=True)
            ],
            [f"{result.num_evaluations:,} evaluations."],
        )
