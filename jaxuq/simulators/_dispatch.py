"""Handing points to an executor, and taking their outcomes back as they finish."""

import collections
import queue
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import numpy as np

from .._errors import UQError
from ._executors import WorkerLost
from .remote.jobs import CannotRun, Outcome

_TASK_SECONDS = 0.05
_MAX_ROWS = 2**16


class PendingRows(NamedTuple):
    rows: np.ndarray
    attempt: int = 0


class Dispatcher:
    """Quick runs travel several to a task, and slow ones alone, so each is heard of at once.

    A `vectorized` job gives one outcome for all its rows. `window` caps the tasks under way.
    """

    def __init__(self, *, window: int, max_retries: int, vectorized: bool, alone: bool) -> None:
        self.window, self.max_retries, self.vectorized, self.alone = (
            window,
            max_retries,
            vectorized,
            alone,
        )
        self.task_rows = 1

    def _learn(self, num_rows: int, seconds: float) -> None:
        fitting = int(_TASK_SECONDS * num_rows / max(seconds, 1e-9))
        if self.vectorized:
            # Its time may be all overhead, which only larger tasks can spread.
            fitting = max(fitting, 2 * num_rows if seconds < 60 else num_rows // 2)
        most = max(64 * num_rows if self.vectorized else 4 * num_rows, self.task_rows)
        self.task_rows = 1 if self.alone else max(1, min(fitting, most, _MAX_ROWS))

    def run(
        self, executor: Executor, job: Callable[..., Any], columns: Mapping[str, np.ndarray]
    ) -> Iterator[list[tuple[np.ndarray, Outcome]]]:
        """Whatever has finished since the last time, each outcome with its rows."""
        count, taken = len(next(iter(columns.values()))), 0
        again: collections.deque[PendingRows] = collections.deque()
        done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        running: dict[Future[Any], PendingRows] = {}
        try:
            while taken < count or again or running:
                while (taken < count or again) and len(running) < self.window and done.empty():
                    size = min(self.task_rows, -(-count // min(self.window, 16)), count - taken)
                    task = again.popleft() if again else PendingRows(np.arange(taken, taken + size))
                    taken = max(taken, int(task.rows[-1]) + 1)
                    future = _submit(executor, job, {n: x[task.rows] for n, x in columns.items()})
                    running[future] = task
                    future.add_done_callback(done.put)
                finished = [done.get(), *(done.get() for _ in range(done.qsize()))]
                settled, fault = [], None
                for future in finished:
                    try:
                        settled += self._settle(running.pop(future), future, again)
                    except UQError as error:
                        fault = error
                yield settled
                if fault is not None:
                    raise fault
        finally:
            for future in running:
                future.cancel()

    def _settle(
        self, task: PendingRows, future: Future[Any], again: collections.deque[PendingRows]
    ) -> Iterator[tuple[np.ndarray, Outcome]]:
        outcomes = _outcomes(future)
        if all(reason is None for _, reason, _, _ in outcomes):
            self._learn(len(task.rows), sum(outcome[3] for outcome in outcomes))
        parts = np.array_split(task.rows, len(outcomes))
        for rows, outcome in zip(parts, outcomes, strict=True):
            if outcome[1] is not None and len(rows) > 1:
                again.extend(PendingRows(half, task.attempt) for half in np.array_split(rows, 2))
            elif outcome[1] is not None and task.attempt < self.max_retries:
                again.append(PendingRows(rows, task.attempt + 1))
            else:
                yield rows, outcome


def _submit(executor: Executor, job: Callable[..., Any], columns: Any) -> Future[Any]:
    try:
        return executor.submit(job, columns)
    except Exception as error:
        raise _executor_fault(error) from error


def _outcomes(future: Future[Any]) -> Sequence[Outcome]:
    try:
        return future.result()
    except WorkerLost as error:
        return [(None, str(error), "", 0.0)]
    except Exception as error:
        # By name, since these classes come from Dask or back from a worker.
        if type(error).__name__ == "KilledWorker":
            return [(None, "every worker that tried it died", str(error), 0.0)]
        if type(error).__name__ == CannotRun.__name__:
            raise UQError(str(error)) from None
        raise _executor_fault(error) from error


def _executor_fault(error: Exception) -> UQError:
    return UQError(
        f"The executor failed with {type(error).__name__}: {error}. The runs that finished are "
        'kept. Mend the executor, or pass executor="serial" to run in this process.'
    )
