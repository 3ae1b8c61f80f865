"""Ending the processes of a run, also those that have left its session or lost their parent."""

import contextlib
import os
import signal
import subprocess
import threading
import time
import uuid
from typing import Any

TAG = "JAXUQ_RUN"
"""An environment variable, which every process of a run inherits."""
_STOPPING_SIGNALS = (1, 2, 9, 15)
_MAX_SWEEPS = 5


def new_tag() -> str:
    """Within a run, it starts with that run's tag, so that inner runs end with the outer one."""
    return "/".join(filter(None, (os.environ.get(TAG), uuid.uuid4().hex)))


def was_stopped(code: int) -> bool:
    """Whether an exit status is that of a hang-up, an interrupt, a kill or a termination."""
    return -code in _STOPPING_SIGNALS or code - 128 in _STOPPING_SIGNALS


def _kill_all(processes: list[Any]) -> None:
    """All stop first, or a script would go on to its next line when its solver dies."""
    import psutil

    for act in (psutil.Process.suspend, psutil.Process.kill):
        for process in processes:
            with contextlib.suppress(psutil.Error):
                act(process)


def end_tree(pid: int) -> None:
    """Kill a process that leads its own session, and its descendants."""
    with contextlib.suppress(ImportError):
        import psutil

        with contextlib.suppress(psutil.Error):
            leader = psutil.Process(pid)
            _kill_all([leader, *leader.children(recursive=True)])
    with contextlib.suppress(OSError):
        if os.name == "posix":
            os.killpg(pid, signal.SIGKILL)
        else:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)


def end_tagged(tag: str) -> None:
    """Kill every other process whose tag is this one, or lies under it."""
    try:
        import psutil
    except ImportError:
        return
    for _ in range(_MAX_SWEEPS):  # One may have started another meanwhile.
        tagged = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                is_under = f"{process.environ().get(TAG)}/".startswith(f"{tag}/")
                if is_under and process.pid != os.getpid():
                    tagged += [process, *process.children(recursive=True)]
        _kill_all([process for process in tagged if process.pid != os.getpid()])
        if not tagged:
            return
        time.sleep(0.02)


def start_worker(parent: int, tag: str) -> None:
    """Take a local worker out of the terminal's reach, and have it end its runs with its parent.

    It starts with Ctrl-C blocked, so that none of the workers prints a traceback.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name != "posix":
        return
    os.setsid()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.25)
        end_tagged(tag)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
