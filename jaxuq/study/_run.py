"""Running a study file."""

import dataclasses
import functools
import hashlib
import os
import tomllib
import warnings
from pathlib import Path
from typing import Any, Literal

from .._errors import UQError, UQWarning
from ..coupled import Coupled
from ..engine import check_names, make_problem
from ..inputs import Inputs
from ..io import read_text
from ..numerics import default_float
from ..simulators import Simulator
from ._analysis import Job
from ._correlate import correlated
from ._entries import key_for
from ._families import compare_families
from ._files import Files
from ._inputs import InputBuilder
from ._model import blame_model, build_model, kind_of
from ._results import StudyResults
from ._schema import FORMAT_VERSION, StudyError, at_key, validate
from ._study import STEPS, Study, StudyFile
from .analyses import ANALYSES


def run_study(
    path: str | os.PathLike[str], *, seed: int | None = None, progress: bool | None = None
) -> StudyResults:
    """Check a study file, fit its inputs and run its analyses, in JAX's current precision.

    Args:
        path: the TOML file. If its model is a Python function, that code is run.
        seed: replaces the file's own.
        progress: show bars. By default one appears in a terminal after two seconds.
    """
    path = Path(path)
    text = read_text(path)
    study = _parse(text, path, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UQWarning)
        files = Files(path.parent)
        builder = InputBuilder(files, study.seed, progress)
        rehearsed = _build_inputs(study, builder)
        model, sources = _build_model(study, list(rehearsed), path.parent)
        first = Job(model, rehearsed, key_for(study.seed, ""), files, progress, {})
        with blame_model(sources):
            _check_early(study, first)
        builder.is_rehearsal = False
        inputs = _build_inputs(study, builder)
        with blame_model(sources):
            last = _take_steps(study, dataclasses.replace(first, inputs=inputs), "run")
        steps, analyses = dict(last.earlier), {}
        # After these the written model is no longer what a surrogate of it should be checked by.
        written = model if steps.keys().isdisjoint(("verify", "errors", "roll_up")) else None

        def run(name: str, inputs: Inputs, analysed: Any = last.model) -> Any:
            key = key_for(study.seed, name)
            job = Job(analysed, inputs, key, files, progress, steps | analyses, written)
            with at_key(name), blame_model(sources):
                return ANALYSES[name].run(study.tables[name], job)

        for name in study.tables:
            analyses[name] = run(name, last.inputs)
        compared = ("pbox", "propagate") if study.compare_families else ()
        again = {name: functools.partial(run, name) for name in compared if name in analyses}
        warnings.simplefilter("ignore", UQWarning)
        by_family = list(compare_families(last.inputs, again))
        trusted = getattr(steps.get("roll_up"), "trusted", None)
        if trusted is not None and "propagate" in analyses and not trusted.is_costly:
            both = run("propagate", last.inputs, trusted), analyses["propagate"]
            steps["roll_up"] = dataclasses.replace(steps["roll_up"], compared=both)
    for other in (w for w in caught if w.category is not UQWarning):
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    owners = {key: made.result for key, made in builder.made.items()} | steps | analyses
    owned = [(key, text) for key, own in owners.items() for text in getattr(own, "warnings", ())]
    issued = (str(w.message) for w in caught if w.category is UQWarning)
    notes = [text for text in issued if all(text != known for _, known in owned)]
    notes += [f"{key}: {text}" for key, text in owned]
    read = [path, *sources, *files.paths]
    return StudyResults(
        study=study,
        file_name=path.name,
        text=text,
        digests={os.path.relpath(file, path.parent): _digest(file) for file in read},
        precision=default_float().name,
        inputs=inputs,
        analysed=_all_inputs(last),
        simulator=model if isinstance(model, Simulator) else None,
        made={key.removeprefix("inputs."): made for key, made in builder.made.items()},
        by_family=by_family,
        steps=steps,
        analyses=analyses,
        warnings=list(dict.fromkeys(notes)),
    )


def _parse(text: str, path: Path, seed: int | None) -> Study:
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise StudyError(f"{path.name} is not valid TOML: {error}{_quote(text, error)}") from None
    except RecursionError:
        raise StudyError(f"{path.name} nests too deeply to be read.") from None
    if content.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise StudyError(
            f"format_version: this jaxuq reads version {FORMAT_VERSION}, but the file has "
            f"{content['format_version']!r}. Upgrade jaxuq."
        )
    study = validate(StudyFile, content if seed is None else {**content, "seed": seed})
    if not study.inputs and not _supplied(study):
        raise StudyError("inputs: the table is empty. Give it one entry per input of the model.")
    if not study.tables and not any(STEPS[name].stands_alone for name in study.steps):
        study = study.model_copy(update={"pbox": ANALYSES["pbox"].table()})
    study.title = study.title or path.stem
    return study


def _quote(text: str, error: Exception) -> str:
    """The line that a TOML error speaks of, since it shows the key."""
    number = str(error).rpartition("at line ")[2].partition(",")[0]
    return f": {text.split(chr(10))[int(number) - 1].strip()[:80]}" if number.isdigit() else "."


def _build_inputs(study: Study, builder: InputBuilder) -> Inputs:
    inputs = Inputs()
    for name, entry in study.inputs.items():
        quantity = builder.quantity(f"inputs.{name}", entry)
        try:
            inputs = Inputs(inputs, **{name: quantity})
        except UQError as error:
            cause = str(error).removeprefix(f"Input {name!r}: ")
            raise StudyError(f"inputs.{name}: {cause}") from None
    return correlated(inputs, study.correlate, builder)


def _supplied(study: Study) -> list[str]:
    return [name for step, table in study.steps.items() for name in STEPS[step].supplies(table)]


def _build_model(study: Study, inputs: list[str], folder: Path) -> tuple[Any, list[Path]]:
    """None if the study has no model, and a step makes one."""
    supplied = _supplied(study)
    if supplied and not study.model.arguments("name"):
        return None, []
    return build_model(study.model, inputs + supplied, folder)


def _take_steps(study: Study, job: Job, action: Literal["rehearse", "run"]) -> Job:
    """The job that the steps leave for the analyses, with their results as `earlier`."""
    for name, table in study.steps.items():
        with at_key(name):
            own = dataclasses.replace(job, key=key_for(study.seed, name))
            result, model, inputs = getattr(STEPS[name], action)(table, own)
        earlier = {**job.earlier, name: result}
        job = dataclasses.replace(job, model=model, inputs=inputs, earlier=earlier)
    return job


def _all_inputs(job: Job) -> Inputs:
    own = job.model.own_inputs
    return Inputs(job.inputs, **own) if own else job.inputs


def _check_early(study: Study, first: Job) -> None:
    """Find what mistakes can be found before anything slow has run."""
    job, layout = _take_steps(study, first, "rehearse"), None
    with at_key("inputs" if first.model is None else f"model.{kind_of(study.model)}"):
        # A simulator must not be run at the points of stand-in fits.
        is_costly_system = isinstance(first.model, Coupled) and first.model._by_differences
        if isinstance(first.model, Simulator) or is_costly_system:
            check_names(first.model.arguments, [*first.inputs, *_supplied(study)])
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
        with at_key(name):
            if layout is not None:
                layout.thresholds(getattr(table, "thresholds", ()))
            ANALYSES[name].check(table, job)


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
