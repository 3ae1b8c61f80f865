"""Digests that change when a model does, and are the same in another process."""

import ctypes
import hashlib
import itertools
import os
import re
import sys
import types
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ._first_release import class_name
from ._references import (
    PLAIN,
    arguments_of,
    class_entries,
    closure_of,
    codes_in,
    further_parts,
    globals_of,
    instructions,
    is_users_function,
    is_users_module,
    is_users_object,
    names_in,
    parts_of,
)
from ._scratch import LOGGERS, Scratch, slot_of
from ._sources import (
    content_hash,
    departures,
    file_of,
    files_under,
    is_users,
    source_of,
    sources_behind,
)

_MAX_DEPTH = 24
"""Of steps through other objects than the user's own. Those of a library may never end."""
_OF_THE_SESSION = re.compile(
    r"PATH|HOME|USERPROFILE|(OLD)?PWD|TMP(DIR)?|TEMP|SCRATCH|USER(NAME)?|LOGNAME|SHELL|SHLVL|HOST"
    r"(NAME)?|TERM|DISPLAY|_|\w+_NUM_THREADS|CUDA_VISIBLE_DEVICES|(SLURM|PBS|LSB|SGE|SSH)_\w+"
)
"""Variables that say where a run takes place, and not what it computes."""
Targets = frozenset[tuple[str, Any]]


class Identity(NamedTuple):
    """What is known to decide a model's outputs.

    Stores of the first release know `digest` alone. `detail` covers the rest, and is empty if there
    is no more. A store settles which detail its runs under `digest` belong to.
    """

    digest: str
    detail: str = ""
    environment: Mapping[str, str] = types.MappingProxyType({})
    """The variables that the model names, and that are set."""
    variables: Sequence[tuple[Any, str]] = ()
    """Each module or class of the user's, with a name in it that the model may read."""
    sources: Sequence[Path] = ()
    """The files of the user's modules."""


def _hexdigest(marks: Iterable[bytes]) -> str:
    total = hashlib.sha256()
    for mark in marks:
        total.update(len(mark).to_bytes(8) + mark)
    return total.hexdigest()


def digest(*values: Any) -> str:
    """Of data, and of functions with the code and the data that they refer to."""
    return _hexdigest(_Walk(values).marks(values))


def file_digest(path: Path) -> str:
    """Of the content of a file or a folder, wherever it lies."""
    files = files_under(path)
    return digest([x for file in files for x in (file.relative_to(path).parts, content_hash(file))])


def variables_named(words: Iterable[str]) -> dict[str, str]:
    """The environment variables that `words` name. A word such as BEAM_ names all that start so."""
    words = set(words)
    prefixes = tuple(word for word in words if word.endswith("_") and word.strip("_"))
    return {
        name: value
        for name, value in sorted(os.environ.items())
        if (name in words or name.startswith(prefixes)) and not _OF_THE_SESSION.fullmatch(name)
    }


def identify(*values: Any) -> Identity:
    walk = _Walk(values)
    whole = _hexdigest(walk.marks(values))
    further = []
    while parts := walk.further():
        further.append(_hexdigest(walk.marks(parts)))
    sources = {file: content_hash(file) for file in walk.imported_later}
    detail = digest(further, list(sources.values())) if further or sources else ""
    environment = walk.environment()
    owners = (owner for owner, _ in walk.variables.values() if isinstance(owner, types.ModuleType))
    return Identity(
        digest(whole, environment) if environment else whole,
        detail,
        environment,
        list(walk.variables.values()),
        [*sources, *filter(None, map(file_of, dict.fromkeys(owners)))],
    )


def _targets(function: Any) -> Targets:
    """The names and keys that a function's own code writes to. Only those may be scratch."""
    targets = set()
    for code in codes_in(function.__code__) if isinstance(function, types.FunctionType) else ():
        for before, step in itertools.pairwise(instructions(code)):
            is_key = before.opname in ("LOAD_CONST", "LOAD_SMALL_INT")
            if step.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR"):
                targets.add(("name", step.argval))
            elif step.opname in ("LOAD_METHOD", "LOAD_ATTR") and step.argval in LOGGERS:
                targets.add(("log", before.argval))
            elif is_key and (
                step.opname == "STORE_SUBSCR" or (step.opname, step.arg) == ("COPY", 2)
            ):
                targets.add(("key", before.argval))
    return frozenset(targets)


