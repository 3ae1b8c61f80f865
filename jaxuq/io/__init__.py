"""Reading users' files."""

from ._read import read_columns, read_data, read_lots
from ._text import read_text

__all__ = ["read_columns", "read_data", "read_lots", "read_text"]
