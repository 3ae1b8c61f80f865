"""Digests that change when a model does, and are the same in another process."""

import dis
import functools
import hashlib
import pickle
import re
import sys
import sysconfig
import types
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import UQError

_MAX_DEPTH = 24
_LOGGERS = frozenset(("append", "add", "put", "write"))
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def digest(*values: Any) -> str:
    """Of data, and of functions with the code and the data that they refer to."""
    total = hashlib.sha256()
    for mark in _DigestWalk().marks(values, _MAX_DEPTH):
        total.update(len(mark).to_bytes(8) + mark)
    return total.hexdigest()


def files_under(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return sorted(x for x in path.rglob("*") if x.is_file() and "__pycache__" not in x.parts)


def _content(path: Path, *_stamp: int) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


_remembered = functools.lru_cache(maxsize=1024)(_content)


def file_digest(path: Path) -> str:
    """Of the content of a file or a folder, wherever it lies."""
    parts = []
    for each in files_under(path):
        try:
            state = each.stat()
            read = _remembered if state.st_size > 2**20 else _content
            parts += [each.relative_to(path).parts, read(each, state.st_ctime_ns, state.st_size)]
        except OSError as error:
            raise UQError(f"Cannot read {each}: {error.strerror}.") from None
    return digest(parts)


def with_local_imports(paths: Sequence[Path]) -> list[Path]:
    """`paths`, and what the Python scripts among them import from their own folders."""
    found = list(paths)
    for script in found:
        text = script.read_text("utf-8", "replace") if script.suffix == ".py" else ""
        statements = re.findall(r"^[ \t]*(?:from +(\w+)|import +(.+))", text, re.M)
        for name in re.findall(r"\w+", " ".join(map(" ".join, statements))):
            module, package = script.with_name(f"{name}.py"), script.with_name(name)
            sources = [module] if module.is_file() else sorted(package.rglob("*.py"))
            found += [source for source in sources if source not in found]
    return found


def is_installed(path: str) -> bool:
    return path.startswith(_INSTALLED) or "-packages" in path


def is_users(module_name: str | None) -> bool:
    """Whether this is code that someone may be editing, rather than an installed library."""
    module = sys.modules.get(module_name or "")
    file = getattr(module, "__file__", None)
    if module is None or module_name == "__main__":
        return True
    if not file or is_installed(file):
        return False
    return module.__name__.partition(".")[0] != "jaxuq"


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _scratch(function: Any) -> frozenset[Any]:
    """The names and keys that `function` itself writes to, such as a count or a log of calls."""
    found = set()
    for code in _codes(function.__code__) if isinstance(function, types.FunctionType) else ():
        steps = list(dis.get_instructions(code))
        for before, step in zip(steps, steps[1:], strict=False):  # noqa: RUF007
            is_key = before.opname in ("LOAD_CONST", "LOAD_SMALL_INT")
            if step.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR"):
                found.add(step.argval)
            elif step.opname in ("LOAD_METHOD", "LOAD_ATTR") and step.argval in _LOGGERS:
                found.add(("log", before.argval))
            elif is_key and (
                step.opname == "STORE_SUBSCR" or (step.opname, step.arg) == ("COPY", 2)
            ):
                found.add(("key", before.argval))
    return frozenset(found)


def _is_scratch(name: str, value: Any, scratch: frozenset[Any]) -> bool:
    is_log = ("log", name) in scratch and (isinstance(value, list | set) or hasattr(value, "write"))
    return is_log or name in scratch


class _DigestWalk:
    def __init__(self) -> None:
        self.seen: dict[int, tuple[int, Any]] = {}

    def marks(
        self, value: Any, depth: int, scratch: frozenset[Any] = frozenset()
    ) -> Iterator[bytes]:
        yield type(value).__qualname__.encode()
        if isinstance(value, bool | int | float | complex | str | bytes | Path | np.generic | None):
            yield repr(value).encode()
        elif isinstance(value, np.ndarray) and value.dtype != object:
            yield from (repr((value.shape, value.dtype)).encode(), value.tobytes())
        elif isinstance(value, set | frozenset):
            yield from sorted(digest(entry).encode() for entry in value)
        elif id(value) in self.seen:
            yield str(self.seen[id(value)][0]).encode()
        elif depth:
            if not isinstance(value, tuple):  # Whether equal tuples are one object is chance.
                self.seen[id(value)] = len(self.seen), value
            for part, own in self._parts(value, scratch):
                yield from self.marks(part, depth - 1, own)
            yield b"end"

    def _parts(self, value: Any, scratch: frozenset[Any]) -> Iterator[tuple[Any, frozenset[Any]]]:
        parts: Any
        if isinstance(value, dict | list | tuple):
            entries = value.items() if isinstance(value, dict) else enumerate(value)
            is_fixed = isinstance(value, tuple)
            parts = [
                x for pair in entries if is_fixed or ("key", pair[0]) not in scratch for x in pair
            ]
            scratch = frozenset()
        elif isinstance(value, types.FunctionType):
            scratch = _scratch(value)
            parts = _function_parts(value, scratch)
        elif isinstance(value, types.MethodType):
            scratch, parts = _scratch(value.__func__), [value.__func__, value.__self__]
        elif isinstance(value, types.CodeType):
            parts = [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        elif isinstance(value, functools.partial):
            parts = [value.func, value.args, value.keywords]
        elif isinstance(value, types.ModuleType | type):
            parts = _namespace_parts(value)
        elif isinstance(value, property | staticmethod | classmethod | functools.cached_property):
            parts = [getattr(value, name, None) for name in ("fget", "__func__", "func")]
        elif hasattr(value, "__wrapped__"):
            parts = [value.__wrapped__]
        elif is_users(type(value).__module__) and hasattr(value, "__dict__"):
            scratch |= _scratch(type(value).__call__)
            parts = [type(value), *_named(vars(value), scratch)]
        else:
            parts = _library_object_parts(value, scratch)
        return ((part, scratch) for part in parts)


def _named(entries: Any, scratch: frozenset[Any]) -> list[Any]:
    return [
        x for pair in entries.items() if not _is_scratch(pair[0], pair[1], scratch) for x in pair
    ]


def _version(module_name: str | None) -> str:
    package = sys.modules.get((module_name or "").partition(".")[0])
    return str(getattr(package, "__version__", ""))


def _function_parts(function: types.FunctionType, scratch: frozenset[Any]) -> list[Any]:
    outer = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            outer[name] = cell.cell_contents
        except ValueError:
            continue
    if not is_users(function.__module__):
        return [function.__module__, function.__qualname__, _version(function.__module__), outer]
    names = [name for code in _codes(function.__code__) for name in code.co_names]
    steps = [step for code in _codes(function.__code__) for step in dis.get_instructions(code)]
    read = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    outer |= {name: function.__globals__[name] for name in read if name in function.__globals__}
    # Of the user's modules, what the code may read now counts beside their files.
    for module in [x for x in outer.values() if isinstance(x, types.ModuleType)]:
        if is_users(module.__name__):
            outer |= {f"{module.__name__}.{n}": vars(module)[n] for n in names if n in vars(module)}
    imported = [_source(step.argval) for step in steps if step.opname == "IMPORT_NAME"]
    defaults = function.__defaults__, function.__kwdefaults__
    return [function.__code__, defaults, imported, *_named(outer, scratch)]


def _source(module_name: str) -> list[str]:
    """The digest of a module that a function imports only when it runs, if it is the user's."""
    relative = Path(*module_name.split("."))
    folders = [Path(x) for x in sys.path if not is_installed(x)]
    files = [x / y for x in folders for y in (Path(f"{relative}.py"), relative / "__init__.py")]
    return [file_digest(file) for file in files if file.is_file()][:1]


def _namespace_parts(owner: Any) -> list[Any]:
    is_class = isinstance(owner, type)
    module = owner.__module__ if is_class else owner.__name__
    if not is_users(module):
        return [module, owner.__name__, _version(module)]
    if not is_class:
        file = getattr(owner, "__file__", None)
        return [file_digest(Path(file))] if file and Path(file).is_file() else []
    own = {
        name: entry
        for name, entry in vars(owner).items()
        if isinstance(entry, types.FunctionType) or not name.startswith(("__", "_abc"))
    }
    return [owner.__bases__, own]


def _library_object_parts(value: Any, scratch: frozenset[Any]) -> list[Any]:
    if hasattr(value, "__array__") and (array := np.asarray(value)).dtype != object:
        return [array, list(getattr(value, "columns", ()))]
    if isinstance(value, types.SimpleNamespace):
        return _named(vars(value), scratch)
    if hasattr(value, "_handle") and Path(str(getattr(value, "_name", ""))).is_file():
        return [file_digest(Path(value._name))]  # A library loaded with ctypes.
    try:
        reduced = value.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
    except Exception:
        return []  # A lock, a connection or the like holds nothing to compare.
    return (
        [reduced]
        if isinstance(reduced, str)
        else [list(part) if isinstance(part, Iterator) else part for part in reduced]
    )