class _Walk:
    """Goes through all that some values refer to, and notes the user's code on the way."""

    def __init__(self, entries: Sequence[Any]) -> None:
        self.scratch = Scratch(entries)
        self.seen: dict[int, tuple[int, Any]] = {}
        self.words: set[str] = set()
        """Every text that was met."""
        self.names: set[str] = set()
        """The globals and attributes that the user's code names."""
        self.functions: list[types.FunctionType] = []
        self.modules: list[types.ModuleType] = []
        self.variables: dict[tuple[int, str], tuple[Any, str]] = {}
        self.imported_later: dict[Path, None] = {}
        self.postponed: list[Any] = []

    def marks(self, start: Any) -> Iterator[bytes]:
        stack = [(iter([start]), _MAX_DEPTH, frozenset())]
        while stack:
            parts, depth, targets = stack[-1]
            for value in parts:
                yield class_name(type(value)).encode()
                if isinstance(value, PLAIN):
                    self.words.update([value] if isinstance(value, str) else ())
                    yield repr(value).encode()
                elif isinstance(value, np.ndarray) and value.dtype != object:
                    self.postponed += further_parts(value)
                    yield from (repr((value.shape, value.dtype)).encode(), value.tobytes())
                elif isinstance(value, set | frozenset):
                    self.words.update(entry for entry in value if isinstance(entry, str))
                    yield from sorted(digest(entry).encode() for entry in value)
                elif id(value) in self.seen:
                    yield str(self.seen[id(value)][0]).encode()
                elif depth:
                    if not isinstance(
                        value, tuple
                    ):  # Whether equal tuples are one object is chance.
                        self.seen[id(value)] = len(self.seen), value
                    inner, its_targets = self._parts(value, targets)
                    is_users_code = is_users_function(value) or is_users_object(value)
                    remaining = _MAX_DEPTH if is_users_code else depth - 1
                    stack.append((iter(inner), remaining, its_targets))
                    break
            else:
                stack.pop()
                if stack:
                    yield b"end"

    def _parts(self, value: Any, targets: Targets) -> tuple[list[Any], Targets]:
        """With the targets that apply to those parts."""
        is_container = isinstance(value, dict | list | tuple)
        if isinstance(value, types.FunctionType | types.MethodType):
            targets = _targets(value.__func__ if isinstance(value, types.MethodType) else value)
        elif is_users_object(value) and not is_container:
            targets |= _targets(type(value).__call__)

        def is_scratch(holder: Any, key: Any, entry: Any) -> bool:
            kinds = ("key",) if is_container else ("name", "log")
            if targets.isdisjoint((kind, key) for kind in kinds):
                return False
            is_void = is_container and type(entry) is list and not entry
            return is_void or slot_of(holder, key) in self.scratch

        parts = parts_of(value, is_scratch)
        self.postponed += further_parts(value)
        if is_users_function(value):
            self._note_function(value)
            sources = map(source_of, arguments_of(value, "IMPORT_NAME"))
            imported = [[file_digest(source)] if source else [] for source in sources]
            parts = [value.__code__, (value.__defaults__, value.__kwdefaults__), imported, *parts]
        elif is_users_module(value):
            self.modules.append(value)
            parts += [file_digest(file)] if (file := file_of(value)) else []
        elif isinstance(value, type) and is_users(value.__module__):
            self._note_variables(value, class_entries(value))
        elif isinstance(value, ctypes.CDLL) and os.path.isfile(str(value._name)):
            parts = [file_digest(Path(value._name))]
        return parts, frozenset() if is_container else targets

    def _note_variables(self, owner: Any, names: Iterable[str]) -> None:
        self.variables |= {(id(owner), name): (owner, name) for name in names}

    def _note_function(self, function: types.FunctionType) -> None:
        self.functions.append(function)
        names, read = names_in(function), globals_of(function)
        self.names.update(names)
        home = sys.modules.get(function.__globals__.get("__name__", ""))
        if home is not None and vars(home) is function.__globals__:
            self._note_variables(home, read)
        for module in (closure_of(function) | read).values():
            if isinstance(module, types.ModuleType) and is_users(module.__name__):
                self._note_variables(module, (name for name in names if name in vars(module)))
        for name in _imports(function):
            self.imported_later |= dict.fromkeys(sources_behind(name))

    def further(self) -> list[Any]:
        """What the walk has passed over so far. To walk that may bring up more."""
        parts, self.postponed = self.postponed, []
        mentioned = self.words if "getattr" in self.names else self.names
        takes_all = not self.names.isdisjoint(("vars", "__dict__"))
        wanted = [
            (module, name)
            for module in self.modules
            for name in sorted(vars(module))
            if (takes_all or name in mentioned) and not name.startswith("__")
        ]
        for module in list(sys.modules.values()) if self.imported_later else ():
            if Path(getattr(module, "__dict__", {}).get("__file__") or "") in self.imported_later:
                wanted += [(module, name) for name in departures(module)]
        for module, name in wanted:
            if (id(module), name) not in self.variables:
                self._note_variables(module, [name])
                is_scratch = slot_of(vars(module), name) in self.scratch
                parts += [] if is_scratch else [name, vars(module)[name]]
        return parts

    def environment(self) -> dict[str, str]:
        named = {name for word in self.words for name in re.findall(r"\$\{?(\w+)", word[:4096])}
        if not self.names.isdisjoint(("environ", "getenv")):
            named |= self.words - _only_assigned(self.functions)
        return variables_named(named)


def _imports(function: types.FunctionType) -> Iterator[str]:
    """The modules that a function imports when it runs; for a relative import, its package."""
    for code in codes_in(function.__code__):
        steps = [step for step in instructions(code) if step.opname != "EXTENDED_ARG"]
        for level, step in zip(steps, steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                yield function.__module__ if level.argval else step.argval


def _only_assigned(functions: Sequence[types.FunctionType]) -> set[str]:
    """The texts that stand in the code only as in `os.environ["NAME"] = value`."""
    assigned, others = set(), set()
    for code in (code for function in functions for code in codes_in(function.__code__)):
        for step, following in itertools.pairwise(instructions(code)):
            if step.opname == "LOAD_CONST" and isinstance(step.argval, str):
                (assigned if following.opname == "STORE_SUBSCR" else others).add(step.argval)
    return assigned - others
