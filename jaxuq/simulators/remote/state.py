"""Giving a worker's modules the state that they have in the caller."""

import contextlib
import importlib
import importlib.util
import io
import os
import pickle
import socket
import sys
import threading
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from .jobs import CannotRun

_RECORD = "_jaxuq_worker"
Step = tuple[bool, Any]
"""Whether it is an attribute, rather than an item, and its name or key."""
Assignment = tuple[Any, Sequence[Step], Any]
"""A module, a class or a function, the way from it to a variable, and that variable's value."""


def this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


class Shipment(NamedTuple):
    """A job, with what a worker must take on before its first run of it."""

    token: str
    caller: tuple[str, int]
    environment: Mapping[str, str]
    sources: Mapping[str, bytes]
    """The hash of each of the user's files."""
    state: bytes
    """A pickle of the assignments, and of the objects that the job shares with them."""
    job: bytes


def _record() -> Any:
    """This code arrives anew with each task, so what must last is kept in `sys.modules`."""
    blank = types.ModuleType(_RECORD)
    vars(blank).update(lock=threading.Lock(), token=None, sources={}, replaced={}, shared=[])
    return sys.modules.setdefault(_RECORD, blank)


def _forget_edited(record: Any, sources: Mapping[str, bytes]) -> None:
    if all(record.sources.get(file) == content for file, content in sources.items()):
        return
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if file in sources and name not in ("__main__", "__mp_main__"):
            del sys.modules[name]
    for file in sources:
        # Python would trust bytecode after an edit of the same size in the same second.
        with contextlib.suppress(OSError):
            compiled = importlib.util.cache_from_source(file)
            if os.stat(compiled).st_mtime_ns <= os.stat(file).st_mtime_ns:
                os.unlink(compiled)
    importlib.invalidate_caches()
    record.sources |= sources


def _set_environment(record: Any, environment: Mapping[str, str]) -> None:
    for name, value in record.replaced.items():
        os.environ.pop(name, None)
        os.environ.update({} if value is None else {name: value})
    record.replaced = {name: os.environ.get(name) for name in environment}
    os.environ.update(environment)


def _assign(owner: Any, way: Sequence[Step], value: Any) -> None:
    for is_attribute, key in way[:-1]:
        owner = getattr(owner, key) if is_attribute else owner[key]
    is_attribute, key = way[-1]
    if not is_attribute:
        owner[key] = value
    elif isinstance(owner, type | types.FunctionType):
        setattr(owner, key, value)
    else:
        vars(owner)[key] = value


def _take_on(shipment: Shipment) -> list[Any]:
    record, is_caller = _record(), shipment.caller == this_process()
    with record.lock:
        if record.token != shipment.token:
            record.token = None
            if not is_caller:
                _set_environment(record, shipment.environment)
                _forget_edited(record, shipment.sources)
            assignments, record.shared = pickle.loads(shipment.state)
            for assignment in () if is_caller else assignments:
                _assign(*assignment)
            record.token = shipment.token
        return record.shared


def unpack(*fields: Any) -> Callable[..., Any]:
    """The job of a `Shipment`; or, if the worker cannot be made ready, one that says why."""
    shipment = Shipment(*fields)
    try:
        shared = _take_on(shipment)

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, pid: int) -> Any:
                return shared[pid]

        return Unpickler(io.BytesIO(shipment.job)).load()
    except Exception as error:
        message = (
            f"A worker cannot take on the model as it stands here ({type(error).__name__}: "
            f"{error}). It must be able to import the model's modules, and one that was edited "
            'must be reloaded here. Or pass executor="serial".'
        )

    def refuse(*_: Any) -> Any:
        raise CannotRun(message)

    return refuse
