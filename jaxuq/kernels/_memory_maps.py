"""Staying within the memory maps that Linux allows a process."""

import gc
from collections.abc import Callable
from pathlib import Path

import jax

_caches: list[Callable[[], None]] = []


def clear_when_maps_run_low(clear: Callable[[], None]) -> None:
    _caches.append(clear)


def _share_of_maps() -> float:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 0.0


def free_memory_maps(share: float = 0.85) -> None:
    """Drop all compiled kernels once the process has this share of its memory maps.

    Each kernel takes hundreds of the 65,530 that Linux allows, and XLA crashes when none is left.
    """
    if _share_of_maps() > share:
        for clear in _caches:
            clear()
        jax.clear_caches()
        gc.collect()
