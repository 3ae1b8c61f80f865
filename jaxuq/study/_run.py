"""Running a study file."""

import dataclasses
import functools
import hashlib
import os
from pathlib import Path
from typing import Any

from ..errors import analysis_scope, collecting_warnings
from ..inputs import Inputs
from ..numerics import default_float
from ..runtime import num_devices
from ._analysis import Job
from ._entries import key_for
from ._families import compare_families
from ._files import Files
from ._inputs import InputBuilder
from ._python_files import blame_model
from ._reading import read_study
from ._rehearsal import build_inputs, rehearse, take_steps
from ._results import StudyResults
from ._schema import at_key
from ._simulator import simulator_in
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
    study, text = read_study(path, seed)
    files = Files(path.parent)
    builder = InputBuilder(files, study.seed, progress, is_rehearsal=True)
    # One ledger for the whole study, so that it checks a store once.
    with collecting_warnings() as issued, analysis_scope():
        first = rehearse(study, builder).first
        model, builder.is_rehearsal = first.model, False
        builder.stand_ins.clear()
        inputs = build_inputs(study, builder)
        with blame_model(files.imported):
            last = take_steps(study, dataclasses.replace(first, inputs=inputs), "run")
        steps, analyses = dict(last.earlier), {}
        # After these the written model is no longer what a surrogate of it should be checked by.
        written = model if steps.keys().isdisjoint(("verify", "errors", "roll_up")) else None

        def run(name: str, inputs: Inputs, analysed: Any = last.model) -> Any:
            key = key_for(study.seed, name)
            job = Job(analysed, inputs, key, files, progress, steps | analyses, written)
            with at_key(name), blame_model(files.imported):
                return ANALYSES[name].run(study.tables[name], job)

        for name in study.tables:
            analyses[name] = run(name, last.inputs)
    with collecting_warnings():
        compared = ("pbox", "propagate") if study.compare_families else ()
        again = {name: functools.partial(run, name) for name in compared if name in analyses}
        by_family = list(compare_families(last.inputs, again))
        trusted = getattr(steps.get("roll_up"), "trusted", None)
        if trusted is not None and "propagate" in analyses and not trusted.is_costly:
            both = run("propagate", last.inputs, trusted), analyses["propagate"]
            steps["roll_up"] = dataclasses.replace(steps["roll_up"], compared=both)
    owners = {key: made.result for key, made in builder.made.items()} | steps | analyses
    owned = [(key, text) for key, own in owners.items() for text in getattr(own, "warnings", ())]
    notes = [text for text in issued if all(text != known for _, known in owned)]
    notes += [f"{key}: {text}" for key, text in owned]
    read = [path, *files.imported, *files.paths]
    return StudyResults(
        _study=study,
        _file_name=path.name,
        _text=text,
        _digests={files.name_of(file): _digest(file) for file in read},
        _precision=default_float().name,
        _num_devices=num_devices(),
        inputs=inputs,
        _analysed=_all_inputs(last),
        simulator=simulator_in(model),
        _made={key.removeprefix("inputs."): made for key, made in builder.made.items()},
        _by_family=by_family,
        steps=steps,
        analyses=analyses,
        warnings=list(dict.fromkeys(notes)),
    )


def _all_inputs(job: Job) -> Inputs:
    own = job.model.own_inputs
    return Inputs(job.inputs, **own) if own else job.inputs


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
