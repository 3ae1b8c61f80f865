"""Running a study file."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ..errors import analysis_scope, collecting_warnings
from ..fitting import FamilyFit
from ..inputs import Inputs
from ..numerics import default_float
from ..report import FamilyAnswer
from ..runtime import num_devices
from ._dry_run import build_inputs, dry_run, run_steps
from ._findings import Findings
from ._job import Job, TableResult
from ._reading import read_study
from ._results import StudyResults
from .analyses import ANALYSES
from .files._data_files import Files
from .files._python_files import locating_model_errors
from .inputs._builder import DerivedInput, InputBuilder
from .models._simulator import simulator_in
from .schema._entries import key_for
from .schema._tables import at_key


def run_study(
    path: str | os.PathLike[str], *, seed: int | None = None, progress: bool | None = None
) -> StudyResults:
    """Check a study file, fit its inputs and run its analyses, in JAX's current precision.

    Args:
        path: the TOML file. If its model is a Python function, that code is run.
        seed: replaces the seed in the file.
        progress: whether to show progress bars. By default one appears in a terminal after two
            seconds.

    Returns:
        The fits and the result of each table. Its `write` makes results.json and report.html.

    Examples:
        The mean of 2x is 20, and its standard deviation is 2.

        >>> from pathlib import Path
        >>> from jaxuq.study import run_study
        >>> _ = Path("doubling.toml").write_text('''
        ... model.expression = "2 * x"
        ... inputs.x = { dist = "normal", mean = 10, sd = 1 }
        ... propagate.num_samples = 4096
        ... ''')
        >>> result = run_study("doubling.toml").analyses["propagate"]
        >>> print(f"{result.mean:.0f} {result.sd:.0f}")
        20 2
    """
    path = Path(path)
    study, text = read_study(path, seed)
    files = Files(path.parent)
    builder = InputBuilder(files, study.seed, progress, is_dry_run=True)
    # All analyses share one scope, so that a simulator's store is checked only once.
    with collecting_warnings() as issued, analysis_scope():
        first = dry_run(study, builder).first
        builder.end_dry_run()
        inputs = build_inputs(study, builder)
        with locating_model_errors(files.imported):
            last = run_steps(study, dataclasses.replace(first, inputs=inputs), is_dry_run=False)
        steps, analyses = dict(last.earlier), {}
        # These steps change the model's values, so the original can no longer check a surrogate.
        is_changed = not steps.keys().isdisjoint(("verify", "errors", "roll_up"))
        original_model = None if is_changed else first.model

        def run_analysis(name: str, inputs: Inputs, model: Any = last.model) -> Any:
            key = key_for(study.seed, name)
            job = Job(model, inputs, key, files, progress, steps | analyses, original_model)
            with at_key(name), locating_model_errors(files.imported):
                return ANALYSES[name].run(study.tables[name], job)

        for name in study.tables:
            analyses[name] = run_analysis(name, last.inputs)
    # The runs below are only for comparison, so their warnings are dropped.
    with collecting_warnings():
        compared = ("pbox", "propagate") if study.compare_families else ()
        reruns = {
            name: functools.partial(run_analysis, name) for name in compared if name in analyses
        }
        by_family = list(_compare_families(last.inputs, reruns)) if reruns else []
        trusted = steps["roll_up"].trusted if "roll_up" in steps else None
        if trusted is not None and "propagate" in analyses and not trusted.is_costly:
            both = run_analysis("propagate", last.inputs, trusted), analyses["propagate"]
            steps["roll_up"] = dataclasses.replace(steps["roll_up"], compared=both)
    derived = {key.removeprefix("inputs."): entry for key, entry in builder.derived.items()}
    paths = [path, *files.imported, *files.paths]
    return StudyResults(
        inputs=inputs,
        steps=steps,
        analyses=analyses,
        warnings=_all_warnings(issued, builder.derived | steps | analyses),
        simulator=simulator_in(first.model),
        _findings=Findings(study, derived, steps, analyses, _all_inputs(last), by_family),
        _file_name=path.name,
        _text=text,
        _digests={files.name_of(file): _sha256(file) for file in paths},
        _precision=default_float().name,
        _num_devices=num_devices(),
    )


def _compare_families(
    inputs: Inputs, analyses: Mapping[str, Callable[[Inputs], Any]]
) -> Iterator[FamilyAnswer]:
    """Run the analyses again for each family of each input whose family is unknown.

    Each run reuses the kernel and the points of the main one, so only the family differs.
    """
    for name, quantity in inputs.items():
        if isinstance(name, str) and isinstance(quantity, FamilyFit) and len(quantity.fits) > 1:
            for family in quantity.fits:
                conditioned = inputs.replace(**{name: quantity.given(family)})
                results = {table: run(conditioned) for table, run in analyses.items()}
                yield FamilyAnswer(name, family, float(quantity.probabilities[family]), results)


def _all_warnings(
    issued: list[str], results: Mapping[str, DerivedInput | TableResult]
) -> list[str]:
    """Each warning once. One that a result holds starts with that result's key in the study."""
    held = [(key, text) for key, result in results.items() for text in result.warnings]
    held_texts = {text for _, text in held}
    others = [text for text in issued if text not in held_texts]
    return list(dict.fromkeys([*others, *(f"{key}: {text}" for key, text in held)]))


def _all_inputs(job: Job) -> Inputs:
    """The inputs, and those that the model brings along."""
    model_inputs = job.model.own_inputs
    return Inputs(job.inputs, **model_inputs) if model_inputs else job.inputs


def _sha256(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
