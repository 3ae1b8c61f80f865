"""A table of joint draws as inputs."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Block, as_shape
from ..errors import UQError, warn
from ..inference import stratified_order
from ..inputs import Joint
from ..numerics import NUM_REPLICATES, Tails, as_float, entry, materialize
from ..runtime import check_key, is_concrete
from ._draws import PICK_COLUMNS, Headings, read_draws
from ._read import Decimal

_MAX_ROWS = 2**24
"""A coordinate in float32 cannot pick among more."""
_MIN_ROWS_TO_DIVIDE = 1000
"""A 16th of n rows lacks 16 / n of their variance, which Sobol indices would then miss."""
_MAX_VARIANCE_BETWEEN_PARTS = 0.1
_COUNTERS = ("chain", "draw", "sample", "iteration")


class Samples(Joint):
    """Joint draws as inputs. Each sample is one whole row, so any dependence is kept.

    Give it first, as in `Inputs(Samples(table), load=...)`. A model may take any of the columns.
    From 1,000 rows on, error bars include the table's own sampling noise. A shorter table counts
    as the whole population, as the values of an `Empirical` do.

    Args:
        table: a DataFrame; a dict of arrays with the draws along their first axes; a structured
            array; NumPyro's `MCMC`; ArviZ's `InferenceData`, of which the posterior is taken; an
            xarray `Dataset`; or the path of a text file, a workbook, an .npz or an .nc file.
        epistemic: whether the rows are beliefs about fixed values, as a posterior's draws are,
            and not units or occasions that vary.
        columns: the headings to take, or a dict of them by input name. By default, all.
        sheet, decimal, encoding, separator: for a file, as in `io.read_data`.

    Examples:
        >>> import jax
        >>> import jaxuq as uq
        >>> pairs = uq.Samples({"width": [1.0, 2.0], "height": [6.0, 4.0]})
        >>> area = uq.propagate(lambda width, height: width * height, pairs, key=jax.random.key(0))
        >>> print(f"{area.mean:.1f} {area.sd:.1f}")
        7.0 1.0
    """

    names: tuple[str, ...] = eqx.field(static=True)
    """The names of the columns."""
    is_epistemic: bool = eqx.field(static=True)
    """Whether the rows are beliefs about fixed values."""
    _columns: tuple[Any, ...]
    """With the rows in the order in which the cube reads them."""

    def __init__(
        self,
        table: Any,
        epistemic: bool = False,
        *,
        columns: Sequence[str] | Mapping[str, str | int] | None = None,
        sheet: str | None = None,
        decimal: Decimal = None,
        encoding: str | None = None,
        separator: str | None = None,
    ) -> None:
        if not isinstance(epistemic, bool | np.bool_):
            raise UQError(f"epistemic must be True or False, but is {epistemic!r}.")
        given = read_draws(
            table,
            _as_headings(columns),
            sheet=sheet,
            decimal=decimal,
            encoding=encoding,
            separator=separator,
        )
        arrays = {name: _as_column(name, column) for name, column in given.items()}
        _check_lengths(arrays)
        order = _row_order(arrays) if is_concrete(arrays) else slice(None)
        self.names, self.is_epistemic = tuple(arrays), bool(epistemic)
        self._columns = tuple(column[order] for column in arrays.values())

    @property
    def num_rows(self) -> int:
        """The number of joint draws."""
        return len(self._columns[0])

    @property
    def draws(self) -> dict[str, Any]:
        """The columns by name. Their rows are whole, but not in the table's order."""
        return dict(zip(self.names, self._columns, strict=True))

    def items(self) -> Iterator[tuple[tuple[str, ...], Any]]:
        """The entries that `Inputs` takes from this."""
        yield self.names, self

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> dict[str, Array]:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Rows picked at random, by name, with `shape` as their first axes."""
        check_key(key)
        indices = jax.random.randint(key, as_shape(shape), 0, self.num_rows)
        return {name: jnp.asarray(column)[indices] for name, column in self.draws.items()}

    @property
    def integer_flags(self) -> tuple[bool, ...]:
        return tuple(column.dtype.kind == "i" for column in self._columns)

    @property
    def has_atoms(self) -> bool:
        return any(self.integer_flags)

    @property
    def named_shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(column.shape[1:] for column in self._columns)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (len(self.names),) if len(self.names) > 1 else self.named_shapes[0]

    @property
    def blocks(self) -> tuple[Block, ...]:
        if self.is_epistemic:
            return (Block("value", "epistemic", picks_draw=True),)
        return (Block("variability", "aleatory", picks_draw=True),)

    def realize(self, point: Sequence[Tails]) -> Any:
        # A short table is laid out once for each replicate.
        copies = NUM_REPLICATES if self.num_rows < _MIN_ROWS_TO_DIVIDE else 1
        index = materialize(point[0].cell(copies * self.num_rows) % self.num_rows)
        values = [
            entry(jnp.asarray(column) if is_integer else as_float(column), index)
            for column, is_integer in zip(self._columns, self.integer_flags, strict=True)
        ]
        return values if len(values) > 1 else values[0]

    def __repr__(self) -> str:
        kind = ", epistemic=True" if self.is_epistemic else ""
        return f"Samples({self.num_rows:,} rows of {', '.join(self.names)}{kind})"


def _as_headings(columns: Any) -> Headings:
    if columns is None:
        return None
    if isinstance(columns, str) or not isinstance(columns, Collection) or len(columns) == 0:
        raise UQError(f"columns must be a list of headings or a dict of them, not {columns!r}.")
    if isinstance(columns, Mapping):
        return {name: str(heading) for name, heading in columns.items()}
    return {heading: str(heading) for heading in columns}


def _as_column(name: Any, given: Any) -> Any:
    """Floats, or int32 for integers and Booleans that fit."""
    if not isinstance(name, str) or not name:
        raise UQError(
            f'A column needs a name, but one is headed {name!r}. Give columns={{"a": {name!r}}}.'
        )
    if not is_concrete(given):
        column = jnp.asarray(given)
        return column if column.dtype.kind == "f" else column.astype(np.int32)
    try:
        if hasattr(given, "iloc") and given.hasnans:
            given = given.to_numpy(dtype=object, na_value=np.nan)
        column = np.ma.filled(given * 1.0, np.nan) if np.ma.is_masked(given) else np.asarray(given)
        column = np.array(column.tolist()) if column.dtype == object else column
    except ValueError:
        raise UQError(f"The draws of {name!r} differ in shape. Give them all one.") from None
    if column.size and column.dtype.kind not in "biuf":
        raise UQError(
            f"Column {name!r} must hold numbers, but starts with {str(column.flat[0])!r:.40}. "
            f"Code categories as integers. {PICK_COLUMNS}"
        )
    if column.dtype.kind in "biu" and np.all(np.abs(column.astype(float)) < 2**31):
        return column.astype(np.int32)
    column = column.astype(float)
    if column.ndim and not np.isfinite(column).all():
        where = np.argwhere(~np.isfinite(column))[0]
        raise UQError(
            f"Column {name!r} is {column[tuple(where)]} at row {where[0]}, counted from 0. Fill "
            "it in, or drop the whole row."
        )
    return column


def _check_lengths(columns: Mapping[str, Any]) -> None:
    for name, column in columns.items():
        if not column.ndim:
            raise UQError(
                f"{name!r} is one number, not a column. Give it beside the table, as in "
                f"Inputs(Samples(table), {name}=...)."
            )
    if not columns or not all(column.size for column in columns.values()):
        raise UQError("The table of Samples is empty. It needs at least one row and one column.")
    (first, shape), *others = ((name, column.shape) for name, column in columns.items())
    for name, other in others:
        if other[0] != shape[0]:
            raise UQError(
                f"Column {first!r} has {shape[0]:,} rows, but {name!r} has {other[0]:,}. Joint "
                "draws need as many of each. Give independent ones as Empirical inputs."
            )
    if shape[0] > _MAX_ROWS:
        raise UQError(f"The table is past the limit of {_MAX_ROWS:,} rows. Thin it.")
    if len(shape) > 1 and 10 * shape[0] <= shape[1] and all(x[:2] == shape[:2] for _, x in others):
        warn(
            f"Samples took these as {shape[0]} draws of {shape[1]:,} values each. If the first "
            "axis counts chains, join them, as with x.reshape(-1, *x.shape[2:])."
        )


def _is_sorted(values: np.ndarray) -> bool:
    """Whether the parts that the replicates would get differ far more than those of chains do."""
    parts = np.array_split((values - values.mean()) / np.ptp(values), NUM_REPLICATES)
    between = np.mean([part.mean() ** 2 for part in parts])
    total = np.mean([np.mean(part**2) for part in parts])
    steps = np.diff(values)
    is_monotone = steps.min() >= 0 or steps.max() <= 0
    return bool(is_monotone or between > _MAX_VARIANCE_BETWEEN_PARTS * total)


def _row_order(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """An order in which neighbours are alike, while each replicate gets a fair part of the rows.

    Rows stay in their part of the table, so that error bars show the autocorrelation of chains.
    """
    count = len(next(iter(columns.values())))
    leading = (
        values.astype(float)
        for name, column in columns.items()
        if name.strip("._") not in _COUNTERS
        for values in column.reshape(count, -1).T[:8]
    )
    varying = [values for values in leading if np.ptp(values)]
    if not varying:
        return np.arange(count)
    if count < _MIN_ROWS_TO_DIVIDE:
        return np.argsort(varying[0], kind="stable")
    is_sorted = any(map(_is_sorted, varying))
    order = np.random.default_rng(0).permutation(count) if is_sorted else np.arange(count)
    return order[stratified_order(np.stack(varying[:2])[:, order])]
