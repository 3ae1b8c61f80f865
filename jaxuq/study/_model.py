"""The model that a study file names."""

import contextlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .._errors import UQError, suggest
from ..models import Model, as_model
from ._coupled import OPTIONS, build_coupled
from ._expression import Expression
from ._schema import ModelTable, StudyError, at_key
from ._simulator import build_simulator, refuse_simulator_keys


def kind_of(table: ModelTable) -> str:
    kinds = ("expression", "function", "black_box", "command", "umbridge", "disciplines")
    given = [kind for kind in kinds if getattr(table, kind) is not None]
    if not table.model_fields_set:
        raise StudyError(
            'model: this is missing. Add a [model] table, or [surrogate] with data = "runs.csv".'
        )
    if len(given) != 1:
        raise StudyError(
            'model: give either expression = "..." or function = "file.py:name"; or, for a '
            "simulator, one of black_box, command and umbridge; or, for a coupled system, "
            "disciplines."
        )
    return given[0]


def build_model(table: ModelTable, inputs: Sequence[str], folder: Path) -> tuple[Model, list[Path]]:
    """The model, and the file that it came from, if any."""
    kind = kind_of(table)
    if kind == "disciplines":
        return build_coupled(table, inputs, folder, build_model)
    for word in table.model_fields_set & set(OPTIONS) - {"outputs"}:
        raise StudyError(f"model.{word}: this is for a coupled system, with disciplines.")
    source, paths = getattr(table, kind), []
    if kind in ("function", "black_box"):
        with at_key(f"model.{kind}"):
            source, paths = _load(source, folder)
    if kind not in ("function", "expression"):
        return build_simulator(kind, source, table, inputs, folder), paths
    refuse_simulator_keys(kind, table)
    if kind == "function":
        with at_key("model.function"):
            return as_model(source), paths
    formulas = table.expression
    named = [(None, formulas)] if isinstance(formulas, str) else list((formulas or {}).items())
    if not named:
        raise StudyError("model.expression: the table is empty. Give it one formula per output.")
    for name, text in named:
        with at_key("model.expression" + (f".{name}" if name else "")):
            _ = Expression(((name, text),), tuple(inputs)).arguments
    return Expression(tuple(named), tuple(inputs)), []


def _load(reference: str, folder: Path) -> tuple[Any, list[Path]]:
    file, _, name = reference.rpartition(":")
    path = (folder / file).resolve()
    specification = importlib.util.spec_from_file_location(f"_study_model_{path.stem}", path)
    if not file.endswith(".py") or specification is None or specification.loader is None:
        raise UQError(f'write it as "file.py:name", not {reference!r}.')
    if not path.is_file():
        raise UQError(f"there is no file {folder / file}. Paths are relative to the study file.")
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    with blame_model([path]):
        specification.loader.exec_module(module)
    functions = [n for n, value in vars(module).items() if callable(value) and n[0] != "_"]
    if not hasattr(module, name):
        raise UQError(f"{file} has no function {name!r}. {suggest(name, functions)}")
    return getattr(module, name), [path]


@contextlib.contextmanager
def blame_model(files: Sequence[Path]) -> Iterator[None]:
    """Turn an exception from the user's own code, or formula, into one line with its place."""
    try:
        yield
    except UQError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        message = f"{type(error).__name__}: {next(iter(str(error).strip().splitlines()), '')}"
        own = [frame for frame in frames if Path(frame.filename) in files]
        if own:
            place = f"{Path(own[-1].filename).name}, line {own[-1].lineno}"
            raise StudyError(f"model.function: {place}: {message}") from error
        if isinstance(error, SyntaxError) and files:
            raise StudyError(f"model.function: {message}") from error
        if any(Path(frame.filename).name == "_expression.py" for frame in frames):
            raise StudyError(f"model.expression: {message}") from error
        raise
