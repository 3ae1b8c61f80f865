"""Models that JAX cannot trace: Python functions, programs and servers."""

from ._black_box import BlackBox
from ._command import Command
from ._identity import identify
from ._simulator import Simulator, as_names
from ._sources import is_installed, with_local_imports
from ._store import Run, Store
from ._umbridge import UMBridge, check_server
from ._workers import close_simulators

__all__ = [
    "BlackBox",
    "Command",
    "Run",
    "Simulator",
    "Store",
    "UMBridge",
    "as_names",
    "check_server",
    "close_simulators",
    "identify",
    "is_installed",
    "with_local_imports",
]
