"""How a user's function enters a kernel: as its trace, with its numbers as arrays."""

import abc
import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from ..runtime import marking_needed
from ._program import Lifting
from ._traces import FunctionTraces, Signature, TracedCall

T = TypeVar("T")
_tracing: contextvars.ContextVar[frozenset[FunctionTraces] | None] = contextvars.ContextVar(
    "tracing", default=None
)
"""The function traces of the kernels that are being traced; None outside any."""


class RemembersPoints(abc.ABC):
    """Something on the host that may look its arguments up, to the last bit.

    A kernel that holds one lifts no number, since that can change how a formula is rounded.
    """

    @property
    @abc.abstractmethod
    def remembers_points(self) -> bool: ...

    @property
    @abc.abstractmethod
    def expects_separate_scramblings(self) -> bool:
        """Whether the points that it remembers may be from before there was one sequence."""


@jax.tree_util.register_pytree_node_class
class UserFunction:
    """A callable that may be edited at any time, so that no kernel is keyed on its identity.

    At first it only holds the callable. On its way into a kernel it is bound: `source` becomes a
    `FunctionTraces`, with a traced call and its `arrays` for each signature that the kernel uses.
    """

    __slots__ = ("arrays", "calls", "source")

    def __init__(
        self, source: Any, calls: tuple[TracedCall, ...] = (), arrays: Sequence[Any] = ()
    ) -> None:
        self.source, self.calls, self.arrays = source, calls, tuple(arrays)

    def tree_flatten(self) -> tuple[Any, tuple[TracedCall, ...]]:
        return (self.source, self.arrays), self.calls

    @classmethod
    def tree_unflatten(cls, calls: tuple[TracedCall, ...], children: Any) -> "UserFunction":
        return cls(children[0], calls, children[1])

    @property
    def is_bound(self) -> bool:
        return isinstance(self.source, FunctionTraces)

    @property
    def function(self) -> Callable[..., Any]:
        return self.source.function if self.is_bound else self.source

    def __repr__(self) -> str:
        return repr(self.function)

    def extended(self, signatures: Sequence[Signature], lifting: Lifting) -> "UserFunction":
        """Bound for these signatures too, with no more lifted than `lifting` allows."""
        bound_calls = {
            call.signature: (call, arrays)
            for call, arrays in zip(self.calls, self.arrays, strict=True)
        }
        for signature in dict.fromkeys([*bound_calls, *signatures]):
            if signature not in bound_calls or bound_calls[signature][0].lifting < lifting:
                bound_calls[signature] = self.source.call_for(signature, lifting)
        calls, arrays = zip(*bound_calls.values(), strict=True) if bound_calls else ((), ())
        return UserFunction(self.source, calls, arrays)

    def __call__(self, needed: Any, /, *arguments: Any, **named: Any) -> Any:
        """`needed` is false at a point that only pads a chunk, which a simulator skips."""
        if self.is_bound:
            signature, given = Signature.of(arguments, named)
            in_kernel = self.source in (_tracing.get() or ())
            pairs = zip(self.calls, self.arrays, strict=True)
            traced = next((pair for pair in pairs if pair[0].signature == signature), None)
            if traced is None and in_kernel:
                # This trace of the kernel will be thrown away, once it has shown all that it needs.
                with outside_kernels():
                    traced = self.source.call_for(signature, Lifting.VALUES)
                self.source.missed.append(signature)
            program = traced and traced[0].program
            if traced and program and (in_kernel or not program.lacks_rules):
                return traced[0](traced[1], jnp.asarray(needed), given)
        with marking_needed(needed):
            return self.function(*arguments, **named)


def is_user_function(node: Any) -> bool:
    return type(node) is UserFunction


def is_in_kernel() -> bool:
    return _tracing.get() is not None


def traces_in_kernel() -> frozenset[FunctionTraces] | None:
    return _tracing.get()


@contextlib.contextmanager
def _with_traces(traces: frozenset[FunctionTraces] | None) -> Iterator[None]:
    token = _tracing.set(traces)
    try:
        yield
    finally:
        _tracing.reset(token)


def inside_kernel(traces: Sequence[FunctionTraces]) -> contextlib.AbstractContextManager[None]:
    return _with_traces(frozenset((*(_tracing.get() or ()), *traces)))


def outside_kernels() -> contextlib.AbstractContextManager[None]:
    """For running a user's function, which may hold analyses of its own."""
    return _with_traces(None)


def unbound(tree: T) -> T:
    """`tree` with its functions to be read anew, but for those of a kernel that is being traced."""
    kept = _tracing.get() or ()

    def release(node: Any) -> Any:
        is_stale = is_user_function(node) and node.is_bound and node.source not in kept
        return UserFunction(node.function) if is_stale else node

    leaves, structure = jax.tree.flatten(tree, is_leaf=is_user_function)
    released = list(map(release, leaves))
    is_same = all(new is old for new, old in zip(released, leaves, strict=True))
    return tree if is_same else structure.unflatten(released)
