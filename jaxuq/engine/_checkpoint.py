"""Keeping the states of a long run on disk, so that it can go on after an interruption."""

import contextlib
import contextvars
import dataclasses
import os
import sys
import threading
import time
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import jax
import numpy as np

from ..errors import UQError, warn
from ..runtime import make_folder, replacing

T = TypeVar("T")

FORMAT_VERSION = 1
_WORTH_KEEPING_SECONDS = 1.0


@dataclasses.dataclass
class Lane:
    """A range of steps that one thread takes, and its state before the step `first`."""

    first: int
    stop: int
    state: Any


@dataclasses.dataclass
class _CheckpointSettings:
    folder: Path
    every: float
    used: set[Path] = dataclasses.field(default_factory=set)


_settings: contextvars.ContextVar[_CheckpointSettings | None] = contextvars.ContextVar(
    "checkpoint_settings", default=None
)


@contextlib.contextmanager
def use_checkpoints(folder: str | os.PathLike[str], *, every: float = 60.0) -> Iterator[None]:
    """Checkpoint the sampling inside the `with` block, and resume from earlier checkpoints.

    A checkpoint is used only by a run with the same model, numbers, key and precision. Those of
    the block are deleted once it ends without an error.

    Args:
        folder: holds the checkpoints. It is made if need be.
        every: the seconds between checkpoints. Ctrl-C writes one too.

    Returns:
        A context manager.
    """
    if isinstance(every, bool) or not isinstance(every, int | float) or not every >= 0:
        raise UQError(f"every must be a number of seconds, but is {every!r}.")
    settings = _CheckpointSettings(make_folder(folder), every)
    token = _settings.set(settings)
    try:
        yield
        for path in settings.used:
            path.unlink(missing_ok=True)
    finally:
        _settings.reset(token)
        with contextlib.suppress(OSError):
            settings.folder.rmdir()  # Only if it is empty.


class CheckpointFile:
    """The file of one part of one run. `name` is costly, and called only if needed."""

    def __init__(self, settings: _CheckpointSettings, name: Callable[[], str]) -> None:
        self.settings, self.name = settings, name
        self.began = self.written = time.monotonic()
        self.write_error: UQError | None = None

    @classmethod
    def open(cls, name: Callable[[], str]) -> Self | None:
        settings = _settings.get()
        return settings and cls(settings, name)

    @property
    def path(self) -> Path:
        return self.settings.folder / f"{self.name()}.npz"

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self.written >= self.settings.every

    @property
    def is_worth_keeping(self) -> bool:
        """Once finished, for the sake of a later run in the same block that may not finish."""
        return time.monotonic() - self.began >= min(_WORTH_KEEPING_SECONDS, self.settings.every)

    def load(self, read: Callable[[Any], T]) -> T | None:
        """`read` of its arrays by name; None if there is no such file, or it is damaged."""
        if not any(self.settings.folder.glob("*.npz*")):
            return None
        path = self.path
        self.settings.used.update(path.parent.glob(f".{path.name}.*"))  # Half written, at a kill.
        if not path.exists():
            return None
        self.settings.used.add(path)
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                if (version := saved["format_version"]) > FORMAT_VERSION:
                    raise UQError(
                        f"{path} is a checkpoint of version {version}, and this jaxuq reads "
                        f"version {FORMAT_VERSION}. Upgrade jaxuq, or delete it."
                    )
                return read(saved)
        except UQError:
            raise
        except (zipfile.BadZipFile, OSError, EOFError, ValueError, LookupError) as error:
            warn(f"The checkpoint {path} is damaged ({error}), so its run starts again.")
            return None

    def announce(self, share_done: float) -> None:
        print(f"Going on from a checkpoint, at {share_done:.0%}.", file=sys.stderr)

    def save(self, **arrays: Any) -> None:
        try:
            with replacing(make_folder(self.settings.folder) / self.path.name) as file:
                np.savez(file, format_version=FORMAT_VERSION, **arrays)
            self.settings.used.add(self.path)
        except UQError as error:
            self.write_error = error  # A full disk should not end a run that needs no disk.
        self.written = time.monotonic()

    def close(self) -> None:
        if self.write_error is not None:
            warn(f"A checkpoint was not saved. {self.write_error}")


class Checkpoint(CheckpointFile):
    """Of one range of a sweep's steps."""

    def resume(self, fresh: list[Lane]) -> list[Lane]:
        """The lanes in the checkpoint, whose number may differ, or `fresh` if there is none."""
        lanes = self.load(lambda saved: _lanes_in(saved, fresh[0].state)) or fresh
        if lanes is not fresh:
            num_left, num_steps = (sum(x.stop - x.first for x in group) for group in (lanes, fresh))
            self.announce(1 - num_left / max(num_steps, 1))
        self.copies, self.times = [_copy(lane) for lane in lanes], [self.began] * len(lanes)
        self.lock = threading.Lock()
        return lanes

    def record(self, number: int, lane: Lane, *, is_last: bool) -> None:
        """Write a checkpoint if one is due. A lane's thread calls this between its segments."""
        now = time.monotonic()
        is_due = now - self.times[number] >= self.settings.every
        is_due = is_due or (is_last and self.is_worth_keeping)
        if is_last or is_due:
            self.copies[number], self.times[number] = _copy(lane), now
        if is_due:
            with self.lock:
                self.save(**_arrays_of(list(self.copies)))


def _copy(lane: Lane) -> Lane:
    return Lane(lane.first, lane.stop, jax.tree.map(np.array, lane.state))


def _arrays_of(lanes: Sequence[Lane]) -> dict[str, np.ndarray]:
    by_leaf = zip(*(jax.tree.leaves(lane.state) for lane in lanes), strict=True)
    arrays = {f"leaf_{k}": np.stack(leaves) for k, leaves in enumerate(by_leaf)}
    return {"spans": np.array([(lane.first, lane.stop) for lane in lanes]), **arrays}


def _lanes_in(saved: Any, like: Any) -> list[Lane]:
    leaves, structure = jax.tree.flatten(like)
    spans, stacks = saved["spans"], [saved[f"leaf_{k}"] for k in range(len(leaves))]
    wanted = [((len(spans), *x.shape), x.dtype) for x in leaves]
    if [(x.shape, x.dtype) for x in stacks] != wanted:
        raise ValueError("its arrays are not those of this run")
    return [
        Lane(int(first), int(stop), structure.unflatten([np.array(x[k]) for x in stacks]))
        for k, (first, stop) in enumerate(spans)
    ]
