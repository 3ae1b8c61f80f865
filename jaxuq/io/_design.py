"""The file of a Sobol design: plain CSV in which every row says what it is.

Rows may be sorted, and numbers rounded, as spreadsheets do. Neither changes which values of a base
point equal those of its runs A and B, so a digest of that pattern shows any edit to an input.
"""

import csv
import hashlib
import io
import json
import os
import re
from pathlib import Path

import numpy as np

from ..errors import UQError
from ..runtime import replacing
from ..sensitivity import SobolDesign, flat_columns, gathered_columns
from ._observations import is_missing, numbers
from ._read import Decimal, Source, read_table
from ._table import TextTable
from ._text import MAX_BYTES

FORMAT_VERSION = 2
"""Its base points are one sequence, in blocks. In version 1 the replicates take turns."""
BOOKKEEPING_HEADINGS = ("run", "design", "role")
_TAG = re.compile(r"jaxuq-sobol-v(\d+)-(.*)")
_FIELDS = re.compile(r"n(\d{1,9})-r(\d{1,9})-c(\d{1,9})-([0-9a-f]{8})")
_RUN = re.compile(r"run-([0-9a-f]{6})-(\d{1,9})", re.I)
_FORMULA = tuple("=+-@'")


def _digest(content: object, length: int) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:length]


def _tidy(name: str) -> str:
    return " ".join(name.split())


def _roles(names: tuple[str, ...], second_order: bool) -> list[str]:
    mixes = ["AB", "BA"][: 1 + second_order]
    return ["A", "B", *(f"{mix}:{_tidy(name)}" for mix in mixes for name in names)]


def _equalities(values: np.ndarray, num_roles: int) -> np.ndarray:
    """Whether each value equals that of A, and of B, shaped (side, base point, role, column)."""
    runs = values.reshape(-1, num_roles, values.shape[1])
    return np.stack([runs == runs[:, :1], runs == runs[:, 1:2]])


def _seal(headings: list[str], roles: list[str], values: np.ndarray) -> str:
    return _digest([headings, roles, _equalities(values, len(roles)).all(1).tolist()], 8)


def design_table(design: SobolDesign) -> tuple[list[str], np.ndarray]:
    """The headings of the inputs, and their values shaped (run, column)."""
    flat = flat_columns(design.x)
    return list(map(_tidy, flat)), np.stack([np.asarray(x, float) for x in flat.values()], 1)


def stamp_of(design: SobolDesign) -> str:
    """What the labels of this design's runs start with. One read from a file keeps its own."""
    values = design_table(design)[1]
    return design._stamp or _digest([design.names, hashlib.sha256(values.tobytes()).hexdigest()], 6)


def run_numbers(table: TextTable) -> tuple[str, np.ndarray]:
    """The design's stamp, and each row's run, counted from 0."""
    matches = [(row, cell, _RUN.fullmatch(cell)) for row, cell in table.column("run")]
    if not matches:
        raise UQError("it has no rows.")
    stamps, runs = [], []
    for row, cell, match in matches:
        if match is None or int(match[2]) == 0:
            raise UQError(
                f"row {row}: {cell[:40]!r} is no run of a design. Keep the column run as written."
            )
        stamps.append(match[1].lower())
        runs.append(int(match[2]) - 1)
        if stamps[-1] != stamps[0]:
            raise UQError(f"row {row}: {cell} is from another design than the first row.")
    return stamps[0], np.array(runs)


def list_runs(runs: np.ndarray) -> str:
    return ", ".join(str(k + 1) for k in runs[:8]) + (", ..." if len(runs) > 8 else "")


def _as_text(heading: str) -> str:
    """A spreadsheet would run a heading that starts like a formula."""
    return f"'{heading}" if heading.startswith(_FORMULA) else heading


def headings_of(table: TextTable) -> list[str]:
    return [x[1:] if x[:1] == "'" and x[1:].startswith(_FORMULA) else x for x in table.header]


def input_values(table: TextTable, places: list[int], decimal: Decimal) -> np.ndarray:
    cells = [cell for place in places for cell in table.column_at(place)]
    if missing_rows := [row for row, cell in cells if is_missing(cell)]:
        row = missing_rows[0]
        raise UQError(f"row {row}: the value of an input is missing. Restore it.")
    return numbers(table, cells, decimal).reshape(len(places), -1).T


