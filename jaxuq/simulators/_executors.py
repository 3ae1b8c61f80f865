"""Where runs take place, and how a job gets there."""

import contextlib
import functools
import os
import pickle
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any, cast

from .._errors import UQError
from . import remote
from ._identity import is_users

_IDLE_SECONDS = 20
_pickling = threading.Lock()


class WorkerLost(Exception):
    """The process that had a task crashed, or was stopped at the timeout."""


class Serial(Executor):
    """Runs each task at once in this process, where a debugger can follow it."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(function(*arguments, **named))
        except Exception as error:
            future.set_exception(error)
        return future


class LocalProcesses(Executor):
    """Processes that each have a pool to themselves, so that a crash takes only its own task."""

    def __init__(self, size: int, timeout: float | None) -> None:
        self.timeout, self.threads = timeout, ThreadPoolExecutor(size)
        self.idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.pools: set[Any] = set()
        self.is_closed = False

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        return self.threads.submit(
            self._run, functools.partial(function, *arguments, **named), function
        )

    def _run(self, task: Callable[[], Any], job: Any) -> Any:
        import loky

        try:
            pool = self.idle.get_nowait()
        except queue.Empty:
            pool = loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS)
            self.pools.add(pool)
        try:
            if self.is_closed:
                raise WorkerLost("it was cancelled")
            if self.timeout is not None:
                pool.submit(callable, job).result()  # Starting and importing do not count.
            future = pool.submit(task)
            try:
                future.exception(self.timeout)
            except TimeoutError:
                raise WorkerLost(f"it was stopped at the timeout of {self.timeout:g} s") from None
            return future.result()
        except (WorkerLost, BrokenExecutor) as error:
            self.pools.discard(pool)
            pool.shutdown(kill_workers=True)
            pool = None
            if type(error).__name__ == "TerminatedWorkerError":
                raise WorkerLost("its process crashed or was killed") from None
            raise
        finally:
            if pool is not None:
                self.idle.put(pool)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self.is_closed = True
        self.threads.shutdown(wait=False, cancel_futures=True)
        for pool in list(self.pools):
            pool.shutdown(wait=wait, kill_workers=True)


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
    if of_client := getattr(executor, "get_executor", None):
        return of_client(pure=False)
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


@contextlib.contextmanager
def _by_value(modules: list[Any]) -> Iterator[None]:
    import cloudpickle

    with _pickling:
        new = [x for x in modules if x.__name__ not in cloudpickle.list_registry_pickle_by_value()]
        for module in new:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in new:
                cloudpickle.unregister_pickle_by_value(module)


class Parcel:
    """A job that any executor can pickle, even if it holds a lambda or a notebook's function.

    The code of `origin` goes along where it can, so that workers run what is in memory here.
    """

    def __init__(self, job: Callable[..., Any], origin: Any) -> None:
        import cloudpickle

        self.job, self.content, self.obstacle = job, None, None
        name = getattr(getattr(origin, "func", origin), "__module__", None)
        own = [sys.modules[name]] if name in sys.modules and is_users(name) else []
        for modules in ([remote, *own], [remote]):
            try:
                with _by_value(modules):
                    self.content = cloudpickle.dumps(job)
                return
            except Exception as error:
                self.obstacle = error

    def __call__(self, *arguments: Any) -> Any:
        return self.job(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.content is None:
            raise pickle.PicklingError(f"the model cannot be sent to a worker: {self.obstacle}")
        return pickle.loads, (self.content,)
