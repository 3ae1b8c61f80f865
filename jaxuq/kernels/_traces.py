"""Tracing a user's function as it stands now, apart from any kernel."""

import collections
import contextlib
import dataclasses
import functools
import numbers
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from ..errors import ModelError
from ..runtime import (
    Structure,
    build_tree,
    bytes_of,
    flatten_tree,
    is_plain_dataclass,
    marking_needed,
    tracing_context,
)
from ._fingerprint import Fingerprint, Identity, fingerprint
from ._program import Lifting, Program, lift
from ._runtime_checks import with_failed_checks_as_nan
from ._stale import traced_afresh

_MAX_REMEMBERED = 4096
_repeatable: collections.OrderedDict[Any, None] = collections.OrderedDict()
"""The traces that a second one has confirmed."""
_unchanging: collections.OrderedDict[Any, Any] = collections.OrderedDict()


class ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any


class Signature(NamedTuple):
    """The arguments of a call: the type of each array, and anything else as it is."""

    structure: Any
    leaves: tuple[Any, ...]

    @classmethod
    def of(cls, arguments: tuple[Any, ...], named: dict[str, Any]) -> tuple["Signature", list[Any]]:
        """And the arrays."""
        # As pairs, because JAX would sort the names and **inputs keeps their order.
        leaves, structure = jax.tree.flatten((arguments, list(named.items())))
        entries = tuple(
            ArrayType(x.shape, _canonical(x.dtype)) if _is_array(x) else (type(x), _hashable(x))
            for x in leaves
        )
        return cls(structure, entries), list(filter(_is_array, leaves))

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*x) for x in self.leaves if type(x) is ArrayType]

    def fill(self, arrays: Sequence[Any]) -> Any:
        remaining = iter(arrays)
        leaves = (next(remaining) if type(x) is ArrayType else _plain(x[1]) for x in self.leaves)
        return self.structure.unflatten(leaves)


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | jax.Array)


