"""Study files: running one, and writing its results and report."""

from ._run import StudyResults, run_study

__all__ = ["StudyResults", "run_study"]
