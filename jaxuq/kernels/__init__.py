"""Compiled kernels, keyed on what a model traces to, and kept in memory and on disk."""

from ._ahead import compile_ahead, compiling_ahead, is_ahead
from ._disk import cache_folder, set_disk_cache
from ._functions import RemembersPoints, UserFunction, is_in_kernel, unbound
from ._kernel import (
    Kernel,
    Prepared,
    brief_jit,
    hot_jit,
    inspected,
    kept_on_disk,
    tiny_jit,
)
from ._reading import checked_indices
from ._room import make_room
from ._skeleton import expects_separate_scramblings, remembers_points, shape_of, split, type_of

__all__ = [
    "Kernel",
    "Prepared",
    "RemembersPoints",
    "UserFunction",
    "brief_jit",
    "cache_folder",
    "checked_indices",
    "compile_ahead",
    "compiling_ahead",
    "expects_separate_scramblings",
    "hot_jit",
    "inspected",
    "is_ahead",
    "is_in_kernel",
    "kept_on_disk",
    "make_room",
    "remembers_points",
    "set_disk_cache",
    "shape_of",
    "split",
    "tiny_jit",
    "type_of",
    "unbound",
]