def _canonical(dtype: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


def _plain(value: Any) -> Any:
    return value.value if isinstance(value, Identity) else value


class _Returned(NamedTuple):
    """What a function returned, less its arrays. Its dicts keep their order."""

    containers: Structure
    rest: Signature

    @classmethod
    def of(cls, output: Any) -> tuple["_Returned", list[Any]]:
        leaves, containers = flatten_tree(output, _is_left_to_jax)
        entries = [leaf for _, leaf in leaves]
        entries = jax.tree.map(_as_array, entries, is_leaf=lambda x: isinstance(x, eqx.Module))
        rest, arrays = Signature.of(tuple(entries), {})
        return cls(containers, rest), arrays

    @property
    def holds_code(self) -> bool:
        """As a network does. Its functions would close over the tracers of a finished trace."""
        others = (_plain(x[1]) for x in self.rest.leaves if type(x) is not ArrayType)
        return any(callable(x) and not isinstance(x, type) for x in others)

    def fill(self, arrays: Sequence[Any]) -> Any:
        return build_tree(self.containers, iter(self.rest.fill(arrays)[0]))


def _is_left_to_jax(value: Any) -> bool:
    is_own = type(value).__module__.startswith("jaxuq.")
    return is_own or not (isinstance(value, Mapping | list | tuple) or is_plain_dataclass(value))


def _as_array(leaf: Any) -> Any:
    is_number = isinstance(leaf, numbers.Complex | np.bool_) or hasattr(leaf, "__array__")
    if not is_number or _is_array(leaf):
        return leaf
    array = np.asarray(leaf)
    return array if array.dtype.kind in "biufc" else leaf


@dataclasses.dataclass(frozen=True, eq=False)
class TracedCall:
    """What a function does with arguments of one signature, less its numbers.

    `program` is None if the function cannot be traced apart from its caller. `packing` gives the
    array that holds each of the program's constants, and for a scalar its index in that.
    """

    signature: Signature
    lifting: Lifting
    program: Program | None
    returned: _Returned
    packing: tuple[tuple[int, int | None], ...]
    num_function_arrays: int
    """The function's own arrays, such as an Equinox module's, which come first."""
    key: Fingerprint

    def __hash__(self) -> int:
        return hash(self.key.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedCall) and self.key == other.key

    def _replay(self, arrays: Sequence[Any], needed: Any, arguments: Sequence[Any]) -> list[Any]:
        assert self.program is not None
        vectors = {k for k, index in self.packing if index is not None}
        scalars = {k: jnp.unstack(arrays[k]) for k in vectors}
        constants = [arrays[k] if at is None else scalars[k][at] for k, at in self.packing]
        return self.program.replay(
            constants, *arrays[: self.num_function_arrays], needed, *arguments
        )

    @functools.cached_property
    def _jitted(self) -> Callable[..., list[Any]]:
        return self._replay if self.lifting is Lifting.NOTHING else jax.jit(self._replay)

    def __call__(self, arrays: Sequence[Any], needed: Any, arguments: Sequence[Any]) -> Any:
        return self.returned.fill(self._jitted(arrays, needed, arguments))


def _packed(function_arrays: list[Any], constants: list[Any]) -> tuple[Any, tuple[Any, ...]]:
    """Scalars go into one vector for each type, since every argument slows a call."""
    arrays, packing = list(function_arrays), []
    vectors: dict[np.dtype, int] = {}
    for value in constants:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            if value.dtype not in vectors:
                vectors[value.dtype] = len(arrays)
                arrays.append([])
            packing.append((vectors[value.dtype], len(arrays[vectors[value.dtype]])))
            arrays[vectors[value.dtype]].append(value)
        else:
            packing.append((len(arrays), None))
            arrays.append(value)
    for dtype, place in vectors.items():
        arrays[place] = np.array(arrays[place], dtype)
    return tuple(packing), tuple(arrays)


@contextlib.contextmanager
def checked_indices() -> Iterator[None]:
    """Refuse a constant index past the end of an array, where JAX would take the last one."""
    before = jax.config.jax_check_static_indices  # pyright: ignore[reportAttributeAccessIssue]
    jax.config.update("jax_check_static_indices", True)
    try:
        yield
    except IndexError as error:
        raise ModelError(
            f"The model cannot index an array: {error}. Indices start at 0."
        ) from error
    finally:
        jax.config.update("jax_check_static_indices", before)


def _checksum(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer):
        return None
    is_plain = isinstance(array, np.ndarray) and array.flags.c_contiguous
    return zlib.crc32(array.data if is_plain else bytes_of(array))


class FunctionTraces:
    """The traces of a function as it stands now, one for each signature.

    Each analysis makes new ones, so its answer is that of the function as it would run now.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.missed: list[Signature] = []
        """The signatures that a kernel asked for, and had not been given."""
        self._traces: dict[Signature, tuple[ClosedJaxpr, _Returned]] = {}
        self._calls: dict[tuple[Signature, Lifting], tuple[TracedCall, tuple[Any, ...]]] = {}
        self._leaves, self._structure = jax.tree.flatten(function)
        self._function_arrays = [leaf for leaf in self._leaves if eqx.is_array(leaf)]

    def _trace_once(self, signature: Signature) -> tuple[ClosedJaxpr, _Returned]:
        returned = []

        def call(traced_arrays: list[Any], needed: Any, arrays: list[Any]) -> list[Any]:
            remaining = iter(traced_arrays)
            leaves = (next(remaining) if eqx.is_array(x) else x for x in self._leaves)
            arguments, named = signature.fill(arrays)
            with marking_needed(needed):
                output = self._structure.unflatten(leaves)(*arguments, **dict(named))
            rest, outputs = _Returned.of(output)
            returned.append(rest)
            return outputs

        function_arrays = [
            jax.ShapeDtypeStruct(x.shape, _canonical(x.dtype)) for x in self._function_arrays
        ]
        with checked_indices():
            traced = jax.make_jaxpr(call)(
                function_arrays, jax.ShapeDtypeStruct((), bool), signature.shapes
            )
        return traced, returned[0]

    def _trace(self, signature: Signature) -> tuple[ClosedJaxpr, _Returned]:
        once = functools.partial(self._trace_once, signature)
        traced, returned = traced_afresh(self.function, once)
        return with_failed_checks_as_nan(traced), returned

    def _check_repeatable(self, signature: Signature, lifted: Any) -> None:
        """Two traces must hold the same numbers, or one random draw would stand for all."""

        def content(program: Program, constants: list[Any]) -> Any:
            return program.fingerprint.digest, tuple(map(_checksum, constants))

        first = content(*lifted)
        if first not in _repeatable:
            if content(*lift(self._trace(signature)[0], Lifting.VALUES)) != first:
                raise ModelError(
                    "The model gives other numbers each time that it is called, as with "
                    "numpy.random. JAX would freeze one draw for all samples. Make the noise an "
                    "input, such as Normal(0, 1)."
                )
            _repeatable[first] = None
            if len(_repeatable) > _MAX_REMEMBERED:
                _repeatable.popitem(last=False)

    def call_for(
        self, signature: Signature, lifting: Lifting
    ) -> tuple[TracedCall, tuple[Any, ...]]:
        """With the arrays that it takes."""
        if (signature, lifting) not in self._calls:
            self._calls[signature, lifting] = self._lift_once(signature, lifting)
        return self._calls[signature, lifting]

    def _lift_once(self, signature: Signature, lifting: Lifting) -> Any:
        """Once for good, if it is jaxuq's own code and holds nothing that an edit could change."""
        content = None if self._function_arrays else fingerprint(self.function)
        if content is None or not content.is_portable:
            return self._lift(signature, lifting)
        key = content.digest, signature, lifting, tracing_context()
        if key not in _unchanging:
            _unchanging[key] = self._lift(signature, lifting)
            if len(_unchanging) > _MAX_REMEMBERED:
                _unchanging.popitem(last=False)
        return _unchanging[key]

    def _lift(self, signature: Signature, lifting: Lifting) -> tuple[TracedCall, tuple[Any, ...]]:
        is_new = signature not in self._traces
        traced, returned = self._trace(signature) if is_new else self._traces[signature]
        if returned.holds_code:
            self._traces[signature] = traced, returned
            return TracedCall(signature, lifting, None, returned, (), 0, fingerprint(self)), ()
        program, constants = lift(traced, Lifting.VALUES)
        if is_new:
            self._check_repeatable(signature, (program, constants))
            self._traces[signature] = traced, returned
        if lifting is Lifting.NOTHING or (lifting is Lifting.DERIVATIVES and program.lacks_rules):
            program, constants = lift(traced, lifting)
        packing, arrays = _packed(self._function_arrays, constants)
        key = fingerprint(
            (signature, program.fingerprint, returned, packing, len(self._function_arrays))
        )
        return TracedCall(
            signature, lifting, program, returned, packing, len(self._function_arrays), key
        ), arrays
