"""Point sets, and the chunked runner that every sampling analysis goes through."""

from ._bits import seed_of, threefry
from ._checkpoint import use_checkpoints
from ._chunk import Chunk, keep, stored, sums_along
from ._evaluate import as_columns, evaluate, outputs_at
from ._failures import ON_FAILURE, FirstFailure, flag, precision_flag
from ._points import Points, in_stretch, quick_normals
from ._probe import _untraceable, can_trace, needed_integers
from ._problem import (
    OutputLayout,
    Problem,
    check_intervals,
    check_names,
    default_count,
    input_layout,
    make_problem,
    over_points,
    typical_values,
)
from ._rounding import check_numbers as check_numbers
from ._rounding import check_scatter as check_scatter
from ._runner import MAX_SAMPLES, best_sampler, chunk_length, chunk_points, run, stopping_sweeps
from ._samplers import NUM_REPLICATES, SAMPLERS, grid, needed_in_chunk, replicate_sizes
from ._separate import (
    PartPoints,
    SeparateSteps,
    at_indices,
    for_each_part,
    in_chunk,
    is_short,
)
from ._sequence import ONE_SEQUENCE, SEQUENCE_IN_ROWS, Blocks
from ._sweep import ErrorTarget, Sweep
from ._traced import saved

__all__ = [
    "MAX_SAMPLES",
    "NUM_REPLICATES",
    "ONE_SEQUENCE",
    "ON_FAILURE",
    "SAMPLERS",
    "SEQUENCE_IN_ROWS",
    "Blocks",
    "Chunk",
    "ErrorTarget",
    "FirstFailure",
    "OutputLayout",
    "PartPoints",
    "Points",
    "Problem",
    "SeparateSteps",
    "Sweep",
    "_untraceable",
    "as_columns",
    "at_indices",
    "best_sampler",
    "can_trace",
    "check_intervals",
    "check_names",
    "chunk_length",
    "chunk_points",
    "default_count",
    "evaluate",
    "flag",
    "for_each_part",
    "grid",
    "in_chunk",
    "in_stretch",
    "input_layout",
    "is_short",
    "keep",
    "make_problem",
    "needed_in_chunk",
    "needed_integers",
    "outputs_at",
    "over_points",
    "precision_flag",
    "quick_normals",
    "replicate_sizes",
    "run",
    "saved",
    "seed_of",
    "stopping_sweeps",
    "stored",
    "sums_along",
    "threefry",
    "typical_values",
    "use_checkpoints",
]
