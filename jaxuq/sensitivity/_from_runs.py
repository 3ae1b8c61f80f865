"""Sensitivity from runs that already exist, whatever their design."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal

import jax
import numpy as np
from jax import Array

from ..engine import ON_FAILURE, as_columns, replicate_sizes
from ..errors import EvaluationError, UQError, check_choice, check_count, suggest, warn
from ..inference import numpy_generator
from ..results import Cost, Status, analysis
from ..runtime import Progress, check_key, is_concrete
from ._binned import NUM_FOLDS, Bins, Ranked, borgonovo_delta, explained_shares, make_bins, pawn
from ._columns import flat_columns, host_frame, output_columns
from ._measures import Measures, measure
from ._sweep import OnFailure

_LEAST_RUNS = 3 * NUM_FOLDS
_RUNS_PER_PARAMETER = 3


class RunSensitivity(Measures):
    """Measures of one output from existing runs.

    `first` is the first-order Sobol index, and `binned` its classic estimate, the variance of the
    bins' means, which is biased. `borgonovo_delta` is Borgonovo's moment-independent measure.
    `pawn` is the PAWN index, and `pawn_floor` what an input with no effect would get for it.
    """

    _titles: ClassVar = {"first": "first-order", "delta": "delta", "pawn": "PAWN"}
    _titles |= {"pawn_floor": "PAWN floor", "binned": "plain binned"}
    _shares: ClassVar = ("first", "binned")
    first, first_error, first_interval = measure(
        "first", "The first-order Sobol index of each input."
    )
    binned, binned_error, binned_interval = measure(
        "binned", "Its classic estimate, which is biased."
    )
    delta, delta_error, delta_interval = measure("delta", "Borgonovo's moment-independent measure.")
    pawn, pawn_error, pawn_interval = measure("pawn", "The PAWN index.")
    pawn_floor, pawn_floor_error, pawn_floor_interval = measure(
        "pawn_floor", "The PAWN index of an input with no effect."
    )


def _input_columns(x: Any) -> dict[str, np.ndarray]:
    """One column for each number. Text stands for levels."""

    def coded(column: Any) -> Any:
        array = np.asarray(column) if is_concrete(column) else column
        if array.dtype.kind not in "OUS" or not all(isinstance(v, str) for v in array.flat):
            return column
        levels, codes = np.unique(array, return_inverse=True)
        if len(levels) > 24:
            raise UQError(
                "x has a column of text with over 24 levels. Leave it out, or convert it."
            )
        return codes

    named = {name: coded(column) for name, column in x.items()} if hasattr(x, "keys") else x
    columns = as_columns(named)
    if not is_concrete(columns):
        raise UQError("Finished runs are analysed on the host, so call this outside jit and vmap.")
    for name, column in columns.items():
        if not np.isfinite(column).all():
            raise UQError(f"x[{name!r}] holds NaN or infinity. Leave out those rows.")
    return flat_columns({str(name): np.asarray(column, float) for name, column in columns.items()})


def _groups(columns: Mapping[str, np.ndarray], by: Any) -> dict[str, np.ndarray]:
    if not isinstance(by, Mapping):
        check_choice("by", by, ["input"])
        return {name: column[None] for name, column in columns.items()}
    groups = {
        str(g): [members] if isinstance(members, str) else list(members)
        for g, members in by.items()
    }
    if not groups or not all(groups.values()):
        raise UQError('by must list columns for each group, as in by={"loads": ["P", "Q"]}.')
    for group, names in groups.items():
        if unknown := [name for name in names if name not in columns]:
            hint = suggest(unknown[0], columns)
            raise UQError(f"Group {group!r}: x has no column {unknown[0]!r}. {hint}")
    return {
        group: np.array([columns[name] for name in members]) for group, members in groups.items()
    }


def _bins(name: str, columns: np.ndarray, num_bins: int | None) -> Bins:
    num_columns, num_runs = columns.shape
    default = min(round(num_runs ** (1 / (num_columns + 2))), 48)
    count = max(2, default if num_bins is None else round(num_bins ** (1 / num_columns)))
    bins = make_bins(columns, count) if count**num_columns <= num_runs else None
    if bins is None or _RUNS_PER_PARAMETER * bins.num_parameters > num_runs:
        raise UQError(
            f"{num_runs:,} runs are too few for the bins of {name!r}. Use a smaller num_bins, a "
            "smaller group, or more runs."
        )
    return bins


def _measure(bins: Bins, y: np.ndarray, ranked: Ranked, key: Array) -> Iterator[Any]:
    """Each output and input gets the same random splits, so none depends on the others."""
    generator = numpy_generator(key)
    folds = generator.permutation(len(y)) % NUM_FOLDS
    measures = {**explained_shares(bins, y), "delta": borgonovo_delta(bins, ranked, folds)}
    measures |= pawn(bins, ranked, generator)
    return (measures[name] for name in RunSensitivity._titles)


@analysis
def sensitivity_from_runs(
    x: Any,
    y: Any,
    *,
    key: Array,
    by: Literal["input"] | Mapping[str, Sequence[str]] = "input",
    num_bins: int | None = None,
    on_failure: OnFailure = "raise",
    progress: bool | None = None,
) -> RunSensitivity:
    """First-order indices, Borgonovo's delta and PAWN from one sample of runs, with no model.

    The runs must be a fair sample of the inputs, which may be dependent. This works on the host,
    in float64.

    Args:
        x: a dict of columns, or a DataFrame. A column of text is read as levels.
        y: the outputs, with the runs along the first axis; or a dict or DataFrame of them.
        key: for the random splits behind delta and the errors of PAWN.
        by: a dict from names to lists of two or three columns, to measure those together.
        num_bins: for each input; by default the cube root of the number of runs, at most 48.
        on_failure: "skip" leaves out the runs where an output is NaN or infinite, and warns.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `RunSensitivity`; if `y` has names, one per output.

    References:
        Borgonovo (2007); Plischke, Borgonovo and Smith (2013); Pianosi and Wagener (2018).

    Examples:
        In 2 a + b, the first input explains 4 / 5 of the variance.

        >>> import jax
        >>> import numpy as np
        >>> import jaxuq as uq
        >>> a, b = np.random.default_rng(0).normal(size=(2, 20_000))
        >>> result = uq.sensitivity_from_runs({"a": a, "b": b}, 2 * a + b, key=jax.random.key(0))
        >>> print(f"{result.first['a']:.1f} {result.first['b']:.1f}")
        0.8 0.2
    """
    check_key(key)
    check_choice("on_failure", on_failure, ON_FAILURE)
    num_bins = None if num_bins is None else check_count("num_bins", num_bins, 1000, least=2)
    groups = _groups(_input_columns(x), by)
    num_runs = next(iter(groups.values())).shape[1]
    layout, outputs = output_columns(y, num_runs)
    succeeded = np.isfinite(outputs).all(1)
    if not succeeded.all() and on_failure == "raise":
        raise EvaluationError(
            f"The outputs are NaN or infinite in {(~succeeded).sum():,} of {num_runs:,} runs, "
            f'first at index {succeeded.argmin()}. To go on without them, pass on_failure="skip".'
        )
    if succeeded.sum() < _LEAST_RUNS:
        raise UQError(
            f"{succeeded.sum()} runs are too few for binning. At least {_LEAST_RUNS} are needed."
        )
    bins = [_bins(name, columns[:, succeeded], num_bins) for name, columns in groups.items()]
    outputs = outputs[succeeded]
    origin, unit = host_frame(outputs)
    centred = ((outputs - origin) / unit).T
    centred = centred - centred.mean(1, keepdims=True)
    sd = unit * centred.std(1)
    constant = sd <= np.finfo(float).eps * np.abs(origin)
    heavy = (len(outputs) >= 500) & ((centred**2).max(1) > (centred**2).sum(1) / 5)
    table = np.full((layout.size, len(bins), len(RunSensitivity._titles), 2), np.nan)
    with Progress("sensitivity", layout.size * len(bins), progress, "indices") as bar:
        for k in np.flatnonzero(~constant).tolist():
            ranked = Ranked.of(outputs[:, k])
            for j, group_bins in enumerate(bins):
                table[k, j] = list(_measure(group_bins, centred[k], ranked, key))
                bar.update(k * len(bins) + j + 1)
    cost = Cost(
        *jax.device_put((replicate_sizes(num_runs), np.array([(~succeeded).sum()], np.uint32)))
    )
    labels = tuple((name, tuple(groups)) for name in RunSensitivity._titles)

    def build(_: int, of_output: Any) -> RunSensitivity:
        table, mean, sd, constant, heavy = of_output
        status = Status.FAILED_EVALUATIONS * (not succeeded.all())
        status |= Status.CONSTANT_OUTPUT * constant.all() | Status.HEAVY_TAIL * heavy.any()
        tables = (
            dict(zip(RunSensitivity._titles, np.moveaxis(table[..., k], -1, 0), strict=True))
            for k in range(2)
        )
        fields: Any = (np.asarray(status, np.int32), cost, labels, *tables, mean, sd, constant)
        return RunSensitivity(*fields)

    result = layout.results((table, origin, sd, constant, heavy), build, cost)
    for text in result.warnings:
        warn(text)
    return result
