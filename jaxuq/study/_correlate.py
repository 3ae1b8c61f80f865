"""A study file's [[correlate]] tables."""

from typing import Any, Literal

from ..errors import UQError, suggest
from ..fitting.correlation import fit_correlation
from ..inputs import Inputs
from ._entries import key_for
from ._files import FileOptions
from ._inputs import InputBuilder, Made
from ._schema import Count, StudyError, at_key, read_keys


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


def correlated(inputs: Inputs, entries: list[Any], builder: InputBuilder) -> Inputs:
    for number, entry in enumerate(entries):
        key = "correlate" + f"[{number}]" * (len(entries) > 1)
        table = read_keys(CorrelateTable, entry, f"{key}.")
        options = table.model_dump(include={"measure", "copula", "df", "names"}, exclude_unset=True)
        with at_key(key):
            if [table.pairs, table.matrix, table.data].count(None) != 2:
                raise UQError("give one of pairs, matrix (with names) and data (with columns).")
            if table.data is None and (stray := table.model_fields_set & _FOR_FILES):
                raise StudyError(f"{key}.{min(stray)}: this goes with data. Remove it.")
            stated = table.matrix
            if table.pairs is not None:
                stated = _pairs(f"{key}.pairs", table.pairs, builder)
            elif table.data is not None:
                stated = _fitted(key, table, inputs, builder)
            inputs = inputs if stated is None else inputs.correlate(stated, **options)
    return inputs


_FOR_FILES = {"columns", "num_draws", *FileOptions.model_fields}


def _pairs(key: str, pairs: list[list[Any]], builder: InputBuilder) -> dict[Any, Any]:
    stated = {}
    for k, pair in enumerate(pairs):
        if len(pair) != 3 or not all(isinstance(name, str) for name in pair[:2]):
            raise StudyError(f'{key}: each should be like ["a", "b", 0.5], but one is {pair!r}.')
        if (pair[0], pair[1]) in stated:
            raise StudyError(f"{key}: {pair[0]} and {pair[1]} are listed twice. Keep one.")
        stated[pair[0], pair[1]] = builder.quantity(f"{key}[{k}]", pair[2])
    return stated


def _fitted(key: str, table: CorrelateTable, inputs: Inputs, builder: InputBuilder) -> Any:
    """None in a rehearsal, which only reads the file."""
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
    read = builder.files.columns(key, table.data or "", list(headings.values()), options)
    if builder.is_rehearsal:
        builder.stand_ins[key] = "no correlation"
        return None
    sizes = table.model_dump(include={"num_draws"}, exclude_unset=True)
    paired = {name: read[heading] for name, heading in headings.items()}
    result = fit_correlation(
        paired, key=key_for(builder.seed, key), progress=builder.progress, **sizes
    )
    builder.made[key] = Made(result)
    return result
