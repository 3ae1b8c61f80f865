"""The stored classes of `numerics`."""

from ._entry import Stored, unchanged

CLASSES = (
    Stored("Curves", "numerics._curves", "BinnedCDFs"),
    *unchanged("numerics._order_statistics", "SampleCDF"),
    *unchanged("numerics._tails", "Tails"),
)
