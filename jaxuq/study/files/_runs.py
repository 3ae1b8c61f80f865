"""A file of existing runs, as the inputs and the outputs that a study names."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ...errors import UQError, suggest
from ...inputs import Inputs
from ._data_files import Files

Headings = str | list[str] | dict[str, str | list[str]]


def headings_by_name(headings: Headings) -> dict[str, str | list[str]]:
    """A heading for each name, or a list of them for a vector."""
    if isinstance(headings, dict):
        return headings
    return {name: name for name in ([headings] if isinstance(headings, str) else headings)}


def _find_column(table: Mapping[str, np.ndarray], heading: str | list[str]) -> np.ndarray | None:
    """Without a column "v", the columns "v_1", "v_2" and so on make a vector, as in Dakota."""
    if isinstance(heading, str):
        if heading in table:
            return table[heading]
        count = next(k for k in range(len(table) + 1) if f"{heading}_{k + 1}" not in table)
        heading = [f"{heading}_{k + 1}" for k in range(count)]
    if not heading or any(column not in table for column in heading):
        return None
    return np.stack([table[column] for column in heading], axis=1)


def read_named_runs(
    files: Files,
    file: str,
    inputs: Inputs,
    columns: Headings,
    outputs: Headings,
    optional: Collection[str],
    options: dict[str, Any],
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], list[str]]:
    """x, y and the unused headings. An uncertain input needs a column, unless it is `optional`."""
    table, input_headings, output_headings = (
        files.read_runs(file, **options),
        headings_by_name(columns),
        headings_by_name(outputs),
    )
    for name in input_headings:
        if name not in set(inputs):
            raise UQError(f"columns names {name!r}, which is no input. {suggest(name, inputs)}")
    # Runs need not record their seeds.
    parts = (part for part in inputs.parts if not all(block.picks_key for block in part.blocks))
    varying = {name for part in parts for name in part.names}
    needed = {*input_headings, *output_headings, *(varying - set(optional))}
    values_by_name, unused = {}, dict.fromkeys(table)
    for name, heading in (
        {name: name for name in inputs} | input_headings | output_headings
    ).items():
        values = _find_column(table, heading)
        headings = [heading] if isinstance(heading, str) else heading
        if values is not None:
            values_by_name[name] = values
            headings = (
                headings
                if headings[0] in table
                else [f"{heading}_{k + 1}" for k in range(len(values.T))]
            )
            unused = {column: None for column in unused if column not in headings}
        elif name in needed:
            missing = next((column for column in headings if column not in table), "")
            has_heading = name in input_headings | output_headings
            hint = "" if has_heading else f' Or add columns = {{ {name} = "heading" }}.'
            raise UQError(
                f"{file} has no column of numbers {missing!r}. {suggest(missing, table)}{hint}"
            )
    x = {name: values for name, values in values_by_name.items() if name not in output_headings}
    if not x:
        raise UQError(f"no column of {file} is named like an input. Name them under columns.")
    return x, {name: values_by_name[name] for name in output_headings}, list(unused)
