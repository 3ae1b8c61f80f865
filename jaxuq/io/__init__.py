"""Reading users' files, and writing designs for models that run elsewhere."""

from typing import TYPE_CHECKING

from .._lazy import lazy_imports

if TYPE_CHECKING:
    from ._archive import load as load
    from ._archive import save as save
    from ._dakota import read_runs
    from ._design import read_design, write_design
    from ._outputs import read_outputs
    from ._read import read_columns, read_data, read_lots
    from ._salib import SALibProblem, read_salib
else:
    __getattr__, __dir__ = lazy_imports(__name__)

__all__ = [
    "SALibProblem",
    "read_columns",
    "read_data",
    "read_design",
    "read_lots",
    "read_outputs",
    "read_runs",
    "read_salib",
    "write_design",
]
