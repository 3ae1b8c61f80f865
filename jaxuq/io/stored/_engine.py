"""The stored classes of `engine`."""

from ._entry import unchanged

CLASSES = (*unchanged("engine._problem", "OutputLayout Problem"),)
