"""The stored classes of `inference`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("inference._drivers", "ChainSettings"),
    *unchanged("inference._frame", "AffineFrame"),
    *unchanged("inference._posterior", "Posterior"),
)
