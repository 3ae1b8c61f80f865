"""The memory budget, from which every analysis sizes its chunks."""

import contextlib
import functools
import math
import numbers
from pathlib import Path
from typing import Any

import jax

from ..errors import UQError
from ._compiler_options import num_threads, setting

_LEAST_BUDGET = 10**6
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

# Part of the key of every jit, so a function that was traced for another budget is traced again.
_budget: Any = jax.make_user_context(None)


def use_memory(budget: float | None, /) -> contextlib.AbstractContextManager[Any]:
    """Set the memory that an analysis may work in, on each device.

    It holds from now on and for all threads, or to the end of the block if used in a `with`. It
    changes no point, and so an answer only by rounding. The results themselves, and what you hold,
    are not counted.

    Args:
        budget: in bytes, such as 2e9. None restores the default: a quarter of the machine's
            memory, or half of what JAX may use of a GPU's.

    Returns:
        A context manager, which puts the earlier budget back.

    Examples:
        >>> import jax
        >>> import jaxuq as uq
        >>> with uq.use_memory(1e8):
        ...     result = uq.propagate(lambda x: x, {"x": uq.Normal(3, 1)}, key=jax.random.key(0))
        >>> print(f"{result.mean:.1f}")
        3.0
    """
    is_number = isinstance(budget, numbers.Real) and not isinstance(budget, bool)
    if budget is not None and not (is_number and _LEAST_BUDGET <= budget < math.inf):
        raise UQError(
            f"use_memory takes a number of bytes, at least {_LEAST_BUDGET:,}, such as 2e9 for "
            f"2 GB, but got {budget!r}."
        )
    restore = contextlib.ExitStack()
    restore.callback(_budget.set_global, _budget.get_global())
    _budget.set_global(None if budget is None else int(budget))
    return restore


def _host_memory() -> int:
    """What the machine has, or less in a container or a batch job."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


@functools.cache
def _default_budget(device: Any) -> int:
    """From what the device has and not from what is free, so that a run repeats."""
    if device.platform != "cpu" and (limit := (device.memory_stats() or {}).get("bytes_limit")):
        return limit // 2
    return _host_memory() // 4


def _device() -> Any:
    chosen = setting("jax_default_device")
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def memory_budget() -> int:
    return _budget.value or _default_budget(_device())


def memory_share() -> int:
    """For one array of work in one kernel. It leaves room for another, and for the other cores."""
    num_lanes = num_threads() if _device().platform == "cpu" else 1
    return memory_budget() // (2 * max(num_lanes, 2))


def format_bytes(num_bytes: float) -> str:
    return f"{num_bytes / 1e9:,.1f} GB" if num_bytes >= 1e9 else f"{num_bytes / 1e6:.3g} MB"
