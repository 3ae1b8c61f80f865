"""Study files: writing one to start from, checking it, running it, and its results and report."""

from typing import TYPE_CHECKING

from .._lazy import lazy_imports

if TYPE_CHECKING:
    from ._check import StudyCheck, check_study
    from ._init import init_study
    from ._results import StudyResults
    from ._run import run_study
else:
    __getattr__, __dir__ = lazy_imports(__name__)

__all__ = ["StudyCheck", "StudyResults", "check_study", "init_study", "run_study"]
