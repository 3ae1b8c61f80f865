"""What a Python value refers to, one step away.

The order of the parts is in the identity of every stored run, and so must never change.
"""

import contextlib
import dis
import functools
import pickle
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeGuard

import jax
import numpy as np

from ..runtime import is_typed_key
from ._first_release import VERSION, definition_parts, is_jaxuqs, stored_state, undecorated
from ._sources import is_users

PLAIN = bool | int | float | complex | str | bytes | Path | np.generic | None
Filter = Callable[[Any, Any, Any], bool]
"""Of a holder (a dict, a list or a closure's cell), a key and its entry: whether it is left out."""


class Identified:
    """An object of jaxuq's with state that comes and goes, and which says what stands for it."""

    def identifying_parts(self) -> list[Any]:
        raise NotImplementedError


def codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from codes_in(constant)


@functools.lru_cache(maxsize=4096)
def instructions(code: types.CodeType) -> tuple[dis.Instruction, ...]:
    return tuple(dis.get_instructions(code))


def arguments_of(function: types.FunctionType, operation: str) -> list[Any]:
    """Of each such instruction, in the function and in those that it defines."""
    steps = (step for code in codes_in(function.__code__) for step in instructions(code))
    return [step.argval for step in steps if step.opname == operation]


def names_in(function: types.FunctionType) -> list[str]:
    return [name for code in codes_in(function.__code__) for name in code.co_names]


def cells_of(function: types.FunctionType) -> dict[str, types.CellType]:
    return dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))


def closure_of(function: types.FunctionType) -> dict[str, Any]:
    values = {}
    for name, cell in cells_of(function).items():
        with contextlib.suppress(ValueError):  # The cell is empty.
            values[name] = cell.cell_contents
    return values


def globals_of(function: types.FunctionType) -> dict[str, Any]:
    scope = function.__globals__
    return {name: scope[name] for name in arguments_of(function, "LOAD_GLOBAL") if name in scope}


def is_users_function(value: Any) -> TypeGuard[types.FunctionType]:
    return isinstance(value, types.FunctionType) and is_users(value.__module__)


def is_users_module(value: Any) -> TypeGuard[types.ModuleType]:
    """A folder with no __init__.py is one if it holds one."""
    if not isinstance(value, types.ModuleType):
        return False
    if vars(value).get("__file__") is None and "__path__" in vars(value):
        inside = (x for x in vars(value).values() if isinstance(x, types.ModuleType))
        return any(
            x.__name__.startswith(f"{value.__name__}.") and is_users_module(x) for x in inside
        )
    return is_users(value.__name__)


def is_users_object(value: Any) -> bool:
    return is_users(type(value).__module__) and hasattr(value, "__dict__")


def class_entries(kind: type) -> dict[str, Any]:
    return {
        name: entry
        for name, entry in vars(kind).items()
        if isinstance(entry, types.FunctionType) or not name.startswith(("__", "_abc"))
    }


def _version(module_name: str | None) -> str:
    if is_jaxuqs(module_name):
        return VERSION
    package = sys.modules.get((module_name or "").partition(".")[0])
    return str(getattr(package, "__version__", ""))


def _pairs(holder: Any, leave_out: Filter) -> list[Any]:
    entries = holder.items() if isinstance(holder, dict) else enumerate(holder)
    return [x for key, entry in entries if not leave_out(holder, key, entry) for x in (key, entry)]


def _keep(*_: Any) -> bool:
    return False


