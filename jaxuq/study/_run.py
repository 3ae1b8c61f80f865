"""Running a study file."""

import hashlib
import os
import tomllib
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax import Array

from .._errors import UQError, UQWarning
from ..distributions import Normal
from ..engine import make_problem
from ..fitting import Fit, fit
from ..inputs import Inputs, epistemic
from ..io import read_text
from ..models import Model
from ..numerics import default_float
from ..propagation import pbox, propagate
from ..sensitivity import sobol
from ._inputs import PendingFit, build_input
from ._model import blame_model, build_model
from ._results import StudyResults
from ._schema import FORMAT_VERSION, PBoxTable, Study, StudyError, at_key, validate

_ANALYSES: dict[str, Callable[..., Any]] = {"pbox": pbox, "propagate": propagate, "sobol": sobol}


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
        entries = {n: build_input(f"inputs.{n}", x, path.parent) for n, x in study.inputs.items()}
        model, sources = build_model(study.model, list(entries), path.parent)
        pending = {name: x for name, x in entries.items() if isinstance(x, PendingFit)}
        with blame_model(sources):
            _check_early(study, model, entries | dict.fromkeys(pending, Normal(0, 1)))
        # From here on, each result keeps its own warnings.
        warnings.simplefilter("ignore", UQWarning)
        fits = {name: _fit(name, own, study.seed, progress) for name, own in pending.items()}
        inputs = Inputs(
            entries | {n: epistemic(x) if pending[n].is_epistemic else x for n, x in fits.items()}
        )
        analyses = {}
        for name, analysis in _ANALYSES.items():
            if (table := getattr(study, name)) is not None:
                options = {"key": _key(study.seed, name), "progress": progress}
                with at_key(name), blame_model(sources):
                    analyses[name] = analysis(model, inputs, **options, **table.arguments("level"))
    for other in (w for w in caught if w.category is not UQWarning):
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    notes = [str(w.message) for w in caught if w.category is UQWarning]
    notes += [f"inputs.{name}: {text}" for name, own in fits.items() for text in own.warnings]
    notes += [f"{name}: {text}" for name, own in analyses.items() for text in own.warnings]
    files = [path, *sources, *(own.file for own in pending.values() if own.file)]
    return StudyResults(
        study=study,
        file_name=path.name,
        text=text,
        digests={os.path.relpath(file, path.parent): _digest(file) for file in files},
        precision=default_float().name,
        inputs=inputs,
        fits=fits,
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
    study = validate(Study, content if seed is None else {**content, "seed": seed})
    if not study.inputs:
        raise StudyError("inputs: the table is empty. Give it one entry per input of the model.")
    if all(getattr(study, name) is None for name in _ANALYSES):
        study.pbox = PBoxTable()
    study.title = study.title or path.stem
    return study


def _quote(text: str, error: Exception) -> str:
    """The line that a TOML error speaks of, since it shows the key."""
    number = str(error).rpartition("at line ")[2].partition(",")[0]
    return f": {text.split(chr(10))[int(number) - 1].strip()[:80]}" if number.isdigit() else "."


def _check_early(study: Study, model: Model, entries: dict[str, Any]) -> None:
    """Find what mistakes can be found before anything slow has run."""
    inputs = Inputs()
    for name, entry in entries.items():
        try:
            inputs = Inputs(inputs, **{name: entry})
        except UQError as error:
            cause = str(error).removeprefix(f"Input {name!r}: ")
            raise StudyError(f"inputs.{name}: {cause}") from None
    with at_key("model.expression" if study.model.function is None else "model.function"):
        layout = make_problem(model, inputs, intervals="bounds").layout
    bare = ", ".join(dict.fromkeys(block.input for block in inputs.blocks if block.is_interval))
    for name in _ANALYSES:
        table = getattr(study, name)
        if bare and getattr(table, "intervals", "bounds") is None:
            raise StudyError(
                f"{name}.intervals: [{name}] needs distributions, but only bounds are known for "
                f'{bare}. Add intervals = "uniform" to treat them as uniform beliefs.'
            )
        with at_key(name):
            layout.thresholds(getattr(table, "thresholds", ()))


def _key(seed: int, purpose: str) -> Array:
    """By name, so that adding a table or an input changes the draws of no other."""
    return jax.random.fold_in(jax.random.key(seed), zlib.crc32(purpose.encode()))


def _fit(name: str, pending: PendingFit, seed: int, progress: bool | None) -> Fit:
    key = f"inputs.{name}"
    with at_key(key):
        options = {"key": _key(seed, key), "progress": progress, **pending.options}
        return fit(pending.family, pending.data, **options)


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
