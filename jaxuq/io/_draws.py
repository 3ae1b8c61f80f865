"""Named columns of joint draws, from the objects and the files that hold them."""

import io
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import UQError, suggest
from ._observations import is_missing, numbers
from ._read import Decimal, read_table
from ._table import TextTable
from ._text import MAX_BYTES, read_bytes

Headings = Mapping[str, str] | None
"""By the name of each input, the heading of its column. None takes all columns."""
PICK_COLUMNS = 'To leave a column out, name the others, as in columns=["a", "b"].'
_INDEX = re.compile(r"|Unnamed: \d+")
"""The headings that pandas gives to an index as it writes a file, and as it reads that again."""
_MAX_ARRAY_BYTES = 8 * MAX_BYTES


def read_draws(
    source: Any,
    headings: Headings,
    *,
    sheet: str | None,
    decimal: Decimal,
    encoding: str | None,
    separator: str | None,
) -> dict[Any, Any]:
    """The chosen columns, each with its draws along the first axis. They are not yet checked."""
    is_path = isinstance(source, str | os.PathLike)
    reader = _BINARY_READERS.get(Path(source).suffix.lower()) if is_path else None
    if is_path and reader is None:
        first = next(iter(headings.values())) if headings else None
        return read_table(
            source,
            first,
            lambda table: _from_table(table, headings, decimal),
            sheet,
            decimal,
            encoding,
            separator,
        )
    if any(option is not None for option in (sheet, decimal, encoding, separator)):
        raise UQError("sheet, decimal, encoding and separator are for text files and workbooks.")
    columns = _from_object(source if reader is None else _read_binary(Path(source), reader))
    if headings is None:
        return columns
    by_heading = {str(heading): column for heading, column in columns.items()}
    for heading in headings.values():
        if heading not in by_heading:
            raise UQError(f"There is no column {heading!r}. {suggest(heading, by_heading)}")
    return {name: by_heading[heading] for name, heading in headings.items()}


def _from_table(table: TextTable, headings: Headings, decimal: Decimal) -> dict[str, np.ndarray]:
    if headings is None:
        if table.header == [str(k + 1) for k in range(len(table.header))]:
            raise UQError(
                'its columns have no names. Add a header, or give columns={"a": 1, "b": 2}.'
            )
        named = (heading.removeprefix("# ") for heading in table.header)
        headings = {heading: heading for heading in named if not _INDEX.fullmatch(heading)}
    columns = [table.column(heading) for heading in headings.values()]
    if not columns or not table.rows:
        raise UQError("it has no draws under a header.")
    for heading, cells in zip(headings.values(), columns, strict=True):
        for row, cell in cells:
            if is_missing(cell):
                raise UQError(f"row {row} has no {heading!r}. Fill it in, or delete the row.")
    try:
        values = numbers(table, [cell for cells in columns for cell in cells], decimal)
    except UQError as error:
        is_text = "not a number" in str(error)
        raise UQError(f"{error} {PICK_COLUMNS}" if is_text else str(error)) from None
    values, rows = values.reshape(len(columns), -1), [row for row, _ in columns[0]]
    if not (is_finite := np.isfinite(values).all(0)).all():
        raise UQError(f"row {rows[is_finite.argmin()]} holds a number that is not finite.")
    table.check_summaries(rows, values.T)
    # A file has no types, so whole numbers count as integers.
    return {
        name: x.astype(np.int64) if np.all((x % 1 == 0) & (np.abs(x) < 2**31)) else x
        for name, x in zip(headings, values, strict=True)
    }


def _read_numpy(path: Path) -> Any:
    loaded = np.load(io.BytesIO(read_bytes(path, _MAX_ARRAY_BYTES)), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return loaded
    with loaded:
        if sum(entry.file_size for entry in loaded.zip.infolist()) > _MAX_ARRAY_BYTES:
            raise UQError(f"{path} unpacks past the limit of {_MAX_ARRAY_BYTES >> 20} MB.")
        return dict(loaded)


def _read_netcdf(path: Path) -> Any:
    try:
        import xarray
    except ImportError:
        raise UQError(f"Reading {path} needs ArviZ. Install jaxuq[arviz].") from None
    with xarray.open_datatree(path.resolve(strict=True)) as tree:
        return _posterior_group(tree).load()


_BINARY_READERS = {".npz": _read_numpy, ".npy": _read_numpy, ".nc": _read_netcdf}


def _read_binary(path: Path, reader: Callable[[Path], Any]) -> Any:
    try:
        return reader(path)
    except UQError:
        raise
    except Exception as error:  # A damaged file can fail in any of several libraries.
        cause = str(getattr(error, "strerror", None) or error).partition(". ")[0]
        raise UQError(f"Cannot read {path} as a {path.suffix} file of numbers: {cause}.") from None


def _posterior_group(groups: Any) -> Any:
    """The Dataset of draws in ArviZ's InferenceData, or in a DataTree."""
    if "posterior" in groups:
        groups = groups["posterior"]
    elif not getattr(groups, "data_vars", None):
        raise UQError(
            f"There is no posterior group, but only: {', '.join(groups) or 'nothing'}. Pass the "
            "group that holds the draws, as in Samples(idata.prior)."
        )
    return groups.to_dataset() if hasattr(groups, "to_dataset") else groups


def _from_dataset(dataset: Any) -> dict[Any, Any]:
    variables = dict(dataset.data_vars)
    shared = [d for d in dataset.dims if all(d in x.dims for x in variables.values())]
    axes = [d for d in ("chain", "draw", "sample") if d in shared] or shared
    if len(axes) != 1 and axes != ["chain", "draw"]:
        raise UQError(
            'It is not clear which dimension of this Dataset counts the draws. Name it "draw", '
            "and drop the variables that lack it."
        )
    arrays = {name: x.transpose(*axes, ...).to_numpy() for name, x in variables.items()}
    return {name: x.reshape(-1, *x.shape[len(axes) :]) for name, x in arrays.items()}


def _from_frame(frame: Any) -> dict[Any, Any]:
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise UQError(f"More than one column is named {repeated!r}. Rename one.")
    return {name: x for name, x in frame.items() if not _INDEX.fullmatch(str(name))}


def _from_object(source: Any) -> dict[Any, Any]:
    if hasattr(source, "get_samples"):
        try:
            return dict(source.get_samples())
        except (AssertionError, TypeError):
            raise UQError("This sampler has no draws yet. Call its run method first.") from None
    if type(source).__name__ in ("InferenceData", "DataTree"):
        return _from_dataset(_posterior_group(source))
    if hasattr(source, "data_vars"):
        return _from_dataset(source)
    if hasattr(source, "iloc"):
        return _from_frame(source.to_frame() if source.ndim == 1 else source)
    if isinstance(source, np.ndarray) and source.dtype.names:
        return {name: source[name] for name in source.dtype.names}
    if isinstance(source, Mapping):
        return dict(source)
    raise UQError(
        "Samples needs named columns: a DataFrame, a dict of arrays, a file, or the result of "
        f"NumPyro or ArviZ. It got a {type(source).__name__}. For one array, write "
        'Samples({"x": array}).'
    )
