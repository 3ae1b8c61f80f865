"""Point sets, and the chunked runner that every sampling analysis goes through."""

from ._checkpoint import use_checkpoints
from ._chunk import Chunk, keep, stored
from ._evaluate import as_columns, evaluate, outputs_at
from ._failures import ON_FAILURE, FirstFailure, flag, precision_flag
from ._points import Points, in_stretch, quick_normals
from ._probe import can_trace
from ._problem import (
    OutputLayout,
    Problem,
    check_intervals,
    check_names,
    default_count,
    make_problem,
    over_points,
    typical_values,
)
from ._runner import MAX_SAMPLES, chunk_length, chunk_points, run
from ._samplers import NUM_REPLICATES, SAMPLERS, grid, replicate_sizes
from ._sweep import ErrorTarget, Sweep
from ._traced import saved

__all__ = [
    "MAX_SAMPLES",
    "NUM_REPLICATES",
    "ON_FAILURE",
    "SAMPLERS",
    "Chunk",
    "ErrorTarget",
    "FirstFailure",
    "OutputLayout",
    "Points",
    "Problem",
    "Sweep",
    "as_columns",
    "can_trace",
    "check_intervals",
    "check_names",
    "chunk_length",
    "chunk_points",
    "default_count",
    "evaluate",
    "flag",
    "grid",
    "in_stretch",
    "keep",
    "make_problem",
    "outputs_at",
    "over_points",
    "precision_flag",
    "quick_normals",
    "replicate_sizes",
    "run",
    "saved",
    "stored",
    "typical_values",
    "use_checkpoints",
]
