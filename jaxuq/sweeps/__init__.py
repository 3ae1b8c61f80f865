"""One function over a table of cases."""

from ._cases import grid
from ._result import SweepResult
from ._sweep import sweep

__all__ = ["SweepResult", "grid", "sweep"]
