"""Running a study's Python files, and the modules of the user's that they import, as they are now.

Python would keep such a module for the life of the process, and give it to any study that imports
one of that name. It would also trust bytecode after an edit of the same size in the same second.
"""

import contextlib
import importlib
import importlib.util
import os
import sys
import traceback
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import Any

from ...errors import UQError, suggest, warn
from ...simulators import is_installed, with_local_imports
from ..schema._tables import StudyError
from ._data_files import Files


class _SourceLoader(SourceFileLoader):
    """Neither reads nor writes bytecode."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


class _UserModuleFinder:
    """A finder on `sys.meta_path` that lists the user's modules, to unload before the next study.

    Attributes:
        folders: those of the study's Python files. A function may import from them when it runs.
        added: those of them that were not on `sys.path`.
        is_running: whether the top level of one of those files is being run.
    """

    def __init__(self) -> None:
        self.files: Files | None = None
        self.folders: set[Path] = set()
        self.added: list[str] = []
        self.names: set[str] = set()
        self.is_running = False

    def _reset(self, files: Files) -> None:
        for name in self.names:
            sys.modules.pop(name, None)
        sys.path[:] = [folder for folder in sys.path if folder not in self.added]
        self.files, self.folders, self.added, self.names = files, set(), [], set()
        if self not in sys.meta_path:
            sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
        importlib.invalidate_caches()

    @contextlib.contextmanager
    def running(self, files: Files, folder: Path) -> Iterator[None]:
        if files is not self.files:
            self._reset(files)
        self.folders.add(folder)
        if str(folder) not in sys.path:
            sys.path.append(str(folder))
            self.added.append(str(folder))
        before = list(sys.path)
        self.is_running = True
        try:
            yield
        finally:
            self.is_running = False
            self.added += [folder for folder in sys.path if _is_new(folder, before)]

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package = name.rpartition(".")[0]
        if self.files is None or (package and package not in self.names):
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec is None or not (spec.origin is None or type(spec.loader) is SourceFileLoader):
            return None
        location = next(iter(spec.submodule_search_locations or ()), spec.origin)
        if location is None or is_installed(location):
            return None
        if not (package or self.is_running or Path(location).resolve().parent in self.folders):
            return None
        self.names.add(name)
        if spec.origin is not None:
            spec.loader = _SourceLoader(name, spec.origin)
            self.files.imported.append(Path(spec.origin))
        return spec


def _is_new(folder: Any, before: Sequence[str]) -> bool:
    return folder not in before and not is_installed(str(folder))


_finder = _UserModuleFinder()


def _warn_of_shadowed(path: Path) -> None:
    """Warn if Python imports another module in place of one of that name beside `path`."""
    for sibling in with_local_imports([path])[1:]:
        used = getattr(sys.modules.get(sibling.stem), "__file__", None)
        if used and sibling.parent == path.parent and Path(used).resolve() != sibling.resolve():
            warn(
                f"{path.name} imports {sibling.stem}, and gets {used} in place of the "
                f"{sibling.name} beside it. Rename one of them."
            )


def import_function(reference: str, files: Files) -> Any:
    """Run the file of a "file.py:name", and return what has that name."""
    file, _, name = reference.rpartition(":")
    path = Path(os.path.abspath(files.path_of(file)))
    loader = _SourceLoader(f"_study_model_{path.stem}", str(path))
    specification = importlib.util.spec_from_file_location(loader.name, path, loader=loader)
    if not file.endswith(".py") or specification is None:
        raise UQError(f'write it as "file.py:name", not {reference!r}.')
    if not os.path.isfile(path):
        raise UQError(
            f"there is no file {files.path_of(file)}. Paths are relative to the study file."
        )
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    files.imported.append(path)
    try:
        with _finder.running(files, path.resolve().parent):
            loader.exec_module(module)
    except (Exception, SystemExit) as error:
        located = _locate_error(error, files.imported)
        raise UQError(located or f"{path.name}: {_first_line(error)}") from error
    _warn_of_shadowed(path)
    functions = [n for n, value in vars(module).items() if callable(value) and n[0] != "_"]
    if not hasattr(module, name):
        raise UQError(f"{file} has no function {name!r}. {suggest(name, functions)}")
    return getattr(module, name)


def _first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {next(iter(str(error).strip().splitlines()), '')}"


def _locate_error(error: BaseException, files: Sequence[Path]) -> str | None:
    """The error with the last line of `files` in its traceback, or None if there is none."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if Path(frame.filename) in files
    ]
    if not frames:
        return None
    return f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}: {_first_line(error)}"


@contextlib.contextmanager
def locating_model_errors(files: Sequence[Path]) -> Iterator[None]:
    """Turn an exception from the user's own code into one line that names the file and line."""
    try:
        yield
    except UQError:
        raise
    except Exception as error:
        if (message := _locate_error(error, files)) is not None:
            raise StudyError(f"model.function: {message}") from error
        raise
