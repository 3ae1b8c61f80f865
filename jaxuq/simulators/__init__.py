"""Models that JAX cannot trace: Python functions, programs and servers."""

from ._black_box import BlackBox
from ._command import Command
from ._simulator import Simulator
from ._store import Run, Store
from ._umbridge import UMBridge

__all__ = ["BlackBox", "Command", "Run", "Simulator", "Store", "UMBridge"]
