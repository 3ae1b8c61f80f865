"""The stored classes of `io`."""

from ._entry import unchanged

CLASSES = (*unchanged("io._samples", "Samples"),)
