"""Going through a study with stand-ins for all that is slow, to find its mistakes first."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from ..coupled import Coupled
from ..engine import check_names, make_problem
from ..errors import UQError
from ..inputs import Inputs, joined
from ._analysis import Job
from ._correlate import correlated
from ._entries import key_for
from ._inputs import InputBuilder
from ._model import build_model, kind_of
from ._python_files import blame_model
from ._schema import StudyError, at_key
from ._simulator import NeedsRun, is_simulator
from ._study import STEPS, Study
from .analyses import ANALYSES


class Rehearsal(NamedTuple):
    """What the `first` step is given, and what the `last` one leaves for the analyses."""

    first: Job
    last: Job


def build_inputs(study: Study, builder: InputBuilder) -> Inputs:
    parts = []
    for name, entry in study.inputs.items():
        quantity = builder.quantity(f"inputs.{name}", entry)
        try:
            parts.append(Inputs({name: quantity}))
        except UQError as error:
            cause = str(error).removeprefix(f"Input {name!r}: ")
            raise StudyError(f"inputs.{name}: {cause}") from None
    return correlated(joined(parts), study.correlate, builder)


def take_steps(study: Study, job: Job, action: Literal["rehearse", "run"]) -> Job:
    """The job that the steps leave for the analyses, with their results as `earlier`."""
    for name, table in study.steps.items():
        result, model, inputs = None, job.model, job.inputs
        with _table(name):
            own = dataclasses.replace(job, key=key_for(study.seed, name))
            result, model, inputs = getattr(STEPS[name], action)(table, own)
        earlier = {**job.earlier, name: result}
        job = dataclasses.replace(job, model=model, inputs=inputs, earlier=earlier)
    return job


@contextlib.contextmanager
def _table(name: str) -> Iterator[None]:
    """In a check, what only a run of a simulator could tell is passed over."""
    with at_key(name), contextlib.suppress(NeedsRun):
        yield


def rehearse(study: Study, builder: InputBuilder) -> Rehearsal:
    inputs, files, model = build_inputs(study, builder), builder.files, None
    # A step may make the model of a study that has none.
    if study.model.arguments("name") or not study.supplied:
        model = build_model("model", study.model, [*inputs, *study.supplied], files)
    job: Any = Job(model, inputs, key_for(study.seed, ""), files, builder.progress, {})  # pyright: ignore
    with blame_model(files.imported):
        last = take_steps(study, job, "rehearse")
        _check_analyses(study, job, last)
    return Rehearsal(job, last)


def _check_analyses(study: Study, first: Job, job: Job) -> None:
    layout = None
    with _table("inputs" if first.model is None else f"model.{kind_of('model', study.model)}"):
        # A simulator must not be run at the points of stand-in fits.
        is_costly_system = isinstance(first.model, Coupled) and first.model._by_differences
        if is_simulator(first.model) or is_costly_system:
            check_names(first.model.arguments, [*first.inputs, *study.supplied])
        else:
            layout = make_problem(job.model, job.inputs, intervals="bounds").layout
    bare = ", ".join(dict.fromkeys(block.input for block in job.inputs.blocks if block.is_interval))
    for name, table in study.tables.items():
        if bare and getattr(table, "intervals", "bounds") is None:
            raise StudyError(
                f"{name}.intervals: [{name}] needs distributions, but only bounds are known for "
                f'{bare}. Add intervals = "uniform" to treat them as uniform beliefs'
                + ', or "bounds" for the worst case' * (name == "reliability")
                + "."
            )
        with _table(name):
            if layout is not None:
                layout.thresholds(getattr(table, "thresholds", ()))
            ANALYSES[name].check(table, job)
