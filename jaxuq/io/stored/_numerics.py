"""The stored classes of `numerics`."""

from ._entry import Stored, unchanged

CLASSES = (
    Stored("Curves", "numerics._curves", "BinnedCDFs"),
    *unchanged("numerics._tails", "Tails"),
)
