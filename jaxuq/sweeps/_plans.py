"""The two ways to run the cases: compiled in batches, or one by one on the host."""

import abc
import contextlib
import dataclasses
import hashlib
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine import analysis_in_slices
from ..errors import Observations, UQError, UQWarning, analysis_scope, collecting_warnings
from ..kernels import Prepared, UserFunction, hot_jit, inspected
from ..numerics import default_float
from ..results import Result, Status, Summarized, batch_shape, exact_total, stacked_columns
from ..runtime import (
    bytes_of,
    calls_host,
    is_typed_key,
    local_devices,
    memory_share,
    num_threads,
    on_cpu,
    one_device,
    tracing_context,
    work_in,
)
from ..simulators import identify
from ._cases import case_at, codes_of, is_numbers
from ._rows import Rows, explanations_of, returned_entries, to_bytes

_MAX_BATCH_ON_CPU, _MAX_BATCH_ON_GPU = 2**10, 2**16
_WORK_PER_BATCH = 2**30
"""In elements computed: about a fifth of a second on one core, so that the bar moves."""
_TYPICAL_ITERATIONS = 32
_MAX_GROUPS = 64
_EXACT_IN_FLOAT32 = 2**24


class Plan(abc.ABC):
    """The cases in batches. They are the same on any number of cores, devices and processes.

    Attributes:
        batches: the rows of each.
        num_lanes: how many may run at once.
        why_one_by_one: None if the function is compiled.
    """

    batches: list[np.ndarray]
    num_lanes: int = 1
    why_one_by_one: str | None = None

    @abc.abstractmethod
    def run(self, number: int, lane: int) -> Rows: ...

    @abc.abstractmethod
    def identity(self) -> str:
        """A digest of all that decides the table, for a checkpoint."""

    def confirms(self, finished: Mapping[int, Rows]) -> bool:
        """Whether the batches of a checkpoint with its identity are what it would give."""
        return True


@contextlib.contextmanager
def _observing() -> Iterator[tuple[Observations, list[str]]]:
    with collecting_warnings() as texts, analysis_scope(is_quiet=True) as scope:
        scope.observations = Observations()
        yield scope.observations, texts


def _called_with(function: Callable[..., Any], values: Mapping[str, Any]) -> Any:
    with one_device():
        return function(**values)


class OneByOne(Plan):
    """For a function that needs the host, as a fit does. Its analyses share their kernels."""

    def __init__(self, function: Callable[..., Any], columns: Mapping[str, Any], why: str) -> None:
        self.function, self.columns, self.why_one_by_one = function, columns, why
        self.batches = list(np.arange(len(next(iter(columns.values()))))[:, None])
        self.first_error: Exception | None = None
        self.num_errors = 0

    def _fill(self, rows: Rows, row: int) -> None:
        with _observing() as (observations, texts):
            returned = _called_with(self.function, case_at(self.columns, row))
        for text in texts:
            rows.note(text)
        for result in observations.results:
            rows.flags |= np.bitwise_or.reduce(np.ravel(result.status))
            rows.counts += np.sum(result.num_evaluations), np.sum(result.num_failed)
        for path, entry in returned_entries(returned).items():
            if isinstance(entry, Summarized):
                _refuse_batch(entry, 0)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", UQWarning)
                    rows.add_result(path, entry, stacked_columns([entry._case_cells()]))
                for text in entry._listed_warnings():
                    rows.note(text)
            else:
                rows.add_numbers(path, stacked_columns([{path: entry}])[path])

    def run(self, number: int, lane: int) -> Rows:
        rows = Rows.blank(1)
        try:
            self._fill(rows, number)
        except Exception as error:
            self.first_error, self.num_errors = self.first_error or error, self.num_errors + 1
            rows.columns, rows.has_failed[0] = {}, True
            rows.note(f"{type(error).__name__}: {error}")
        return rows

    def identity(self) -> str:
        cases = [bytes_of(x) if is_numbers(x) else list(x) for x in self.columns.values()]
        parts = identify(self.function, list(self.columns), cases, tracing_context())[:2]
        return hashlib.sha256("".join(parts).encode()).hexdigest()

    def confirms(self, finished: Mapping[int, Rows]) -> bool:
        """Reading the code cannot see all that it depends on, so one good case is run again."""
        number = min(finished, key=lambda k: bool(finished[k].has_failed[0]))
        again = dataclasses.replace(self.run(number, 0), messages=finished[number].messages)
        self.first_error, self.num_errors = None, 0
        return to_bytes({0: again}) == to_bytes({0: finished[number]})


