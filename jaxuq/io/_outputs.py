"""The outputs that come back for a design, checked against it."""

import re
from collections.abc import Sequence

import numpy as np

from ..errors import UQError, suggest
from ..sensitivity import SobolDesign, gathered_columns
from ._cells import looks_numeric
from ._dakota import run_values
from ._design import (
    BOOKKEEPING_HEADINGS,
    design_table,
    headings_of,
    input_values,
    list_runs,
    run_numbers,
    stamp_of,
)
from ._read import Decimal, Source, read_table
from ._table import TextTable

_ROUNDING = 0.01
"""Of an input's sd. A change this small moves an index by about its square."""


def _check_inputs(
    table: TextTable, design: SobolDesign, runs: np.ndarray, decimal: Decimal
) -> None:
    headings, values = design_table(design)
    table_headings = headings_of(table)
    shared = [k for k, heading in enumerate(headings) if heading in table_headings]
    if not shared:
        return
    given = input_values(table, [table_headings.index(headings[k]) for k in shared], decimal)
    wanted, values = values[runs][:, shared], values[:, shared]
    spread = (values - values[0]).std(0)
    slack = np.where(spread > 0, _ROUNDING * spread, 1e-5 * np.abs(values[0]))
    differs = ~(np.abs(given - wanted) <= slack)
    if differs.any():
        k, j = np.argwhere(differs)[0]
        raise UQError(
            f"row {table.rows[k][0]}: {headings[shared[j]]} is {given[k, j]:.12g}, but the design "
            f"has {wanted[k, j]:.12g} for that run. The row was edited or rounded too far, or the "
            "columns were sorted apart."
        )


def _output_places(
    table: TextTable, design: SobolDesign, wanted: Sequence[str] | None
) -> list[int]:
    headings, taken = headings_of(table), design_table(design)[0]
    others = [
        k
        for k, heading in enumerate(headings)
        if heading not in taken and heading.lstrip("#% ").casefold() not in BOOKKEEPING_HEADINGS
    ]
    if wanted is not None:
        places = []
        for name in [wanted] if isinstance(wanted, str) else wanted:
            matching = [
                k for k in others if re.fullmatch(re.escape(name) + r"(\[\d+\])*", headings[k])
            ]
            if not (matching or table.has(name)):
                raise UQError(f"there is no column {name!r}. {suggest(name, headings)}")
            places += matching or [table.place(name)]
        return list(dict.fromkeys(places))
    places = []
    for k in others:
        cells = [cell for _, cell in table.column_at(k)]
        if headings[k] and any(map(looks_numeric, cells)):
            places.append(k)
        elif any(cells):
            name = repr(headings[k]) if headings[k] else f"{k + 1}, which has no heading"
            table.notes.append(f"did not take the column {name} for an output.")
    return places


def _values(table: TextTable, places: list[int], decimal: Decimal) -> np.ndarray:
    """Shaped (row, column), with NaN for a run that failed."""
    cells = [cell for place in places for cell in table.column_at(place)]
    return run_values(table, cells, decimal).reshape(len(places), -1).T


def read_outputs(
    source: Source,
    design: SobolDesign,
    outputs: Sequence[str] | None = None,
    *,
    allow_missing: bool = False,
    sheet: str | None = None,
    decimal: Decimal = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> dict[str, np.ndarray]:
    """The outputs of a design's runs, by name and in its order, with NaN where a run failed.

    Rows are matched by the column run. Any columns of inputs are compared with the design.

    Args:
        source: a file as for `read_data`, or a DataFrame. It may be the design file itself, with
            the outputs added on the right.
        design: from `read_design` or `sobol_design`.
        outputs: the headings to take; by default all other columns of numbers.
        allow_missing: count runs that have no row as failed. Otherwise they are an error.

    Returns:
        An array for each output, with the runs on its first axis, for `design.analyze`.
    """
    if not isinstance(design, SobolDesign):
        raise UQError(f"design must come from read_design or sobol_design, but is {design!r}.")

    def interpret(table: TextTable) -> dict[str, np.ndarray]:
        stamp, runs = run_numbers(table)
        if stamp != stamp_of(design):
            raise UQError(
                f"these are runs of another design (run-{stamp}, not run-{stamp_of(design)}). "
                "Use the design file that they were made from."
            )
        is_unknown = runs >= design.num_runs
        if is_unknown.any():
            k = is_unknown.argmax()
            raise UQError(f"row {table.rows[k][0]}: the design has no run {runs[k] + 1}.")
        _check_inputs(table, design, runs, decimal)
        places = _output_places(table, design, outputs)
        headings = [headings_of(table)[place] for place in places]
        if not places:
            raise UQError("it has no column of outputs. Add one beside the column run.")
        if len(set(headings)) < len(headings):
            raise UQError("two columns of outputs have the same heading. Rename one.")
        values = _values(table, places, decimal)
        ordered = np.full((design.num_runs, len(places)), np.nan)
        # A run that failed and was repeated counts by the row that worked.
        works = np.isfinite(values).all(1)
        ordered[runs[~works]] = values[~works]
        ordered[runs[works]] = values[works]
        conflicts = works & (ordered[runs] != values).any(1)
        if conflicts.any():
            k = conflicts.argmax()
            raise UQError(
                f"row {table.rows[k][0]}: run {runs[k] + 1} is there again with other outputs. "
                "Remove one of its rows."
            )
        counts = np.bincount(runs, minlength=design.num_runs)
        repeated, missing = np.flatnonzero(counts > 1), np.flatnonzero(counts == 0)
        if len(missing) and not allow_missing:
            raise UQError(
                f"{len(missing):,} of {design.num_runs:,} runs have no row: {list_runs(missing)}. "
                "Add them, or count them as failed with allow_missing."
            )
        if len(repeated):
            table.notes.append(f"took each of the repeated runs once ({list_runs(repeated)}).")
        return gathered_columns(dict(zip(headings, ordered.T, strict=True)))

    return read_table(source, "run", interpret, sheet, decimal, encoding, separator, is_keyed=True)
