"""Proving that a variable is a function's own scratch: that no call reads what it held before.

This is a liveness analysis of bytecode. A count that is only raised, a log that is only added to,
and an entry that is always written before it is read are dead on entry. Whatever the analysis
cannot follow counts as a read.
"""

import collections
import dis
import inspect
import io
import sys
import types
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ._references import (
    PLAIN,
    cells_of,
    further_parts,
    instructions,
    is_users_function,
    is_users_module,
    is_users_object,
    parts_of,
)
from ._sources import is_users

LOGGERS = frozenset(("append", "add", "put", "write"))
Slot = tuple[int, Any]
"""The id of a dict, a list or a cell, and the key within it."""
FirstUse = Literal["read", "written", "neither"]

_UNKNOWN = object()
_MAX_DEPTH = 64
_NOISE = ("EXTENDED_ARG", "NOP", "NOT_TAKEN")
_CONSTANTS = ("LOAD_CONST", "LOAD_SMALL_INT")
_PUSHES = (*_CONSTANTS, "LOAD_FAST", "LOAD_GLOBAL", "LOAD_DEREF", "PUSH_NULL")
_ENDS = ("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE")
_ALWAYS_JUMPS = ("JUMP_FORWARD", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT")
_SUSPENDS = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR


def slot_of(holder: Any, key: Any) -> Slot:
    return id(holder), None if isinstance(holder, types.CellType) else key


class _Body(NamedTuple):
    """Code, with the function whose variables it sees, and that function's `self`."""

    code: types.CodeType
    function: types.FunctionType
    instance: Any = _UNKNOWN

    @property
    def key(self) -> tuple[int, ...]:
        return tuple(map(id, self))


class _Access(NamedTuple):
    """A chain such as `deck["load"].peak`, from a variable to the instruction `last`."""

    last: int
    reads: Sequence[Slot] = ()
    writes: Slot | None = None
    updates: Slot | None = None
    """Its new value comes from its old one, which goes nowhere else."""
    value: Any = _UNKNOWN
    """What the chain leaves on the stack, for code that may do anything with it."""


def _body_of(value: Any, *, is_called: bool) -> _Body | None:
    if is_called and is_users_object(value) and not isinstance(value, type):
        value = types.MethodType(type(value).__call__, value)
    if isinstance(value, types.MethodType) and is_users_function(value.__func__):
        function = value.__func__
        has_self = function.__code__.co_argcount > 0
        return _Body(function.__code__, function, value.__self__) if has_self else None
    return _Body(value.__code__, value) if is_users_function(value) else None


def _attribute(owner: Any, name: str) -> tuple[Slot | None, Any] | None:
    """None if the look-up runs code that is not followed."""
    if isinstance(owner, types.ModuleType):
        return slot_of(vars(owner), name), vars(owner).get(name, _UNKNOWN)
    is_plain = is_users_object(owner) or isinstance(owner, types.SimpleNamespace)
    if not is_plain or isinstance(owner, type) or name.startswith("__"):
        return None
    hooks = ("__getattr__", "__getattribute__", "__setattr__")
    if any(isinstance(getattr(type(owner), hook, None), types.FunctionType) for hook in hooks):
        return None
    shared = inspect.getattr_static(type(owner), name, _UNKNOWN)
    if isinstance(shared, property) and shared.fget is not None:
        return None, types.MethodType(shared.fget, owner)
    if isinstance(shared, types.FunctionType) and name not in vars(owner):
        return None, types.MethodType(shared, owner)
    if isinstance(shared, staticmethod):
        return None, shared.__func__
    if hasattr(type(shared), "__get__"):
        return None
    return slot_of(vars(owner), name), vars(owner).get(name, shared)


def _item(owner: Any, key: Any) -> tuple[Slot, Any] | None:
    if type(owner) in (dict, collections.OrderedDict, collections.defaultdict, collections.Counter):
        return (slot_of(owner, key), owner.get(key, _UNKNOWN)) if isinstance(key, PLAIN) else None
    if type(owner) is list and isinstance(key, int) and -len(owner) <= key < len(owner):
        return slot_of(owner, key % len(owner)), owner[key]
    return None


def _is_log(value: Any) -> bool:
    is_file = isinstance(value, io.IOBase) or type(value).__module__ == "tempfile"
    return type(value) in (list, set) or (is_file and not is_users(type(value).__module__))


class _Flow:
    """The accesses of one body, and the ways in which control may pass between instructions."""

    def __init__(self, body: _Body) -> None:
        self.body = body
        every = instructions(body.code)
        self.steps = [step for step in every if step.opname not in _NOISE]
        self.offsets = [step.offset for step in self.steps]
        self.handlers = dis.Bytecode(body.code).exception_entries  # pyright: ignore
        self.accesses = {k: x for k in range(len(self.steps)) if (x := self._access(k))}
        for first in list(self.accesses):
            self._join_update(first)

    def _at(self, offset: int) -> int:
        return int(np.searchsorted(self.offsets, offset))

    def _names(self, first: int, count: int) -> list[str]:
        steps = self.steps[first : first + count]
        return ["BINARY_SUBSCR" if x.argrepr == "[]" else x.opname for x in steps]

    def _access(self, first: int) -> _Access | None:
        step, (code, function, instance) = self.steps[first], self.body
        name, operation = step.argval, step.opname
        if operation == "LOAD_CONST" and isinstance(name, types.CodeType):
            return _Access(first, value=_Body(name, function, instance))
        if operation == "IMPORT_NAME":
            return _Access(first, value=sys.modules.get(name.partition(".")[0], _UNKNOWN))
        if operation in ("LOAD_GLOBAL", "LOAD_NAME") and name not in function.__globals__:
            sees_all = name in ("globals", "locals", "vars", "eval", "exec", "super")
            scope = () if name == "super" else (function.__globals__, *cells_of(function).values())
            return _Access(first, value=(*scope, instance)) if sees_all else None
        if operation in ("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL"):
            slot, value = slot_of(function.__globals__, name), function.__globals__.get(name)
        elif "DEREF" in operation and name in code.co_freevars and name in cells_of(function):
            cell = cells_of(function)[name]
            slot, value = slot_of(cell, name), cell.cell_contents if _is_filled(cell) else _UNKNOWN
        elif instance is not _UNKNOWN and ("FAST" in operation or "DEREF" in operation):
            names = name if isinstance(name, tuple) else (name,)
            if function.__code__.co_varnames[0] not in names:
                return None
            if "STORE" in operation or function.__code__.co_varnames[0] in names[:-1]:
                return _Access(first, value=instance)
            return self._chain(first, [], instance)
        else:
            return None
        if operation.startswith("STORE"):
            return _Access(first, writes=slot)
        return self._chain(first, [slot], value)

    def _chain(self, last: int, reads: list[Slot], value: Any) -> _Access:
        while True:
            ahead = self._names(last + 1, 4)
            key = self.steps[last + 1].argval
            if ahead[0] in ("LOAD_ATTR", "LOAD_METHOD") and key in LOGGERS and _is_log(value):
                return _Access(last + 1, reads[:-1], updates=reads[-1] if reads else None)
            if ahead[0] in ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR"):
                entry, length = _attribute(value, key), 1
            elif ahead[:2] == ["COPY", "LOAD_ATTR"]:  # As in a.b += c.
                entry, length = _attribute(value, self.steps[last + 2].argval), 2
            elif ahead[0] in _CONSTANTS and ahead[1] in ("BINARY_SUBSCR", "STORE_SUBSCR"):
                entry, length = _item(value, key), 2
            elif ahead[0] in _CONSTANTS and ahead[1:] == ["COPY", "COPY", "BINARY_SUBSCR"]:
                entry, length = _item(value, key), 4
            else:
                entry, length = None, 0
            is_store, is_update = ahead[length - 1].startswith("STORE"), "COPY" in ahead[:length]
            if entry is None or (entry[0] is None and (is_store or is_update)):
                return _Access(last, reads, value=value)
            last, (slot, value) = last + length, entry
            if is_store or is_update:
                return _Access(last, reads, *((slot, None) if is_store else (None, slot)))
            reads = reads if slot is None else [*reads, slot]

    def _join_update(self, first: int) -> None:
        """Make one update of the load and the store in `count = count + 1`."""
        load, depth = self.accesses[first], 1
        if not load.reads or not isinstance(load.value, PLAIN):
            return
        for k, step in enumerate(self.steps[load.last + 1 :], load.last + 1):
            if step.opname == "BINARY_OP" and depth == 2:
                store = self.accesses.get(k + 1)
                if store is not None and store.writes == load.reads[-1]:
                    self.accesses[first] = _Access(load.last, load.reads[:-1])
                    self.accesses[k + 1] = _Access(store.last, store.reads, updates=store.writes)
                return
            if step.opname in ("COPY", "SWAP") or step.opcode in dis.hasjrel:
                return
            if depth == 1 and not step.opname.startswith(_PUSHES):
                return
            if (depth := depth + dis.stack_effect(step.opcode, step.arg)) < 2:
                return

    def call_of(self, first: int) -> int | None:
        """The instruction that calls what an access loads: the two start at one column."""
        start, last = self.steps[first].positions, self.accesses[first].last
        if start is None or start.col_offset is None or "LOAD_METHOD" in self._names(last + 1, 1):
            return None
        for k, step in enumerate(self.steps[last + 1 :], last + 1):
            place = step.positions
            is_here = place and (place.lineno, place.col_offset) == (start.lineno, start.col_offset)
            if is_here and step.opname.startswith(("LOAD_ATTR", "BINARY", "STORE", "COMPARE")):
                return None
            if is_here and step.opname in ("CALL", "CALL_KW", "CALL_FUNCTION_EX"):
                return k
        return None

    def on_error(self, index: int) -> list[int]:
        offset = self.offsets[index]
        return [self._at(x.target) for x in self.handlers if x.start <= offset < x.end]

    def after(self, index: int) -> list[int]:
        step = self.steps[index]
        jumps = [self._at(step.argval)] if step.opcode in dis.hasjrel else []
        return jumps if step.opname in (*_ENDS, *_ALWAYS_JUMPS) else [*jumps, index + 1]


def _is_filled(cell: types.CellType) -> bool:
    return cell != types.CellType()


class Scratch:
    """Tells the slots that `entries` write, and whose earlier values none of them can read."""

    def __init__(self, entries: Sequence[Any]) -> None:
        self.entries = [entry for entry in entries if callable(entry)]
        self.flows: dict[tuple[int, ...], _Flow] = {}
        self.reaches: dict[int, tuple[Any, set[int], list[_Body]]] = {}
        self.first_uses: dict[tuple[Any, ...], FirstUse] = {}
        self.written: set[Slot] = set()

    def __contains__(self, slot: Slot) -> bool:
        try:
            is_read = any(self._use_of(x, slot, is_called=True) == "read" for x in self.entries)
        except RecursionError:
            return False
        return not is_read and slot in self.written

    def _reach(self, start: Any) -> tuple[set[int], list[_Body]]:
        """The holders that can be reached from a value, and the user's code on the way."""
        if id(start) not in self.reaches:
            held, bodies, waiting = {}, [], [(start, _MAX_DEPTH)]
            while waiting:
                value, depth = waiting.pop()
                is_numbers = isinstance(value, np.ndarray) and value.dtype != object
                if isinstance(value, PLAIN) or is_numbers or id(value) in held or not depth:
                    continue
                held[id(value)] = value
                if is_users_function(value):
                    bodies.append(_Body(value.__code__, value))
                    parts = further_parts(value)
                elif isinstance(value, types.CellType):
                    parts = [value.cell_contents] if _is_filled(value) else []
                elif is_users_module(value):
                    parts = [vars(value)]
                elif is_users_object(value) or isinstance(value, types.SimpleNamespace):
                    parts = [vars(value), *parts_of(value), *further_parts(value)]
                else:
                    parts = list(value) if isinstance(value, set | frozenset) else parts_of(value)
                waiting += [(part, depth - 1) for part in parts]
            self.reaches[id(start)] = held, set(held), bodies
        return self.reaches[id(start)][1:]

    def _use_of(self, value: Any, slot: Slot, *, is_called: bool = False) -> FirstUse:
        body = value if isinstance(value, _Body) else _body_of(value, is_called=is_called)
        if body is not None:
            use = self._first_use(body, slot)
            surely_runs = is_called and not body.code.co_flags & _SUSPENDS
            return use if use == "read" or surely_runs else "neither"
        holders, bodies = self._reach(value)
        is_read = slot[0] in holders or any(self._first_use(x, slot) == "read" for x in bodies)
        return "read" if is_read else "neither"

    def _first_use(self, body: _Body, slot: Slot) -> FirstUse:
        """Read if some path reads the slot first, and written if every path writes it first."""
        key = (*body.key, slot)
        if key not in self.first_uses:
            self.first_uses[key] = "neither"  # For a function that calls itself.
            if body.key not in self.flows:
                self.flows[body.key] = _Flow(body)
            self.first_uses[key] = self._follow(self.flows[body.key], slot)
        return self.first_uses[key]

    def _follow(self, flow: _Flow, slot: Slot) -> FirstUse:
        function: Any = flow.body.function
        defaults = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
        if any(self._use_of(value, slot) == "read" for value in defaults):
            return "read"
        waiting, visited, writing_calls, may_return = [0], set(), set(), False
        while waiting:
            if (index := waiting.pop()) in visited or index == len(flow.steps):
                continue
            visited.add(index)
            waiting += flow.on_error(index)
            access = flow.accesses.get(index)
            if access is None:
                may_return |= flow.steps[index].opname.startswith("RETURN")
                waiting += [] if index in writing_calls else flow.after(index)
                continue
            call = flow.call_of(index)
            use = self._use_of(access.value, slot, is_called=call is not None)
            if slot in access.reads or use == "read":
                return "read"
            if use == "written":
                writing_calls.add(call)
            if slot in (access.writes, access.updates):
                self.written.add(slot)
            waiting += [] if access.writes == slot else [access.last + 1]
        return "neither" if may_return else "written"