def _refuse_batch(entry: Summarized, num_axes: int) -> None:
    if isinstance(entry, Result) and len(batch_shape(entry)) > num_axes:
        raise UQError("The function returned a batch of results. Return numbers from it instead.")


class _Traced(eqx.Module):
    """One case. The texts are the same for all, and `conditions` say where each applies."""

    entries: OrderedDict[str, Any]
    """JAX would sort a plain dict."""
    status: Array
    costs: list[Any]
    conditions: list[Array]
    texts: tuple[str, ...] = eqx.field(static=True)
    has_unchecked_model: bool = eqx.field(static=True)


def _at_level_of(witness: Any, value: Any) -> Any:
    """`value` as the trace of `witness` has it; None if a `jit` or a loop hides it."""
    while isinstance(value, jax.core.Tracer) and value._trace is not witness._trace:
        value = getattr(value, "primal", None)
    return value


class _Case(eqx.Module):
    """The user's function, with what its analyses would have warned of."""

    function: Callable[..., Any]
    constants: dict[str, Any] = eqx.field(static=True)

    def __call__(self, witness: Array, values: dict[str, Array]) -> _Traced:
        with _observing() as (observations, texts):
            entries = returned_entries(_called_with(self.function, self.constants | values))
        status, costs = jnp.int32(0), []
        for result in observations.results:
            seen = [
                _at_level_of(witness, x) for x in (result.status, *jax.tree.leaves(result.cost))
            ]
            if all(x is not None for x in seen):
                status |= seen[0]
                costs.append(dataclasses.replace(result.cost, points=seen[1], failures=seen[2]))
            if all(_at_level_of(witness, x) is x for x in jax.tree.leaves(result)):
                observations.conditions += result._warning_conditions()
        conditions = [(_at_level_of(witness, x), text) for x, text in observations.conditions]
        conditions = [(x, text) for x, text in conditions if x is not None]
        conditions += [(True, text) for text in texts]
        flags, texts = [jnp.any(x) for x, _ in conditions], tuple(text for _, text in conditions)
        entries = OrderedDict(
            (name, np.asarray(x) if type(x) is list else x) for name, x in entries.items()
        )
        return _Traced(entries, status, costs, flags, texts, observations.has_unchecked_model)


def _one_case(case: UserFunction, values: dict[str, Array]) -> _Traced:
    return case(True, jnp.zeros((), bool), values)


class _Needs(NamedTuple):
    work: float
    result_bytes: int
    has_unchecked_model: bool
    calls_host: bool


def _needs(case: UserFunction, values: dict[str, Array]) -> _Needs:
    traced_cases = []

    def arrays(values: dict[str, Array]) -> Any:
        traced_cases.append(_one_case(case, values))
        return eqx.filter(traced_cases[0], eqx.is_array)

    traced = jax.make_jaxpr(arrays)(values)
    avals: list[Any] = traced.out_avals
    return _Needs(
        work_in(traced.jaxpr, _TYPICAL_ITERATIONS),
        sum(x.size * x.dtype.itemsize for x in avals),
        traced_cases[0].has_unchecked_model,
        calls_host(traced.jaxpr),
    )


@hot_jit
def _batch(case: UserFunction, columns: dict[str, Array]) -> _Traced:
    texts = []

    def one(values: dict[str, Array]) -> _Traced:
        def arrays() -> _Traced:
            traced, rest = eqx.partition(_one_case(case, values), eqx.is_array)
            texts.append(rest)
            return traced

        return analysis_in_slices(arrays)

    return eqx.combine(jax.vmap(one)(columns), texts[0])


def _as_traced(column: Any, keeps_integers: bool) -> Any:
    """Integers go as floats where they can, since JAX's overflow silently."""
    if is_typed_key(column) or column.dtype == bool:
        return column
    is_rounded = default_float() == np.float32 and np.abs(column).max() > _EXACT_IN_FLOAT32
    if column.dtype.kind in "iu" and (keeps_integers or is_rounded):
        dtype = jax.dtypes.canonicalize_dtype(np.uint32 if column.dtype == np.uint32 else int)
        if (column.astype(dtype) != column).any():
            raise OverflowError(f"a column holds integers that {dtype} cannot")
        return column.astype(dtype)
    return column.astype(default_float())


