"""Study files: writing one to start from, checking it, running it, and its results and report."""

from ._check import StudyCheck, check_study
from ._init import init_study
from ._results import StudyResults
from ._run import run_study

__all__ = ["StudyCheck", "StudyResults", "check_study", "init_study", "run_study"]
