"""Reading users' files."""

from ._read import read_data
from ._text import read_text

__all__ = ["read_data", "read_text"]
