"""jaxuq's objects as JSON and plain arrays, and back, without calling any of their code."""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import numpy as np

from ..errors import UQError
from ..inputs import InputTree
from ..kernels import UserFunction
from ..runtime import holds_classes, is_typed_key
from ._registry import OPTIONAL, entry_of, is_default, migrated
from .stored import SCRATCH, STORED, Stored

_SEQUENCES = {"list": list, "tuple": tuple, "frozenset": frozenset}


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._array_indices: dict[int, tuple[int, Any]] = {}

    def _array_index(self, value: Any) -> int:
        if id(value) not in self._array_indices:
            self._array_indices[id(value)] = len(self.arrays), value
            self.arrays.append(np.asarray(value))
        return self._array_indices[id(value)][0]

    def encode(self, value: Any, where: str) -> Any:
        kind = type(value)
        if kind in (bool, int, str, type(None)):
            return value
        if kind is UserFunction:  # The function may be one of jaxuq's, with no code of its own.
            return self.encode(value.function, where)
        if kind is float:
            return {"float": repr(value)}
        if isinstance(value, jax.core.Tracer):
            raise UQError(f"{where} is being traced. Save it outside jit, vmap and grad.")
        if isinstance(value, jax.Array) and is_typed_key(value):
            words = self._array_index(jax.random.key_data(value))
            return {"key": words, "generator": str(jax.random.key_impl(value))}
        if isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype.kind in "biufU":
            tag = "device" if isinstance(value, jax.Array) else "array"
            return {"scalar" if isinstance(value, np.generic) else tag: self._array_index(value)}
        return self._composite(value, where)

    def _composite(self, value: Any, where: str) -> Any:
        kind = type(value)
        if kind in _SEQUENCES.values():
            return {kind.__name__: [self.encode(x, f"{where}[{k}]") for k, x in enumerate(value)]}
        if kind is dict:
            pairs = [
                [self.encode(x, f"{where}[{pair[0]!r}]") for x in pair] for pair in value.items()
            ]
            return {"dict": pairs}
        if isinstance(value, type) and (entry := entry_of(value)):
            return {"class": entry.name}
        if isinstance(value, InputTree) and holds_classes(value.structure):
            raise UQError(
                f"Cannot save the input {value.name!r}, since its class is code. Make it a dict, "
                "or save its leaves and put them together again after loading."
            )
        if (entry := entry_of(kind)) is None:
            what = "" if where == kind.__name__ else f", which is a {kind.__name__}"
            raise UQError(
                f"Cannot save {where}{what}. A file holds jaxuq's inputs, "
                "fits, surrogates and results, with numbers and text, but no code. Of a composed "
                "model, save the surrogates, and compose them again after loading."
            )
        if isinstance(value, enum.Enum):
            return {"enum": entry.name, "value": self.encode(value.value, where)}
        fields = {
            stored: self.encode(getattr(value, name), f"{where}.{name}")
            for stored, name in entry.fields().items()
            if not is_default(stored, getattr(value, name))
        }
        return {"object": entry.name, "fields": fields}


class Decoder:
    """Raises some exception at anything that `Encoder` would not write."""

    def __init__(self, read_array: Callable[[int], np.ndarray], version: int) -> None:
        # Cached, so that a file cannot fill the memory by naming one array many times.
        self._read, self._version = functools.cache(read_array), version
        self._on_device = functools.cache(lambda place: jax.device_put(self._read(place)))

    def decode(self, entry: Any) -> Any:
        match entry:
            case bool() | int() | str() | None:
                return entry
            case {"float": str(text)}:
                return float(text)
            case {"array": int(place)}:
                return self._read(place)
            case {"scalar": int(place)}:
                return self._read(place)[()]
            case {"device": int(place)}:
                array = self._read(place)
                # While float64 is off, JAX would round it.
                is_whole = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
                return self._on_device(place) if is_whole else array
            case {"key": int(place), "generator": str(generator)}:
                return jax.random.wrap_key_data(self._on_device(place), impl=generator)
            case {"dict": list(pairs)}:
                return {self.decode(key): self.decode(value) for key, value in pairs}
            case {"class": str(name)}:
                return self._class(name)
            case {"enum": str(name), "value": value} if issubclass(self._class(name), enum.Enum):
                return self._class(name)(self.decode(value))
            case {"object": str(name), "fields": dict(fields)}:
                return self._build(name, fields)
            case dict() if len(entry) == 1 and (tag := next(iter(entry))) in _SEQUENCES:
                return _SEQUENCES[tag](map(self.decode, entry[tag]))
        raise ValueError(f"it holds {entry!r:.60}")

    def _entry(self, name: str) -> Stored:
        if name not in STORED:
            raise ValueError(f"it holds a {name!r:.80}, which is not one of jaxuq's")
        return STORED[name]

    def _class(self, name: str) -> Any:
        return self._entry(name).load()

    def _build(self, name: str, written: dict[str, Any]) -> Any:
        fields = {field: self.decode(entry) for field, entry in written.items()}
        name, fields = migrated(name, fields, self._version)
        entry = self._entry(name)
        kind, names = entry.load(), entry.fields()
        fields = {field: OPTIONAL[field] for field in names if field in OPTIONAL} | fields
        if issubclass(kind, enum.Enum) or set(names) != set(fields):
            raise ValueError(f"its {name} has other fields than jaxuq's")
        values = [
            UserFunction(fields[stored]) if stored in entry.functions else fields[stored]
            for stored in names
        ]
        if issubclass(kind, tuple):
            return tuple.__new__(kind, values)
        built = object.__new__(kind)
        for field, value in zip(names.values(), values, strict=True):
            object.__setattr__(built, field, value)
        for field in SCRATCH.intersection(dir(kind)):
            object.__setattr__(built, field, None)
        return built
