"""Networks that change over time: filters, prognosis, and loops closed over lossy links."""

from ._closed_loop import ClosedLoop, LoopHistories
from ._dynamic import DynamicNetwork, learn_dynamic_network
from ._life import RemainingLife
from ._links import Link
from ._slices import PREVIOUS, STEP
from ._state import FilterState
from ._stepping import read_controls, read_readings
from ._track import FilterTrack, NetworkTrack

__all__ = [
    "PREVIOUS",
    "STEP",
    "ClosedLoop",
    "DynamicNetwork",
    "FilterState",
    "FilterTrack",
    "Link",
    "LoopHistories",
    "NetworkTrack",
    "RemainingLife",
    "learn_dynamic_network",
    "read_controls",
    "read_readings",
]
