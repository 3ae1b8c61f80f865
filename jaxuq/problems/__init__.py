"""Reference problems, for trying methods and for benchmarks."""

from typing import TYPE_CHECKING

from .._lazy import lazy_imports

if TYPE_CHECKING:
    from . import fatigue
    from ._coupled import firesat, two_disciplines
    from ._failure import failure_suite, four_branch
    from ._reference import ReferenceProblem, beam, borehole, g_function, ishigami
else:
    __getattr__, __dir__ = lazy_imports(__name__)

__all__ = [
    "ReferenceProblem",
    "beam",
    "borehole",
    "failure_suite",
    "fatigue",
    "firesat",
    "four_branch",
    "g_function",
    "ishigami",
    "two_disciplines",
]
