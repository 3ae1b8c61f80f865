"""The stored classes of `numerics`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("numerics._curves", "Curves"),
    *unchanged("numerics._tails", "Tails"),
)
