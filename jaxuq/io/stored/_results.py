"""The stored classes of `results`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("results._result", "Cost Outputs"),
    *unchanged("results._status", "Status"),
)
