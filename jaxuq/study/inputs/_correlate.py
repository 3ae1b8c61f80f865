"""A study file's [[correlate]] tables."""

from typing import Any, Literal

from ...errors import UQError, suggest
from ...fitting.correlation import fit_correlation
from ...inputs import Inputs
from ..files._data_files import FileOptions
from ..schema._entries import key_for
from ..schema._tables import Count, StudyError, at_key, read_keys
from ._builder import DerivedInput, InputBuilder

_FILE_KEYS = {"columns", "num_draws", *FileOptions.model_fields}


class CorrelateTable(FileOptions):
    pairs: list[list[Any]] | None = None
    matrix: list[list[float]] | None = None
    names: list[str] | None = None
    data: str | None = None
    columns: list[str] | dict[str, str] | None = None
    num_draws: Count | None = None
    measure: Literal["pearson", "spearman", "kendall", "normal"] | None = None
    copula: Literal["gaussian", "student_t", "clayton"] = "gaussian"
    df: float | None = None


def apply_correlations(inputs: Inputs, entries: list[Any], builder: InputBuilder) -> Inputs:
    for number, entry in enumerate(entries):
        key = f"correlate[{number}]" if len(entries) > 1 else "correlate"
        table = read_keys(CorrelateTable, entry, f"{key}.")
        options = table.arguments_among("measure", "copula", "df", "names")
        with at_key(key):
            if [table.pairs, table.matrix, table.data].count(None) != 2:
                raise UQError("give one of pairs, matrix (with names) and data (with columns).")
            if table.data is None and (misplaced := table.model_fields_set & _FILE_KEYS):
                raise StudyError(f"{key}.{min(misplaced)}: this goes with data. Remove it.")
            stated = table.matrix
            if table.pairs is not None:
                stated = _read_pairs(f"{key}.pairs", table.pairs, builder)
            elif table.data is not None:
                stated = _fit_to_data(key, table, inputs, builder)
            inputs = inputs if stated is None else inputs.correlate(stated, **options)
    return inputs


def _read_pairs(key: str, pairs: list[list[Any]], builder: InputBuilder) -> dict[Any, Any]:
    stated = {}
    for k, pair in enumerate(pairs):
        if len(pair) != 3 or not all(isinstance(name, str) for name in pair[:2]):
            raise StudyError(f'{key}: each should be like ["a", "b", 0.5], but one is {pair!r}.')
        if (pair[0], pair[1]) in stated:
            raise StudyError(f"{key}: {pair[0]} and {pair[1]} are listed twice. Keep one.")
        stated[pair[0], pair[1]] = builder.quantity(f"{key}[{k}]", pair[2])
    return stated


def _fit_to_data(key: str, table: CorrelateTable, inputs: Inputs, builder: InputBuilder) -> Any:
    """The fitted correlations, or None in a dry run, which only reads the file."""
    columns = table.columns or {}
    headings = columns if isinstance(columns, dict) else dict(zip(columns, columns, strict=True))
    if len(headings) < 2:
        raise StudyError(
            f'{key}.columns: name two or more, as in ["a", "b"] or {{ a = "A", b = "B" }}.'
        )
    for name in headings:
        if name not in set(inputs):
            raise StudyError(f"{key}.columns: there is no input {name!r}. {suggest(name, inputs)}")
    options = table.model_dump(include=set(FileOptions.model_fields))
    observations = builder.files.columns(key, table.data or "", list(headings.values()), options)
    if builder.is_dry_run:
        builder.stand_ins[key] = "no correlation"
        return None
    sizes = table.arguments_among("num_draws")
    paired = {name: observations[heading] for name, heading in headings.items()}
    result = fit_correlation(
        paired, key=key_for(builder.seed, key), progress=builder.progress, **sizes
    )
    builder.derived[key] = DerivedInput(result)
    return result
