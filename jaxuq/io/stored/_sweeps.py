"""The stored classes of `sweeps`."""

from ._entry import unchanged

CLASSES = (*unchanged("sweeps._result", "SweepResult"),)
