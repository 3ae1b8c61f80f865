"""A file of existing runs, as the inputs and the outputs that a study names."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..errors import UQError, suggest
from ..inputs import Inputs
from ._files import Files

Headings = str | list[str] | dict[str, str | list[str]]


def by_name(headings: Headings) -> dict[str, str | list[str]]:
    """A heading for each name, or a list of them for a vector."""
    if isinstance(headings, dict):
        return headings
    return {name: name for name in ([headings] if isinstance(headings, str) else headings)}


def _find(table: Mapping[str, np.ndarray], heading: str | list[str]) -> np.ndarray | None:
    """Without a column "v", the columns "v_1", "v_2" and so on make a vector, as in Dakota."""
    if isinstance(heading, str):
        if heading in table:
            return table[heading]
        count = next(k for k in range(len(table) + 1) if f"{heading}_{k + 1}" not in table)
        heading = [f"{heading}_{k + 1}" for k in range(count)]
    if not heading or any(own not in table for own in heading):
        return None
    return np.stack([table[own] for own in heading], axis=1)


def runs_in(
    files: Files,
    file: str,
    inputs: Inputs,
    columns: Headings,
    outputs: Headings,
    spared: Collection[str],
    options: dict[str, Any],
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], list[str]]:
    """x, y and the headings left over. An input that varies needs a column, unless `spared`."""
    table, named, wanted = files.read_runs(file, **options), by_name(columns), by_name(outputs)
    for name in named:
        if name not in set(inputs):
            raise UQError(f"columns names {name!r}, which is no input. {suggest(name, inputs)}")
    varying = {name for part in inputs.parts if part.blocks for name in part.names}
    needed = {*named, *wanted, *(varying - set(spared))}
    found, left = {}, dict.fromkeys(table)
    for name, heading in ({name: name for name in inputs} | named | wanted).items():
        values = _find(table, heading)
        each = [heading] if isinstance(heading, str) else heading
        if values is not None:
            found[name] = values
            each = (
                each if each[0] in table else [f"{heading}_{k + 1}" for k in range(len(values.T))]
            )
            left = {own: None for own in left if own not in each}
        elif name in needed:
            missing = next((own for own in each if own not in table), "")
            hint = f' Or add columns = {{ {name} = "heading" }}.' * (name not in named | wanted)
            raise UQError(
                f"{file} has no column of numbers {missing!r}. {suggest(missing, table)}{hint}"
            )
    x = {name: values for name, values in found.items() if name not in wanted}
    if not x:
        raise UQError(f"no column of {file} is named like an input. Name them under columns.")
    return x, {name: found[name] for name in wanted}, list(left)
