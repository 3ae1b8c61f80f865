"""What all results share: a status, a cost, and a summary for text, HTML and pandas."""

from ._printable import Printable, Summarized
from ._result import Cost, Outputs, Result, analysis, check_probability, exact_total
from ._status import Status
from ._summary import (
    Summary,
    SummaryPart,
    WarningLine,
    summary_html,
    summary_text,
    warning_lines,
    without_warnings,
)
from ._table import Table
from ._values import attributes, format_number, jsonable

__all__ = [
    "Cost",
    "Outputs",
    "Printable",
    "Result",
    "Status",
    "Summarized",
    "Summary",
    "SummaryPart",
    "Table",
    "WarningLine",
    "analysis",
    "attributes",
    "check_probability",
    "exact_total",
    "format_number",
    "jsonable",
    "summary_html",
    "summary_text",
    "warning_lines",
    "without_warnings",
]
