"""What the results of all analyses share."""

import abc
import enum
import math
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ._errors import UQError, suggest
from ._tracing import host_or_traced, is_concrete


class Status(enum.IntFlag):
    """What went wrong, if anything. Under a JAX transformation this stands in for an exception."""

    OK = 0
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


class Printable(eqx.Module):
    """Prints as `summary()` when its values are concrete."""

    @abc.abstractmethod
    def summary(self) -> str:
        """A table for people to read."""

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, ready for JSON. NaN and infinity become None."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__repr__ = Printable.__repr__

    def __repr__(self) -> str:
        if not is_concrete(self):
            return f"{type(self).__name__}(traced)"
        if np.ndim(getattr(self, "status", 0)) > 0:
            return f"{type(self).__name__}(a batch from vmap: read its attributes)"
        return self.summary()


class Cost(eqx.Module):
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
    cost: Cost

    @property
    def ok(self) -> Array:
        return self.status == 0

    @property
    def num_evaluations(self) -> int:
        return exact_total(self.cost.points, self.cost.runs_per_point)

    @property
    def num_failed(self) -> int:
        return exact_total(self.cost.failures)

    @property
    def warnings(self) -> list[str]:
        """What needs attention, each with its remedy. An eager call also issues them."""
        return [*self._run_warnings(), *self._own_warnings()]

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
            remedy = (
                "Return its difference from a nominal value."
                if jax.dtypes.canonicalize_dtype(float) == np.float64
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
    results: tuple[Any, ...]

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise KeyError(f"The model has no output {name!r}. {suggest(name, self.names)}")
        return self.results[self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def keys(self) -> tuple[str, ...]:
        return self.names

    def items(self) -> Iterator[tuple[str, Any]]:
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
        outputs = {name: result.to_dict(**options) for name, result in self.items()}
        return {"outputs": outputs, **self._common()}


def status_names(status: Any) -> list[str]:
    return [str(flag.name).lower() for flag in Status(int(status))] or ["ok"]


def note_lines(warnings: Sequence[str]) -> list[str]:
    return [f"Warning: {text}" for text in warnings]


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
    return [
        "  ".join(
            cell.rjust(width) if k else cell.ljust(width)
            for k, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    ]


def check_probability(probability: Any) -> None:
    if is_concrete(probability):
        values = np.asarray(probability, float)
        if not np.all((values >= 0) & (values <= 1)):
            raise UQError(f"A probability must lie between 0 and 1, but got {probability!r}.")
