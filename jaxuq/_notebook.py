"""Results as HTML for a notebook, and as data frames."""

import contextvars
import html
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ._errors import UQError

Cells = Sequence[Sequence[str]]
WARNING = "Warning: "
_WORDS = re.compile(r"(?!(nan|inf)\b)[^\W\d]")
_WARNING_STYLE = ' style="border-left: 4px solid #d55e00; padding-left: .6em"'
_printed: contextvars.ContextVar[list[tuple[str, Cells]] | None] = contextvars.ContextVar(
    "printed", default=None
)


def note_table(lines: Sequence[str], cells: Cells) -> None:
    """Tell `as_html`, if it is listening, which cells these lines of a summary show."""
    if (tables := _printed.get()) is not None:
        tables.append(("\n".join(lines), cells))


def text_columns(rows: Cells) -> set[int]:
    """Those that hold words, which are set flush left. Numbers are set flush right."""
    filled = [(place, cell) for row in rows for place, cell in enumerate(row) if cell]
    return {place for place, _ in filled} - {k for k, cell in filled if not _WORDS.match(cell)}


def html_table(cells: Cells) -> str:
    """The first row is the header."""
    left = {0} | text_columns(cells[1:])

    def row(own: Sequence[str], tag: str) -> str:
        each = (
            f'<{tag} style="text-align: {"left" if k in left else "right"}">'
            f"{html.escape(cell.strip())}</{tag}>"
            for k, cell in enumerate(own)
        )
        return f"<tr>{''.join(each)}</tr>"

    body = "".join(row(own, "td") for own in cells[1:])
    return f"<table><thead>{row(cells[0], 'th')}</thead><tbody>{body}</tbody></table>"


def _paragraphs(text: str) -> Iterator[str]:
    for line in filter(str.strip, text.split("\n")):
        yield f"<p{_WARNING_STYLE * line.startswith(WARNING)}>{html.escape(line)}</p>"


def as_html(summary: Callable[[], str], warnings: Sequence[str] = ()) -> str:
    """What `summary` prints, with real tables, and with any warning that it leaves out."""
    tables: list[tuple[str, Cells]] = []
    token = _printed.set(tables)
    try:
        rest = text = summary()
    finally:
        _printed.reset(token)
    parts = []
    for printed, cells in tables:
        if printed in rest:
            before, _, rest = rest.partition(printed)
            parts += [*_paragraphs(before), html_table(cells)]
    parts += _paragraphs(rest)
    # A warning about one of several outputs is printed without that output's name.
    unsaid = (own for own in warnings if own.partition(": ")[2] not in text or ": " not in own)
    parts += _paragraphs("\n".join(WARNING + own for own in unsaid if own not in text))
    return wrapped("".join(parts))


def wrapped(markup: str) -> str:
    """The classes keep a notebook from reading $ in a name as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'


class Tabulated(NamedTuple):
    """Rows by their labels, one for each name in `levels`.

    A cell that is a pair makes two columns, and one that is an array a row for each element.
    """

    levels: tuple[str, ...]
    rows: Mapping[tuple[Any, ...], Mapping[str, Any]]


def one_row(cells: Mapping[str, Any]) -> Tabulated:
    return Tabulated((), {(): cells})


def by_row(index: str, rows: Mapping[Any, Mapping[str, Any]]) -> Tabulated:
    return Tabulated((index,), {(label,): cells for label, cells in rows.items()})


def by_column(index: str, columns: Mapping[str, Any]) -> Tabulated:
    """Each column is a dict by label, or a sequence whose labels are its places."""
    rows: dict[Any, dict[str, Any]] = {}
    for name, column in columns.items():
        for label, cell in column.items() if isinstance(column, Mapping) else enumerate(column):
            rows.setdefault(label, {})[name] = cell
    return by_row(index, rows)


def stacked(index: str, parts: Mapping[Any, Tabulated]) -> Tabulated:
    """Like tables, one under the other."""
    rows = {(name, *label): x for name, own in parts.items() for label, x in own.rows.items()}
    return Tabulated((index, *next(iter(parts.values())).levels), rows)


def members(owner: Any, names: str) -> dict[str, Any]:
    """Some attributes, but for any that is None."""
    return {name: own for name in names.split() if (own := getattr(owner, name)) is not None}


def _arrays(cells: Mapping[str, Any]) -> dict[str, np.ndarray]:
    found = {}
    for name, cell in cells.items():
        is_pair = isinstance(cell, tuple)
        found |= {f"{name}_low": cell[0], f"{name}_high": cell[1]} if is_pair else {name: cell}
    return {name: np.asarray(cell) for name, cell in found.items()}


def as_frame(table: Tabulated, warnings: Sequence[str] = ()) -> Any:
    try:
        import pandas
    except ImportError:
        raise UQError("to_pandas needs pandas. Run: pip install pandas") from None
    rows = {label: _arrays(cells) for label, cells in table.rows.items()}
    has_elements = any(cell.ndim for cells in rows.values() for cell in cells.values())
    labels, records = [], []
    for label, cells in rows.items():
        shape = np.broadcast_shapes(*(cell.shape for cell in cells.values()))
        flat = {name: np.broadcast_to(x, shape).ravel().tolist() for name, x in cells.items()}
        for k in range(math.prod(shape)):
            labels.append((*label, k) if has_elements else label)
            records.append({name: own[k] for name, own in flat.items()})
    names = [*table.levels, *["element"] * has_elements]
    frame = pandas.DataFrame(records)
    if len(names) > 1:
        frame.index = pandas.MultiIndex.from_tuples(labels, names=names)
    elif names:
        frame.index = pandas.Index([label[0] for label in labels], name=names[0])
    frame.attrs["warnings"] = list(warnings)
    return frame
