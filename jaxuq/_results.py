"""What the results of all analyses share."""

import abc
import dataclasses
import enum
import functools
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ._errors import UQError, new_ledger, suggest
from ._host import host_errors
from ._modules import PlainModule, PublicModule
from ._notebook import WARNING, Tabulated, as_frame, as_html, note_table, one_row, stacked
from ._tracing import host_or_traced, is_concrete

P = ParamSpec("P")
T = TypeVar("T")


class Status(enum.IntFlag):
    """What went wrong, if anything. Under a JAX transformation this stands in for an exception."""

    OK = 0
    """Nothing went wrong."""
    FAILED_EVALUATIONS = 1
    """The model gave NaN or infinity at some points."""
    TARGET_NOT_REACHED = 2
    """The samples ran out before the requested error was reached."""
    CONSTANT_OUTPUT = 4
    """An output does not vary, so its variance has no shares."""
    LOW_PRECISION = 8
    """An output varies by little more than the rounding of its floats."""
    HEAVY_TAIL = 16
    """One sample makes up much of the variance, so moments and their errors are unreliable."""
    NOT_CONVERGED = 32
    """A search did not settle, or Markov chains diverged, disagree or mixed too slowly."""
    PRIOR_MATTERS = 64
    """The data cannot pin a parameter down, or they contradict its prior."""
    FEW_FAILURES = 128
    """Too few samples failed, or none, for a firm probability. Its interval still holds."""
    SEVERAL_DESIGN_POINTS = 256
    """A limit state has more than one design point that matters."""
    POOR_APPROXIMATION = 512
    """Samples of the model disagree with an approximation of it."""
    NOT_A_MARGIN = 2**14
    """A limit state took only the values 0 and 1, as a comparison does."""
    CAUTION = 2**20
    """The inputs, the data or stored runs are in doubt. `warnings` says why."""


class Summarized(PublicModule):
    """What can be shown as text, in a notebook, as a dict and as a data frame."""

    @abc.abstractmethod
    def summary(self) -> str:
        """A table for people to read."""

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, ready for JSON. NaN and infinity become None."""

    def to_pandas(self) -> Any:
        """The main table as a pandas DataFrame, with the warnings in its `attrs["warnings"]`.

        An interval takes two columns, ending in `_low` and `_high`. An array takes a row for each
        element, numbered in the index level "element".
        """
        if (obstacle := self._unreadable()) is not None:
            raise UQError(f"This {type(self).__name__} has no one table, since it is {obstacle}.")
        return as_frame(self._tabulate(), getattr(self, "warnings", ()))

    def _tabulate(self) -> Tabulated:
        """By default one row, of the single values and the intervals in `to_dict`."""
        cells = {}
        for name, value in self.to_dict().items():
            if name.endswith("interval"):
                cells[name] = tuple(getattr(self, name))
            elif not isinstance(value, list | dict):
                # JSON has no infinity, but the attribute may.
                own = getattr(self, name, None) if value is None else value
                cells[name] = None if callable(own) else own
        return one_row(cells)

    def _unreadable(self) -> str | None:
        if not is_concrete(self):
            return "traced"
        return "a batch from vmap" if np.ndim(getattr(self, "status", 0)) > 0 else None

    def _repr_html_(self) -> str | None:
        return None if self._unreadable() else as_html(self.summary, getattr(self, "warnings", ()))


class Printable(Summarized):
    """Prints as `summary()` when its values are concrete."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__repr__ = Printable.__repr__

    def __repr__(self) -> str:
        obstacle = self._unreadable()
        if obstacle is None:
            return self.summary()
        return (
            f"{type(self).__name__}({obstacle}{': read its attributes' * (obstacle != 'traced')})"
        )


class Cost(PlainModule):
    """Evaluations done and failed. Counts are split along the last axis, so no part overflows."""

    points: Array
    failures: Array
    runs_per_point: int = eqx.field(static=True, default=1)


def exact_total(counts: Any, factor: int = 1) -> Any:
    """The sum over the last axis: a Python int when concrete, and a float under a trace."""
    xp, counts = host_or_traced(counts)
    if xp is not np:
        return (counts * 1.0).sum(-1) * factor
    total = counts.astype(np.int64).sum(-1) * factor
    return int(total) if total.ndim == 0 else total


