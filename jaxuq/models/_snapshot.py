"""Noticing that a number which a model reads from outside has changed.

JAX compiles a function's globals and closure into it as constants. Someone who edits `E = 200e9`
in a notebook and runs the study again would get the old answer. A snapshot of those numbers is
therefore part of the key under which the kernel is cached.
"""

import dis
import functools
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.core
import numpy as np

_MAX_DEPTH = 4
_MAX_ITEMS = 256
_MAX_HASHED_BYTES = 2**22
_LIBRARIES = ("jax", "jaxuq", "equinox", "numpy", "scipy")


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


class Snapshot:
    """A callable that equals another only while the numbers it refers to are the same."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.key = tuple(_marks(function, _MAX_DEPTH, set(), counts=True))
        if not isinstance(function, types.FunctionType | types.MethodType):
            self.key += (_Identity(function),)

    def __call__(self, /, *arguments: Any, **named: Any) -> Any:
        return self.function(*arguments, **named)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self.key == other.key


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str], bool]:
    """The globals that `code` reads, the outer names it assigns, and whether it alters objects."""
    read, written, mutates = [], set(), False
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            read.append(instruction.argval)
        elif instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            written.add(instruction.argval)
        elif instruction.opname in ("STORE_SUBSCR", "STORE_ATTR") or instruction.argval == "append":
            mutates = True
    for nested in code.co_consts:
        if isinstance(nested, types.CodeType):
            more_read, more_written, also_mutates = _names(nested)
            read, written, mutates = (
                [*read, *more_read],
                written | more_written,
                mutates | also_mutates,
            )
    return tuple(dict.fromkeys(read)), frozenset(written), mutates


def _marks(value: Any, depth: int, seen: set[int], *, counts: bool) -> Iterator[Any]:
    """What identifies `value`. Integers are left out if not `counts`: they may be call counters."""
    if isinstance(value, float | np.floating):
        yield float(value).hex()
    elif isinstance(value, int | str | np.integer):
        yield from [value] if counts else []
    elif isinstance(value, np.ndarray) and value.dtype != object:
        small = value.nbytes <= _MAX_HASHED_BYTES
        yield (value.shape, zlib.crc32(value.tobytes())) if small else _Identity(value)
    elif isinstance(value, jax.Array):
        yield from [_Identity(value)] if counts or not isinstance(value, jax.core.Tracer) else []
    elif depth > 0 and id(value) not in seen:
        seen.add(id(value))
        yield from _inner_marks(value, depth - 1, seen, counts=counts)


def _inner_marks(value: Any, depth: int, seen: set[int], *, counts: bool) -> Iterator[Any]:
    inner: list[Any] = []
    if isinstance(value, types.FunctionType):
        yield _Identity(value)
        if (value.__module__ or "").partition(".")[0] in _LIBRARIES:
            return
        read, written, mutates = _names(value.__code__)
        outer = {name: value.__globals__.get(name) for name in read}
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            outer[name] = _contents(cell)
        for name, entry in outer.items():
            if name not in written:
                is_plain = isinstance(entry, int | str | jax.Array)
                yield from _marks(entry, depth, seen, counts=is_plain or not mutates)
    elif isinstance(value, types.MethodType):
        yield _Identity(value.__self__)
        yield from _marks(value.__func__, depth, seen, counts=counts)
        inner, counts = [value.__self__], not _mutates(value.__func__)
    elif isinstance(value, dict):
        inner = list(value.values())
    elif isinstance(value, list | tuple):
        inner = list(value)
    elif not isinstance(value, types.ModuleType | type):
        inner = list(getattr(value, "__dict__", {}).values())
        counts = counts and not _mutates(type(value).__call__)
    for entry in inner[:_MAX_ITEMS]:
        yield from _marks(entry, depth, seen, counts=counts)


def _mutates(function: Any) -> bool:
    return isinstance(function, types.FunctionType) and _names(function.__code__)[2]


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None
