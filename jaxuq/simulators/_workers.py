"""A simulator's executor: starting it, keeping it in step with the caller, and ending its runs."""

import os
import weakref
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import jax

from ..errors import UQError, check_count, warn
from ._executors import DaskCluster, LocalProcesses, Serial, as_executor, num_cores
from ._parcel import Parcel
from .remote.processes import end_tagged, new_tag

_REMOTE_WINDOW = 4096
_alive: "weakref.WeakSet[Workers]" = weakref.WeakSet()


def close_simulators() -> None:
    """For a process that is about to end without Python's own clean-up."""
    for workers in list(_alive):
        workers.close()
        workers.stop()


class Workers:
    """The executor that the user gave, or else local ones, which are started when needed.

    Args:
        tag: of the processes that a `Command` starts. A Python function has none.
    """

    def __init__(
        self,
        executor: Any,
        num_workers: int | None,
        kill_after: float | None,
        *,
        in_threads: bool,
        tag: str | None,
    ) -> None:
        self.given, self.local = as_executor(executor), None
        if self.given is not None and (num_workers, kill_after) != (None, None):
            option = "num_workers" if num_workers is not None else "timeout"
            raise UQError(f"{option} is for the default local processes. Leave it or executor out.")
        self.size = (
            num_cores() if num_workers is None else check_count("num_workers", num_workers, 4096)
        )
        self.kill_after, self.in_threads = kill_after, in_threads
        self.tag, self.runs_python = tag or new_tag(), tag is None
        self.settings: tuple[Any, ...] = ()
        self.env: dict[str, str] = {}
        _alive.add(self)

    @property
    def window(self) -> int:
        """How many tasks may be under way."""
        return _REMOTE_WINDOW if self.given else 2 * self.size

    def follow_caller(self) -> None:
        """Close local processes that started in another environment or folder."""
        env = {
            "JAX_ENABLE_X64": str(int(jax.config.jax_enable_x64)),  # pyright: ignore
            # Or else the first worker to use JAX would take most of the GPU's memory.
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        }
        self.env = env if self.runs_python else {}
        settings = dict(os.environ), os.getcwd(), self.env
        if settings != self.settings and not self.in_threads:
            self.close()
        self.settings = settings

    def stay_here(self, problem: str, parcel: Parcel) -> None:
        if self.given is not None:
            return
        cause = f"{problem} ({parcel.obstacle})"
        if self.kill_after is not None:
            raise UQError(f"{cause}, so it cannot have a timeout. Open its resources inside it.")
        self.given = Serial()
        warn(f'{cause}, so it runs here, one point at a time. Pass executor="serial" to say so.')

    def executor(self) -> Executor:
        if self.given is not None:
            return self.given
        if self.local is None:
            self.local = (
                ThreadPoolExecutor(self.size)
                if self.in_threads
                else LocalProcesses(self.size, self.kill_after, self.tag, self.env)
            )
            weakref.finalize(self, self.local.shutdown, wait=False)
        return self.local

    def stop(self) -> None:
        """Kill the processes of this simulator's runs. Any thread may call it."""
        end_tagged(self.tag)
        if isinstance(self.given, DaskCluster):
            self.given.end_tagged(self.tag)

    def close(self) -> None:
        local, self.local = self.local, None
        if local is not None:
            local.shutdown(wait=not self.in_threads, cancel_futures=True)
