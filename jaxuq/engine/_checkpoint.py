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
from typing import Any

import jax
import numpy as np

from ..errors import UQError, warn
from ..runtime import make_folder, replacing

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


class Checkpoint:
    """The file of one range of steps of one run. `name` is costly, and called only if needed."""

    def __init__(self, settings: _CheckpointSettings, name: Callable[[], str]) -> None:
        self.settings, self.name = settings, name
        self.began, self.lock = time.monotonic(), threading.Lock()
        self.copies: list[Lane] = []
        self.times: list[float] = []
        self.write_error: UQError | None = None

    @classmethod
    def open(cls, name: Callable[[], str]) -> "Checkpoint | None":
        settings = _settings.get()
        return settings and cls(settings, name)

    @property
    def path(self) -> Path:
        return self.settings.folder / f"{self.name()}.npz"

    def resume(self, fresh: list[Lane]) -> list[Lane]:
        """The lanes in the checkpoint, whose number may differ, or `fresh` if there is none."""
        lanes = fresh
        path = self.path if any(self.settings.folder.glob("*.npz*")) else None
        if path is not None:
            self.settings.used.update(
                path.parent.glob(f".{path.name}.*")
            )  # Half written, at a kill.
        if path is not None and path.exists():
            self.settings.used.add(self.path)
            try:
                lanes = _read(self.path, fresh[0].state)
                num_left, num_steps = (
                    sum(x.stop - x.first for x in group) for group in (lanes, fresh)
                )
                done = 1 - num_left / max(num_steps, 1)
                print(f"Going on from a checkpoint, at {done:.0%}.", file=sys.stderr)
            except UQError:
                raise
            except (zipfile.BadZipFile, OSError, EOFError, ValueError, LookupError) as error:
                warn(f"The checkpoint {self.path} is damaged ({error}), so its run starts again.")
        self.copies, self.times = [_copy(lane) for lane in lanes], [self.began] * len(lanes)
        return lanes

    def record(self, number: int, lane: Lane, *, is_last: bool) -> None:
        """Write a checkpoint if one is due. A lane's thread calls this between its segments."""
        now = time.monotonic()
        is_worth_saving = is_last and now - self.began >= min(
            _WORTH_KEEPING_SECONDS, self.settings.every
        )
        is_due = is_worth_saving or now - self.times[number] >= self.settings.every
        if is_last or is_due:
            self.copies[number], self.times[number] = _copy(lane), now
        if is_due:
            with self.lock:
                try:
                    _write(make_folder(self.settings.folder) / self.path.name, list(self.copies))
                    self.settings.used.add(self.path)
                except UQError as error:
                    self.write_error = error  # A full disk should not end a run that needs no disk.

    def close(self) -> None:
        if self.write_error is not None:
            warn(f"A checkpoint was not saved. {self.write_error}")


def _copy(lane: Lane) -> Lane:
    return Lane(lane.first, lane.stop, jax.tree.map(np.array, lane.state))


def _write(path: Path, lanes: Sequence[Lane]) -> None:
    by_leaf = zip(*(jax.tree.leaves(lane.state) for lane in lanes), strict=True)
    arrays: Any = {f"leaf_{k}": np.stack(leaves) for k, leaves in enumerate(by_leaf)}
    spans = np.array([(lane.first, lane.stop) for lane in lanes])
    with replacing(path) as file:
        np.savez(file, format_version=FORMAT_VERSION, spans=spans, **arrays)


def _read(path: Path, like: Any) -> list[Lane]:
    leaves, structure = jax.tree.flatten(like)
    with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
        if (version := saved["format_version"]) > FORMAT_VERSION:
            raise UQError(
                f"{path} is a checkpoint of version {version}, and this jaxuq reads version "
                f"{FORMAT_VERSION}. Upgrade jaxuq, or delete it."
            )
        spans = saved["spans"]
        stacks = [saved[f"leaf_{k}"] for k in range(len(leaves))]
    wanted = [((len(spans), *x.shape), x.dtype) for x in leaves]
    if [(x.shape, x.dtype) for x in stacks] != wanted:
        raise ValueError("its arrays are not those of this run")
    return [
        Lane(int(first), int(stop), structure.unflatten([np.array(x[k]) for x in stacks]))
        for k, (first, stop) in enumerate(spans)
    ]
