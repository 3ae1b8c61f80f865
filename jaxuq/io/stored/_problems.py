"""The stored classes of `problems`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("problems._failure", "_FourBranch"),
    *unchanged("problems._reference", "ReferenceProblem _GFunction"),
    *unchanged("problems.fatigue._growth", "Loading Material"),
    *unchanged("problems.fatigue._inspection", "Inspection"),
)
