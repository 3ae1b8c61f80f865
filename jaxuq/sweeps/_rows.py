"""From what a function returned for some cases to rows of a table, with their marks."""

import dataclasses
import io
import json
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np

from ..errors import UQError
from ..results import Result, Status, Summarized, object_column, stacked_columns
from ..runtime import flatten_tree

VALUE = "value"
"""The column of a function that returns one number."""

_EXPLANATIONS = {
    Status.FAILED_EVALUATIONS: (
        "The model gave NaN or infinity at some points, or an input's parameters are not valid."
    ),
    Status.TARGET_NOT_REACHED: "The requested error was not reached.",
    Status.CONSTANT_OUTPUT: "An output does not vary.",
    Status.LOW_PRECISION: "An output varies by little more than its rounding.",
    Status.HEAVY_TAIL: "An output has a heavy tail, so its moments are unreliable.",
    Status.NOT_CONVERGED: "A search or a Markov chain did not converge.",
    Status.PRIOR_MATTERS: "The data cannot pin a parameter down, or contradict its prior.",
    Status.FEW_FAILURES: "Too few samples failed for a firm probability.",
    Status.SEVERAL_DESIGN_POINTS: "The limit state has several design points.",
    Status.POOR_APPROXIMATION: "Samples of the model disagree with an approximation of it.",
    Status.NOT_A_MARGIN: "The limit state took only the values 0 and 1.",
}


def explanations_of(status: int) -> list[str]:
    """A caution has its own text."""
    return [text for flag, text in _EXPLANATIONS.items() if status & flag]


def _is_entry(value: Any) -> bool:
    is_numbers = type(value) is list and all(isinstance(x, numbers.Real) for x in value)
    return is_numbers or isinstance(value, Summarized | str)


def returned_entries(returned: Any) -> dict[str, Any]:
    """Its results, numbers and texts by path. A bare one has the path ""."""
    entries = dict(flatten_tree(returned, _is_entry)[0])
    for name, entry in entries.items():
        if not (_is_entry(entry) or eqx.is_array_like(entry) or (name and entry is None)):
            raise UQError(
                "The function must return a result, a number or a dict of them, but returned "
                f"{entry!r:.80}{f' as {name!r}' if name else ''}."
            )
    return {(f"{VALUE}{name}" if name.startswith("[") else name): x for name, x in entries.items()}


def prefixed(path: str, cells: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{path}.{name}" if path else name: cell for name, cell in cells.items()}


@dataclasses.dataclass
class Rows:
    """Of some cases.

    Attributes:
        flags: the `Status` of all analyses of each case.
        counts: its evaluations, and those that failed.
    """

    columns: dict[str, np.ndarray]
    flags: np.ndarray
    has_failed: np.ndarray
    messages: list[str]
    counts: np.ndarray

    @classmethod
    def blank(cls, count: int) -> Self:
        marks = np.zeros(count, np.int32), np.zeros(count, bool), [""] * count
        return cls({}, *marks, np.zeros((count, 2), np.int64))

    def note(self, message: str, where: Any = True) -> None:
        for row in np.flatnonzero(np.broadcast_to(where, self.flags.shape)):
            if message not in self.messages[row]:
                self.messages[row] = f"{self.messages[row]} {message}".lstrip()

    def add_numbers(self, path: str, column: np.ndarray) -> None:
        self.columns[name := path or VALUE] = column
        if column.dtype.kind == "f":
            flat = column.reshape(len(column), -1)
            self.has_failed |= np.isnan(flat).any(1)
            self.note(f"{name} is NaN.", np.isnan(flat).any(1))
            self.note(f"{name} is infinite.", np.isinf(flat).any(1))

    def add_result(self, path: str, result: Summarized, columns: Mapping[str, Any]) -> None:
        self.columns |= prefixed(path, columns)
        if isinstance(result, Result):
            status = np.ravel(result.status).astype(np.int32)
            self.flags |= status
            floats = [x for x in columns.values() if x.dtype.kind == "f"]
            has_nan = np.any([np.isnan(x).reshape(len(x), -1).any(1) for x in floats], 0)
            self.has_failed |= has_nan & (status & Status.FAILED_EVALUATIONS > 0)

    def taken(self, rows: np.ndarray) -> "Rows":
        columns = {name: column[rows] for name, column in self.columns.items()}
        messages = [self.messages[row] for row in rows]
        return Rows(columns, self.flags[rows], self.has_failed[rows], messages, self.counts[rows])


def _joined_column(parts: Sequence[Rows], name: str) -> np.ndarray:
    pieces = [part.columns.get(name) for part in parts]
    kinds = {None if x is None else (x.shape[1:], x.dtype == object) for x in pieces}
    if len(kinds) == 1:
        return np.concatenate(pieces)  # pyright: ignore
    cells = (
        x if x is not None else [None] * len(p.flags) for x, p in zip(pieces, parts, strict=True)
    )
    return stacked_columns([{name: cell} for piece in cells for cell in piece])[name]


def joined(parts: Sequence[Rows]) -> Rows:
    names = dict.fromkeys(name for part in parts for name in part.columns)
    return Rows(
        {name: _joined_column(parts, name) for name in names},
        np.concatenate([part.flags for part in parts]),
        np.concatenate([part.has_failed for part in parts]),
        [message for part in parts for message in part.messages],
        np.concatenate([part.counts for part in parts]),
    )


def _plain(cell: Any) -> Any:
    return cell if cell is None or isinstance(cell, str) else np.asarray(cell).tolist()


def to_bytes(batches: Mapping[int, Rows]) -> bytes:
    """Finished batches by number, for a checkpoint or another process. They hold no code."""
    stream, described = io.BytesIO(), []
    for number, rows in batches.items():
        texts = {n: list(map(_plain, x)) for n, x in rows.columns.items() if x.dtype == object}
        described.append([number, list(rows.columns), texts, rows.messages])
    np.save(stream, np.frombuffer(json.dumps(described).encode(), np.uint8))
    for rows in batches.values():
        numeric = (x for x in rows.columns.values() if x.dtype != object)
        for array in (rows.flags, rows.has_failed, rows.counts, *numeric):
            np.save(stream, array)
    return stream.getvalue()


def from_bytes(content: bytes) -> dict[int, Rows]:
    stream, batches = io.BytesIO(content), {}
    for number, names, texts, messages in json.loads(np.load(stream).tobytes()):
        flags, has_failed, counts = (np.load(stream) for _ in range(3))
        columns = {}
        for name in names:
            if name in texts:
                cells = [np.array(x) if isinstance(x, list) else x for x in texts[name]]
                columns[name] = object_column(cells)
            else:
                columns[name] = np.load(stream)
        batches[number] = Rows(columns, flags, has_failed, messages, counts)
    return batches
