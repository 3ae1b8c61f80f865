"""Splitting a tree into its arrays and the rest, with the users' functions in it bound."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ..runtime import is_eager
from ._ahead import not_compiling_ahead
from ._fingerprint import Fingerprint, Identity, fingerprint
from ._functions import (
    RemembersPoints,
    UserFunction,
    inside_kernel,
    is_user_function,
    outside_kernels,
    traces_in_kernel,
)
from ._program import DerivativeNeeded, Lifting
from ._traces import FunctionTraces, Signature

T = TypeVar("T")
_ARRAYS = (np.ndarray, np.generic, jax.Array, jax.ShapeDtypeStruct)
_MAX_HINTS = 4096


class _Bound(NamedTuple):
    """Stands for a `UserFunction` in a key."""

    calls: tuple[Fingerprint, ...]


class Skeleton:
    """Everything in a tree but its arrays. Trees of one `key` share a compiled kernel."""

    def __init__(self, structure: Any, leaves: Sequence[Any]) -> None:
        self.structure = structure
        self.leaves = [_ARRAY if isinstance(x, _ARRAYS) else x for x in leaves]
        self.functions: list[Any] = list(filter(is_user_function, self.leaves))
        self.key = structure, tuple(map(_entry, self.leaves))

    def fill(self, arrays: Sequence[Any]) -> Any:
        remaining = iter(arrays)

        def filled(leaf: Any) -> Any:
            if is_user_function(leaf):
                groups = [tuple(next(remaining) for _ in group) for group in leaf.arrays]
                return UserFunction(leaf.source, leaf.calls, groups)
            return next(remaining) if leaf is _ARRAY else leaf

        return self.structure.unflatten(map(filled, self.leaves))

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        return fingerprint(self.key)

    @contextlib.contextmanager
    def tracing(self) -> Iterator[None]:
        """Around the trace of a kernel, which is of no use if a function was not bound for it."""
        all_traces = [function.source for function in self.functions]
        with inside_kernel(all_traces):
            yield
        if any(traces.missed for traces in all_traces):
            raise _SignatureNeeded


_ARRAY = Ellipsis
"""Marks the place of an array. Unlike a new object, it is the same after pickling."""


def _entry(leaf: Any) -> Any:
    if leaf is _ARRAY:
        return None
    if is_user_function(leaf):
        return _Bound(tuple(call.key for call in leaf.calls))
    # The type is kept because 1 == 1.0 == True, although a kernel may tell them apart.
    return type(leaf), leaf


def _arrays_in(leaves: Sequence[Any]) -> list[Any]:
    arrays = []
    for leaf in leaves:
        if isinstance(leaf, _ARRAYS):
            arrays.append(leaf)
        elif is_user_function(leaf):
            arrays += [array for group in leaf.arrays for array in group]
    return arrays


def split(tree: Any) -> tuple[list[Any], Skeleton]:
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_user_function)
    return _arrays_in(leaves), Skeleton(structure, leaves)


def type_of(array: Any) -> tuple[Any, ...]:
    """What a kernel sees of `array`, quick to make and to compare."""
    return array.shape, array.dtype, getattr(array, "weak_type", False)


def shape_of(array: Any) -> jax.ShapeDtypeStruct:
    shape, dtype, is_weak = type_of(array)
    dtype = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=is_weak)


class _SignatureNeeded(BaseException):
    """Ends a trace, so that JAX keeps nothing of it. No handler of errors may hide it."""


class _Hint(NamedTuple):
    """What a kernel asked of its functions when it was last traced."""

    signatures: tuple[tuple[Signature, ...], ...]
    lifting: Lifting


_hints: collections.OrderedDict[Any, _Hint] = collections.OrderedDict()


def remembers_points(tree: Any) -> bool:
    """Whether a simulator with a store is in the tree, or is called by one of its functions."""
    return bool(_remembering(split(tree)[1]))


def expects_separate_scramblings(tree: Any) -> bool:
    return any(x.expects_separate_scramblings for x in _remembering(split(tree)[1]))


def _remembering(skeleton: Skeleton) -> list[RemembersPoints]:
    called = (
        x for function in skeleton.functions for call in function.calls for x in call.key.objects
    )
    objects = (x.value if isinstance(x, Identity) else x for x in called)
    candidates = (*skeleton.leaves, *objects)
    return [x for x in candidates if isinstance(x, RemembersPoints) and x.remembers_points]


def _with_new_traces(leaves: list[Any]) -> list[Any]:
    """The leaves with a `FunctionTraces` for each function, shared by all of its occurrences."""
    opened: dict[int, UserFunction] = {}
    for leaf in leaves:
        if is_user_function(leaf) and not leaf.is_bound and id(leaf.source) not in opened:
            opened[id(leaf.source)] = UserFunction(FunctionTraces(leaf.source))
    return [opened.get(id(x.source), x) if is_user_function(x) else x for x in leaves]


@not_compiling_ahead()
def with_functions_bound(
    name: Any, tree: Any, attempt: Callable[[list[Any], Skeleton], T], *, with_rules: bool = False
) -> T:
    """`attempt(arrays, skeleton)`, with each function in `tree` traced as the attempt calls it.

    Only a trace of the kernel shows with which arguments it calls them. So the first attempt may
    end early, and what it asked for is kept under `name` as a hint for the next time. A hint only
    saves that attempt: the key always comes from new traces of the functions.
    """
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_user_function)
    enclosing = traces_in_kernel() or frozenset()
    leaves = _with_new_traces(leaves) if any(map(is_user_function, leaves)) else leaves
    owned = [k for k, x in enumerate(leaves) if is_user_function(x) and x.source not in enclosing]
    arrays, skeleton = _arrays_in(leaves), Skeleton(structure, leaves)
    if not owned:
        return attempt(arrays, skeleton)
    hint_key = name, skeleton.key, tuple(map(type_of, arrays))
    hint = _hints.get(hint_key) or _Hint(((),) * len(owned), Lifting.VALUES)
    wanted, lifting = list(hint.signatures), hint.lifting
    # Whoever traces this may differentiate it later, when no other attempt can be made.
    least = Lifting.VALUES if is_eager() and not with_rules else Lifting.DERIVATIVES
    while True:
        with outside_kernels():
            for place, k in enumerate(owned):
                leaves[k], wanted[place] = _extended(leaves[k], wanted[place], max(lifting, least))
        skeleton = Skeleton(structure, leaves)
        if least < Lifting.NOTHING and _remembering(skeleton):
            least = Lifting.NOTHING
            continue
        try:
            return attempt(_arrays_in(leaves), skeleton)
        except DerivativeNeeded:
            has_rules = max(lifting, least) >= Lifting.DERIVATIVES
            if has_rules and not any(leaves[k].source.missed for k in owned):
                raise  # It concerns a function of an enclosing kernel.
            lifting = Lifting.DERIVATIVES
        except _SignatureNeeded:
            if not any(leaves[k].source.missed for k in owned):
                raise
        finally:
            for place, k in enumerate(owned):
                wanted[place] = tuple(dict.fromkeys([*wanted[place], *leaves[k].source.missed]))
            for k in owned:
                leaves[k].source.missed.clear()
        _hints[hint_key] = _Hint(tuple(wanted), lifting)
        if len(_hints) > _MAX_HINTS:
            _hints.popitem(last=False)


def _extended(
    function: UserFunction, signatures: tuple[Signature, ...], lifting: Lifting
) -> tuple[UserFunction, tuple[Signature, ...]]:
    try:
        return function.extended(signatures, lifting), signatures
    except Exception:
        # The hint was for another function. A real fault shows when the kernel calls this one.
        return function.extended((), lifting), ()
