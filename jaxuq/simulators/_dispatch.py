"""Handing points to an executor, and taking their outcomes back as they finish."""

import collections
import queue
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import numpy as np

from ..errors import UQError
from ..runtime import raise_if_interrupted
from ._executors import WorkerLost
from .remote.jobs import CannotRun

_TASK_SECONDS = 0.05
_POLL_SECONDS = 0.1
_MAX_ROWS = 2**16


class Outcome(NamedTuple):
    output: Any
    error: str | None
    """Why the run failed."""
    stderr: str = ""
    seconds: float = 0.0
    is_transient: bool = False
    """The machine may have caused the failure, which must then not be held against the point."""


class PendingRows(NamedTuple):
    rows: np.ndarray
    attempt: int = 0
    is_alone: bool = False
    """No other task may run beside it."""


class Dispatcher:
    """Quick runs travel several to a task, and slow ones singly, so each is heard of at once.

    A `vectorized` job gives one outcome for all its rows. `window` caps the tasks under way. A
    point that may have failed through its neighbours, by their crash or their need of memory, is
    tried once more at the end, with none beside it.
    """

    def __init__(self, *, window: int, max_retries: int, vectorized: bool, singly: bool) -> None:
        self.window, self.max_retries = window, max_retries
        self.vectorized, self.singly = vectorized, singly
        self.task_rows = 1

    def _learn(self, num_rows: int, seconds: float) -> None:
        fitting = int(_TASK_SECONDS * num_rows / max(seconds, 1e-9))
        if self.vectorized:
            # Its time may be all overhead, which only larger tasks can spread.
            fitting = max(fitting, 2 * num_rows if seconds < 60 else num_rows // 2)
        most = max(64 * num_rows if self.vectorized else 4 * num_rows, self.task_rows)
        self.task_rows = 1 if self.singly else max(1, min(fitting, most, _MAX_ROWS))

    def run(
        self, executor: Executor, job: Callable[..., Any], columns: Mapping[str, np.ndarray]
    ) -> Iterator[list[tuple[np.ndarray, Outcome]]]:
        """Whatever has finished since the last time, each outcome with its rows."""
        count, taken = len(next(iter(columns.values()))), 0
        again: collections.deque[PendingRows] = collections.deque()
        suspects: collections.deque[PendingRows] = collections.deque()
        done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        running: dict[Future[Any], PendingRows] = {}

        def start(task: PendingRows) -> None:
            future = _submit(executor, job, {name: x[task.rows] for name, x in columns.items()})
            running[future] = task
            future.add_done_callback(done.put)

        try:
            while taken < count or again or suspects or running:
                raise_if_interrupted()
                # Many suspects point to a fault that all runs share, so take those up at once.
                is_paused = len(suspects) >= min(self.window, 16)
                while (taken < count or again) and len(running) < self.window and done.empty():
                    if is_paused:
                        break
                    size = min(self.task_rows, -(-count // min(self.window, 16)), count - taken)
                    task = again.popleft() if again else PendingRows(np.arange(taken, taken + size))
                    taken = max(taken, int(task.rows[-1]) + 1)
                    start(task)
                if not running:
                    start(suspects.popleft())
                finished, fault = _next_finished(done)
                settled = []
                for future in finished:
                    try:
                        for task, outcome in self._parts(running.pop(future), future):
                            if (retries := self._retries(task, outcome)) is None:
                                settled.append((task.rows, outcome))
                            for retry in retries or ():
                                (suspects if retry.is_alone else again).append(retry)
                    except UQError as error:
                        fault = fault or error
                if isinstance(fault, KeyboardInterrupt):  # The signal may be why they failed.
                    settled = [pair for pair in settled if pair[1].error is None]
                yield settled
                if fault is not None:
                    raise fault
        finally:
            for future in running:
                future.cancel()

    def _parts(self, task: PendingRows, future: Future[Any]) -> list[tuple[PendingRows, Outcome]]:
        outcomes = _outcomes(future)
        if all(outcome.error is None for outcome in outcomes):
            self._learn(len(task.rows), sum(outcome.seconds for outcome in outcomes))
        parts = (task._replace(rows=rows) for rows in np.array_split(task.rows, len(outcomes)))
        return list(zip(parts, outcomes, strict=True))

    def _retries(self, task: PendingRows, outcome: Outcome) -> list[PendingRows] | None:
        """None if the outcome stands."""
        if outcome.error is None:
            return None
        if len(task.rows) > 1:
            return [task._replace(rows=half) for half in np.array_split(task.rows, 2)]
        if outcome.is_transient and not task.is_alone:
            return [task._replace(is_alone=True)]
        if task.attempt < self.max_retries:
            return [task._replace(attempt=task.attempt + 1)]
        return None


def _next_finished(
    done: queue.SimpleQueue[Future[Any]],
) -> tuple[list[Future[Any]], BaseException | None]:
    """An interrupt is returned with the tasks that had finished, so that their runs are kept."""
    finished, interrupt = [], None
    try:
        while not finished:
            try:
                finished.append(done.get(timeout=_POLL_SECONDS))
            except queue.Empty:
                raise_if_interrupted()
        raise_if_interrupted()
    except KeyboardInterrupt as error:
        interrupt = error
    return [*finished, *(done.get() for _ in range(done.qsize()))], interrupt


def _submit(executor: Executor, job: Callable[..., Any], columns: Any) -> Future[Any]:
    try:
        return executor.submit(job, columns)
    except Exception as error:
        raise _executor_fault(error) from error


def _outcomes(future: Future[Any]) -> Sequence[Outcome]:
    try:
        return [Outcome(*attempt) for attempt in future.result()]
    except WorkerLost as error:
        return [Outcome(None, str(error), is_transient=error.is_transient)]
    except Exception as error:
        # By name, since these classes come from Dask or back from a worker.
        if type(error).__name__ == "KilledWorker":
            return [Outcome(None, "every worker that tried it died", str(error), is_transient=True)]
        if type(error).__name__ == CannotRun.__name__:
            raise UQError(str(error)) from None
        raise _executor_fault(error) from error


def _executor_fault(error: Exception) -> UQError:
    return UQError(
        f"The executor failed with {type(error).__name__}: {error}. The runs that finished are "
        'kept. Mend the executor, or pass executor="serial" to run in this process.'
    )