def parts_of(value: Any, leave_out: Filter = _keep) -> list[Any]:
    """Of a function of the user's, only its code and variables; of such a module, nothing."""
    if isinstance(value, dict | list | tuple):
        return _pairs(value, _keep if isinstance(value, tuple) else leave_out)
    if isinstance(value, types.FunctionType):
        if is_users(value.__module__):
            return _variables(value, leave_out)
        if is_jaxuqs(value.__module__):
            return [*definition_parts(value), closure_of(undecorated(value))]
        return [value.__module__, value.__qualname__, _version(value.__module__), closure_of(value)]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, Identified):
        return value.identifying_parts()
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.ModuleType | type):
        module = value.__module__ if isinstance(value, type) else value.__name__
        if isinstance(value, type) and is_jaxuqs(module):
            return definition_parts(value)
        if not is_users(module):
            return [module, value.__name__, _version(module)]
        return [value.__bases__, class_entries(value)] if isinstance(value, type) else []
    if isinstance(value, property | staticmethod | classmethod | functools.cached_property):
        return [getattr(value, name, None) for name in ("fget", "__func__", "func")]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if is_users_object(value):
        return [type(value), *_pairs(vars(value), leave_out)]
    if isinstance(value, types.SimpleNamespace):
        return _pairs(vars(value), leave_out)
    return _library_object_parts(value)


def _variables(function: types.FunctionType, leave_out: Filter) -> list[Any]:
    cells, outer = cells_of(function), closure_of(function) | globals_of(function)
    variables = {
        name: entry
        for name, entry in outer.items()
        if not leave_out(cells.get(name, function.__globals__), name, entry)
    }
    for module in (x for x in outer.values() if isinstance(x, types.ModuleType)):
        if is_users(module.__name__):
            named = (name for name in names_in(function) if name in vars(module))
            variables |= {f"{module.__name__}.{name}": vars(module)[name] for name in named}
    return _pairs(variables, _keep)


def _labels(value: Any) -> list[Any]:
    """What an array-like holds beside its numbers: a table's index, coordinates or a unit."""
    labels = []
    if type(value).__module__.startswith("pandas") and hasattr(value, "index"):
        if list(value.index) != list(range(len(value))):
            labels.append(list(value.index))
    elif type(value).__module__.startswith("xarray") and hasattr(value, "coords"):
        labels += [value.dims, {name: np.asarray(x) for name, x in value.coords.items()}]
    elif type(value).__module__.startswith("pint"):
        labels.append(str(value.units))
    return labels


def _library_object_parts(value: Any) -> list[Any]:
    if isinstance(value, jax.Array) and is_typed_key(value):
        return [np.asarray(jax.random.key_data(value)), str(jax.random.key_impl(value))]
    if hasattr(value, "__array__") and (array := np.asarray(value)).dtype != object:
        return [array, list(getattr(value, "columns", ())), *_labels(value)]
    try:
        reduced = value.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
    except Exception:
        return []  # A lock, a connection or the like holds nothing to compare.
    if isinstance(reduced, str):
        return [reduced]
    parts = [list(part) if isinstance(part, Iterator) else part for part in reduced]
    if is_jaxuqs(type(value).__module__) and len(parts) > 2:
        parts[2] = stored_state(value, parts[2])
    return parts


def further_parts(value: Any) -> list[Any]:
    """What `parts_of` passes over: attributes of functions, slots, and subclasses of containers."""
    kind = type(value)
    if isinstance(value, types.FunctionType):
        attributes = {name: x for name, x in vars(value).items() if not name.startswith("__")}
        return [attributes] if attributes and is_users(value.__module__) else []
    if isinstance(value, types.ModuleType | type | PLAIN) or kind is np.ndarray:
        return []
    if isinstance(value, np.ma.MaskedArray):
        return [np.ma.getmaskarray(value)]
    if kind.__module__.startswith("astropy") and hasattr(value, "unit"):
        return [str(value.unit)]
    if not is_users(kind.__module__):
        return []
    slots = (x for base in kind.__mro__ for x in vars(base).values())
    filled = [
        getattr(value, x.__name__, None) for x in slots if isinstance(x, types.MemberDescriptorType)
    ]
    is_passed_over = isinstance(value, dict | list | tuple | set | frozenset | np.ndarray)
    if is_passed_over or hasattr(value, "__wrapped__"):
        return [kind, dict(getattr(value, "__dict__", {}))]
    return filled