def write_design(
    design: SobolDesign, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a design as CSV, with the columns run, design and role, and then the inputs.

    An existing file may hold the outputs of costly runs, so it is replaced only with `overwrite`.
    """
    if not isinstance(design, SobolDesign):
        raise UQError(f"The design comes first, and then the path, but got {design!r}.")
    path = Path(path)
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise UQError("A design is written as CSV. Name it .csv, and open that in a spreadsheet.")
    if path.exists() and not overwrite:
        raise UQError(f"{path} exists already. Rename it, or pass overwrite=True (--overwrite).")
    headings, values = design_table(design)
    if heading := next((x for x in headings if x.casefold() in BOOKKEEPING_HEADINGS), None):
        raise UQError(f"The file has a column {heading!r} of its own. Rename that input.")
    roles, stamp = _roles(design.names, design.second_order), stamp_of(design)
    sizes = f"n{design.num_samples}-r{len(roles)}-c{len(headings)}"
    version = FORMAT_VERSION if design._is_one_sequence else 1
    tag = f"jaxuq-sobol-v{version}-{sizes}-{_seal(headings, roles, values)}"
    text, width = io.StringIO(), max(len(str(len(values))), 3)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*BOOKKEEPING_HEADINGS, *map(_as_text, headings)])
    for k, row in enumerate(values.tolist()):
        cells = (repr(x).removesuffix(".0") for x in row)
        writer.writerow([f"run-{stamp}-{k + 1:0{width}}", tag, roles[k % len(roles)], *cells])
    content = text.getvalue()
    raw = content.encode("ascii" if content.isascii() else "utf-8-sig")
    if len(raw) > MAX_BYTES:
        raise UQError(f"The file would be past the limit of {MAX_BYTES >> 20} MB. Use fewer runs.")
    with replacing(path) as file:
        file.write(raw)


def _fields(table: TextTable) -> tuple[int, int, int, str, bool]:
    if not (table.has("design") and table.has("role")):
        raise UQError("this is no design file, as it lacks the columns design and role.")
    tags = table.column("design")
    if different := [cell for cell in tags if cell[1] != tags[0][1]]:
        row, tag = different[0]
        raise UQError(f"row {row}: the column design differs from the first row's: {tag[:60]!r}.")
    tag = _TAG.fullmatch(tags[0][1])
    version = tag and tag[1]
    if tag and version not in ("1", "2"):
        raise UQError(
            f"this jaxuq reads the design file up to version {FORMAT_VERSION}, but this one has "
            f"version {tag[1]}. Upgrade jaxuq."
        )
    if not (fields := tag and _FIELDS.fullmatch(tag[2])):
        raise UQError("the column design was changed. Use the file as it was written.")
    return int(fields[1]), int(fields[2]), int(fields[3]), fields[4], version == "2"


def _edit_error(headings: list[str], values: np.ndarray, num_roles: int) -> UQError:
    """Names a value that breaks a rule which most base points follow."""
    equal = _equalities(values, num_roles)
    breaks = np.argwhere((~equal & (equal.mean(1, keepdims=True) > 0.9)).any(0))
    cause = "a heading, a role or a whole column was changed, moved or rounded too far"
    if len(breaks):
        point, _, column = breaks[0].tolist()
        first = point * num_roles + 1
        cause = f"{headings[column]} was changed in one of runs {first} to {first + num_roles - 1}"
    return UQError(f"the design was edited: {cause}. Use the file as it was written.")


def read_design(
    source: Source,
    *,
    sheet: str | None = None,
    decimal: Decimal = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> SobolDesign:
    """The design in a file from `write_design`, also after a spreadsheet has saved or sorted it.

    Columns added after the inputs are passed over. The options are those of `read_data`.

    Returns:
        The `SobolDesign`, with its runs in their first order.
    """

    def interpret(table: TextTable) -> SobolDesign:
        stamp, runs = run_numbers(table)
        num_samples, num_roles, num_columns, seal, is_one_sequence = _fields(table)
        num_runs = num_samples * num_roles
        present, rows, counts = np.unique(runs, return_index=True, return_counts=True)
        if len(runs) != num_runs or len(present) != num_runs or present[-1] >= num_runs:
            faults = {
                "missing": np.setdiff1d(np.arange(min(num_runs, len(runs) + 9)), present),
                "repeated": present[counts > 1],
                "unknown": present[present >= num_runs],
            }
            listed = "; ".join(f"{word}: {list_runs(x)}" for word, x in faults.items() if len(x))
            raise UQError(
                f"the design has {num_runs:,} runs, but the rows differ ({listed}). Use the file "
                "as it was written."
            )
        cells = table.column("role")
        roles = [cells[k][1] for k in rows[:num_roles]]
        for (row, role), run in zip(cells, runs, strict=True):
            if role != roles[run % num_roles]:
                raise UQError(f"row {row}: the role does not fit the run. Was one column sorted?")
        if max(map(table.place, BOOKKEEPING_HEADINGS)) != table.place("role"):
            raise UQError("its columns were moved. Keep run, design and role before the inputs.")
        places = list(range(table.place("role") + 1, len(table.header)))[:num_columns]
        if len(places) < max(num_columns, 1) or num_roles < 3:
            raise UQError(f"the design has {num_columns} columns of inputs, but some are gone.")
        headings = [headings_of(table)[place] for place in places]
        values = input_values(table, places, decimal)[rows]
        if _seal(headings, roles, values) != seal:
            raise _edit_error(headings, values, num_roles)
        columns = gathered_columns(dict(zip(headings, values.T, strict=True)))
        names = tuple(role[3:] for role in roles if role.startswith("AB:"))
        second_order = roles[-1].startswith("BA:")
        return SobolDesign(
            tuple(columns.values()), tuple(columns), names, second_order, stamp, is_one_sequence
        )

    return read_table(source, "run", interpret, sheet, decimal, encoding, separator, is_keyed=True)
