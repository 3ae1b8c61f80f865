"""Sobol indices of a model that runs elsewhere: the points first, and the outputs later."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..engine import (
    NUM_REPLICATES,
    ON_FAILURE,
    ONE_SEQUENCE,
    SAMPLERS,
    OutputLayout,
    Points,
    SequenceBlocks,
    check_intervals,
    replicate_sizes,
)
from ..errors import EvaluationError, UQError, caution, check_choice, check_count, warn
from ..inputs import (
    Inputs,
    as_inputs,
    assemble,
    holds_keys,
    inputs_for_store,
    integer_seeds,
    without_trees,
)
from ..kernels import brief_jit
from ..numerics import OutputFrame
from ..results import Cost, Outputs, Printable, Status, Summary, Table, analysis, jsonable
from ..runtime import check_key, is_eager
from ._columns import flat_columns, host_frame, output_columns
from ._estimator import Totals
from ._groups import Groups, groups_of, inputs_for
from ._mixing import Mixing
from ._sobol import SobolEstimator, SobolIndices
from ._sweep import By, OnFailure, Sampler

MAX_CELLS = 2**22


class SobolDesign(Printable):
    """The runs that Sobol indices need. `x` holds them as columns, and `analyze` takes the outputs.

    The runs of one base point follow each other: A, B, A with each group of B, and for second
    order B with each group of A.
    """

    _columns: tuple[np.ndarray, ...]
    _input_names: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    """The groups whose indices the design gives."""
    second_order: bool = eqx.field(static=True)
    """Whether it gives those of pairs too."""
    _stamp: str = eqx.field(static=True, default="")
    """A digest from the labels of the runs in a file, whose numbers may have been rounded since."""
    _is_one_sequence: bool = eqx.field(static=True, default=False)
    """Whether the replicates are consecutive blocks of the base points, or else interleaved."""

    @property
    def x(self) -> dict[str, np.ndarray]:
        """A column for each input, with a row for each run."""
        return dict(zip(self._input_names, self._columns, strict=True))

    @property
    def num_runs(self) -> int:
        """The rows of `x`."""
        return len(self._columns[0])

    @property
    def num_samples(self) -> int:
        """The base points."""
        return self.num_runs // self._estimator.num_runs

    @property
    def _estimator(self) -> SobolEstimator:
        return SobolEstimator(self.names, self.second_order)

    @overload
    def analyze(
        self, y: Mapping[str, Any], *, on_failure: OnFailure = "raise"
    ) -> Outputs[SobolIndices]: ...

    @overload
    def analyze(
        self, y: ArrayLike | Sequence[Any], *, on_failure: OnFailure = "raise"
    ) -> SobolIndices: ...

    @overload
    def analyze(self, y: Any, *, on_failure: OnFailure = "raise") -> Any: ...

    @analysis
    def analyze(self, y: Any, *, on_failure: OnFailure = "raise") -> Any:
        """The `SobolIndices`, from outputs in the order of `x`. It works in float64.

        Args:
            y: an array with the runs along its first axis, or a dict or DataFrame of them.
            on_failure: "skip" leaves out base points where any run is NaN or infinite, and warns.
        """
        check_choice("on_failure", on_failure, ON_FAILURE)
        layout, outputs = output_columns(y, self.num_runs)
        failed = ~np.isfinite(outputs).all(1)
        usable = np.asarray(~failed.reshape(self.num_samples, -1).any(1))
        if failed.any() and (on_failure == "raise" or usable.sum() < 2):
            first = failed.argmax()
            where = ", ".join(f"{name}={x[first]}" for name, x in self.x.items())
            remedy = ', or pass on_failure="skip" to go on without them' if usable.sum() > 1 else ""
            raise EvaluationError(
                f"{failed.sum():,} of {self.num_runs:,} runs have no finite output. The first is "
                f"run {first + 1}: {where}. Run them again{remedy}."
            )
        outputs = outputs.reshape(self.num_samples, -1, layout.size)
        origin, unit = host_frame(outputs[usable, 0])
        reduced = np.where(usable[:, None, None], (outputs - origin) / unit, 0)
        counts = self._by_replicate(usable).sum(-1, dtype=np.uint32)
        failures = np.array([failed.sum()], np.uint32)
        cost: Any = (replicate_sizes(self.num_samples), failures)
        with jax.enable_x64(True):
            arrays = (self._by_replicate(reduced), (origin, unit), counts, cost)
            result: Any = jax.device_get(_indices_from_outputs(self._estimator, layout, *arrays))
        for text in result.warnings:
            warn(text)
        by_output = result.results if isinstance(result, Outputs) else [result]
        if any(map(_looks_like_noise, by_output)):
            caution(
                "Every group has a total index near 1 and explains nothing alone. That is what "
                "outputs in the wrong order give, so check that they belong to these runs."
            )
        return result

    def _by_replicate(self, array: np.ndarray) -> np.ndarray:
        """With its axes reversed, and that of the base points split into (replicate, position)."""
        count = len(array)
        grid = np.zeros(
            (-(-count // NUM_REPLICATES), NUM_REPLICATES, *array.shape[1:]), array.dtype
        )
        grid[_replicate_positions(count, self._is_one_sequence)[::-1]] = array
        return grid.T

    def _summary(self) -> Summary:
        subject = "the pairs and the groups" if self.second_order else "the groups"
        return [
            f"A Sobol design of {self.num_runs:,} runs from {self.num_samples:,} base points, for "
            f"{subject} {', '.join(self.names)}."
        ]

    def _main_table(self) -> Table:
        return Table.by_column("run", flat_columns(self.x))

    def to_dict(self) -> dict[str, Any]:
        names = ("names", "second_order", "num_samples", "num_runs", "x")
        return jsonable({name: getattr(self, name) for name in names})


def _looks_like_noise(indices: Any) -> bool:
    aggregated = indices.aggregated
    return len(aggregated.names) > 1 and all(
        abs(aggregated.first[name]) < 4 * aggregated.first_error[name]
        and 1 - aggregated.total[name] < min(4 * aggregated.total_error[name], 0.4)
        for name in aggregated.names
    )


def _replicate_positions(count: int, is_one_sequence: bool) -> tuple[np.ndarray, np.ndarray]:
    """The replicate and the position of each base point."""
    indices = np.arange(count, dtype=np.uint32)
    if is_one_sequence:
        return SequenceBlocks(np.uint32(count // NUM_REPLICATES)).place_of(indices)
    return indices % NUM_REPLICATES, indices // NUM_REPLICATES


@brief_jit
def _indices_from_outputs(
    estimator: SobolEstimator,
    layout: OutputLayout,
    reduced: Any,
    frame: Any,
    counts: Any,
    cost: Any,
) -> Any:
    sums, peak = estimator.reduce(reduced, None)
    totals = Totals(
        OutputFrame(*frame), sums, peak, counts, Cost(cost[0], cost[1], estimator.num_runs)
    )
    status = jnp.where(cost[1].any(), np.int32(Status.FAILED_EVALUATIONS), 0)
    return estimator.conclude(
        totals, layout, status=status, void=jnp.asarray(False), uses_draws=False
    )


@brief_jit
def _draw(
    inputs: Inputs, estimator: SobolEstimator, groups: Groups, key: Array, sampler: str, count: int
) -> tuple[dict[str, Array], Array]:
    length = 1 << (-(-count // NUM_REPLICATES) - 1).bit_length()
    sizes = jnp.asarray(replicate_sizes(count))
    points = Points.create(inputs.blocks, sampler, key, sizes, length=length, copies=(2,))
    mixing = Mixing(inputs, estimator.sides(groups))
    distinct = mixing.transform(points.chunk(jnp.uint32(0), length))
    return mixing.spread(distinct, (NUM_REPLICATES, length))


def sobol_design(
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    num_samples: int = 256,
    by: By = "input",
    second_order: bool = False,
    intervals: Literal["uniform"] | None = None,
    sampler: Sampler = "sobol",
) -> SobolDesign:
    """The points at which `sobol` would run a model, for one that runs elsewhere.

    There are `num_samples` times (groups + 2) runs, or (2 groups + 2) with `second_order`. The
    arguments are those of `sobol`. `jaxuq.io.write_design` puts the design in a file. A
    `RandomKey` is a column of integer seeds.

    Returns:
        A `SobolDesign`. Run the model at its `x`, and pass the outputs to its `analyze`.

    References:
        Saltelli and others (2010).
    """
    check_key(key)
    check_choice("sampler", sampler, SAMPLERS)
    count = check_count("num_samples", num_samples, MAX_CELLS, least=2)
    if not is_eager():
        raise UQError("A design is made on the host, so call sobol_design outside jit and vmap.")
    given = without_trees(as_inputs(inputs))
    inputs = inputs_for_store(as_inputs(inputs_for(given, by)))
    inputs, arrays = without_trees(inputs), inputs.trees
    bare = dict.fromkeys(block.input for block in inputs.blocks if block.is_interval)
    if check_intervals(intervals) is None and bare:
        raise UQError(
            f"Sobol indices need distributions, but only bounds are known for {', '.join(bare)}. "
            'Pass intervals="uniform" to treat each Interval as a uniform belief.'
        )
    groups = groups_of(inputs.blocks, by)
    estimator = SobolEstimator.of(groups, second_order)
    num_runs = count * estimator.num_runs
    num_cells = num_runs * sum(int(np.prod(part.quantity.value_shape)) for part in inputs.parts)
    if num_cells > MAX_CELLS:
        raise UQError(
            f"The design would hold {num_cells:,} numbers, which is past the limit of "
            f"{MAX_CELLS:,}. Use fewer samples, or form groups with by=."
        )
    is_one_sequence = sampler == "sobol"
    sequence = ONE_SEQUENCE if is_one_sequence else sampler
    with jax.enable_x64(True):
        values, valid = jax.device_get(_draw(inputs, estimator, groups, key, sequence, count))

    def rows(array: np.ndarray) -> np.ndarray:
        array = np.moveaxis(array, (-2, -1, -3), (0, 1, 2))[
            _replicate_positions(count, is_one_sequence)
        ]
        return array.reshape(-1, *array.shape[2:])

    whole = assemble({name: rows(values[name]) for name in inputs}, arrays, 1)
    columns = {name: whole[name] for name in given}
    columns |= {name: integer_seeds(x) for name, x in columns.items() if holds_keys(x, 1)}
    if not rows(valid).all():
        bad = next((n for n, x in flat_columns(columns).items() if np.isnan(x).any()), "an input")
        raise UQError(
            f"The parameters of {bad} are not valid at some points, as with a negative sd. Keep "
            "the beliefs in range, for example with Truncated."
        )
    fields = tuple(columns.values()), tuple(columns), estimator.names, bool(second_order)
    return SobolDesign(*fields, _is_one_sequence=is_one_sequence)
