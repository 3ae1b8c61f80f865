"""A summary is a list of lines, tables and warnings. It is rendered as text or as HTML."""

import html
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ._table import Table

_WARNING_STYLE = ' style="border-left: 4px solid #d55e00; padding-left: .6em"'


class WarningLine(NamedTuple):
    message: str

    def __str__(self) -> str:
        return f"Warning: {self.message}"


SummaryPart = str | Table | WarningLine
Summary = Sequence[SummaryPart]


def warning_lines(warnings: Iterable[str]) -> list[WarningLine]:
    return [WarningLine(message) for message in warnings]


def without_warnings(summary: Summary) -> Summary:
    return [part for part in summary if not isinstance(part, WarningLine)]


def summary_text(summary: Summary) -> str:
    return "\n".join(part.to_text() if isinstance(part, Table) else str(part) for part in summary)


def _part_html(part: SummaryPart) -> str:
    if isinstance(part, Table):
        return part.to_html()
    style = _WARNING_STYLE if isinstance(part, WarningLine) else ""
    lines = filter(str.strip, str(part).split("\n"))
    return "".join(f"<p{style}>{html.escape(line)}</p>" for line in lines)


def summary_html(summary: Summary, warnings: Sequence[str] = ()) -> str:
    """With those of `warnings` added that the summary leaves out."""
    shown = {part.message for part in summary if isinstance(part, WarningLine)}
    # A warning about one of several outputs is shown under that output, without "name: " before it.
    missing = (text for text in warnings if shown.isdisjoint((text, text.partition(": ")[2])))
    markup = "".join(map(_part_html, [*summary, *warning_lines(missing)]))
    # The classes keep a notebook from reading $ in a name as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'
