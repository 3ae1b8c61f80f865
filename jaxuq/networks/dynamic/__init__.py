"""Networks that change over time: filters, prognosis, and loops closed over lossy links."""

from ._dynamic import DynamicNetwork, learn_dynamic_network
from ._life import RemainingLife
from ._links import Link
from ._loop import ClosedLoop, Histories
from ._state import FilterState
from ._track import Filtered, Track

__all__ = [
    "ClosedLoop",
    "DynamicNetwork",
    "FilterState",
    "Filtered",
    "Histories",
    "Link",
    "RemainingLife",
    "Track",
    "learn_dynamic_network",
]
