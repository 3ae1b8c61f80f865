"""The table that a result shows as text, as HTML and as a pandas DataFrame."""

import dataclasses
import html
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from ..errors import UQError

_WORDS = re.compile(r"(?!(nan|inf)\b)[^\W\d]")
_MISSING: Any = object()


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of cells under a header. The first `num_labels` cells of a row say what it is about.

    A cell is text, a number, an array, or a (low, high) pair. A table for people holds its numbers
    as text, rounded to what they resolve; one for pandas holds the numbers themselves.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    num_labels: int = 1

    @classmethod
    def from_records(
        cls, label_names: Sequence[str], records: Mapping[tuple[Any, ...], Mapping[str, Any]]
    ) -> Self:
        """From the cells of each row by name, by the row's labels. A row may lack some."""
        names = list(dict.fromkeys(name for cells in records.values() for name in cells))
        rows = [
            (*labels, *(cells.get(name, _MISSING) for name in names))
            for labels, cells in records.items()
        ]
        return cls((*label_names, *names), rows, len(label_names))

    @classmethod
    def one_row(cls, cells: Mapping[str, Any]) -> Self:
        return cls.from_records((), {(): cells})

    @classmethod
    def by_row(cls, label_name: str, rows: Mapping[Any, Mapping[str, Any]]) -> Self:
        return cls.from_records((label_name,), {(label,): cells for label, cells in rows.items()})

    @classmethod
    def by_column(cls, label_name: str, columns: Mapping[str, Any]) -> Self:
        """Each column is a dict by label, or a sequence whose labels are its indices."""
        rows: dict[Any, dict[str, Any]] = {}
        for name, column in columns.items():
            for label, cell in column.items() if isinstance(column, Mapping) else enumerate(column):
                rows.setdefault(label, {})[name] = cell
        return cls.by_row(label_name, rows)

    @classmethod
    def stacked(cls, label_name: str, tables: Mapping[Any, "Table"]) -> Self:
        """Tables with the same labels, one under the other, told apart by one more label."""
        records = {
            (name, *labels): cells
            for name, table in tables.items()
            for labels, cells in table.records().items()
        }
        return cls.from_records((label_name, *next(iter(tables.values())).label_names), records)

    @property
    def label_names(self) -> Sequence[str]:
        return self.header[: self.num_labels]

    def records(self) -> dict[tuple[Any, ...], dict[str, Any]]:
        """The inverse of `from_records`."""
        first = self.num_labels
        return {
            tuple(row[:first]): {
                name: cell
                for name, cell in zip(self.header[first:], row[first:], strict=True)
                if cell is not _MISSING
            }
            for row in self.rows
        }

    def flat_cells(self) -> dict[str, Any]:
        """All cells as one row, headed like "mean", "first[load]" or "interval_low[g]"."""
        return {
            name + (f"[{', '.join(map(str, labels))}]" if labels else ""): cell[()]
            for labels, cells in self.records().items()
            for name, cell in _split_pairs(cells).items()
        }

    def word_columns(self) -> set[int]:
        """The columns that hold words, which HTML sets flush left. Numbers are set flush right."""
        filled = [(column, cell) for row in self.rows for column, cell in enumerate(row) if cell]
        numeric = {column for column, cell in filled if not _WORDS.match(cell)}
        return {column for column, _ in filled} - numeric

    def to_text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(len(line[column]) for line in lines) for column in range(len(self.header))]
        return "\n".join(
            "  ".join(
                cell.ljust(width) if column < self.num_labels else cell.rjust(width)
                for column, (cell, width) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in lines
        )

    def to_html(self) -> str:
        left = {0} | self.word_columns()

        def html_row(cells: Sequence[str], tag: str) -> str:
            tagged = (
                f'<{tag} style="text-align: {"left" if column in left else "right"}">'
                f"{html.escape(cell.strip())}</{tag}>"
                for column, cell in enumerate(cells)
            )
            return f"<tr>{''.join(tagged)}</tr>"

        body = "".join(html_row(row, "td") for row in self.rows)
        return f"<table><thead>{html_row(self.header, 'th')}</thead><tbody>{body}</tbody></table>"

    def to_pandas(self, warnings: Sequence[str] = ()) -> Any:
        """A pair makes two columns, and an array makes a row for each of its elements."""
        try:
            import pandas
        except ImportError:
            raise UQError("to_pandas needs pandas. Run: pip install pandas") from None
        rows = {labels: _split_pairs(cells) for labels, cells in self.records().items()}
        has_elements = any(cell.ndim for cells in rows.values() for cell in cells.values())
        index, records = [], []
        for labels, cells in rows.items():
            shape = np.broadcast_shapes(*(cell.shape for cell in cells.values()))
            flat = {name: np.broadcast_to(x, shape).ravel().tolist() for name, x in cells.items()}
            for element in range(math.prod(shape)):
                index.append((*labels, element) if has_elements else labels)
                records.append({name: values[element] for name, values in flat.items()})
        names = [*self.label_names, "element"] if has_elements else [*self.label_names]
        frame = pandas.DataFrame(records)
        if len(names) > 1:
            frame.index = pandas.MultiIndex.from_tuples(index, names=names)
        elif names:
            frame.index = pandas.Index([labels[0] for labels in index], name=names[0])
        frame.attrs["warnings"] = list(warnings)
        return frame


def _split_pairs(cells: Mapping[str, Any]) -> dict[str, np.ndarray]:
    split = {}
    for name, cell in cells.items():
        is_pair = isinstance(cell, tuple)
        split |= {f"{name}_low": cell[0], f"{name}_high": cell[1]} if is_pair else {name: cell}
    return {name: np.asarray(cell) for name, cell in split.items()}
