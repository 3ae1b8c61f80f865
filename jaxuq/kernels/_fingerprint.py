"""Keys that are equal only where two things behave alike, and that outlast the process."""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.tree_util import PyTreeDef

from ..runtime import bytes_of

VERSIONED = ("jax", "jaxlib", "numpy", "scipy", "equinox", "numpyro", "optax")
"""The libraries whose classes a name identifies, because the disk cache knows their releases."""
_NAMED = frozenset(("builtins", "collections", "jaxuq", *VERSIONED))
_PLAIN = frozenset((bool, int, float, complex, str, bytes, type(None), slice, range))
_SELF_DESCRIBING = frozenset(
    (
        "AbstractMesh",
        "NamedSharding",
        "PartitionSpec",
        "ShapedArray",
        "UnspecifiedValue",
        "_Missing",
    )
)
_MAX_DEPTH = 64
_DEFINED_IN_PYTHON = 1 << 9
"""CPython's flag of a heap type."""


class Fingerprint(NamedTuple):
    """A digest, and the objects that only this process can compare."""

    digest: bytes
    objects: tuple[Any, ...]

    @property
    def is_portable(self) -> bool:
        return not self.objects


class Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value


def _library_name(definition: Any) -> str | None:
    module, name = getattr(definition, "__module__", None) or "", definition.__qualname__
    if isinstance(definition, types.FunctionType):
        # `functools.wraps` copies both names from another function.
        module, name = definition.__globals__.get("__name__", ""), definition.__code__.co_qualname
    if (
        module == "builtins"
        and getattr(definition, "__flags__", _DEFINED_IN_PYTHON) & _DEFINED_IN_PYTHON
    ):
        return None  # Whatever `exec` defines takes that module's name.
    is_known = module.partition(".")[0] in _NAMED and "<" not in name
    return f"{module}.{name}" if is_known else None


_class_name = functools.lru_cache(maxsize=4096)(_library_name)
_dtype_name = functools.lru_cache(maxsize=256)(repr)


def _describes_itself(value: Any) -> bool:
    kind = type(value)
    if not kind.__module__.startswith(VERSIONED):
        return False
    return kind.__name__ in _SELF_DESCRIBING or (kind.__name__ == "Mesh" and value.empty)


def _is_frozen(value: Any) -> bool:
    if isinstance(value, eqx.Module):
        return True
    return dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen  # pyright: ignore


class Fingerprinter:
    """Describes values by their content. What has no known content stands for itself."""

    def __init__(self, of_jaxpr: Callable[[Any], Fingerprint] | None = None) -> None:
        self._of_jaxpr = of_jaxpr
        self.words: list[str] = []
        self.objects: list[Any] = []
        self._functions: dict[int, int] = {}

    def finish(self) -> Fingerprint:
        text = "\0".join(self.words).encode(errors="surrogatepass")
        return Fingerprint(hashlib.sha256(text).digest(), tuple(self.objects))

    def add(self, value: Any, *, is_shared: bool = False, depth: int = 0) -> None:
        """`is_shared` says that a callback reads `value` as it runs, and so sees later changes."""
        kind, words = type(value), self.words
        if kind in _PLAIN:
            words.append(repr(value))
        elif kind is tuple and depth < _MAX_DEPTH:
            self._add_parts(kind, value, is_shared, depth)
        elif kind is Fingerprint:
            words.append(value.digest.hex())
            self.objects += value.objects
        elif self._of_jaxpr is not None and isinstance(value, Jaxpr | ClosedJaxpr):
            self.add(self._of_jaxpr(value))
        elif kind.__name__ == "Flatten" and kind.__module__.startswith("equinox"):
            words.append("Flatten")  # A new note of the results' tree, for each Equinox primitive.
        elif isinstance(value, np.dtype):
            words.append(_dtype_name(value))
        elif isinstance(value, np.generic | enum.Enum):
            self.add(kind)
            words.append(repr(value))
        elif isinstance(value, type) and (name := _class_name(value)):
            words.append(name)
        elif isinstance(value, PyTreeDef) and depth < _MAX_DEPTH:
            self._add_parts(kind, _parts_of_structure(value), is_shared, depth)
        elif _describes_itself(value):
            words.append(repr(value))
        elif isinstance(value, np.ndarray | jax.Array) and not is_shared and _has_bytes(value):
            words.append(f"{value.dtype}{value.shape}{hashlib.sha256(bytes_of(value)).hexdigest()}")
        elif isinstance(value, types.FunctionType) and depth < _MAX_DEPTH:
            self._add_function(value, depth)
        elif depth < _MAX_DEPTH and (parts := _parts_of(value, is_shared)) is not None:
            is_shared |= isinstance(value, types.MethodType | functools.partial)
            self._add_parts(kind, parts, is_shared, depth)
        else:
            words.append("object")
            self.objects.append(_comparable(value, is_shared))

    def _add_parts(self, kind: type, parts: Any, is_shared: bool, depth: int) -> None:
        if name := _class_name(kind):  # As `add` would, after many more tests.
            self.words.append(name)
        else:
            self.add(kind)
        for part in parts:
            self.add(part, is_shared=is_shared, depth=depth + 1)
        self.words.append(")")

    def _add_function(self, function: types.FunctionType, depth: int) -> None:
        """Two closures are the same function if they have the same code and cells."""
        name = _library_name(function)
        if name and not function.__closure__:
            self.words.append(name)
        elif id(function) in self._functions:
            self.words.append(f"function {self._functions[id(function)]}")
        else:
            self._functions[id(function)] = len(self._functions)
            self.words.append("function")
            self.objects += [Identity(function.__code__), Identity(function.__globals__)]
            cells = tuple(map(_contents, function.__closure__ or ()))
            defaults = function.__defaults__, tuple((function.__kwdefaults__ or {}).items())
            self.add((cells, defaults), is_shared=True, depth=depth + 1)


def _has_bytes(array: Any) -> bool:
    return not isinstance(array, jax.core.Tracer) and array.dtype != object


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _parts_of(value: Any, is_shared: bool) -> Any:
    if isinstance(value, tuple) or (type(value) is list and not is_shared):
        return value
    if type(value) is dict and not is_shared:
        return value.items()
    if type(value) is frozenset and all(type(entry) in _PLAIN for entry in value):
        return sorted(value, key=repr)
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if type(value) is functools.partial:
        return value.func, value.args, tuple(value.keywords.items())
    if isinstance(value, jax.ShapeDtypeStruct):
        return value.shape, value.dtype
    if not isinstance(value, type) and _is_frozen(value):
        return _fields_of(value)
    return None


def _fields_of(record: Any) -> list[Any]:
    return [getattr(record, field.name, None) for field in dataclasses.fields(record)]


def _parts_of_structure(structure: Any) -> list[Any]:
    node = structure.node_data()
    if node and type(node[1]) is list:  # A dict's keys, which nothing can change.
        node = node[0], tuple(node[1])
    return [node, *structure.children()]


def _comparable(value: Any, is_shared: bool) -> Any:
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return Identity(value) if is_shared or isinstance(value, jax.core.Tracer) else value


def fingerprint(value: Any) -> Fingerprint:
    fingerprinter = Fingerprinter()
    fingerprinter.add(value)
    return fingerprinter.finish()
