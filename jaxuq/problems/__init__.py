"""Reference problems, for trying methods and for benchmarks."""

from ._reference import ReferenceProblem, beam, borehole, g_function, ishigami

__all__ = ["ReferenceProblem", "beam", "borehole", "g_function", "ishigami"]
