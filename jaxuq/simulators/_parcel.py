"""Packing a job for workers, with the state of the user's modules as it is in this process."""

import contextlib
import enum
import functools
import io
import pickle
import sys
import threading
import types
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np

from . import remote
from ._identity import Identity
from ._references import is_users_function, is_users_object
from ._sources import content_hash, is_users, per_process_names
from .remote.state import Assignment, Shipment, Step, this_process, unpack

_MAX_DEPTH = 8
_pickling = threading.Lock()


@contextlib.contextmanager
def _by_value(modules: list[Any]) -> Iterator[None]:
    import cloudpickle

    with _pickling:
        new = [x for x in modules if x.__name__ not in cloudpickle.list_registry_pickle_by_value()]
        for module in new:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in new:
                cloudpickle.unregister_pickle_by_value(module)


def _can_travel(value: Any) -> bool:
    import cloudpickle

    try:
        cloudpickle.dumps(value)
    except Exception:
        return False
    return True


def _entries(value: Any) -> Iterator[tuple[Step, Any]]:
    if isinstance(value, dict | list):
        pairs = value.items() if isinstance(value, dict) else enumerate(value)
        yield from (((False, key), entry) for key, entry in pairs)
    elif is_users_object(value) or isinstance(value, types.SimpleNamespace):
        yield from (((True, name), entry) for name, entry in vars(value).items())


def _assignments(
    owner: Any, way: Sequence[Step], value: Any, kept: Collection[str]
) -> Iterator[Assignment]:
    """An object that cannot travel whole, such as one with a lock, goes by its parts.

    A worker keeps its own value of what cannot travel at all, and of the names in `kept`.
    """
    is_attribute, key = way[-1]
    if (is_attribute and key in kept) or len(way) > _MAX_DEPTH:
        return
    holds_kept = is_users_object(value) and not vars(value).keys().isdisjoint(kept)
    if not holds_kept and _can_travel(value):
        yield owner, way, value
    else:
        for step, entry in _entries(value):
            yield from _assignments(owner, (*way, step), entry, kept)


def _home(owner: Any) -> Any:
    return owner if isinstance(owner, types.ModuleType) else sys.modules.get(owner.__module__)


def _is_imported(owner: Any, travelling: Collection[Any]) -> bool:
    """Whether a worker finds this module, class or function by its name."""
    home = _home(owner)
    if home is None or home in travelling or home.__name__ == "__main__":
        return False
    if owner is home:
        return sys.modules.get(home.__name__) is home
    names = owner.__qualname__.split(".")
    return functools.reduce(lambda x, name: getattr(x, name, None), names, home) is owner


def _state(identity: Identity, travelling: Collection[Any]) -> Iterator[Assignment]:
    kept_by = functools.cache(per_process_names)
    for owner, name in identity.variables:
        value = vars(owner).get(name)
        is_fixed = isinstance(owner, enum.EnumType) or name.startswith("__")
        if not _is_imported(owner, travelling):
            continue
        is_descriptor = isinstance(owner, type) and hasattr(type(value), "__get__")
        if not is_fixed and (not is_descriptor or is_users_function(value)):
            yield from _assignments(owner, [(True, name)], value, kept_by(_home(owner)))
        function = value.__func__ if isinstance(value, staticmethod) else value
        # The file may have been edited since it was imported here.
        if is_users_function(function) and _is_imported(function, travelling):
            attributes = (key for key in vars(function) if not key.startswith("__"))
            for key in ("__code__", "__defaults__", "__kwdefaults__", *attributes):
                yield from _assignments(function, [(True, key)], getattr(function, key), ())


def _mutable_parts(values: Sequence[Any]) -> list[Any]:
    parts, waiting = {}, list(values)
    while waiting:
        value = waiting.pop()
        is_mutable = isinstance(value, dict | list | set | np.ndarray | types.SimpleNamespace)
        if (is_mutable or is_users_object(value)) and id(value) not in parts:
            parts[id(value)] = value
            waiting += [entry for _, entry in _entries(value)]
    return list(parts.values())


def _packed(job: Callable[..., Any], identity: Identity, travelling: Sequence[Any]) -> bytes:
    """What the job shares with a module, as after `from config import deck`, stays one object."""
    import cloudpickle

    assignments = list(_state(identity, travelling))
    shared = _mutable_parts([value for _, _, value in assignments])
    places = {id(value): place for place, value in enumerate(shared)}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, obj: Any) -> int | None:
            return places.get(id(obj))

    Pickler(content := io.BytesIO()).dump(job)
    shipment = Shipment(
        uuid.uuid4().hex,
        this_process(),
        dict(identity.environment),
        {str(file): content_hash(file) for file in identity.sources if file.suffix == ".py"},
        cloudpickle.dumps((assignments, shared)),
        content.getvalue(),
    )
    return cloudpickle.dumps(_Call(unpack, tuple(shipment)))


class _Call:
    """Unpickles as the result of a call."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


class Parcel:
    """A job that any executor can pickle, even if it holds a lambda or a notebook's function.

    The module of `origin` goes along where it can. Workers import the user's other modules, and
    then take on the variables and the code that those have here.
    """

    def __init__(self, job: Callable[..., Any], origin: Any, identity: Identity) -> None:
        self.job, self.content, self.obstacle = job, None, None
        name = getattr(getattr(origin, "func", origin), "__module__", None)
        home = [sys.modules[name]] if name in sys.modules and is_users(name) else []
        for travelling in ([remote, *home], [remote]):
            try:
                with _by_value(travelling):
                    self.content = _packed(job, identity, travelling)
                return
            except Exception as error:
                self.obstacle = error

    def __call__(self, *arguments: Any) -> Any:
        return self.job(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.content is None:
            raise pickle.PicklingError(f"the model cannot be sent to a worker: {self.obstacle}")
        return pickle.loads, (self.content,)


def packed_call(function: Callable[..., Any], *arguments: Any) -> Any:
    """A call of one of `remote`'s functions, for a process that need not have jaxuq."""
    import cloudpickle

    with _by_value([remote]):
        content = cloudpickle.dumps(_Call(function, arguments))
    return functools.partial(pickle.loads, content)
