"""The model that a study file names."""

import contextlib
import importlib.util
import os
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .._errors import UQError, suggest
from ..models import Model, as_model
from ._coupled import OPTIONS, build_coupled
from ._expression import Expression
from ._files import Files
from ._schema import ModelTable, StudyError, at_key
from ._simulator import build_simulator


def kind_of(key: str, table: ModelTable) -> str:
    kinds = ("expression", "function", "black_box", "command", "umbridge", "disciplines")
    given = [kind for kind in kinds if getattr(table, kind) is not None]
    if not table.model_fields_set:
        raise StudyError(
            f'{key}: this is missing. Add a [model] table, or [surrogate] with data = "runs.csv".'
        )
    if len(given) != 1:
        raise StudyError(
            f'{key}: give either expression = "..." or function = "file.py:name"; or, for a '
            "simulator, one of black_box, command and umbridge; or, for a coupled system, "
            "disciplines, which can also put a formula after a simulator."
        )
    return given[0]


def build_model(key: str, table: ModelTable, inputs: Sequence[str], files: Files) -> Model:
    """`key` is that of the table, and `inputs` are the names that the model may take."""
    kind = kind_of(key, table)
    if kind == "disciplines":
        return build_coupled(key, table, inputs, files, build_model)
    for word in table.model_fields_set & set(OPTIONS) - {"outputs"}:
        raise StudyError(f"{key}.{word}: this is for a coupled system, with disciplines.")
    source = getattr(table, kind)
    if kind in ("function", "black_box"):
        with at_key(f"{key}.{kind}"):
            source = import_function(source, files)
    if kind not in ("function", "expression"):
        return build_simulator(key, kind, source, table, inputs, files)
    for word in table.arguments(kind, "name"):
        raise StudyError(f"{key}.{word}: this is for a black_box, a command or a umbridge model.")
    if kind == "function":
        with at_key(f"{key}.function"):
            return as_model(source)
    named = [(None, source)] if isinstance(source, str) else list(source.items())
    if not named:
        raise StudyError(f"{key}.expression: the table is empty. Give it one formula per output.")
    for name, text in named:
        with at_key(f"{key}.expression" + (f".{name}" if name else "")):
            _ = Expression(((name, text),), tuple(inputs)).arguments
    return Expression(tuple(named), tuple(inputs))


def import_function(reference: str, files: Files) -> Any:
    """Run the file of a "file.py:name", and return what has that name."""
    file, _, name = reference.rpartition(":")
    path = Path(os.path.abspath(files.path_of(file)))
    specification = importlib.util.spec_from_file_location(f"_study_model_{path.stem}", path)
    if not file.endswith(".py") or specification is None or specification.loader is None:
        raise UQError(f'write it as "file.py:name", not {reference!r}.')
    if not os.path.isfile(path):
        raise UQError(
            f"there is no file {files.path_of(file)}. Paths are relative to the study file."
        )
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    files.imported.append(path)
    try:
        specification.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise UQError(_blame(error, [path]) or f"{path.name}: {_first_line(error)}") from error
    functions = [n for n, value in vars(module).items() if callable(value) and n[0] != "_"]
    if not hasattr(module, name):
        raise UQError(f"{file} has no function {name!r}. {suggest(name, functions)}")
    return getattr(module, name)


def _first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {next(iter(str(error).strip().splitlines()), '')}"


def _blame(error: BaseException, files: Sequence[Path]) -> str | None:
    """The error and its last place in one of `files`, if it passed through any."""
    own = [x for x in traceback.extract_tb(error.__traceback__) if Path(x.filename) in files]
    if not own:
        return None
    return f"{Path(own[-1].filename).name}, line {own[-1].lineno}: {_first_line(error)}"


@contextlib.contextmanager
def blame_model(files: Sequence[Path]) -> Iterator[None]:
    """Turn an exception from the user's own code into one line with its place."""
    try:
        yield
    except UQError:
        raise
    except Exception as error:
        if (message := _blame(error, files)) is not None:
            raise StudyError(f"model.function: {message}") from error
        raise
