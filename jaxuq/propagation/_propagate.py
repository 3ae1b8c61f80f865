"""The distribution of a model's output, with all uncertainty pooled."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from jax import Array

from ..engine import (
    MAX_SAMPLES,
    NUM_REPLICATES,
    ON_FAILURE,
    SAMPLERS,
    ErrorTarget,
    check_intervals,
    chunk_length,
    chunk_points,
    default_count,
    input_layout,
    is_short,
    make_problem,
    replicate_sizes,
    resolve_sampler,
    run_sweep,
)
from ..errors import UQError, check_choice, check_count, warn
from ..inputs import USE_SAMPLES, Inputs
from ..numerics import (
    Binning,
)
from ..results import Outputs, per_output_analysis
from ..runtime import check_key, is_eager
from ._box_histogram import count_type_for
from ._late_binning import RESOLUTION
from ._monte_carlo import MAX_SHORT_RUN, MonteCarloSweep
from ._propagation import Propagation

_COSTLY_CHUNK = 256
"""The runs of a costly model before a target error is first checked."""
_MAX_KEPT_BYTES = 2**33
_MAX_CELLS = 2**24
_MAX_SMALL_RUN, _MAX_SMALL_VALUES = 2**14, 2**18
"""Up to so many samples, and values of all outputs, a result holds them and reads them exactly."""


def _warn_if_draws(inputs: Inputs) -> None:
    """Columns of draws, taken for fixed arrays, would give as many outputs with no scatter."""
    shapes = {part.quantity.value_shape for part in inputs.parts} - {()}
    if not inputs.blocks and len(shapes) == 1 and len(shapes.pop()) == 1:
        warn(f"Every input is fixed, so each array is one value and nothing varies. {USE_SAMPLES}")


@per_output_analysis
def propagate(
    model: Callable[..., Any] | Any,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    num_samples: int | None = None,
    sampler: Literal["sobol", "replicated_sobol", "lhs", "random"] = "sobol",
    thresholds: Any = (),
    intervals: Literal["uniform"] | None = None,
    target_error: float | None = None,
    target_relative_error: float | None = None,
    keep_samples: bool = False,
    on_failure: Literal["raise", "skip"] = "raise",
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Propagation | Outputs[Propagation]:
    """The distribution of the model's output, with variability and lack of knowledge pooled.

    Use `pbox` to keep the two apart. Memory is bounded by the chunk, not by `num_samples`.

    Args:
        model: a function of one sample, whose arguments are named like the inputs.
        inputs: an `Inputs`, or a dict for one.
        key: a JAX key. The same key gives the same points.
        num_samples: 2**16 by default. With a target it is the cap, and 2**28 by default. Powers
            of two suit Sobol' points best. A costly model gets a 64th of each default.
        sampler: one scrambled Sobol' sequence; sixteen, whose error is larger and just as the
            error bar says; Latin hypercubes; or pseudo-random points.
        thresholds: values at which `cdf` is an exact count; or a dict of lists, by output.
        intervals: "uniform" treats each `Interval` as a uniform belief. Otherwise one is refused.
        target_error: stop once the standard error of every mean is at most this.
        target_relative_error: the same, as a fraction of the mean.
        keep_samples: also return `samples` and `input_samples`.
        on_failure: "skip" leaves out points where the model gives NaN or infinity, and warns.
        chunk_size: points evaluated at once. It changes no point.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `Propagation`; for a model that returns a dict, one per output, as `result[name]`.

    Examples:
        The sum of two independent normals has the mean 10 + 5 and the sd sqrt(3^2 + 4^2).

        >>> import jax
        >>> import jaxuq as uq
        >>> inputs = {"a": uq.Normal(10.0, 3.0), "b": uq.Normal(5.0, 4.0)}
        >>> result = uq.propagate(lambda a, b: a + b, inputs, key=jax.random.key(0))
        >>> print(f"{result.mean:.1f} {result.sd:.1f} {result.cdf(15.0):.2f}")
        15.0 5.0 0.50
    """
    check_key(key)
    check_choice("sampler", sampler, SAMPLERS)
    check_choice("on_failure", on_failure, ON_FAILURE)
    target = ErrorTarget.of(target_error, target_relative_error, sampler)
    if num_samples is not None:
        num_samples = check_count("num_samples", num_samples, MAX_SAMPLES)
    problem = make_problem(model, inputs, intervals=check_intervals(intervals))
    _warn_if_draws(problem.inputs)
    default = 2**16 if target is None else 2**28
    num_samples = int(default_count(problem, "num_samples", num_samples, default))
    if target is not None and chunk_size is None and problem.model.is_costly:
        chunk_size = _COSTLY_CHUNK
    layout, num_coordinates = problem.layout, problem.inputs.num_coordinates
    if keep_samples and target is not None:
        raise UQError("keep_samples needs a fixed num_samples. Leave out the target error.")
    if keep_samples and 8 * num_samples * (layout.size + num_coordinates) > _MAX_KEPT_BYTES:
        raise UQError("The kept samples would pass the limit of 8 GB. Lower num_samples.")
    table, num_thresholds = layout.thresholds(thresholds)
    resolution = int(np.clip(_MAX_CELLS // (NUM_REPLICATES * layout.size), 16, RESOLUTION))
    if NUM_REPLICATES * layout.size * Binning.count_bins(resolution, table.shape[1]) > 2**28:
        raise UQError("There are too many outputs and thresholds to count. Return fewer outputs.")
    # Separate kernels write each input out, so a short run gains nothing from a smaller chunk.
    drawn = num_coordinates
    if is_eager() and is_short(problem.inputs, num_samples / MAX_SHORT_RUN):
        drawn //= 16
    points = chunk_points(layout.widest + layout.size + drawn, chunk_size)
    if chunk_size is None and layout.widest <= 2 * layout.size:
        # Each chunk draws every output's counts through the cache, however few points it has.
        points = max(points, chunk_points(layout.size // 4 + 1 + drawn, None))
    length = chunk_length(points, num_samples)
    num_steps = -(-num_samples // (NUM_REPLICATES * length))
    is_small = num_samples <= _MAX_SMALL_RUN and num_samples * layout.size <= _MAX_SMALL_VALUES
    is_small = is_small and target is None and resolution == RESOLUTION
    sweep = MonteCarloSweep(
        problem=problem,
        key=key,
        skip_failures=on_failure == "skip",
        sizes=replicate_sizes(num_samples),  # pyright: ignore[reportArgumentType]
        thresholds=table,
        target=target,
        num_thresholds=num_thresholds,
        sampler=resolve_sampler(problem, sampler, num_samples, may_stop=target is not None),
        length=length,
        resolution=resolution,
        count_type=count_type_for(-(-num_samples // NUM_REPLICATES)),
        num_kept=num_samples if keep_samples else 0,
        is_traced=not is_eager(),
        is_random=num_coordinates > 0,
        kept_inputs=tuple(input_layout(problem.inputs).values.items()) if keep_samples else (),
        sample_length=length << (num_steps - 1).bit_length() if is_small else 0,
    )
    return run_sweep(sweep, num_steps=num_steps, num_evaluations=num_samples, progress=progress)
