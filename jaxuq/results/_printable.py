"""What can be shown as text, in a notebook, as a dict and as a data frame."""

import abc
from typing import Any

from ..errors import UQError
from ..runtime import PublicModule, is_concrete
from ._summary import Summary, summary_html, summary_text
from ._table import Table


class Summarized(PublicModule):
    """A subclass writes `_summary` and `to_dict`, and `_main_table` if one row will not do."""

    @abc.abstractmethod
    def _summary(self) -> Summary: ...

    def summary(self) -> str:
        """A table for people to read."""
        return summary_text(self._shown_summary())

    def _shown_summary(self) -> Summary:
        return self._summary()

    def _shown_table(self) -> Table:
        return self._main_table()

    def _case_cells(self) -> dict[str, Any]:
        """Its cells in a table that has a row for each of many cases."""
        return self._main_table().flat_cells()

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, ready for JSON. NaN and infinity become None."""

    def to_pandas(self) -> Any:
        """The main table as a pandas DataFrame, with the warnings in its `attrs["warnings"]`.

        An interval takes two columns, ending in `_low` and `_high`. An array takes a row for each
        element, numbered in the index level "element".
        """
        if (reason := self._why_unprintable()) is not None:
            raise UQError(f"This {type(self).__name__} has no one table, since it is {reason}.")
        return self._shown_table().to_pandas(self._listed_warnings())

    def _main_table(self) -> Table:
        """By default one row, of the single values and the intervals in `to_dict`."""
        cells = {}
        for name, value in self.to_dict().items():
            if name.endswith("interval"):
                cells[name] = tuple(getattr(self, name))
            elif not isinstance(value, list | dict):
                # JSON has no infinity, but the attribute may.
                exact = getattr(self, name, None) if value is None else value
                cells[name] = None if callable(exact) else exact
        return Table.one_row(cells)

    def _listed_warnings(self) -> list[str]:
        """For HTML and pandas to carry, in a class that has `warnings`."""
        return []

    def _why_unprintable(self) -> str | None:
        return None if is_concrete(self) else "traced"

    def _repr_html_(self) -> str | None:
        if self._why_unprintable():
            return None
        return summary_html(self._shown_summary(), self._listed_warnings())


class Printable(Summarized):
    """Prints as `summary()` when its values are concrete."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__repr__ = Printable.__repr__

    def __repr__(self) -> str:
        reason = self._why_unprintable()
        if reason is None:
            return self.summary()
        return f"{type(self).__name__}({reason})"