class Compiled(Plan):
    """Cases that agree in the `constant` columns form a group, whose other values are traced."""

    def __init__(
        self,
        function: Callable[..., Any],
        columns: Mapping[str, Any],
        constant: list[str],
        integers: list[str],
    ) -> None:
        count = len(next(iter(columns.values())))
        self.columns = {
            n: _as_traced(x, n in integers) for n, x in columns.items() if n not in constant
        }
        codes = np.array([np.zeros(count), *(codes_of(columns[name])[0] for name in constant)])
        groups, firsts = codes_of(codes.T)
        if not self.columns or (len(firsts) > 1 and len(firsts) > min(_MAX_GROUPS, count // 2)):
            raise TypeError(f"the cases differ in {', '.join(constant)}, which cannot be traced")
        self.batches, self.groups, self.cases, self.sizes = [], [], [], []
        self.has_unchecked_model = False
        for group, first in enumerate(firsts):
            constants = case_at({name: columns[name] for name in constant}, first)
            rows = np.flatnonzero(groups == group)
            self._add_group(UserFunction(_Case(function, constants)), rows)

    def _values(self, rows: Any) -> dict[str, Any]:
        return {name: column[rows, ...] for name, column in self.columns.items()}

    def _add_group(self, case: UserFunction, rows: np.ndarray) -> None:
        with one_device():
            (case, _), needs = inspected(_needs, case, self._values(0))
        if needs.calls_host:  # An error there would end a whole batch.
            raise TypeError("it calls back into Python, as a simulator does")
        self.has_unchecked_model |= needs.has_unchecked_model
        most = min(_MAX_BATCH_ON_CPU, _WORK_PER_BATCH // max(needs.work, 1))
        most = min(
            most if on_cpu() else _MAX_BATCH_ON_GPU, memory_share() // 8 // needs.result_bytes
        )
        # Enough batches for several cores, and a power of two so that few counts compile anew.
        size = 1 << max(int(min(most, len(rows) // 4)), 1).bit_length() - 1
        self.batches += np.split(rows, range(size, len(rows), size))
        self.groups += [len(self.cases)] * (len(self.batches) - len(self.groups))
        self.cases.append(case)
        self.sizes.append(size)

    def compile(self) -> None:
        devices = local_devices()
        with one_device():
            prepared = [
                _batch.prepare(case, like=[self._values(np.zeros(size, int))], moves=bool(devices))
                for case, size in zip(self.cases, self.sizes, strict=True)
            ]
        self.kernels: list[list[Prepared[_Traced]]] = [
            [kernel.on(device) for kernel in prepared] for device in devices
        ] or [prepared]
        is_threaded = on_cpu() and len(devices) < 2
        self.num_lanes = num_threads() if is_threaded else len(self.kernels)
        self.num_lanes = 1 if any(kernel.runs_alone for kernel in prepared) else self.num_lanes

    def run(self, number: int, lane: int) -> Rows:
        group, taken = self.groups[number], self.batches[number]
        padded = np.pad(taken, (0, self.sizes[group] - len(taken)), "edge")
        traced = self.kernels[lane % len(self.kernels)][group](self._values(padded))
        arrays, rest = eqx.partition(traced, eqx.is_array)
        traced = eqx.combine(jax.tree.map(lambda x: np.asarray(x)[: len(taken)], arrays), rest)
        rows = Rows.blank(len(taken))
        rows.flags |= traced.status
        for cost in traced.costs:
            rows.counts[:, 0] += exact_total(cost.points, cost.runs_per_point)
            rows.counts[:, 1] += exact_total(cost.failures)
        for status in np.unique(traced.status):
            for text in explanations_of(status):
                rows.note(text, traced.status == status)
        for text, where in zip(traced.texts, traced.conditions, strict=True):
            rows.note(text, where)
        for path, entry in traced.entries.items():
            _add_entry(rows, path, entry)
        return rows

    def identity(self) -> str:
        digest = hashlib.sha256(np.concatenate(self.batches).tobytes() + repr(self.sizes).encode())
        with one_device():
            for group, case in enumerate(self.cases):
                rows = np.concatenate(
                    [x for x, k in zip(self.batches, self.groups, strict=True) if k == group]
                )
                digest.update(_batch.digest(case, self._values(rows)))
        return digest.hexdigest()


def _add_entry(rows: Rows, path: str, entry: Any) -> None:
    if isinstance(entry, Result):
        _refuse_batch(entry, 1)
        known = rows.flags.copy()
        rows.add_result(path, entry, entry._batch_columns())
        for flag in Status:
            for text in explanations_of(flag):
                rows.note(text, rows.flags & ~known & flag > 0)
    elif isinstance(entry, np.ndarray):
        rows.add_numbers(path, entry)
    else:
        rows.add_numbers(path, np.full(len(rows.flags), entry, object))