class Result(Printable):
    """The outcome of an analysis: estimates with their errors, the cost and a status."""

    status: Array
    """The sum of the `Status` flags that apply; 0 if none does."""
    cost: Cost
    _cautions: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    @property
    def ok(self) -> Array:
        """Whether the status is clear. Unlike `warnings`, this works under `jit` and `vmap`."""
        return self.status == 0

    @property
    def num_evaluations(self) -> int:
        """How often the model was evaluated."""
        return exact_total(self.cost.points, self.cost.runs_per_point)

    @property
    def num_failed(self) -> int:
        """How many evaluations gave NaN or infinity."""
        return exact_total(self.cost.failures)

    @property
    def warnings(self) -> list[str]:
        """What needs attention, each with its remedy. An eager call also issues them."""
        return [*self._cautions, *self._run_warnings(), *self._own_warnings()]

    def _has(self, flag: Status) -> bool:
        return bool(int(self.status) & flag)

    def _run_warnings(self) -> Iterator[str]:
        if self._has(Status.FAILED_EVALUATIONS):
            yield (
                f"{self.num_failed:,} of {self.num_evaluations:,} evaluations gave NaN or infinity "
                "and were left out. The results describe only the points where the model works."
            )
        if self._has(Status.TARGET_NOT_REACHED):
            yield "The requested error was not reached. Raise num_samples, which caps the run."

    def _own_warnings(self) -> Iterator[str]:
        if self._has(Status.LOW_PRECISION):
            # The result's own precision, which need not be JAX's by the time that this is read.
            types = {x.dtype for x in jax.tree.leaves(self) if eqx.is_inexact_array(x)}
            remedy = (
                "Return its difference from a nominal value."
                if np.dtype(np.float32) not in types
                else 'Turn on float64 with jax.config.update("jax_enable_x64", True).'
            )
            yield f"The output varies by little more than its rounding, if at all. {remedy}"
        if self._has(Status.HEAVY_TAIL):
            yield (
                "One sample makes up over a fifth of the variance, so the output has a heavy tail "
                "or a rare event, and moments and their errors are unreliable. Use more samples, "
                "or use quantiles or the logarithm of the output."
            )

    def _footer(self) -> list[str]:
        failed = f", {self.num_failed:,} failed" if self.num_failed else ""
        return [f"{self.num_evaluations:,} evaluations{failed}", *note_lines(self.warnings)]

    def _common(self) -> dict[str, Any]:
        return {
            "num_evaluations": self.num_evaluations,
            "num_failed": self.num_failed,
            "status": status_names(self.status),
            "warnings": self.warnings,
        }


class Outputs(Result):
    """One result for each entry of a model's dict: `result["stress"].mean`."""

    names: tuple[str, ...] = eqx.field(static=True)
    """Of the outputs."""
    results: tuple[Any, ...]
    """In the order of `names`."""

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise KeyError(f"The model has no output {name!r}. {suggest(name, self.names)}")
        return self.results[self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def keys(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return self.names

    def items(self) -> Iterator[tuple[str, Any]]:
        """Each output's name and result."""
        return zip(self.names, self.results, strict=True)

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_") or attribute in ("names", "results"):
            raise AttributeError(attribute)
        raise AttributeError(
            f"The model returns a dict, so pick an output first: "
            f"result[{self.names[0]!r}].{attribute}"
        )

    def _own_warnings(self) -> Iterator[str]:
        for name, result in self.items():
            yield from (f"{name}: {text}" for text in result._own_warnings())

    def summary(self) -> str:
        return "\n\n".join(f"[{name}]\n{result.summary()}" for name, result in self.items())

    def to_dict(self, **options: Any) -> dict[str, Any]:
        """Each output's own dict, under "outputs". `options` go to its `to_dict`."""
        known = inspect.signature(self.results[0].to_dict).parameters
        for word in options.keys() - known.keys():
            raise UQError(f"to_dict of a {type(self.results[0]).__name__} takes no {word}.")
        outputs = {name: result.to_dict(**options) for name, result in self.items()}
        return {"outputs": outputs, **self._common()}

    def _tabulate(self) -> Tabulated:
        return stacked("output", {name: result._tabulate() for name, result in self.items()})


def with_cautions(result: T, cautions: Sequence[str]) -> T:
    """A copy that has these among its warnings, and is not `ok`. Other things pass unchanged."""
    if not cautions or not isinstance(result, Result):
        return result
    changes: dict[str, Any] = {"_cautions": tuple(dict.fromkeys((*result._cautions, *cautions)))}
    if not isinstance(result.status, jax.ShapeDtypeStruct):
        changes["status"] = result.status | np.int32(Status.CAUTION)
    if isinstance(result, Outputs):
        changes["results"] = tuple(with_cautions(each, cautions) for each in result.results)
    changed = object.__new__(type(result))
    for field in dataclasses.fields(result):
        value = changes[field.name] if field.name in changes else getattr(result, field.name)
        object.__setattr__(changed, field.name, value)
    return changed


def analysis(function: Callable[P, T]) -> Callable[P, T]:
    """For a public call: its result keeps the cautions raised on the way, and Ctrl-C ends runs."""

    @functools.wraps(function)
    def run(*arguments: P.args, **named: P.kwargs) -> T:
        with new_ledger() as ledger, host_errors():
            return with_cautions(function(*arguments, **named), ledger.cautions)

    return run


def status_names(status: Any) -> list[str]:
    return [str(flag.name).lower() for flag in Status(int(status))] or ["ok"]


def note_lines(warnings: Sequence[str]) -> list[str]:
    return [WARNING + text for text in warnings]


def plain(value: Any) -> Any:
    """`value` as lists, dicts and numbers that JSON can hold."""
    if isinstance(value, dict):
        return {str(name): plain(entry) for name, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return plain(np.asarray(value).tolist())
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show(value: Any, digits: int = 5) -> str:
    """A number, or the ends of an array of them."""
    formatter: Any = {"all": lambda x: f"{x:.{digits}g}"}
    array = np.asarray(value)
    return np.array2string(
        array.ravel() if array.ndim else array, formatter=formatter, threshold=4, edgeitems=2
    )


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    lines = [header, *rows]
    widths = [max(len(line[k]) for line in lines) for k in range(len(header))]
    printed = [
        "  ".join(
            cell.rjust(width) if k else cell.ljust(width)
            for k, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    ]
    note_table(printed, lines)
    return printed


def check_probability(probability: Any) -> None:
    if is_concrete(probability):
        values = np.asarray(probability, float)
        if not np.all((values >= 0) & (values <= 1)):
            raise UQError(f"A probability must lie between 0 and 1, but got {probability!r}.")
