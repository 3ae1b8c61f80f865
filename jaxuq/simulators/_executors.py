"""Where runs take place."""

import contextlib
import functools
import os
import queue
import re
import signal
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any, cast

from ..errors import UQError, warn
from ._parcel import packed_call
from .remote.processes import TAG, end_tagged, new_tag, start_worker, was_stopped

_IDLE_SECONDS = 20
_FILES_PER_WORKER, _SPARE_FILES = 12, 128


class WorkerLost(Exception):
    """The process that had a task crashed, was killed, or was stopped at the timeout."""

    def __init__(self, reason: str, *, is_transient: bool) -> None:
        super().__init__(reason)
        self.is_transient = is_transient


class Serial(Executor):
    """Runs each task at once in this process, where a debugger can follow it."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(function(*arguments, **named))
        except Exception as error:
            future.set_exception(error)
        return future


def _within_file_limit(num_workers: int) -> int:
    """Raises the soft limit on open files if need be, and warns if that is not enough."""
    if os.name != "posix":
        return num_workers
    import resource

    import psutil

    in_use = psutil.Process().num_fds() + _SPARE_FILES
    needed = in_use + _FILES_PER_WORKER * num_workers
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return num_workers
    with contextlib.suppress(ValueError, OSError):
        wanted = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        soft = wanted
    most = max((soft - in_use) // _FILES_PER_WORKER, 1)
    if most < num_workers:
        warn(
            f"Only {most} of the {num_workers} workers are used, since this process may have "
            f"{soft:,} files open. Raise that limit to {needed:,}, with ulimit -n."
        )
    return min(most, num_workers)


class LocalProcesses(Executor):
    """Processes that each have a pool to themselves, so that a crash takes only its own task."""

    def __init__(self, size: int, timeout: float | None, tag: str, env: Mapping[str, str]) -> None:
        self.timeout, self.threads = timeout, ThreadPoolExecutor(_within_file_limit(size))
        self.tag, self.env = tag, env
        self.idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.pools: dict[Any, str] = {}
        """With the tag of each one's processes."""
        self.is_closed, self.starting = False, threading.Lock()

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        return self.threads.submit(
            self._run, functools.partial(function, *arguments, **named), function
        )

    def _new_pool(self) -> Any:
        import loky

        tag = f"{self.tag}/{new_tag().rpartition('/')[2]}"
        pool = loky.ProcessPoolExecutor(
            1,
            timeout=_IDLE_SECONDS,
            initializer=packed_call(start_worker, os.getpid(), self.tag),
            env={**self.env, TAG: tag},
        )
        self.pools[pool] = tag
        return pool

    def _submit(self, pool: Any, *call: Any) -> Future[Any]:
        """A worker that this starts inherits the thread's mask, and so is deaf to Ctrl-C."""
        if os.name == "posix":
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        with self.starting:
            if self.is_closed:
                raise WorkerLost("it was cancelled", is_transient=True)
            return pool.submit(*call)

    def _run(self, task: Callable[[], Any], job: Any) -> Any:
        try:
            pool, is_new = self.idle.get_nowait(), False
        except queue.Empty:
            pool, is_new = self._new_pool(), True
        has_begun = False
        try:
            if is_new or self.timeout is not None:
                self._submit(pool, callable, job).result()  # Starting and importing do not count.
            future, has_begun = self._submit(pool, task), True
            try:
                future.exception(self.timeout)
            except TimeoutError:
                reason = f"it was stopped at the timeout of {self.timeout:g} s"
                raise WorkerLost(reason, is_transient=False) from None
            return future.result()
        except (WorkerLost, BrokenExecutor) as error:
            self._end(pool, wait=True)
            pool = None
            if type(error).__name__ != "TerminatedWorkerError":
                raise
            codes = re.findall(r"\((-?\d+)\)\}", str(error))
            if not has_begun or (codes and was_stopped(int(codes[0]))):
                raise WorkerLost("its process was killed", is_transient=True) from None
            raise WorkerLost("its process crashed", is_transient=False) from None
        finally:
            if pool is not None:
                self.idle.put(pool)

    def _end(self, pool: Any, *, wait: bool) -> None:
        pool.shutdown(wait=wait, kill_workers=True)
        if (tag := self.pools.pop(pool, None)) and not self.is_closed:
            end_tagged(tag)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self.starting:
            self.is_closed = True
        self.threads.shutdown(wait=False, cancel_futures=True)
        for pool in list(self.pools):
            self._end(pool, wait=wait)


class DaskCluster(Executor):
    def __init__(self, client: Any) -> None:
        self.client, self.executor = client, client.get_executor(pure=False)

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        return self.executor.submit(function, *arguments, **named)

    def end_tagged(self, tag: str) -> None:
        """To cancel a task does not end the program that it has started."""
        with contextlib.suppress(Exception):  # The cluster's loss may be why the runs are ending.
            self.client.run(packed_call(end_tagged, tag), callback_timeout=5)


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def as_executor(executor: Any) -> Executor | None:
    """None stands for the local default."""
    if executor is None or isinstance(executor, Executor):
        return executor
    if executor == "serial":
        return Serial()
    if isinstance(executor, str) and "://" in executor:
        return as_executor(_dask_client(executor))
    if hasattr(executor, "get_executor"):
        return DaskCluster(executor)
    if hasattr(executor, "submit"):
        return cast(Executor, executor)
    raise UQError(
        "executor must be a concurrent.futures executor, a Dask client, its scheduler's address "
        f'or "serial", but got {executor!r}.'
    )


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client  # pyright: ignore[reportMissingImports]
    except ImportError:
        raise UQError('A Dask cluster needs the extra "dask": pip install ".[dask]".') from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UQError(f"Cannot reach the Dask scheduler at {address}: {error}") from None
